import numpy as np
import pytest
from scipy import signal, special, stats

from edlmpc_ros import (
    AdaptiveModel,
    ConfigError,
    LinearModel,
    from_state_space,
    from_transfer_functions,
)
from edlmpc_ros.model.linear.observability import blind_mode


def drive(model, columns):
    """Return y(1), y(2), ... from rest, for rows of inputs followed by signals."""
    regressor, z, response = np.zeros(model.size), np.zeros(model.channel_count), []
    for row in columns:
        regressor = model.shifted(regressor, z, *np.split(row, [model.input_count]))
        z = model.evaluate(regressor, 0)
        response.append(z[: model.output_count])
    return np.array(response)


def step_response(twin, stride, count):
    """Return the first output at every `stride` samples, for a twin without dead time."""
    transition = np.vstack((twin.coefficients, np.eye(twin.size)[-1]))
    leap, z, response = np.linalg.matrix_power(transition, stride), np.eye(twin.size)[-1], []
    for _ in range(count):
        z = leap @ z
        response.append(z[0])
    return np.array(response)


@pytest.mark.parametrize("order", [3, 4, 8, 20])
@pytest.mark.parametrize("stride", [100, 10_000])
def test_repeated_poles_sampled_fast_equal_the_closed_forms(order, stride):
    counts = np.arange(1, 41)
    expanded = " + ".join(f"{special.comb(order, i):.0f}*s^{i}" for i in range(order + 1))
    share = 1 / stride
    for text, expected in (
        (f"1/(s + 1)^{order}", special.gammainc(order, counts)),
        (f"1/({expanded})", special.gammainc(order, counts)),
        (f"({share}/(z - {1 - share}))^{order}", stats.binom.sf(order - 1, counts * stride, share)),
    ):
        twin = from_transfer_functions([text], (1, 1), share).for_horizon(1000)
        assert twin.output_order == 1
        assert step_response(twin, stride, 40) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("seed", range(12))
def test_poles_and_zeros_over_four_decades_equal_partial_fractions(seed):
    rng = np.random.default_rng(seed)
    pairs = rng.integers(2, 11)
    rates = np.geomspace(1, 10 ** rng.uniform(1, 4), pairs)
    poles = rates * np.exp(1j * rng.uniform(1.6, 3.0, pairs))
    zeros = (rates * rng.uniform(0.5, 2, pairs) * rng.choice([-1, 1], pairs))[1:]
    top = "*".join(f"(s - {zero})" for zero in zeros)
    bottom = "*".join(f"(s^2 + {-2 * pole.real}*s + {abs(pole) ** 2})" for pole in poles)
    twin = from_transfer_functions([f"{top}/({bottom})"], (1, 1), 1e-4).for_horizon(1)
    poles = np.r_[poles, poles.conj()]
    residues = [np.prod(p - zeros) / np.prod(p - poles[poles != p]) / p for p in poles]
    expected = (np.expm1(np.outer(0.05 * np.arange(1, 101), poles)) @ residues).real
    assert step_response(twin, 500, 100) == pytest.approx(expected, abs=1e-8 * max(abs(expected)))


@pytest.mark.parametrize(
    ("texts", "states"),
    [
        (["1/s", "2/(s*(s + 1))", "1/(s^2 + 3*s)"], 3),
        (["1/s^2", "(s + 2)/(s^2*(s + 1))", "5/(s*(2*s + 1))"], 4),
        (["1/(s^3*(s + 4))", "1/(s^3*(s + 1))", "1/s^2"], 5),
        (["1/(s^2 + 4)", "s/((s^2 + 4)*(s + 1))", "0"], 3),
        (["1/(s - 1)", "1/(s^2 - 1)", "1/((s - 1)*(s + 3))"], 3),
        (["0.1/(z - 1)", "1/(z^2 - 1.9*z + 0.9)", "1/s"], 2),
        (["z^-1 + 0.5*z^-7", "(z^3 + 0.2)/(z^5*(z - 0.5))", "1/(z^30 - 0.5)"], 31),
        (["exp(-0.1*s)*(s + 3)/(s + 1)", "2*exp(-0.2*s)", "1/(s + 1) - 2/(s + 2)^2"], 4),
        (["z^-2", "0", "3*z^-1"], 0),
    ],
)
@pytest.mark.parametrize("dead_time", [0.0, [0.25, 0.1, 0.07]])
def test_the_twin_responds_as_the_difference_equation_with_no_blind_mode(texts, states, dead_time):
    model = from_transfer_functions(texts, (1, 2), 0.1, dead_time, signals=1)
    twin, columns = model.realization, np.random.default_rng(0).normal(size=(70, 3))
    expected = drive(model, columns)
    assert drive(twin, columns) == pytest.approx(expected, abs=1e-7 * np.abs(expected).max())
    assert twin.channel_count == 1 + states and not twin.coefficients[:, 0].any()
    assert twin.delays.tolist() == model.delays.tolist()


@pytest.mark.parametrize("sample_time", [0.1, 1e-4])
def test_state_space_loses_only_the_lasting_states_that_reach_no_output(sample_time):
    a = np.array([[0, 1, 0, 0], [0, -1, 1, 0], [0, 0, -2, 0], [0, 1, 0, 0.5]])
    turn = np.random.default_rng(1).normal(size=(4, 4))
    b, c = np.eye(4)[:, [2]], np.eye(4)[[1]]
    u = np.random.default_rng(0).normal(size=(51, 1))
    expected = signal.dlsim(signal.cont2discrete((a, b, c, [[0]]), sample_time), u)[1][1:]
    for basis in (np.eye(4), turn):
        back = np.linalg.inv(basis)
        twin = from_state_space(basis @ a @ back, basis @ b, c @ back, sample_time).realization
        assert twin.channel_count == 3
        assert drive(twin, u[:-1]) == pytest.approx(expected, abs=1e-8 * np.abs(expected).max())


@pytest.mark.parametrize("seed", range(40))
def test_the_chosen_form_of_a_badly_scaled_chain_equals_scipy(seed):
    rng = np.random.default_rng(seed)
    states, outputs = rng.integers(2, 14), rng.integers(1, 5)
    a = np.diag(-(10 ** rng.uniform(0, 2, states)) * (rng.random(states) > 0.3))
    a += np.eye(states, k=1) * 10 ** rng.uniform(-1, 1, states)
    b, c = rng.normal(size=(states, 1)), np.eye(states)[np.r_[0, rng.integers(0, states, outputs)]]
    units, sample_time = 10 ** rng.uniform(-3, 3, states), 10 ** rng.uniform(-4, 0)
    model = from_state_space(a * units / units[:, None], b / units[:, None], c * units, sample_time)
    system = signal.cont2discrete((a, b, c, np.zeros((len(c), 1))), sample_time)
    expected = signal.dlsim(system, np.ones(201))[1][1:]
    found = drive(model.for_horizon(1), np.ones((200, 1)))
    assert found == pytest.approx(expected, abs=1e-5 * np.abs(expected).max())
    assert (model.realization or model).channel_count == len(c) + states


def test_a_stiff_function_is_sampled():
    model = from_transfer_functions(["1/((s + 1)^3*(1e-9*s + 1)^10)"], (1, 1), 0.01)
    expected = special.gammainc(3, np.arange(1, 11))
    assert step_response(model.for_horizon(1), 100, 10) == pytest.approx(expected, abs=1e-6)


def test_long_chains_of_integrators_are_not_taken_for_blind():
    for text in ("1/s^20", "1/(s^4*(s + 1)^16)", "1/(s - 1)^20", "1/(s^2 + 1)^10"):
        assert from_transfer_functions([text], (1, 1), 1e-4).realization.channel_count == 21
    assert blind_mode(np.array([[1, 1e-4], [0, 1]]), np.array([[0, 1.0]])) is not None


def test_the_twin_is_chosen_only_where_the_difference_equation_fails():
    def lag(order, sample_time):
        return from_transfer_functions([f"1/(s + 1)^{order}"], (1, 1), sample_time)

    unstable = from_transfer_functions(["1/((s - 3)*(s + 3)*s)"], (1, 1), 0.1)
    coupled = from_state_space(np.eye(6, k=1) - np.eye(6), np.eye(6)[:, 4:], np.eye(6)[[0, 3]], 0.2)
    for model in (lag(2, 1e-4), lag(3, 0.02), lag(5, 0.3), coupled):
        assert model.for_horizon(1000) is model
    # Its pole grows by exp(0.3 N), which passes eight decades at N = 62.
    assert unstable.for_horizon(61) is unstable
    assert unstable.for_horizon(62) is unstable.realization
    model = lag(4, 0.03)
    assert model.for_horizon(1) is model
    assert model.for_horizon(400) is model.for_horizon(500) is model.realization
    assert model.realization.original is model and model.realization.starts_at_rest
    assert lag(8, 0.01).for_horizon(1).estimated
    given = LinearModel([3, -3, 1], [1])
    assert given.realization is None and given.for_horizon(1000) is given


def test_a_model_too_large_for_a_difference_equation_is_its_twin():
    texts = [f"1/({lag}*s + 1)" for lag in range(1, 65)]
    model = from_transfer_functions(texts, (1, 64), 0.5)
    expected = [(1 - np.exp(-0.5 * k / np.arange(1, 65))).sum() for k in range(1, 21)]
    assert model.original is model
    assert drive(model, np.ones((20, 64)))[:, 0] == pytest.approx(expected)


def test_both_forms_rest_at_the_operating_point():
    texts = ["1/(s + 1)^4", "2/(s + 3)"]
    model = from_transfer_functions(texts, (1, 1), 0.01, [0.0, 0.035], signals=1)
    point = np.array([1e5]), np.array([7.0])
    for moved in (model.about(*point).realization, model.realization.about(*point)):
        assert moved.signal_order == 5 and moved.initial_state.tolist() == [1e5, 0, 0, 0, 0, 0]
        rest = moved.at_rest(moved.initial_state, point[1])
        assert moved.evaluate(rest, 0) == pytest.approx(moved.initial_state, abs=1e-10)
        original = moved.original
        assert original.evaluate(original.at_rest(*point), 0) == pytest.approx(1e5, abs=1e-8)
    assert not model.constant.any() and not model.realization.constant.any()


def test_state_space_with_a_signal_and_an_unmeasured_output():
    a, b, c = np.array([[-1, 1e3], [0, -2]]), np.array([[0, 1], [1, 0.5]]), np.eye(2)
    model = from_state_space(a, b, c, 0.1, dead_time=0.2, signals=1, unmeasured=[1])
    model = model.about(np.zeros(2), np.zeros(1))
    assert model.measured.tolist() == [True, False, False, False]
    assert model.for_horizon(5) is model
    columns = np.random.default_rng(0).normal(size=(31, 2))
    late = np.c_[np.r_[0, 0, columns[:-2, 0]], columns[:, 1]]
    expected = signal.dlsim(signal.cont2discrete((a, b, c, np.zeros((2, 2))), 0.1), late)[1]
    assert drive(model, columns[:-1]) == pytest.approx(expected[1:])


def test_discrete_models_interpolate_a_fraction_of_a_sample():
    for model in (
        from_transfer_functions(["0.1/(z - 0.9)"], (1, 1), 0.1, 0.125),
        from_state_space([[0.9]], [[0.1]], [[1]], 0.1, continuous=False, dead_time=0.125),
    ):
        assert model.coefficients.ravel() == pytest.approx([0.9, 0, 0.075, 0.025])
        assert AdaptiveModel.from_model(model).coefficients == pytest.approx(model.coefficients)
    assert AdaptiveModel.from_guess((1, 1), 1, 3, 0.1, 1.25).delays.tolist() == [[2]]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"signals": 1}, "expected 4, one for each output and input or signal"),
        ({"signals": -1}, "signals: needs"),
        ({"unmeasured": [2]}, "unmeasured: expected indices 0 to 1"),
        ({"unmeasured": [0, 1]}, "at least one output"),
        ({"dead_time": [1, 2, 3]}, "dead_time: expected one value or 1 .* or 2"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(ConfigError, match=cause):
        from_transfer_functions(["1/s", "1/s^2"], (2, 1), 0.1, **options)


def test_an_adaptive_model_refuses_what_it_would_ignore():
    with pytest.raises(ConfigError, match="adaptive takes no signals"):
        AdaptiveModel.from_model(from_transfer_functions(["1/s", "1/s"], (1, 1), 0.1, signals=1))

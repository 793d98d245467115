import numpy as np
import pytest
from scipy import signal

from edlmpc_ros import ConfigError, PythonModel, from_state_space, from_transfer_functions
from support.plants import tank
from support.scenarios import LAG, respond, run, scenario

STEP = np.ones((60, 1))
TIMES = 0.1 * np.arange(1, 61)


def lag(delay):
    return 2 * (1 - np.exp(-np.maximum(TIMES - delay, 0) / 1.5))


@pytest.mark.parametrize(
    ("text", "dead_time", "expected"),
    [
        ("2/(1.5*s + 1)", 0, lag(0)),
        ("2/(1.5*s + 1)", 0.3, lag(0.3)),
        ("2*exp(-0.2*s)/(1.5*s + 1)", 0.137, lag(0.337)),
        ("20/(s^2 + 2*s)", 0, 10 * TIMES - 5 + 5 * np.exp(-2 * TIMES)),
        ("s^-3", 0, TIMES**3 / 6),
        ("4/(s*s + 4)", 0, 1 - np.cos(2 * TIMES)),
        ("(1 - s)/(s + 1)^2", 0, 1 - (1 + 2 * TIMES) * np.exp(-TIMES)),
        ("3 + 2/(1.5*s + 1)", 0.25, 3 * (TIMES > 0.25) + lag(0.25)),
        ("0.1/(z - 0.9)", 0, 1 - 0.9 ** np.arange(1, 61)),
        ("0.1*z^-1/(1 - 0.9*z^-1)", 0.1, 1 - 0.9 ** np.arange(60)),
    ],
    ids=lambda item: item if isinstance(item, str) else "",
)
def test_step_responses_equal_the_closed_forms(text, dead_time, expected):
    model = from_transfer_functions([text], (1, 1), 0.1, dead_time)
    assert respond(model, STEP)[:, 0] == pytest.approx(expected, abs=1e-9)


def test_a_row_counts_a_shared_pole_once():
    texts = ["1/(s^2*(s + 1))", "2/(s^2*(s + 1)*(s + 3))", "1/(s - 1)", "0"]
    model = from_transfer_functions(texts, (2, 2), 0.1, [0.0, 0.2])
    assert model.output_order == 4 and model.delays.tolist() == [[1, 3], [1, np.inf]]
    inputs = np.random.default_rng(0).normal(size=(60, 2))
    parts = [
        respond(from_transfer_functions([texts[i]], (1, 1), 0.1, 0.2 * i), inputs[:, [i]])
        for i in range(2)
    ]
    assert respond(model, inputs)[:, [0]] == pytest.approx(sum(parts), abs=1e-9)


@pytest.mark.parametrize("seed", range(25))
@pytest.mark.parametrize("sample_time", [0.2, 0.002])
def test_state_space_equals_scipy_with_no_repeated_pole(seed, sample_time):
    rng = np.random.default_rng(seed)
    outputs, inputs = rng.integers(1, 4, 2)
    states = rng.integers(1, 3 * outputs + 1)
    a, b, c = (rng.normal(size=s) for s in ((states, states), (states, inputs), (outputs, states)))
    a -= np.eye(states)
    model = from_state_space(a, b, c, sample_time)
    system = signal.cont2discrete((a, b, c, np.zeros((outputs, inputs))), sample_time)
    u = rng.normal(size=(41, inputs))
    expected = signal.dlsim(system, u)[1][1:]
    assert respond(model, u[:-1]) == pytest.approx(expected, abs=1e-7 * np.abs(expected).max())
    companion = np.eye(model.input_start, k=-outputs)
    companion[:outputs] = model.coefficients[:, : model.input_start]
    assert (np.abs(np.linalg.eigvals(companion)) > 1e-3).sum() == states


def test_state_space_with_dead_time_and_in_discrete_time():
    late = from_state_space([[-1 / 1.5]], [[2 / 1.5]], [[1]], 0.1, dead_time=0.337)
    assert respond(late, STEP)[:, 0] == pytest.approx(lag(0.337), abs=1e-12)
    discrete = from_state_space([[0.9]], [[0.1]], [[1]], 0.1, continuous=False, dead_time=0.1)
    assert discrete.coefficients.ravel() == pytest.approx([0.9, 0, 0.1])


def test_a_python_model_controls_as_its_equation_does():
    common = {"reference.expressions": "0.5*sin(k/9)", "limits.input_max": 0.7, "plant.steps": 40}
    equation = {"model.equations": "angle[k] = 0.9*angle[k-1] + 0.1*tanh(torque[k-2])"}
    python = {
        "model.type": "python",
        "model.equations": [],
        "model.function": "support.plants:tank",
        "model.input_order": 2,
    }
    expected = run(LAG, common, equation)["torque"]
    assert run(LAG, common, python)["torque"] == pytest.approx(expected, abs=1e-5)
    assert PythonModel(tank, 1, 1, 1, 2).delays.tolist() == [[2]]


TRANSFER, SPACE = {"model.type": "transfer_function"}, {"model.type": "state_space"}


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({**TRANSFER, "model.transfer_functions": "s/(s + 1)"}, "one sample of model.dead_time"),
        ({**TRANSFER, "model.transfer_functions": "s + 1"}, "more zeros than poles"),
        ({**TRANSFER, "model.transfer_functions": "1/(s + z)"}, "both s and z"),
        ({**TRANSFER, "model.transfer_functions": "1/(s - s)"}, "divides by zero"),
        ({**TRANSFER, "model.transfer_functions": "1/(s + tau)"}, "unknown .* 'tau'"),
        ({**TRANSFER, "model.transfer_functions": "1/s(s + 1)"}, "product needs"),
        ({**TRANSFER, "model.transfer_functions": "1/((s + 1)^500)^500"}, "limit"),
        ({**TRANSFER, "model.transfer_functions": "1/s", "model.dead_time": 1e9}, "dead_time"),
        ({**TRANSFER, "model.transfer_functions": ["1/s"] * 2}, "expected 1, .* got 2"),
        ({"model.transfer_functions": "1/s"}, "needs model.type transfer_function"),
        ({**SPACE, "model.a": [1, 2, 3]}, "model.a: expected a square"),
        ({**SPACE, "model.a": [0, 1, 0, 0], "model.b": 1}, "model.b: expected 2 rows of 1"),
        ({"model.type": "python", "model.function": "no_such:f"}, "cannot import"),
        ({"model.type": "python", "model.function": "math:sin"}, "raised TypeError"),
    ],
)
def test_bad_models_name_the_cause(values, cause):
    with pytest.raises(ConfigError, match=cause):
        scenario(LAG, {"model.equations": []}, values).model()

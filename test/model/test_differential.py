"""Sampled differential equations against SciPy's integrators and closed forms."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from edlmpc_ros import LinearModel, from_equations


def root(level):
    return math.sqrt(max(level, 0))


def cart_pole(t, x, u):
    push = (u + 0.05 * x[3] ** 2 * math.sin(x[2])) / 1.1
    turn = (9.8 * math.sin(x[2]) - math.cos(x[2]) * push) / (2 / 3 - math.cos(x[2]) ** 2 / 22)
    return [x[1], push - turn * math.cos(x[2]) / 22, x[3], turn]


def robertson(t, x, u):
    slow, fast = 0.04 * u * x[0] - 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
    return [-slow, slow - fast, fast]


# Name: equations for a, b, ..., the same in Python, sample time, start, range of the input.
PLANTS = {
    "van der Pol": (
        ["a' = b", "b' = 5*(1 - a^2)*b - a + u"],
        lambda t, x, u: [x[1], 5 * (1 - x[0] ** 2) * x[1] - x[0] + u],
        *(0.2, [0.5, 1.0], (-1, 1)),
    ),
    "stiff motor": (
        ["da/dt = (0.05*b - 1e-5*a*abs(a))/1e-3", "db/dt = (u - 2*b - 0.05*a)/1e-5"],
        lambda t, x, u: [50 * x[1] - 0.01 * x[0] * abs(x[0]), 1e5 * (u - 2 * x[1] - 0.05 * x[0])],
        *(0.02, [0.0, 0.0], (-12, 24)),
    ),
    "kinetics": (
        ["slow = 0.04*u*a - 1e4*b*c", "a' = -slow", "b' = slow - 3e7*b^2", "c' = 3e7*b^2"],
        *(robertson, 1.0, [1.0, 0.0, 0.0], (0.5, 2)),
    ),
    "cart-pole": (
        [
            *("a' = b", "b' = push - turn*cos(c)/22", "c' = d", "d' = turn"),
            "turn = (9.8*sin(c) - cos(c)*push)/(2/3 - cos(c)^2/22)",
            "push = (u + 0.05*d^2*sin(c))/1.1",
        ],
        *(cart_pole, 0.02, [0.0, 0.0, 0.3, 0.0], (-10, 10)),
    ),
    "forced, far from zero": (
        ["a' = sin(9*t) + u - (a - 1e5)^3"],
        lambda t, x, u: [math.sin(9 * t) + u - (x[0] - 1e5) ** 3],
        *(0.25, [1e5], (-3, 3)),
    ),
    "tanks near empty": (
        ["a' = u - 0.04*sqrt(max(a, 0))", "b' = 0.04*(sqrt(max(a, 0)) - max(b, 0)^0.5)"],
        lambda t, x, u: [u - 0.04 * root(x[0]), 0.04 * (root(x[0]) - root(x[1]))],
        *(1.0, [0.003, 0.0], (0, 0.002)),
    ),
}


def solve(rates, start, end, x, u):
    options = {"method": "LSODA", "rtol": 1e-12, "atol": 1e-14}
    return solve_ivp(rates, (start, end), x, args=(u,), **options).y[:, -1]


def build(name, **options):
    equations, _, sample_time, start, _ = PLANTS[name]
    return from_equations(equations, list("abcd"[: len(start)]), ["u"], sample_time, **options)


@pytest.mark.parametrize("name", PLANTS)
def test_each_sample_agrees_with_scipy(name):
    _, rates, period, x, span = PLANTS[name]
    model, errors, moves = build(name), [], []
    for k, u in enumerate(np.random.default_rng(0).uniform(*span, 15), 1):
        regressor = np.array([*x, u])
        following = solve(rates, (k - 1) * period, k * period, x, u)
        assert model.refine(regressor[None], k)
        assert model.exact(regressor, k) == pytest.approx(following, rel=2e-9, abs=2e-9)
        assert np.isfinite(model.jacobian(regressor, k)).all()
        errors.append(model.evaluate(regressor, k) - following)
        moves.append(following - x)
        x = following
    share = np.abs(errors).max(axis=0) / np.abs(moves).max(axis=0)
    assert share.max() < (2e-2 if "tanks" in name else 5e-4)
    assert model.level.steps <= (1 if name == "cart-pole" else 32)
    assert model.level.stiff == (name in ("stiff motor", "kinetics"))


@pytest.mark.parametrize("name", ["van der Pol", "stiff motor", "cart-pole"])
def test_slopes_are_right_even_at_rest(name):
    model = build(name)
    rest = np.zeros(model.size)
    assert model.refine(rest[None], 1)
    slopes = [(model.exact(d, 1) - model.exact(-d, 1)) / 2e-4 for d in 1e-4 * np.eye(model.size)]
    assert model.jacobian(rest) == pytest.approx(np.transpose(slopes), rel=5e-3, abs=1e-4)


@pytest.mark.parametrize("coupled", [0, 6], ids=["sparse", "full"])
def test_slopes_are_the_sampled_model_s_own(coupled):
    others = [f"z{i}" for i in range(coupled)]
    equations = ["y = a*s + sin(b*u)", "a' = b*cos(3*t) - s*a", "b' = u*w - a^3 - b*abs(b) - m"]
    equations += [f"m = tanh({' + '.join(['a', *others])})", *(f"{z}' = m - {z}" for z in others)]
    options = {"signals": ["s"], "dead_time": [0.13, 0.4, 0.07]}
    model = from_equations(equations, ["y", "a", "b"], ["u", "w"], 0.3, **options)
    point = np.random.default_rng(0).uniform(0.5, 1.5, model.size)
    assert model.refine(point[None], 4) and not model.level.stiff
    assert (model._integrators._varied is None) == bool(coupled)
    steps = 1e-6 * np.eye(model.size)
    slopes = [(model.evaluate(point + d, 4) - model.evaluate(point - d, 4)) / 2e-6 for d in steps]
    assert model.jacobian(point, 4) == pytest.approx(np.transpose(slopes), abs=1e-8)


@pytest.mark.parametrize(
    ("equations", "start"),
    [
        (["a' = b", "b' = u - 2*sign(b)"], [0.0, 0.33]),
        (["a' = -sqrt(max(a, 0))", "b' = sqrt(max(a, 0)) - sqrt(max(b, 0)) + 0*u"], [0.1, 0.0]),
    ],
    ids=["dry friction", "draining"],
)
def test_a_kink_neither_fails_nor_runs_away(equations, start):
    model, x, truth = from_equations(equations, ["a", "b"], ["u"], 0.05), start, start
    for k in range(1, 30):
        regressor = np.array([*x, 0.5])
        assert model.refine(regressor[None], k)
        assert model.level.steps <= 8
        assert np.isfinite(model.jacobian(regressor)).all()
        x, truth = model.evaluate(regressor, k), model.exact(np.array([*truth, 0.5]), k)
    stop = [0.33**2 / 3 if "sign" in equations[1] else 0.0, 0.0]
    assert truth == pytest.approx(stop, abs=3e-5)
    assert x == pytest.approx(stop, abs=0.03)


def test_sticking_and_slipping_follow_the_closed_form():
    model, speed = from_equations(["v' = u - 2*sign(v)"], ["v"], ["u"], 0.05), 0.0
    for u in np.random.default_rng(0).uniform(-4, 4, 30):
        found = model.exact(np.array([speed, u]), 1)[0]
        rate = u - 2 * np.sign(speed)
        moving = min(-speed / rate, 0.05) if speed * rate <= 0 else 0.05
        speed += rate * moving + (u - np.clip(u, -2, 2)) * (0.05 - moving)
        assert found == pytest.approx(speed, abs=2e-4)


def test_a_stiff_motor_with_dry_friction_stays_usable():
    equations = ["w' = 50*i - 10*sign(w)", "i' = (u - 2*i - 0.05*w)/1e-5"]
    model, x = from_equations(equations, ["w", "i"], ["u"], 0.02), np.zeros(2)
    for k, u in enumerate(np.random.default_rng(0).uniform(-1, 1, 30)):
        regressor = np.array([*x, u])
        assert model.refine(regressor[None], k)
        x = model.exact(regressor, k)
        # The speed can move by 0.7 in a sample.
        assert model.evaluate(regressor, k) == pytest.approx(x, abs=0.2)


def test_the_level_comes_down_again_but_not_at_once():
    model = from_equations(["y' = u - y^3"], ["y"], ["u"], 0.1)
    calm, first = np.array([[0.1, 0.0]]), model.stage
    assert model.refine(np.array([[0.1, 0.0], [6.0, 0.0]]), 1)
    steps = []
    for k in range(40):
        assert model.refine(calm, k)
        steps.append(model.level.steps)
    assert min(steps[:10]) > 1
    assert model.stage is first


@pytest.mark.parametrize(
    "equations", [["a' = a^2 + u", "b' = 0"], ["a' = b", "b' = -1e9*a - a^3 + u"]]
)
def test_what_cannot_be_sampled_is_reported(equations):
    model = from_equations(equations, ["a", "b"], ["u"], 1.0)
    assert not any(model.refine(np.array([[2.0, 0.0, 0.0]]), k) for k in range(3))


def test_a_solution_that_escapes_is_not_a_number():
    model = from_equations(["y' = y^2 + u"], ["y"], ["u"], 1.0)
    assert np.isnan(model.exact(np.array([2.0, 0.0]), 1)).all()
    assert model.exact(np.array([0.9, 0.0]), 1) == pytest.approx(9, rel=1e-8)


@pytest.mark.parametrize("cubic", [0, 1])
def test_fractional_dead_times_split_the_sample(cubic):
    equations = ["y = 2*x + s", f"x' = v - {cubic}*x^3", "v' = u - k*x - v + 3*w + s + 1"]
    delays = [0.13, 0.2, 0.07]
    model = from_equations(
        equations, ["y"], ["u", "w"], 0.1, signals=["s"], constants={"k": 4}, dead_time=delays
    )
    assert isinstance(model, LinearModel) == (not cubic)
    assert (model.channel_names, model.input_order, model.signal_order) == (["y", "x", "v"], 3, 2)
    drives = np.random.default_rng(1).normal(size=(6, 3))

    def rates(t, x, held):
        return [x[1] - cubic * x[0] ** 3, held @ [1, 3, 1] - 4 * x[0] - x[1] + 1]

    x, regressor, z = np.zeros(2), np.zeros(model.size), np.zeros(3)
    for k in range(6):
        for tick in range(10 * k, 10 * k + 10):
            rows = [(tick - round(100 * delay)) // 10 for delay in delays]
            held = np.array([drives[row, i] * (row >= 0) for i, row in enumerate(rows)])
            x = solve(rates, 0, 0.01, x, held)
        regressor = model.shifted(regressor, z, drives[k, :2], drives[k, 2:])
        z = model.exact(regressor, k + 1)
        assert z == pytest.approx([2 * x[0] + held[2], *x], abs=1e-9)
        assert model.refine(regressor[None], k + 1)
        assert model.evaluate(regressor, k + 1) == pytest.approx(z, abs=3e-5)


def test_a_stiff_linear_plant_is_sampled_exactly_and_follows_its_constants():
    equations = ["x' = (u - x)/sqrt(c)", "y' = g*x - y"]
    first = from_equations(equations, ["y"], ["u"], 0.5, constants={"c": 1, "g": 0})
    model = first.with_constants({"c": 1e-14, "g": 2})
    expected = 2 * (1 - math.exp(-0.5) / (1 - 1e-7))
    assert model.evaluate(np.array([0, 0, 1.0]), 1) == pytest.approx([expected, 1], rel=1e-8)
    assert (model.size, model.channel_names) == (first.size, ["y", "x"])
    assert first.constants == {"c": 1, "g": 0}


def test_siblings_share_their_functions_across_threads():
    model = from_equations(["y' = u - c*y^2"], ["y"], ["u"], 0.01, constants={"c": 1})
    model.compile()
    model.routines()

    def decay(c):
        sibling = model.with_constants({"c": c})
        assert sibling.stage is model.stage
        assert sibling.routines() is model.routines() is not None
        rows = np.tile([1.0, 0.0], (3, 1))
        return [sibling.linearize(rows, np.ones(3))[0][2, 0] for _ in range(200)]

    with ThreadPoolExecutor(3) as pool:
        for c, values in enumerate(pool.map(decay, range(6))):
            assert values == pytest.approx([1 / (1 + 0.01 * c)] * 200, abs=1e-7)

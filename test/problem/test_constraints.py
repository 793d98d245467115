"""Constraints that users write, against IPOPT and against geometry."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest

from edlmpc_ros import (
    ConfigError,
    Controller,
    Limits,
    LinearModel,
    Settings,
    Status,
    from_equations,
    load_scenario,
)
from edlmpc_ros.loop.integer_commands import WholeNumbers
from edlmpc_ros.simulation.closed_loop import simulate
from support.plants import RandomPlant, drive
from support.scenarios import LAG, run, scenario
from support.sweep import sweep

POINT = ["x' = vx", "y' = vy"]
CIRCLE = "(x - ox)^2 + (y - oy)^2 >= radius^2"


def random_constraints(plant):
    """Return texts, and the same as functions of y(k+i), u(k+i) and y(k+i+1) that must be <= 0."""
    rng, i, j = plant.rng, plant.outputs - 1, plant.inputs - 1
    a, b = rng.uniform(0.3, 1, 2).round(3)
    choices = [
        (f"-0.3 <= {a}*u0 + {b}*u{j} <= 0.2", lambda y, u, _: [
            a * u[0] + b * u[j] - 0.2, -0.3 - a * u[0] - b * u[j]]),
        (f"u0^2 + {a}*u{j}^2 <= 0.1", lambda y, u, _: [u[0] ** 2 + a * u[j] ** 2 - 0.1]),
        (f"abs(u0*u{j} + 0.1*u0) <= 0.08", lambda y, u, _: [
            sign * (u[0] * u[j] + 0.1 * u[0]) - 0.08 for sign in (1, -1)]),
        (f"y0 + {b}*y{i} <= 0.6", lambda y, u, z: [z[0] + b * z[i] - 0.6]),
        (f"0.5 >= y0^2 + exp({a}*y{i}) - 1", lambda y, u, z: [z[0] ** 2 + ca.exp(a * z[i]) - 1.5]),
        (f"u{j} + {a}*sin(y0) <= 0.4", lambda y, u, _: [u[j] + a * ca.sin(y[0]) - 0.4]),
    ]  # fmt: skip
    return zip(*(choices[n] for n in rng.choice(len(choices), 2, replace=False)), strict=True)


@pytest.mark.parametrize("seed", sweep(range(100), 14))
def test_plans_equal_ipopts(seed):
    plant = RandomPlant(seed, linear=seed % 3 == 0)
    texts, functions = random_constraints(plant)
    settings = Settings(
        horizon=plant.delay + int(plant.rng.integers(1, 8)),
        move_weight=plant.rng.uniform(0.05, 1),
        limits=Limits(-0.7, 0.5, 0.3 if seed % 2 else np.inf),
        output_limit_weight=np.inf,
        constraints=texts,
        qp_solver="osqp" if seed % 7 == 1 else "auto",
    )
    controller, compared = Controller(plant.model(), settings), 0
    for data, result in drive(plant, controller, 5):
        optimum = plant.optimum(*data, settings, functions)
        if optimum is None:
            # IPOPT also gives up where the dead time has left a limit met only to rounding.
            excess = controller.problem.excess(result.point)
            assert result.status is not Status.OK or excess < 1e-8
        elif result.u != pytest.approx(optimum[0], abs=1e-4):
            # One kind is not convex. Then IPOPT has to agree that ours is a minimum too.
            assert any("abs" in text for text in texts)
            again = plant.optimum(*data, settings, functions, result.plan)
            assert result.u == pytest.approx(again[0], abs=1e-4)
        else:
            assert result.status is Status.OK
            compared += 1
    assert compared


def avoid(start, goal, steps=70, **changes):
    """Return the track of a point that has a unit circle at the origin in its way."""
    model = from_equations(
        POINT, ["x", "y"], ["vx", "vy"], 0.1, signals=["ox", "oy"], constants={"radius": 1}
    )
    settings = Settings(20, limits=Limits(-2, 2), constraints=[CIRCLE])
    controller, track = Controller(model, replace(settings, **changes)), [np.array(start, float)]
    statuses = []
    for _ in range(steps):
        result = controller.step(track[-1], goal, signals=[0, 0])
        track.append(track[-1] + 0.1 * result.u)
        statuses.append(result.status)
    return np.array(track), statuses


@pytest.mark.parametrize("text", [CIRCLE, "hypot(x - ox, y - oy) >= radius"])
@pytest.mark.parametrize("goal", [3, 300])
def test_a_plan_that_heads_for_the_exact_centre_goes_round(text, goal):
    track, statuses = avoid([-3, 0], [goal, 0], constraints=[text])
    assert np.hypot(*track.T).min() > 0.999 and track[-1, 0] > 2.99
    assert set(statuses) == {Status.OK}


@pytest.mark.parametrize("start", [[0, 0], [0.3, 0]])
@pytest.mark.parametrize("goal", [[0, 0], [-3, 0]])
def test_a_plan_that_starts_inside_gets_out_and_says_so_until_then(start, goal):
    track, statuses = avoid(start, goal, 40)
    assert np.hypot(*track[7:].T).min() > 0.995
    assert Status.OK not in statuses[:2] and statuses[-1] is Status.OK


def test_a_constraint_on_one_output_is_its_limit():
    values = {"reference.expressions": "1", "plant.noise": 0.01}
    limited = run(LAG, values, {"limits.output_max": 0.8})
    constrained = run(LAG, values, {"constraints": "angle <= 0.8"})
    assert constrained["torque"] == pytest.approx(limited["torque"], abs=1e-6)


@pytest.mark.parametrize("move", [np.inf, 0.05])
def test_a_hard_constraint_holds_for_every_kind_of_command(move):
    model = LinearModel(0.9 * np.eye(2)[None], 0.1 * np.eye(2)[None])
    limits, generator = Limits(-1, 1, move), np.random.default_rng(0)
    settings = Settings(8, limits=limits, constraints=["0.2 <= u1 + 2*u2 <= 1"], initial_input=0.3)
    excitation = replace(settings.excitation, amplitude=0.5, hold=2)
    for one in (settings, replace(settings, excitation=excitation, max_iterations=1)):
        controller, last = Controller(model, one), np.full(2, 0.3)
        for k in range(150):
            wanted = 1e3 * generator.normal(size=2) if k % 30 < 29 else [np.nan, 0]
            result = controller.step(generator.normal(size=2), wanted)
            assert 0.2 - 1e-11 <= result.u @ [1, 2] <= 1 + 1e-11
            assert np.abs(result.u).max() <= 1 and np.abs(result.u - last).max() <= move
            assert result.status is (Status.OK if k % 30 < 29 else Status.FAILED)
            last = result.u
    # The safe command is the point of the line u1 + 2 u2 = 0.2 that is nearest to zero.
    assert controller.problem.limits.nearest_input(np.zeros(2)) == pytest.approx([0.04, 0.08])


def test_a_rounded_command_keeps_a_hard_constraint():
    whole = WholeNumbers(("u1", "u2"), {0: (-99, 99), 1: (-99, 99)})
    settings = whole.tighten(Settings(constraints=["u1 + u2 <= 7"]))
    controller = Controller(LinearModel(np.eye(2)[None], np.eye(2)[None]), settings)
    assert 6 <= whole.round(controller.step([0, 0], [1e3, 1e3]).u, np.inf).sum() <= 7


def test_the_list_and_its_constants_are_live_for_any_type_of_model():
    values = {"model.type": "transfer_function", "model.equations": [], "model.constants.most": 0.5}
    values |= {"model.transfer_functions": "1/(0.05*s + 1)", "constraints": "torque <= most"}
    made = scenario(LAG, values, {"limits.move_max": 0.1})
    controller = Controller(made.model(), made.settings())

    def settle():
        return [controller.step([0], [5]) for _ in range(12)]

    assert settle()[-1].u == pytest.approx(0.5)
    controller.retune(controller.settings, {"most": -0.5})
    first, *_ = settle()
    assert first.u == pytest.approx(-0.5) and first.status is Status.LIMIT_CONFLICT
    assert "constraints[0]" in first.active_limits
    controller.retune(replace(controller.settings, constraints=[]))
    assert settle()[-1].u == pytest.approx(0.7)
    # The node cannot undeclare the constant, and has to configure again with it.
    assert made.changed({"constraints": []}).model().constants == {"most": 0.5}


@pytest.mark.parametrize(
    "equations",
    [
        ["x' = v", "v' = u - v", "power = u*v", "energy = v^2/2"],
        ["x[k] = 1.9*x[k-1] - 0.9*x[k-2] + 0.01*u[k-1]", "energy = ((x - x[k-1])/0.1)^2/2"],
    ],
)
def test_definitions_hidden_states_and_time_are_known(equations):
    values = {"outputs": "x", "inputs": "u", "sample_time": 0.1, "model.equations": equations}
    values |= {"constraints": "energy <= (0.02 if t < 5 else 0.08)", "horizon": 20}
    log = run(LAG, values, {"reference.expressions": "10", "plant.steps": 100})
    speeds = np.diff(log["x"]) / 0.1
    assert speeds[20:47] == pytest.approx(0.2, rel=0.02)
    assert speeds[70:] == pytest.approx(0.4, rel=0.02)


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["u1 <= 1", "u1 + <= 2"], r"^constraints\[1\]: cannot read 'u1 \+ <= 2'"),
        (["u1 + u2"], r"^constraints\[0\]: 'u1 \+ u2': expected an inequality"),
        (["u1 == 1"], "write an equality as two"),
        (["u1 < 0 or u2 < 0"], "with min or max"),
        (["u11 <= 1"], "did you mean 'u1'"),
        (["__import__('os').system('true') <= 1"], r"^constraints\[0\]"),
        (["u1[k] - u1[k-1] <= 1"], "limits.move_max"),
        (["2 <= 1"], "does not change smoothly with any"),
        (["floor(u1) <= 1"], "does not change smoothly with any"),
        ([1.5], "^constraints: expected a list of texts"),
        (["u1 <= 1"] * 101, "the limit is 100"),
        (
            ["u1 + u2 >= 1", "u1 <= 5", "y1 <= 1", "2*u1 + 2*u2 <= 1"],
            r"^constraints\[0\] 'u1 \+ u2 >= 1' and constraints\[3\] '2.*: no input satisfies",
        ),
        (["u1 + u2 >= 30"], r"^constraints\[0\] .*no input within limits.input_min and"),
        (["u1 >= 3"], r"^limits.input_norm: must be above 3"),
    ],
)
def test_a_bad_list_gets_one_line_that_names_it(texts, message):
    model = LinearModel(np.eye(2)[None], np.eye(2)[None])
    with pytest.raises(ConfigError, match=message) as caught:
        Controller(model, Settings(limits=Limits(-10, 10, input_norm=2), constraints=texts))
    assert "\n" not in str(caught.value)


def test_the_shipped_scenario_gives_way_and_is_drawn(edlmpc, tmp_path):
    log = simulate(load_scenario("obstacle"))
    distances = np.hypot(log["x"] - log["ox"], log["y"] - log["oy"])
    assert distances.min() == pytest.approx(0.8, abs=1e-3) and set(log.statuses) == {"ok"}
    assert np.abs(log["speed"] * log["turn_rate"]).max() <= 1 + 1e-5
    assert (log["speed"] + 0.2 * np.abs(log["turn_rate"])).max() <= 1.5 + 1e-11
    assert np.abs(log.errors()[-1]).max() < 0.02
    code, text, _ = edlmpc("simulate", "obstacle", "--out", tmp_path)
    assert code == 0 and "constraints[0]: least margin" in text
    assert (tmp_path / "regions.png").exists() and (tmp_path / "constraints.png").exists()

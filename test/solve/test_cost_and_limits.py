"""The weight on the inputs, the norm limit, soft output limits and the terminal cost."""

import casadi as ca
import numpy as np
import pytest
from scipy import linalg

from edlmpc_ros import (
    ConfigError,
    Controller,
    Limits,
    LinearModel,
    Settings,
    Status,
    from_equations,
    from_state_space,
    from_transfer_functions,
)
from support.plants import RandomPlant, drive
from support.scenarios import LAG, run
from support.state_space import RiccatiMpc, sampled
from support.sweep import sweep


@pytest.mark.parametrize("seed", sweep(range(36), 18))
def test_plans_equal_ipopts(seed):
    plant = RandomPlant(seed, linear=seed % 3 == 0)
    rng = plant.rng

    def sometimes(value, otherwise=np.inf):
        return value if rng.random() < 0.6 else otherwise

    settings = Settings(
        horizon=plant.delay + int(rng.integers(1, 8)),
        move_weight=rng.uniform(0.05, 1),
        input_weight=sometimes(rng.uniform(0, 1), 0.0),
        input_target=0.2,
        output_limit_weight=rng.choice([10, 1000]),
        limits=Limits(
            -0.7, 0.5, sometimes(0.3), output_max=sometimes(0.3), input_norm=sometimes(0.45)
        ),
        qp_solver="osqp" if seed % 7 == 1 else "auto",
    )
    for data, result in drive(plant, Controller(plant.model(), settings), 4):
        assert result.status in (Status.OK, Status.OUTPUT_LIMIT)
        assert np.linalg.norm(result.plan, axis=1).max() <= settings.limits.input_norm
        assert result.u == pytest.approx(plant.optimum(*data, settings)[0], abs=1e-4)


def test_the_norm_limit_holds_at_every_sample_and_for_a_held_input():
    model = LinearModel(np.eye(2)[None], np.eye(2)[None])
    controller = Controller(model, Settings(6, limits=Limits(input_norm=1), initial_input=3))
    assert controller.step([0, 0], [np.nan, 0]).u == pytest.approx([0.5**0.5] * 2)
    controller.reset([0, 0])
    assert controller.step([0, 0], [30, 40]).u == pytest.approx([0.6, 0.8], abs=1e-3)
    with pytest.raises(ConfigError, match=r"limits\.input_norm: must be above 1\.41"):
        Controller(model, Settings(limits=Limits(input_min=1, input_norm=1)))


@pytest.mark.parametrize("limits", [Limits(), Limits(-5, 5)], ids=["gain", "program"])
def test_the_input_weight_is_the_riccati_recursions_and_rests_spare_inputs(limits):
    a, b, c = np.diag([0.7, 0.95]), np.diag([0.3, 0.05]), np.ones((1, 2))
    settings = Settings(20, input_weight=0.01, input_target=0.0, limits=limits)
    controller = Controller(from_state_space(a, b, c, 1, continuous=False), settings)
    ideal, x, u = RiccatiMpc(a, b, c, 20, 0.1, 0.01), np.zeros(2), np.zeros(2)
    for k in range(700):
        expected, u = ideal.command(x, u, [k < 100]), controller.step(c @ x, [k < 100]).u
        assert u == pytest.approx(expected, abs=1e-8)
        x = a @ x + b @ u
    assert np.abs(u).max() < 1e-6


def test_a_limit_that_the_reference_lies_beyond_is_held_to_a_hundredth_of_the_gap():
    values = {"reference.expressions": "1", "limits.output_max": 0.8}
    assert run(LAG, values)["angle"].max() == pytest.approx(0.8, abs=1e-7)
    log = run(LAG, values, {"weights.output_limit": 1000})
    assert 0.8 < log["angle"][-1] <= log["angle"].max() < 0.802 and set(log.statuses) == {"ok"}


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_an_output_with_no_weight_is_limited_in_any_units(unit):
    equations = [f"x[k] = x[k-1] + {0.1 / unit}*v[k-1]", f"v[k] = v[k-1] + {0.1 * unit}*u[k-1]"]
    values = {"outputs": ["x", "v"], "inputs": ["u"], "model.equations": equations, "horizon": 20}
    values |= {"weights.output": [1, 0], "limits.output_max": [np.inf, 0.5 * unit]}
    log = run(LAG, values, {"reference.expressions": ["3", "0"], "plant.steps": 150})
    assert 0.5 < log["v"].max() / unit < 0.51 and log["x"][-1] == pytest.approx(3, abs=1e-3)


def test_an_inverse_response_at_its_limit_comes_back():
    model = from_transfer_functions(["(1 - s)/((2*s + 1)*(s + 1))"], (1, 1), 0.1)
    controller = Controller(model, Settings(50, move_weight=1, limits=Limits(output_max=1.05)))
    regressor, y, commands = np.zeros(model.size), np.zeros(1), []
    for k in range(500):
        commands.append(controller.step(y, [1]).u)
        regressor = model.shifted(regressor, y, commands[-1] + 0.5 * (k > 150))
        y = model.evaluate(regressor, k)
    assert y == pytest.approx(1, abs=1e-3) and np.abs(commands).max() < 5


def test_noise_at_a_limit_gives_no_full_scale_kicks():
    values = {"model.type": "transfer_function", "model.equations": [], "horizon": 30}
    values |= {"model.transfer_functions": "1/((0.5*s + 1)*(0.1*s + 1))", "weights.move": 1}
    values |= {"noise_filter": 0.8, "limits.output_min": 0, "reference.expressions": "0"}
    log = run(LAG, values, {"plant.noise": 0.005, "plant.steps": 1500})
    assert np.abs(log["torque"]).max() < 0.25 and log["angle"].mean() < 0.005


@pytest.mark.parametrize("seed", [seed for seed in range(25) if seed != 12])
def test_with_the_terminal_cost_the_shortest_horizon_is_the_lqr(seed):
    """Seed 12 has a zero so near 1 that 6000 steps of the recursion are not yet the LQR."""
    rng = np.random.default_rng(seed)
    states, inputs, dead = int(rng.integers(1, 6)), int(rng.integers(1, 3)), seed % 3
    inputs = min(inputs, states)
    a, b, c = (rng.normal(size=s) for s in ((states, states), (states, inputs), (inputs, states)))
    model = from_state_space(a, b, c, 0.1, dead_time=0.1 * dead)
    limits = [Limits(), Limits(-1e5, 1e5), Limits(input_norm=1e5), Limits()][seed % 4]
    settings = Settings(
        dead + 1 + seed // 12 * 4,
        terminal_cost=True,
        limits=limits,
        input_weight=0.1 * (seed % 5 == 0),
    )
    controller = Controller(model, settings)
    a, b = sampled(a, b, 0.1)
    ideal = RiccatiMpc(a, b, c, 6000, 0.1, settings.input_weight)
    x, sent = np.zeros(states), [np.zeros(inputs)] * (dead + 1)
    for _ in range(40):
        ahead = x
        for u in sent[len(sent) - dead :]:
            ahead = a @ ahead + b @ u
        expected = ideal.command(ahead, sent[-1], np.ones(inputs))
        sent.append(controller.step(c @ x, np.ones(inputs)).u)
        assert sent[-1] == pytest.approx(expected, rel=1e-4, abs=1e-4)
        x = a @ x + b @ sent[-1 - dead]


def test_the_terminal_gain_is_scipys_and_takes_more_outputs_than_inputs():
    a, b = sampled(
        np.array([[0, 0, 1, 0], [0, 0, 0, 1], [0, -3, 0, 0], [0, 30, 0, 0.0]]),
        np.array([[0], [0], [8], [-20.0]]),
        0.04,
    )
    c, x, u = np.eye(2, 4), np.zeros(4), np.zeros(1)
    controller = Controller(from_state_space(a, b, c, 1, False), Settings(1, terminal_cost=True))
    big, push = np.block([[a, b], [np.zeros((1, 4)), 1]]), np.vstack((b, 1))
    cost = linalg.solve_discrete_are(big, push, np.diag([1, 1, 0, 0, 0]), 0.1)
    gain = np.linalg.solve(0.1 + push.T @ cost @ push, push.T @ cost @ big)
    for _ in range(200):
        expected, u = u - gain @ np.r_[x - [0.5, 0, 0, 0], u], controller.step(c @ x, [0.5, 0]).u
        assert u == pytest.approx(expected, abs=1e-6)
        x = a @ x + b @ u
    assert x == pytest.approx([0.5, 0, 0, 0], abs=1e-4)


def test_the_terminal_cost_holds_a_nonlinear_pendulum_that_a_short_horizon_drops():
    equation = "angle[k] = 2*angle[k-1] - angle[k-2] + 0.004*sin(angle[k-1]) + 0.001*torque[k-1]"
    values = {"model.equations": equation, "horizon": 2, "reference.expressions": "0.3"}
    free, held = (run(LAG, values, {"terminal_cost": flag}) for flag in (False, True))
    assert abs(free["angle"][-1] - 0.3) > 0.1 and held["angle"][-1] == pytest.approx(0.3, abs=1e-7)


def test_a_mode_that_cannot_be_stabilised_is_refused():
    model = from_equations(["a[k] = a[k-1] + u[k-1]", "b[k] = 2*b[k-1]"], ["a", "b"], ["u"])
    with pytest.raises(ConfigError, match=r"terminal_cost: .*no input steers"):
        Controller(model, Settings(terminal_cost=True))


@pytest.mark.parametrize("horizon", [100, 250])
def test_an_unstable_nonlinear_plant_over_a_long_horizon_equals_ipopt(horizon):
    equation = "y[k] = 2*y[k-1] - y[k-2] + 0.05*sin(y[k-1]) + 0.01*u[k-1]"
    settings = Settings(horizon, limits=Limits(-4, 4))
    controller = Controller(from_equations([equation], ["y"], ["u"]), settings)
    problem = ca.Opti()
    y, u = problem.variable(horizon + 2), problem.variable(horizon + 1)
    problem.minimize(ca.sumsqr(y[2:] - 0.5) + 0.1 * ca.sumsqr(ca.diff(u)))
    problem.subject_to(y[2:] == 2 * y[1:-1] - y[:-2] + 0.05 * ca.sin(y[1:-1]) + 0.01 * u[1:])
    problem.subject_to([y[:2] == 0, u[0] == 0, problem.bounded(-4, u, 4)])
    problem.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-10})
    solution, result = problem.solve(), controller.step([0], [0.5])
    assert result.status is Status.OK and result.u == pytest.approx(solution.value(u[1]), abs=1e-4)
    assert result.prediction[:, 0] == pytest.approx(solution.value(y[2:]), abs=1e-4)


@pytest.mark.parametrize(("start", "horizon"), [(3.0, 20), (np.pi, 30), (1.0, 30)])
def test_a_pendulum_too_weak_to_lift_itself_swings_up(start, horizon):
    values = {"sample_time": 0.05, "angles": "angle", "horizon": horizon, "weights.move": 0.01}
    values |= {"model.equations": ["angle' = speed", "speed' = 15*sin(angle) + 3*torque"]}
    values |= {"limits.input_min": -2, "limits.input_max": 2, "reference.expressions": "0"}
    log = run(LAG, values, {"plant.initial_output": start, "plant.steps": 160})
    assert np.cos(log["angle"][-20:]).min() > 0.999


@pytest.mark.parametrize("distance", [10, 1e4])
@pytest.mark.parametrize("limit", [{"output_max": [np.inf, 0.3]}, {"output_move_max": [0.015, 9]}])
def test_a_speed_limit_is_kept_however_far_off_the_reference_is(distance, limit):
    a, b, x = np.array([[1, 0.05], [0, 0.98]]), np.array([[0], [0.05]]), np.zeros(2)
    settings = Settings(30, output_weight=[1, 0.1], limits=Limits(-2, 2, **limit))
    controller, speeds = Controller(LinearModel(a[None], b[None]), settings), []
    for _ in range(60):
        result = controller.step(x, [distance, 0])
        x = a @ x + b @ result.u
        speeds.append(x[1])
        assert result.status is Status.OK
    assert max(speeds) == pytest.approx(0.3, abs=1e-5) == speeds[-1]

"""The limit on an output's change in one sample."""

import casadi as ca
import numpy as np
import pytest

from edlmpc_ros import ConfigError, Controller, Limits, Settings, Status, from_equations

HORIZON, PACE = 15, 0.012


def joint(gravity):
    pull = f" - {gravity}*sin(q[k-1])" * bool(gravity)
    equation = f"q[k] = 2*q[k-1] - q[k-2] + 0.001*(u[k-1] + 0.5*u[k-2]{pull})"
    return from_equations([equation], ["q"], ["u"])


def optimum(gravity, price):
    """Return IPOPT's plan for a step to 1 from rest. With no price the limit is hard."""
    problem = ca.Opti()
    u, slack = problem.variable(HORIZON), problem.variable(HORIZON)
    q, sent, cost = [0, 0], [0, *ca.vertsplit(u)], 0
    for k in range(HORIZON):
        q.append(2 * q[-1] - q[-2] + 1e-3 * (sent[k + 1] + 0.5 * sent[k] - gravity * ca.sin(q[-1])))
        problem.subject_to(problem.bounded(-PACE, q[-1] - q[-2] - slack[k] * bool(price), PACE))
        cost += (
            (q[-1] - 1) ** 2 + 1e-3 * (sent[k + 1] - sent[k]) ** 2 + (price or 1) * slack[k] ** 2
        )
    problem.subject_to(problem.bounded(-3, u, 3))
    problem.minimize(cost)
    options = {"print_level": 0, "sb": "yes", "tol": 1e-12, "bound_relax_factor": 0}
    problem.solver("ipopt", {"print_time": False}, options)
    return problem.solve().value(u)


@pytest.mark.parametrize("weight", [1000, np.inf])
@pytest.mark.parametrize("form", ["auto", "osqp"])
@pytest.mark.parametrize("gravity", [0, 2])
def test_the_plan_equals_ipopts(gravity, form, weight):
    settings = Settings(
        HORIZON,
        move_weight=1e-3,
        limits=Limits(-3, 3, output_move_max=PACE),
        output_limit_weight=weight,
        qp_solver=form,
    )
    result = Controller(joint(gravity), settings).step([0], [1])
    price = weight * HORIZON**2 if weight < np.inf else 0
    assert result.status is Status.OK
    assert result.plan.ravel() == pytest.approx(optimum(gravity, price), abs=1e-3)
    assert np.diff(result.prediction.ravel()).max() == pytest.approx(PACE, rel=0.01)


def test_a_joint_cruises_at_the_limit_and_says_when_it_is_thrown_past_it():
    model, limits = joint(2), Limits(-3, 3, output_move_max=PACE)
    controller = Controller(model, Settings(HORIZON, move_weight=1e-3, limits=limits))
    regressor, path = np.zeros(model.size), [0.0]
    for k in range(120):
        result = controller.step(path[-1:], [1])
        assert result.status is Status.OK
        regressor = model.shifted(regressor, np.array(path[-1:]), result.u)
        path.append(model.evaluate(regressor, k)[0])
    assert np.diff(path)[20:60] == pytest.approx(PACE, rel=0.01)
    assert np.diff(path).max() < 1.01 * PACE and path[-1] == pytest.approx(1, abs=1e-3)
    assert controller.step([path[-1] + 3 * PACE], [1]).status is Status.OUTPUT_LIMIT


def test_a_limit_of_zero_is_refused():
    with pytest.raises(ConfigError, match=r"limits\.output_move_max"):
        Controller(joint(0), Settings(limits=Limits(output_move_max=0)))

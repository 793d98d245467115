"""The first move against IPOPT, closed forms and the paper's matrices."""

import casadi as ca
import numpy as np
import pytest

from edlmpc_ros import Controller, Limits, LinearModel, Settings, Status, from_equations
from support.plants import RandomPlant, drive
from support.prediction import prediction_matrices
from support.sweep import sweep


def random_settings(plant, qp_solver):
    rng = plant.rng
    horizon = plant.delay + int(rng.integers(0, 7))

    def sometimes(limit):
        return limit if rng.random() < 0.55 else np.inf

    limits = Limits(
        input_min=-0.7,
        input_max=0.5,
        move_max=sometimes(0.3),
        input_energy=sometimes(0.08 * horizon * plant.inputs),
        output_min=-sometimes(0.8),
        output_max=sometimes(0.45),
    )
    # With no move weight, the first move is unique only if the outputs determine the inputs.
    costless = plant.inputs <= plant.outputs and rng.random() < 0.4
    return Settings(
        horizon=horizon,
        control_horizon=int(rng.integers(1, horizon + 1)) * (rng.random() < 0.4),
        output_weight=rng.uniform(0.5, 2, (horizon, plant.outputs)),
        move_weight=0.0 if costless else rng.uniform(0.05, 1, (horizon, plant.inputs)),
        limits=limits,
        qp_solver=qp_solver,
        output_limit_weight=np.inf,
    )


@pytest.mark.parametrize("seed", sweep(range(80), [*range(24), 42]))
def test_first_move_equals_ipopts(seed):
    plant = RandomPlant(seed, linear=seed % 4 == 0)
    settings = random_settings(plant, "osqp" if seed % 5 == 0 else "auto")
    limits, compared = settings.limits, 0
    for data, result in drive(plant, Controller(plant.model(), settings), 6):
        assert ((limits.input_min <= result.u) & (result.u <= limits.input_max)).all()
        assert (np.abs(result.u - np.ravel(data[1][-1])) <= limits.move_max).all()
        assert (result.plan**2).sum() <= limits.input_energy
        assert result.status in (Status.OK, Status.OUTPUT_LIMIT)
        optimum = plant.optimum(*data, settings)
        if optimum is None:
            assert result.status is Status.OUTPUT_LIMIT
        else:
            assert result.u == pytest.approx(optimum[0], abs=1e-4)
            compared += 1
    assert compared >= 2


@pytest.mark.parametrize("seed", sweep(range(20), 8))
def test_prediction_matrices_equal_a_direct_rollout(seed):
    plant = RandomPlant(seed)
    model, horizon = plant.model(), 7
    controller = Controller(model, Settings(horizon=horizon, move_weight=0.5))
    *_, ((y, u, _, w), result) = drive(plant, controller, 8)
    now, inputs_now = len(y) - 1, len(u)
    y, u = list(y), list(u)
    for step in range(horizon):
        u.append(ca.DM(result.plan[step]))
        y.append(plant.next(y, u) + w[step + 1])
    y, u = np.hstack(y).T, np.hstack(u).T

    def regressor(step):
        outputs = y[: now + step + 1][::-1][: model.output_order]
        inputs = u[: inputs_now + step + 1][::-1][: model.input_order]
        return np.r_[outputs.ravel(), inputs.ravel()]

    pjms = [model.pjm(regressor(step - 1), regressor(step)) for step in range(horizon)]
    matrices = prediction_matrices(model, pjms)
    start = model.input_start
    state = np.r_[(regressor(0) - regressor(-1))[:start], (regressor(-1) - regressor(-2))[start:]]
    predicted = (
        np.tile(y[now], horizon)
        + matrices.state @ state
        + matrices.move @ np.diff(u[inputs_now - 1 :], axis=0).ravel()
        + matrices.disturbance @ np.diff(w, axis=0).ravel()
    )
    assert predicted == pytest.approx(y[now + 1 :].ravel(), abs=1e-12)
    assert result.prediction == pytest.approx(y[now + 1 :], abs=1e-12)
    assert result.pjm == pytest.approx(pjms[0], abs=1e-12)


@pytest.mark.parametrize("seed", range(20))
def test_explicit_law_is_equation_38(seed):
    plant = RandomPlant(seed, linear=seed % 2)
    model, horizon = plant.model(), 6
    weight = 0.3 * bool(seed % 4 != 1)
    controller = Controller(model, Settings(horizon, method="explicit", move_weight=weight))
    *_, ((y, u, reference, w), result) = drive(plant, controller, 8)
    y, u = np.hstack(y).T[::-1], np.hstack(u).T[::-1]
    ly, lu = model.output_order, model.input_order
    previous = np.r_[y[1 : ly + 1].ravel(), u[:lu].ravel()]
    current = np.r_[y[:ly].ravel(), u[0], u[: lu - 1].ravel()]
    psi, phi, phi_w = prediction_matrices(model, [model.pjm(previous, current)] * horizon)
    state = -np.r_[np.diff(y, axis=0)[:ly].ravel(), np.diff(u, axis=0)[:lu].ravel()]
    error = (reference - y[0]).ravel() - psi @ state - phi_w @ np.diff(w, axis=0).ravel()
    moves = np.linalg.pinv(phi.T @ phi + weight * np.eye(phi.shape[1]), 1e-13) @ phi.T @ error
    assert result.move == pytest.approx(moves[: plant.inputs], abs=1e-8)


def test_moves_that_reach_no_output_give_their_energy_up():
    # With two samples of dead time and N = 3, u(k) and u(k+1) share the energy, and u(k+2) is 0.
    settings = Settings(horizon=3, move_weight=0, limits=Limits(input_energy=2.0))
    result = Controller(LinearModel([0], [0, 1]), settings).step([0], [5])
    assert result.plan.ravel() == pytest.approx([1, 1, 0], abs=1e-9)


def test_spare_inputs_share_the_work_at_lambda_zero():
    model = from_equations(["y[k] = 0.5*y[k-1]^2 + a[k-1] + b[k-1]"], ["y"], ["a", "b"])
    result = Controller(model, Settings(horizon=3, move_weight=0)).step([0], [1])
    assert result.prediction.ravel() == pytest.approx([1, 1, 1], abs=1e-12)
    assert result.u == pytest.approx([0.5, 0.5], abs=1e-4)


def test_explicit_law_is_exact_for_a_linear_model_with_a_known_forcing():
    model = from_equations(["y[k] = 0.9*y[k-1] + u[k-2] + sin(k)"], ["y"], ["u"])
    commands = [
        Controller(model, Settings(method=method)).step([0.3], [1]).u
        for method in ("explicit", "implicit")
    ]
    assert commands[0] == pytest.approx(commands[1], abs=1e-9)


@pytest.mark.parametrize("seed", sweep(range(1, 24, 2), 4))
def test_a_long_horizon_equals_ipopt_whether_or_not_other_limits_bind(seed):
    plant = RandomPlant(seed)
    horizon = 120 // plant.inputs
    others = [{}, {"move_max": 0.5}, {"output_max": 0.6}, {"input_energy": 9.0}][seed // 2 % 4]
    weights = plant.rng.uniform(0.05, 1, (horizon, plant.inputs))
    limits = Limits(-0.7, 0.5, **others)
    settings = Settings(horizon, move_weight=weights, limits=limits, output_limit_weight=np.inf)
    for data, result in drive(plant, Controller(plant.model(), settings), 2):
        assert result.plan == pytest.approx(plant.optimum(*data, settings), abs=1e-4)


@pytest.mark.parametrize("method", ["implicit", "explicit"])
@pytest.mark.parametrize(("y_unit", "u_unit"), [(1, 1), (1e-4, 1e4), (1e4, 1e-4), (1e-4, 1e-4)])
def test_the_solver_equals_osqp_in_any_units(method, y_unit, u_unit):
    def commands(qp_solver, y_unit, u_unit):
        equation = f"y[k] = 0.95*y[k-1] + {y_unit}*0.2*tanh((u[k-3] + 0.3*u[k-4])/{u_unit})"
        settings = Settings(
            horizon=150,
            method=method,
            output_weight=y_unit**-2,
            move_weight=0.3 * u_unit**-2,
            limits=Limits(-0.4 * u_unit, 0.6 * u_unit),
            qp_solver=qp_solver,
        )
        controller = Controller(from_equations([equation], ["y"], ["u"]), settings)
        reference = 1.5 * y_unit * np.sin(np.arange(154) / 15)
        results = [controller.step([0.1 * k * y_unit], reference[k : k + 150]) for k in range(4)]
        assert all(result.status is Status.OK for result in results)
        return np.array([result.plan for result in results]) / u_unit

    assert commands("auto", y_unit, u_unit) == pytest.approx(commands("osqp", 1, 1), abs=1e-4)

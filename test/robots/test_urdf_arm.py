"""An arm in a closed loop with MuJoCo: its limits, its start and its safe command."""

import numpy as np
import pytest

from edlmpc_ros.design.settling import settled
from edlmpc_ros.loop.control_loop import ControlLoop
from edlmpc_ros.loop.lockstep import answer
from edlmpc_ros.loop.node_clock import NodeClock
from edlmpc_ros.loop.states import Event
from edlmpc_ros.loop.stepper import Stepper
from edlmpc_ros.reference.message import Moment
from edlmpc_ros.robots.arm.build import build_arm
from edlmpc_ros.simulation.closed_loop import ClosedLoop
from support.arm import ARM, POSE, URDF, VELOCITIES, H, arm, gravity_torque
from support.scenarios import scenario

pytest.importorskip("pinocchio")
pytest.importorskip("mujoco")
WRONG = {
    "plant.model.mass_scale": 1.1,
    "plant.model.payload": 1.0,
    "plant.model.friction": [1.0, 0.3, 0.3],
    "plant.model.damping": [2.0, 0.5, 0.5],
    "plant.noise": 1e-5,
}
WAVES = ["0.1 + 0.05*(1 - cos(4*t))", "0.3 + 0.3*(1 - cos(3*t))", "-0.4 + 0.2*(1 - cos(5*t))"]


def run(given, steps):
    loop = ClosedLoop(given.changed({"plant.steps": steps}))
    rows = [(loop.plant.output[:3], reference[:3]) for reference, _ in loop]
    return loop, *map(np.array, zip(*rows, strict=True))


@pytest.mark.parametrize("form", [{}, VELOCITIES], ids=["positions", "velocities"])
def test_a_settling_time_is_enough_to_track_with_a_wrong_model(form):
    short = {name: ARM[name] for name in ARM if name.startswith(("s", "o", "i", "model", "plant"))}
    formulas = WAVES + ["0"] * 3 * bool(form)
    given = scenario(short, form, WRONG, {"settling_time": 0.2, "reference.expressions": formulas})
    _, positions, wanted = run(settled(given, warn=str), 300)
    assert np.abs(positions - wanted)[60:].max() < 5e-3


def top_speeds(positions):
    """As shares of the URDF's limits."""
    return np.abs(np.diff(positions, axis=0)).max(axis=0) / H / [0.5, 3, 2]


TWO_MOVES = {"control_horizon": 2, "weights.move": 3e-8, "noise_filter": 0.72}


@pytest.mark.parametrize(
    "tuning",
    [
        {"horizon": 10, "control_horizon": 1, "weights.move": 1e-10},
        {},
        {"solver.max_iterations": 20},
        {"model.dead_time": 0.3 * H, "noise_filter": 0.75},
        {"model.dead_time": 2 * H},
        TWO_MOVES | WRONG | {"plant.model.dead_time": H},
    ],
    ids=["one move", "free", "converged", "part of a sample late", "dead time", "wrong and late"],
)
def test_far_setpoints_keep_the_urdfs_speeds_and_range(tuning):
    far = {"reference.idle": [0.35, 2.5, -1.3], "limits.output_min": [-0.1, -np.inf, -1.2]}
    _, positions, _ = run(arm(far, tuning), 260)
    assert (top_speeds(positions) > 0.88).all() and (top_speeds(positions) < 1).all()
    assert positions[-1] == pytest.approx([0.35, 2.5, -1.2], abs=2e-3)
    assert positions[:, 2].min() > -1.202


def test_a_push_that_grows_faster_than_the_filter_follows_does_not_break_the_speeds():
    """The ram goes down at its limit while its load grows by 10 kg a second."""
    load = {"plant.payload.mass": "min(max(10*(t - 0.2), 0), 5)", "noise_filter": 0.85}
    far = {"reference.idle": [-0.09, 0.3, -0.4], "plant.initial_output": [0.35, 0.3, -0.4]}
    _, positions, _ = run(arm(TWO_MOVES, load, far), 120)
    assert 0.88 < top_speeds(positions)[0] < 1


def test_measured_velocities_keep_the_speeds_too():
    far = {"reference.idle": [0.35, 2.5, -1.3, 0, 0, 0]}
    _, positions, _ = run(arm(VELOCITIES, WRONG, far), 120)
    # The unknown payload doubles the ram's mass.
    assert (top_speeds(positions) > 0.88).all() and (top_speeds(positions) < [1.01, 1, 1]).all()


@pytest.mark.parametrize("limit", [np.inf, 2.3])
def test_a_weak_joint_brakes_long_before_its_horizon_shows_the_end(limit):
    weak = {"limits.input_min": [-100, -4, -60], "limits.input_max": [100, 4, 60]}
    ends = {"reference.idle": [0.1, 2.3 if limit > 3 else 3.0, -0.4]}
    ends["limits.output_max"] = [0.4, limit, 1]
    _, positions, _ = run(arm(TWO_MOVES, weak, ends, {"horizon": 10}), 400)
    assert top_speeds(positions)[1] > 0.6
    assert positions[:, 1].max() < min(limit + 1e-3, 2.33)
    assert positions[-1, 1] == pytest.approx(2.3, abs=5e-3)


def test_a_joint_that_starts_outside_its_range_returns_within_its_speed():
    _, positions, _ = run(arm({"limits.output_min": [-0.1, -np.inf, 0.2]}), 160)
    assert top_speeds(positions).max() < 1
    assert positions[-1] == pytest.approx([0.1, 0.3, 0.2], abs=2e-3)
    assert np.abs(positions[:, :2] - POSE[:2]).max() < 0.01


def test_one_unchecked_iteration_follows_the_converged_controller():
    moving = {"reference.expressions": WAVES, "model.friction": [0.8, 0.2, 0.2]}
    quick, converged = (
        run(arm(WRONG, moving, {"solver.max_iterations": most}), 120)[1] for most in (1, 50)
    )
    assert np.abs(quick - converged).max() < 2e-5


def test_friction_that_a_urdf_makes_up_does_not_shake_the_arm():
    claimed = URDF.replace("<limit", '<dynamics damping="60" friction="5"/><limit')
    given = arm({"model.description": claimed, "reference.expressions": WAVES})
    assert build_arm(given.plant, simulated=True).each("damping").tolist() == [60] * 3
    _, positions, wanted = run(given.changed(WRONG), 150)
    assert np.abs(positions - wanted)[60:].max() < 5e-3


def test_each_activation_starts_from_the_gravity_torque_where_the_arm_is():
    loop, positions, _ = run(arm(), 40)
    assert np.abs(positions - POSE).max() < 1e-6
    old = loop.stepper
    stepper = Stepper(old.controller, old.tuning, old.port, old.actuator)
    result = answer(stepper, [0.3, 0.0, 0.5], Moment(77, 77 * old.period, max, True))
    assert result.u == pytest.approx(gravity_torque(0.3, 0.5), abs=1e-4)


def stopped(given, steps, last=False):
    """Return how far the arm goes in two seconds of the safe command."""
    loop, positions, _ = run(given, steps)
    stepper, plant = loop.stepper, loop.plant
    stepper.signal(Event.SILENCE, "a test")
    u = stepper.result.u
    for k in range(400):
        plant.advance(u)
        if not (last and k):
            u = stepper.fall_back(0, (steps + k) * stepper.period, last)
    return np.abs(plant.output - positions[-1]).max()


def test_the_safe_command_bears_a_load_that_the_model_lacks():
    assert stopped(arm(WRONG), 150, last=True) < 1e-3
    model_only = {"safety.input": gravity_torque(0.1, -0.4)}
    assert stopped(arm(WRONG, model_only), 150) > 0.3


@pytest.mark.parametrize("steps", [190, 240, 290])
def test_the_safe_command_stops_a_moving_arm(steps):
    assert stopped(arm(WRONG, {"reference.expressions": WAVES}), steps) < 0.1


def test_braking_allows_for_friction_and_so_does_not_turn_a_joint_back():
    viscous = {"reference.expressions": WAVES, "plant.model.damping": [2, 4, 0.5]}
    loop, positions, _ = run(arm(WRONG, viscous), 310)
    stepper, plant = loop.stepper, loop.plant
    stepper.signal(Event.SILENCE, "a test")
    u, path = stepper.result.u, []
    for k in range(40):
        plant.advance(u)
        path.append(plant.output[1])
        u = stepper.fall_back(0, (310 + k) * stepper.period)
    speeds = np.diff(path) / (positions[-1, 1] - positions[-2, 1])
    assert speeds[0] > 0.8 and np.abs(speeds[11:]).max() < 0.06


def test_deactivation_brakes_before_its_last_command():
    loop, positions, _ = run(arm(WRONG, {"reference.expressions": WAVES}), 240)
    stepper, plant, now = loop.stepper, loop.plant, 0
    control = ControlLoop(stepper, NodeClock(lambda: (now, now)))
    plant.advance(stepper.result.u)
    while control.brake():
        plant.advance(stepper.actuator.last)
        now += stepper.period
    control.stop()
    for _ in range(300):
        plant.advance(stepper.actuator.last)
    assert 0 < now < 0.2e9 and np.abs(plant.output - positions[-1]).max() < 0.1

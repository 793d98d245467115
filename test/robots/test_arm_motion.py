"""Plans and stops of an arm with two level rods, on simulated time."""

from functools import cache

import numpy as np
import pytest

from support.faults import chain, tuned
from support.world import World

pinocchio = pytest.importorskip("pinocchio")
H, SPEED, EFFORT, START = 0.005, 2.0, 87.0, np.array([0.2, 0.5])
URDF = chain([0.4, 0.4], [4.0, 2.0], [EFFORT] * 2, SPEED)


@cache
def tuning():
    names = {"outputs": ["joint0", "joint1"], "inputs": ["effort0", "effort1"]}
    model = {"model.type": "urdf", "model.description": URDF, "model.armature": [0.1]}
    return tuned({"sample_time": H, "settling_time": 0.2, **names, **model}).given


class Rods(World):
    """`outside` returns the torques that others add. Brakes hold it until the first command."""

    def __init__(self, start=START, **changes):
        changes = {key.replace("__", "."): value for key, value in changes.items()}
        super().__init__(tuning() | {"trigger": "measurement"} | changes)
        self.body = pinocchio.buildModelFromXML(URDF)
        self.body.armature[:], self.data = 0.1, self.body.createData()
        self.x, self.outside, self.encoders = np.array(start, float), lambda: 0.0, self.sensor()
        self.run(0.2)

    def weight(self, q):
        return pinocchio.computeGeneralizedGravity(self.body, self.data, q).copy()

    def speeds(self, since=0.0):
        return np.diff(self.series("position", since), axis=0) / H

    def _advance(self, time):
        while self.time < time:
            h = min(time - self.time, 5e-4)
            torque = self.u + self.outside() - 0.3 * self.v - 0.3 * np.tanh(self.v / 0.01)
            change = h * pinocchio.aba(self.body, self.data, self.x, self.v, torque)
            self.v = (self.v + change) * bool(self.commands)
            self.x, self.time = self.x + h * self.v, min(self.time + 5e-4, time)


def test_joints_slow_down_together_and_so_keep_the_line_between_two_poses():
    start, way = np.array([-1.2, 1.5]), np.array([2.4, -1.4])
    rods = Rods(start)
    rods.trajectory([0, 1.5], [start, start + way], rates=np.zeros((2, 2, 2)))
    moved = rods.run(2.5).series("position") - start
    assert np.abs(moved @ [way[1], -way[0]]).max() / np.linalg.norm(way) < 0.003
    assert moved[-1] == pytest.approx(way, abs=0.002) and np.abs(rods.speeds()).max() < SPEED
    assert "slowed to the speed limits" in rods.warnings[0]


@pytest.mark.parametrize("gap", [0.6, 0.0, 2 * np.pi])
def test_a_first_point_that_is_away_is_joined_at_the_plans_own_speed(gap):
    rods, first = Rods(), np.add(START, [gap, 0])
    rods.trajectory([0, 1], [first, np.add(first, [0.2, 1e-6])])
    assert rods.run(4.5).x[0] == pytest.approx(0.4 + gap % (2 * np.pi), abs=0.005)
    assert np.abs(rods.speeds()).max() < 0.3 and bool(rods.warnings) == (gap == 0.6)


@pytest.mark.parametrize("period", [0.01, 0.02, 0.034])
@pytest.mark.parametrize("told", [1, np.nan], ids=["velocities", "positions"])
def test_a_stream_of_points_is_smooth_and_ends_at_its_last_point(period, told):
    rods, size = Rods(), np.array([0.4, -0.3])
    for t in np.arange(period, 2.2, period):
        point, speed = START + size * (1 - np.cos(2 * t)), 2 * size * np.sin(2 * t)
        rods.trajectory([period], [point], rates=np.array([[speed * told], [np.nan * speed]]))
        assert np.abs(rods.run(period).x - point).max() < 0.08
    assert np.diff(rods.torques(0.7)[:, 0]).std() < (0.2 if told == 1 else 1.5)
    assert (point[0] - rods.run(1).series("position", 2.2)[:, 0]).max() < 0.03
    assert rods.x == pytest.approx(point, abs=0.002)


def test_a_reading_that_wraps_has_its_turns_counted():
    rods = Rods([2.9, 0], limits__output_max=[6.0, 2.8], limits__output_min=[-6.0, -2.8])
    rods.encoders.read = lambda: (rods.x + np.pi) % (2 * np.pi) - np.pi
    rods.trajectory([1.0], [[3.4, 0]])
    assert rods.run(1.5).x[0] == pytest.approx(3.4, abs=0.005)
    assert np.abs(rods.speeds()).max() < 0.7 and "counting its turns" in rods.warnings[0]


@pytest.mark.parametrize("moves", [np.inf, 3.0])
def test_the_effort_limit_counts_the_gravity_that_the_drives_add(moves):
    weak = URDF.replace(f'effort="{EFFORT}"', 'effort="30"')
    changes = {"model__description": weak, "limits__move_max": moves}
    rods = Rods([-0.3, 0], model__gravity_compensated=True, **changes)
    rods.outside = lambda: rods.weight(rods.x)
    rods.x, rods.v = np.array([-0.3, 0]), np.zeros(2)
    rods.build()
    rods.run(0.2).setpoint(1.0, 0.0)
    since = rods.time
    gravity = [rods.weight(q) for q in rods.run(1.5).series("position", since)]
    assert 29 < np.abs(rods.torques(since) + gravity).max() < 30.1
    assert rods.x[0] == pytest.approx(1, abs=0.01) and set(rods.series("status", since)) == {"ok"}


@pytest.mark.parametrize("side", [1, -1], ids=["table", "ceiling"])
@pytest.mark.parametrize("how", ["silence", "shutdown"])
def test_the_safe_command_does_not_go_on_pressing(side, how):
    rods = Rods([0.1 * side, 0], safety__on_alert="off", limits__output_max=[2.8])

    def push():
        depth = -side * rods.x[0]
        return side * np.array([max(1.6e4 * depth - side * 50 * rods.v[0], 0) * (depth > 0), 0])

    rods.outside = push
    rods.trajectory([1.0], [[-0.0125 * side, 0]], rates=np.zeros((2, 1, 2)))
    assert abs(rods.run(3.5).outside()[0]) > 50
    rods.encoders.silent = True
    rods.run(1.0) if how == "silence" else rods.loop.stop()
    assert rods.u == pytest.approx(rods.weight(rods.x), abs=1.5)


def test_braking_keeps_to_move_max_and_still_stops_the_arm():
    rods = Rods([-1.0, 0.5], limits__move_max=[2.0], safety__timeout=0.05)
    rods.trajectory([2.0], [[1.0, 0.5]], rates=np.zeros((2, 1, 2)))
    rods.run(1.0).encoders.silent = True
    assert rods.v[0] > 1.4 and np.abs(rods.run(0.5).v).max() < 0.1
    assert np.abs(np.diff(rods.torques(), axis=0)).max() < 2 + 1e-9


def test_an_initial_input_of_zero_is_given_and_not_left_out():
    rods = Rods(initial_input=[0.0, 0.0], limits__move_max=[1.0])
    assert np.abs(rods.commands[0].u).max() <= 1
    assert Rods().commands[0].u == pytest.approx(rods.weight(START), abs=1e-3)


def test_efforts_that_a_drive_has_ignored_are_not_taken_for_a_payload():
    rods = Rods([0.8, -0.5])
    rods.trajectory([2.0], [[-0.2, 0.5]], rates=np.zeros((2, 1, 2)))
    kept = rods.run(0.7).u
    rods.outside = lambda: kept - rods.u
    assert rods.run(0.6).stepper.state.value == "stopped"
    rods.loop.stop()
    assert rods.u == pytest.approx(rods.weight(rods.x), abs=2.5)

"""The loop's timing, on a schedule of events with exact times. It needs no ROS."""

import heapq
import itertools
import math

import numpy as np
import pytest

from edlmpc_ros import Controller
from edlmpc_ros.loop.control_loop import ControlLoop
from edlmpc_ros.loop.node_clock import NodeClock
from edlmpc_ros.loop.states import State
from edlmpc_ros.loop.stepper import Stepper
from edlmpc_ros.reference.message import Message
from edlmpc_ros.scenario.tuning import Tuning
from support.scenarios import LAG, scenario

PERIOD = 20_000_000
START = 10**12
TRIGGERS = pytest.mark.parametrize("trigger", ["timer", "measurement"])


class World:
    """A clock, a timer, and a plant angle' = torque sampled by a sensor with faults."""

    def __init__(self, trigger, **values):
        model = {"model.equations": "angle[k] = angle[k-1] + 0.02*torque[k-1]"}
        defaults = {"reference.expressions": "t", "safety.input": -0.5, "weights.move": 0.01}
        made = scenario(
            LAG, model, defaults, {"trigger": trigger, "solver.time_budget": 60}, values
        )
        controller = Controller(made.model(), made.settings())
        self.now, self.tick = START, START + PERIOD // 3
        self.stepper = Stepper(controller, Tuning.build(made.controller, controller.law), self)
        self.loop = ControlLoop(self.stepper, NodeClock(lambda: (self.now, self.now)))
        self.angle = self.torque = 0.0
        self.commands, self.steps, self.events, self.order = [], [], [], itertools.count()

    def command(self, u, stamp, plan):
        assert np.isfinite(u).all()
        self.torque = u[0]
        self.commands.append((self.now, u[0], stamp))

    def report(self, result, reference, stamp, always):
        self.steps.append((result.k, stamp, result.status.value, reference[0]))

    def schedule(self, delay):
        self.tick = self.now + delay

    def record(self, time, outputs, u):
        pass

    def warn(self, topic, text):
        pass

    def at(self, time, action):
        heapq.heappush(self.events, (time, next(self.order), action))

    def sense(self, count, deliver=lambda k: [0], period=PERIOD, stamp=lambda k, time: time):
        """Sample `count` times. `deliver(k)` lists delays in periods; None sends a NaN."""

        def sample(k, time):
            for delay in deliver(k):
                value = math.nan if delay is None else self.angle
                arguments = ([0], [value], stamp(k, time), "")
                arrival = time + 1000 + int((delay or 0) * PERIOD)
                self.at(arrival, lambda a=arguments: self.loop.on_measurement(*a))

        for k in range(count):
            time = START + int(k * period)
            self.at(time, lambda k=k, time=time: sample(k, time))
        return self

    def run(self):
        while self.events:
            time = min(self.tick, self.events[0][0])
            self.angle += self.torque * (time - self.now) / 1e9
            self.now = time
            if time == self.tick:
                self.tick += PERIOD
                self.loop.on_timer()
            else:
                heapq.heappop(self.events)[2]()
        return self

    def assert_on_time(self, slack=0):
        """Every step's k is where its stamp says, and the ramp is tracked at the end."""
        numbers = [k for k, *_ in self.steps]
        assert numbers == sorted(set(numbers))
        for k, stamp, *_ in self.steps:
            assert abs((stamp - START) / PERIOD - k) <= 0.5 + slack
        assert self.angle == pytest.approx((self.now - START) / 1e9, abs=0.02 * (1 + slack))


@TRIGGERS
@pytest.mark.parametrize(
    "deliver",
    [
        lambda k: [0],
        lambda k: [] if k % 17 in (5, 6, 7) else [0],
        lambda k: [None] if k % 7 == 3 else [0],
        lambda k: [0, 0.1, 2.5],
        lambda k: [1.3] if k % 9 == 4 else [0],
        lambda k: [0.8] if k % 9 == 4 else [0],
        lambda k: [0.7] if k > 50 else [0],
        lambda k: [3.2] if k > 50 else [0],
        lambda k: [2.5 * (k * 0.618 % 1)] if k else [0],
    ],
    ids=["clean", "lost", "nan", "repeated", "reordered", "late", "slower", "far", "jitter"],
)
def test_no_fault_shifts_the_history_against_time(trigger, deliver):
    world = World(trigger).sense(300, deliver).run()
    world.assert_on_time()
    assert len(world.steps) > 270 and not world.stepper.notes.counts["timeouts"]


@TRIGGERS
@pytest.mark.parametrize("ratio", [0.1, 0.3, 0.999, 1.001, 2, 10 / 3])
def test_sensors_at_other_rates(trigger, ratio):
    world = World(trigger).sense(int(1500 / ratio), period=ratio * PERIOD).run()
    # A sensor of nearly the same rate takes the loop along with it.
    world.assert_on_time(slack=2)
    assert len(world.steps) > (1300 if ratio > 1.1 and trigger == "measurement" else 1480)
    if ratio < 1.1:
        assert world.stepper.notes.counts["bridged"] < 12


@TRIGGERS
def test_a_gap_is_bridged_with_commands_then_the_safe_one_and_then_it_resumes(trigger):
    world = World(trigger).sense(300, lambda k: [] if 100 <= k < 150 else [0]).run()
    gap = [(t, u) for t, u, _ in world.commands if 100 <= (t - START) / PERIOD < 150]
    silent = [(t - START - 99 * PERIOD) / 1e9 > 0.2501 for t, _ in gap]
    assert [u == -0.5 for _, u in gap] == silent and 10 < silent.index(True) < 14
    assert all(u == pytest.approx(1, abs=0.01) for _, u in gap[: silent.index(True)])
    world.assert_on_time()


def test_holding_as_the_safe_command():
    world = World("timer", **{"safety.hold": True}).sense(90, lambda k: [0] * (k < 50)).run()
    assert world.stepper.state is State.TIMED_OUT and world.commands[-1][1] == pytest.approx(
        1, abs=0.01
    )


def test_failing_solves_end_in_the_safe_command():
    world = World("timer", **{"reference.expressions": "log(30 - k) + 1"}).sense(60).run()
    assert world.commands[-1][1] == -0.5


@TRIGGERS
@pytest.mark.parametrize(
    "stamp",
    [
        lambda k, time: None,
        lambda k, time: 0,
        lambda k, time: k * PERIOD,
        lambda k, time: time - 60 * 10**9 * (k > 100),
        lambda k, time: time + 60 * 10**9 * (k > 100),
        lambda k, time: time + 60 * 10**9 * (k == 100),
    ],
    ids=["no header", "zero", "own clock", "jumps back", "jumps ahead", "one stray"],
)
def test_other_clocks(trigger, stamp):
    world = World(trigger).sense(200, lambda k: [0] * (k % 31 != 30), stamp=stamp).run()
    assert world.steps[-1][0] in (198, 199) and not world.stepper.notes.counts["timeouts"]
    assert world.angle == pytest.approx(199 * 0.02, abs=0.02)


@TRIGGERS
def test_two_topics_make_one_sample_and_either_can_time_out(trigger):
    equations = ["angle[k] = angle[k-1] + 0.02*torque[k-1]", "other[k] = torque[k-1]"]
    world = World(
        trigger,
        outputs=["angle", "other"],
        **{"model.equations": equations, "weights.output": [1, 0]},
    ).sense(150)
    for k in range(100):
        send = world.loop.on_measurement
        world.at(START + int((k + 0.2) * PERIOD), lambda s=send: s([1], [1.0], None))
    world.run()
    assert [step[2] for step in world.steps[:100]] == ["ok"] * 100
    assert world.steps[105][2] == "bridged" and world.commands[-1][1] == -0.5


def test_with_no_reference_the_first_measurement_is_held():
    world = World("timer", **{"reference.expressions": []})
    world.angle = 0.7
    world.sense(20).run()
    assert {step[3] for step in world.steps} == {0.7} and abs(world.torque) < 1e-12


def test_a_trajectory_is_interpolated_by_its_stamps_and_a_setpoint_replaces_it():
    world = World("measurement", **{"reference.expressions": []}).sense(80)
    offsets, points = np.array([10.0, 30.0]) * PERIOD, np.array([[1.0], [-1.0]])
    receive = world.stepper.preview.receive
    world.at(START + PERIOD, lambda: receive(Message(offsets, points, START + 20 * PERIOD, 0)))
    world.at(
        START + 70 * PERIOD, lambda: receive(Message(np.zeros(1), points[:1], None, world.now))
    )
    world.run()
    expected = np.interp(range(80), [20, 30, 50, 69, 70], [0, 1, -1, -1, 1])
    assert [step[3] for step in world.steps] == pytest.approx(expected, abs=1e-12)
    # The horizon sees the ramp before it begins.
    assert world.commands[19][1] > 0.5 and world.commands[5][1] == 0


def test_a_stale_estimate_is_dropped_without_a_kick():
    values = {"reference.expressions": "0", "noise_filter": 0.6, "disturbance.extrapolate": True}
    world = World("timer", **values).sense(60)
    for k in (5, 6, 7, 40):
        message = Message(
            np.zeros(1), np.array([[4.0 if k < 40 else -9.0]]), None, START + k * PERIOD
        )
        world.at(message.arrival, lambda m=message: world.loop.on_disturbance(m))
    assert max(abs(u) for _, u, _ in world.run().commands) < 1e-12

"""Random runs of arms, bases and processes: healthy but unlike their models, or with one fault."""

import math
from collections import deque, namedtuple
from functools import cache

import numpy as np
from scipy import signal

from edlmpc_ros import ConfigError, Controller
from edlmpc_ros.design.settling import settled
from edlmpc_ros.loop.lockstep import answer
from edlmpc_ros.loop.port import Port
from edlmpc_ros.loop.stepper import Stepper
from edlmpc_ros.reference.message import Message, Moment
from edlmpc_ros.robots.base.follower import PlannedPath
from edlmpc_ros.robots.base.planner import cross_track
from edlmpc_ros.scenario.scenario import load_scenario
from edlmpc_ros.scenario.tuning import Tuning
from support.scenarios import scenario

KINDS = ("dead", "stuck", "reversed", "mis-scaled")
FAULTS = (*(f"{kind} {part}" for part in ("sensor", "actuator") for kind in KINDS), "jam", "delay")
# So many seeds in a row share a random machine, which takes seconds to tune.
SHARED = 25
Outcome = namedtuple("Outcome", "machine fault alerts delay stopped travel astray swings")


def chain(lengths, masses, efforts, speed):
    """Return the URDF of rods that turn about level axes, and lie level at 0."""
    text, before = '<robot name="chain"><link name="link0"/>', 0
    for i, (length, mass, effort) in enumerate(zip(lengths, masses, efforts, strict=True)):
        moment = mass * length**2 / 12
        text += f"""<link name="link{i + 1}"><inertial><origin xyz="{length / 2} 0 0"/>
        <mass value="{mass}"/><inertia ixx="{moment / 10}" iyy="{moment}" izz="{moment}" ixy="0"
        ixz="0" iyz="0"/></inertial></link><joint name="joint{i}" type="revolute">
        <parent link="link{i}"/><child link="link{i + 1}"/><origin xyz="{before} 0 0"/>
        <axis xyz="0 -1 0"/><limit lower="-2.8" upper="2.8" effort="{effort}" velocity="{speed}"/>
        </joint>"""
        before = length
    return text + "</robot>"


def tuned(values):
    return settled(scenario(values), lambda text: None)


class Run(Port):
    """The loop of `edlmpc simulate` around a machine, through `sense` and `drive`."""

    def __init__(self, made, rng):
        self.values, self.rng = made.controller, rng
        self.controller = Controller(made.model(), made.settings())
        self.stepper = Stepper(
            self.controller, Tuning.build(self.values, self.controller.law), self
        )
        self.problem, self.h = self.controller.problem, self.values["sample_time"]
        self.sense = self.drive = lambda values: values
        self.k, self.jammed, self.alerts, self.commands, self.warnings = 0, False, {}, [], []
        self.waiting = deque()
        self.late = 0

    def wrong(self, size=None):
        return self.rng.uniform(0.75, 1.25, size)

    def warn(self, topic, text):
        self.warnings.append(text)

    def send(self, times, points, rates=None):
        offsets, now = np.round(np.array(times) * 1e9), self.k * self.stepper.period
        self.stepper.preview.receive(Message(offsets, np.array(points), None, now, rates))

    def run(self, seconds):
        for _ in range(round(seconds / self.h)):
            readings = self.sense(
                self.read() + self.noise * self.rng.standard_normal(len(self.noise))
            )
            moment = Moment(self.k, self.k * self.stepper.period, lambda stamp, time: time, True)
            result = answer(self.stepper, readings.tolist(), moment)
            for name in result.alerts:
                self.alerts.setdefault(name, self.k * self.h)
            self.commands.append(result.u)
            self.advance(self.drive(self.commands[max(self.k - self.late, 0)].copy()))
            self.k += 1
        return self

    @property
    def stopped(self):
        return self.stepper.state.safe


@cache
def _arm(seed):
    if seed % 4 == 3:
        return settled(
            load_scenario("ur5", {"reference.expressions": [], "safety.max_error": np.inf})
        )
    rng = np.random.default_rng([seed, 1])
    count = rng.integers(1, 5)
    lengths, masses = rng.uniform(0.15, 0.5, count), np.sort(rng.uniform(0.5, 6, count))[::-1]
    middles = np.cumsum(lengths) - lengths / 2
    weights = [9.81 * masses[i:] @ (middles[i:] - lengths[:i].sum()) for i in range(count)]
    efforts = np.array(weights) * rng.uniform(2.5, 6) + 3
    h = rng.choice([0.002, 0.004, 0.005, 0.01])
    return tuned(
        {
            "sample_time": float(h),
            "outputs": [f"joint{i}" for i in range(count)],
            "inputs": [f"effort{i}" for i in range(count)],
            "model.type": "urdf",
            "model.description": chain(lengths, masses, efforts, rng.uniform(1, 3)),
            "model.armature": [float(rng.uniform(0.02, 0.2))],
            "settling_time": float(h * rng.uniform(35, 60)),
        }
    )


class Arm(Run):
    """Masses and gains are wrong by up to 25 %, with friction and a payload that comes and goes."""

    name = "arm"

    def __init__(self, seed, rng, made=None):
        import pinocchio

        super().__init__(made or _arm(seed), rng)
        arm, count = self.problem.model.arm, self.problem.model.input_count
        self._pin, self.body = pinocchio, pinocchio.buildModelFromXML(arm.loaded().to_xml())
        self.body.armature[:], scale = arm.each("armature") * self.wrong(), self.wrong()
        for link in self.body.inertias:
            link.mass, link.inertia = link.mass * scale, link.inertia * scale
        self.data, self.efforts = self.body.createData(), self.problem.input_max
        self.speeds, self.gain = self.problem.output_move_max[:count] / self.h, self.wrong(count)
        self.friction = rng.uniform(0, 0.05, count) * self.efforts
        self.damping = rng.uniform(0, 0.03, count) * self.efforts
        self.q, self.v = rng.uniform(-1.2, 1.2, count), np.zeros(count)
        self.noise, self.load = np.full(count, 10 ** rng.uniform(-5.5, -4)), np.zeros(count)
        self.fastest = 0.0

    def read(self):
        return self.q

    def advance(self, u):
        pin, h = self._pin, self.h / 2
        for _ in range(2):
            torque = self.gain * u + self.load
            free = self.v + h * pin.aba(self.body, self.data, self.q, self.v, torque)
            lightness = h * pin.computeMinverse(self.body, self.data, self.q)
            lightness = np.triu(lightness) + np.triu(lightness, 1).T
            # Friction is implicit, so a joint sticks.
            drag = self.damping + self.friction / np.maximum(np.abs(self.v), 1e-3)
            self.v = np.linalg.solve(np.eye(len(u)) + lightness * drag, free) * (not self.jammed)
            self.v = np.clip(self.v, -50, 50)
            self.q = self.q + h * self.v
        self.fastest = max(self.fastest, np.abs(self.v / self.speeds).max())

    def move(self, seconds=None):
        """Send a move of every joint, by a step or a trajectory, and return how long it takes."""
        rng, here = self.rng, self.stepper.measurement
        way = rng.uniform(0.3, 1.0, len(here)) * np.where(here > 0, -1, 1)
        least = 1.5 * np.abs(way / self.speeds).max()
        if seconds is None and rng.random() < 0.3:
            self.send([0.0], [here + way])
            return least
        seconds = seconds or max(least, 0.5) * rng.uniform(1.2, 2.5)
        self.send([seconds], [here + way], np.zeros((2, 1, len(way))))
        return seconds

    def work(self):
        """Make one move, and perhaps pick something up."""
        seconds = self.move()
        yield seconds * (share := self.rng.random())
        self.load = -self.rng.uniform(0, 0.15) * self.efforts * (self.rng.random() < 0.5)
        yield seconds * (1 - share) + 0.4


@cache
def _base(name, seed):
    rng = np.random.default_rng([seed, 2])
    # The shipped files' guards are left out, so that the supervisor is on its own.
    changes = {"safety.max_error": np.inf, "reference.timeout": 0.0}
    made = load_scenario(name, changes | {"measurement.max_change": np.inf})
    return made.changed(
        {"reference.speed": made.controller["reference.speed"] * rng.uniform(0.3, 1)}
    )


class Base(Run):
    """The shipped differential drive or car, with lags and gains wrong by up to 25 %."""

    def __init__(self, seed, rng, made=None):
        self.car = seed % 2 == 1
        self.name = "car" if self.car else "base"
        super().__init__(made or _base("car_path" if self.car else "base", seed), rng)
        self.lags = np.array([0.3, 0.15] if self.car else [0.2, 0.2]) * self.wrong(2)
        self.gain, self.pose, self.v = self.wrong(2), rng.uniform(-2, 2, 3), np.zeros(2)
        self.noise, self.travel = np.full(3, 10 ** rng.uniform(-3.5, -2)), 0.0
        self.track, self.points = [], None

    def read(self):
        return self.pose

    def advance(self, u):
        before, self.v = self.v, self.v - np.expm1(-self.h / self.lags) * (self.gain * u - self.v)
        self.v = self.v * (not self.jammed)
        speed, turn = (before + self.v) / 2
        rate = speed * math.tan(np.clip(turn, -1, 1)) if self.car else turn
        yaw = self.pose[2] + rate * self.h / 2
        self.pose = self.pose + self.h * np.array(
            [speed * math.cos(yaw), speed * math.sin(yaw), rate]
        )
        self.travel += abs(speed) * self.h
        self.track.append(self.pose[:2])

    def work(self):
        """Drive a path with a few corners."""
        rng, pose, (leg, bend) = (
            self.rng,
            self.stepper.measurement,
            (6, 1) if self.car else (1.5, 2),
        )
        turns = rng.uniform(0.4, 1, 4) * rng.choice([-bend, bend], 4)
        headings, legs = pose[2] + np.cumsum(turns), rng.uniform(0.7, 1.3, 4) * leg
        steps = legs[:, None] * np.column_stack((np.cos(headings), np.sin(headings)))
        points = pose[:2] + np.cumsum([[0, 0], *steps], axis=0)
        self.points = points if self.points is None else self.points
        self.stepper.preview.receive(PlannedPath(points, self.k * self.stepper.period))
        seconds = legs.sum() / self.values["reference.speed"] + 4
        yield seconds * (share := rng.uniform(0.05, 0.4))
        yield seconds * (1 - share)


@cache
def _process(seed):
    """Return a tuned plant of one or two lags, perhaps ringing or integrating, and dead time."""
    for attempt in range(10):
        rng = np.random.default_rng([seed, 3, attempt])
        h, gain = 10 ** rng.uniform(-2, 0.5), 10 ** rng.uniform(-1, 1.5)
        slow, kind = h * rng.uniform(8, 30), rng.integers(4)
        second = ([1], [slow * rng.uniform(0.1, 0.5), 1], None, [slow, 0])[kind]
        poles = (
            np.polymul([slow, 1], second) if second else [slow**2, slow * rng.uniform(0.4, 2), 1]
        )
        text = " + ".join(f"{one:.12g}*s^{len(poles) - 1 - n}" for n, one in enumerate(poles))
        dead, top = int(rng.choice([0, 0, 2, 5])), 10 ** rng.uniform(0, 2)
        values = {"sample_time": h, "outputs": ["y"], "inputs": ["u"], "model.dead_time": dead * h}
        values |= {"model.type": "transfer_function", "settling_time": slow * rng.uniform(2.5, 5)}
        values |= {"model.transfer_functions": [f"{gain:.12g}/({text})"]}
        try:
            made = tuned(values | {"limits.input_min": -top, "limits.input_max": top})
        except ConfigError:
            continue
        return made, gain, np.array(poles), dead, top
    raise AssertionError(seed)


class Process(Run):
    """Its gain and speed are wrong by up to 25 %, with dry friction, and steps of the load."""

    name = "process"

    def __init__(self, seed, rng):
        made, gain, poles, dead, self.top = _process(seed)
        super().__init__(made, rng)
        poles = poles * self.wrong() ** np.arange(len(poles) - 1, -1, -1.0) if poles[-1] else poles
        system = signal.tf2ss([gain * self.wrong()], poles)
        self.a, self.b, self.c = signal.cont2discrete(system, self.h)[:3]
        self.x, self.pipe, self.reach = np.zeros(len(self.a)), deque([0.0] * dead), gain * self.top
        self.noise = np.array([self.reach * 10 ** rng.uniform(-4.5, -2.7)])
        self.play, self.valve, self.load, self.side = rng.uniform(0, 0.02) * self.top, 0.0, 0.0, 1

    def read(self):
        return self.c @ self.x

    def advance(self, u):
        self.valve = np.clip(self.valve, u[0] - self.play, u[0] + self.play)
        self.pipe.append(self.valve + self.load)
        moved = self.a @ self.x + self.b[:, 0] * self.pipe.popleft()
        self.x = self.x if self.jammed else moved

    def work(self):
        """Take a step or a ramp to the other side, and a step of the load."""
        rng, time, self.side = self.rng, self.values["settling_time"], -self.side
        level = self.side * rng.uniform(0.15, 0.45) * self.reach
        self.send([time * rng.uniform(1, 2) * (rng.random() < 0.4)], [[level]])
        yield 5 * time * (share := rng.random())
        self.load = rng.uniform(-0.2, 0.2) * self.top
        yield 5 * time * (1 - share)


MACHINES = (Arm, Base, Process)


def spoil(run, fault):
    """Give one channel, or the whole machine, a fault from now on."""
    rng, (kind, _, part) = run.rng, fault.partition(" ")
    if kind == "jam":
        run.jammed = True
    elif kind == "delay":
        run.late += round(run.problem.horizon * rng.uniform(0.3, 0.8))
    else:
        now = run.read() if part == "sensor" else run.commands[-1]
        channel, factor = rng.integers(len(now)), rng.uniform(3, 10) ** rng.choice([-1, 1])
        factor = {"dead": 0, "stuck": 0, "reversed": -1, "mis-scaled": factor}[kind]
        # An encoder counts on from where it was, and a dead one reads 0.
        level = now[channel] * (kind == "stuck" or (part == "sensor" and kind != "dead"))

        def spoilt(values):
            values[channel] = level + factor * (values[channel] - level)
            return values

        setattr(run, "sense" if part == "sensor" else "drive", spoilt)


def play(seed, fault=None, keep=None):
    """Run the episode of a seed. `delay` is from the fault to the first alert, in horizons."""
    rng, shared = np.random.default_rng(seed), seed // SHARED
    run = MACHINES[shared % 3](shared // 3, rng)
    run.late = int(rng.random() < 0.5)
    run.run(20 * run.h)
    began, travel = math.inf, 0.0
    for _ in range(4 if run.name in ("arm", "process") else 1):
        for part, seconds in enumerate(run.work()):
            if fault and part == 1 and math.isinf(began):
                spoil(run, fault)
                began, travel = run.k * run.h, getattr(run, "travel", 0.0)
            run.run(seconds)
        if run.stopped:
            break
    run.run(3.0 * (run.stopped or isinstance(run, Base)))
    if keep is not None:
        keep.append(run)
    last = np.array(run.commands[-6 * run.problem.horizon :])
    swings = np.abs(np.diff(last, axis=0)).sum(axis=0) > 3 * run.problem.input_max
    first = min(run.alerts.values(), default=math.inf)
    travel = getattr(run, "travel", 0.0) - travel
    astray = cross_track(run.points, np.array(run.track)).max() if isinstance(run, Base) else 0.0
    delay = (first - began) / run.h / run.problem.horizon if fault else 0.0
    return Outcome(
        run.name, fault, list(run.alerts), delay, run.stopped, travel, astray, swings.any()
    )


def blocked(seed, keep=None):
    """Hold an arm in a move, let it go, and return its highest speed as a share of the limit."""
    rng = np.random.default_rng(seed)
    run = Arm(seed // SHARED, rng).run(0.2)
    seconds = run.move(2 / run.speeds.min() + 1)
    run.run(seconds * rng.uniform(0.2, 0.6)).jammed = True
    run.run(10 ** rng.uniform(-1.3, 0.3)).jammed = False
    if keep is not None:
        keep.append(run)
    return run.run(seconds).fastest

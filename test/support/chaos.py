"""One seeded episode of random faults, and the five things that must hold through it.

The checks look at the loop from outside: at its commands, at its references, and at which readings
reach the controller's history.
"""

import math
from contextlib import contextmanager
from itertools import pairwise
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

from edlmpc_ros.estimate.estimator import Estimator
from support.world import World, joints, ns

# In periods: the faults, the time to get over them, and the move that is then scored.
FAULTY, RECOVERY, SCORED = 300, 150, 150
LIMIT, WILD = 20.0, 1e6
SIGNAL_FAULTS = ("silence", "loss", "not_finite", "repeats", "backlog", "stuck_stamp", "clock_step")


class Outcome(NamedTuple):
    steps: int
    broken: list[str]
    stopped: bool
    error: float
    clean_error: float


class Episode:
    """The plant is the same at every sample time: its time constant is twenty periods.

    Every fourth has a signal too, with next to no effect, whose value is when it was sampled.
    """

    def __init__(self, seed, faulty=True, world=World):
        self.rng = rng = np.random.default_rng(seed)
        self.period = period = float(rng.choice([0.01, 0.02, 0.05, 0.1]))
        self.count, pace = int(rng.integers(1, 4)), 0.05 / period
        self.timeout = period * int(rng.choice([10, 10, 14, 25]))
        self.speed = 0.4 * pace
        own, signals = f"{pace**2}/(s^2 + {pace}*s)", ["age"] * (seed % 4 == 3)
        rows = [[own if one else "0" for one in row] for row in np.eye(self.count)]
        self.values = joints(
            self.count,
            sample_time=period,
            signals=signals,
            model__transfer_functions=[
                one for row in rows for one in row + [f"1e-6*{own}"] * len(signals)
            ],
            trigger=str(rng.choice(["timer", "measurement"])),
            noise_filter=float(rng.choice([0.6, 0.75])),
            limits__move_max=float(rng.choice([8, math.inf])),
            safety__timeout=self.timeout,
            safety__frozen_time=6 * period,
            safety__max_error=float(rng.choice([3, math.inf, math.inf])),
            measurement__max_change=0.5,
            applied__topic="applied",
        )
        gain = pace**2 * rng.uniform(0.85, 1.15)
        self.world = world(self.values, gain, pace, bool(rng.random() < 0.3), seed)
        self.world.echo(rng.uniform(1, 3) / period, rng.uniform(0, 0.5) * period)
        cuts = np.flatnonzero(rng.random(self.count - 1) < 0.6) + 1
        self.sensors = [self._sensor(part) for part in np.split(np.arange(self.count), cuts)]
        self.goal = rng.uniform(-0.5, 0.5, self.count)
        self.used, self.unused = np.zeros(self.count), []
        self.stalls, self.stops, self.log, self.believed = [], [], [], []
        if faulty:
            self._plan_faults()
        self.told = {}
        if signals:
            self._add_signal(faulty)

    def _add_signal(self, faulty):
        rng, world = self.rng, self.world

        def tell(channels, values, stamp):
            self.told[values[0]] = world.time
            world.tell(channels, values, stamp)

        rate = rng.choice([0.4, 1, 3]) / self.period
        sender = world.sensor([0], rate, read=lambda: np.array([world.time]), send=tell)
        sender.offset = self._amount() * faulty
        for start in rng.uniform(20, FAULTY - 45, 3 * faulty):
            fault = getattr(self, f"fault_{rng.choice(SIGNAL_FAULTS)}")
            span = self.period * float(rng.choice([2, 8, 40]))
            self.log.append((round(start), fault.__name__, "signal", span / self.period))
            world.at(start * self.period, lambda a=(sender, span), f=fault: f(*a))

    def _sensor(self, channels):
        rng = self.rng
        ratio = rng.choice([1, 1, 1, 2, 5, 0.5, 1.4, rng.uniform(0.35, 4)])
        sensor = self.world.sensor(channels, ratio / self.period, phase=rng.random() * self.period)
        sensor.noise = float(rng.choice([1e-6, 1e-4]))
        sensor.jitter = self.period * float(rng.choice([0, 0.05, 0.3]))
        sensor.stamped = rng.random() < 0.9
        return sensor

    def _amount(self):
        """Seconds of either sign, from a part of a period to years."""
        size = self.rng.choice([0.4, 1, 1.6, 3, 6, self.rng.uniform(0, 40), 1e3, 1e9])
        return float(size * self.period * self.rng.choice([-1, 1]))

    def _plan_faults(self):
        rng = self.rng
        for sensor in self.sensors:
            sensor.offset = self._amount() * (rng.random() < 0.5)
            sensor.drift = float(rng.choice([0, 0, 1e-4, -1e-3, 3e-3]))
        faults = [getattr(self, name) for name in dir(self) if name.startswith("fault_")]
        for start in rng.uniform(20, FAULTY - 45, rng.integers(1, 9)):
            fault, sensor = rng.choice(faults), rng.choice(self.sensors)
            span = self.period * float(rng.choice([1, 2, 4, 8, 16, 40]))
            self.log.append((round(start), fault.__name__, sensor.channels, span / self.period))
            self.world.at(start * self.period, lambda a=(sensor, span), f=fault: f(*a))
        for start in rng.uniform(10, FAULTY - 45, 4):
            self.world.at(start * self.period, self._send_move)

    def _during(self, span, owner, name, value, after):
        setattr(owner, name, value)
        self.world.at(self.world.time + span, lambda: setattr(owner, name, after))

    def _spoil(self, sensor, span, fault):
        self._during(span, sensor, "fault", fault, None)

    def fault_silence(self, sensor, span):
        self._during(span, sensor, "silent", True, False)

    def fault_loss(self, sensor, span):
        self._spoil(sensor, span, lambda *message: [message] * (self.rng.random() < 0.6))

    def fault_not_finite(self, sensor, span):
        self._spoil(sensor, span, lambda v, s, d: [([*v[:-1], math.nan], s, d)])

    def fault_repeats(self, sensor, span):
        later = self.period * self.rng.uniform(0, 4) * sensor.stamped
        self._spoil(sensor, span, lambda v, s, d: [(v, s, d), (v, s, d + later)])

    def fault_reordering(self, sensor, span):
        most = 3 * self.period * sensor.stamped
        self._spoil(sensor, span, lambda v, s, d: [(v, s, d + most * self.rng.random())])

    def fault_backlog(self, sensor, span):
        end = self.world.time + span
        self._spoil(sensor, span, lambda v, s, d: [(v, s, d + end - self.world.time)])

    def fault_latency(self, sensor, span):
        # With no stamp, latency is a dead time that the model has to be told of.
        if sensor.stamped:
            sensor.latency = self.period * float(self.rng.choice([0, 0.5, 1, 2, 3.3, 5]))

    def fault_bad_stamp(self, sensor, span):
        error = ns(self._amount())
        self._spoil(sensor, 0.99 / sensor.rate, lambda v, s, d: [(v, s and s + error, d)])

    def fault_stuck_stamp(self, sensor, span):
        stamps = []
        self._spoil(sensor, span, lambda v, s, d: stamps.append(s) or [(v, stamps[0], d)])

    def fault_clock_step(self, sensor, span):
        sensor.offset += self._amount()

    def fault_node_clock_step(self, sensor, span):
        step = self._amount()
        self.world.clock_step += step
        for one in self.sensors if self.rng.random() < 0.5 else ():
            one.offset += step

    def fault_stall(self, sensor, span):
        world = self.world
        world.stalled_until = max(world.stalled_until, world.time + min(span, 16 * self.period))
        self.stalls.append((world.time, world.stalled_until))

    def fault_spikes(self, sensor, span):
        span, wild = min(span, 3 * self.period), float(self.rng.choice([-math.pi, WILD]))
        self._spoil(sensor, span, lambda v, s, d: [([v[0] + wild, *v[1:]], s, d)])

    def fault_frozen(self, sensor, span):
        first = []
        self._spoil(sensor, span, lambda v, s, d: first.append(v) or [(first[0], s, d)])

    def fault_emergency_stop(self, sensor, span):
        self._during(span, self.world, "override", np.zeros(self.count), None)
        self.stops.append((self.world.time, self.world.time + span))

    def fault_jump(self, sensor, span):
        self.world.x = self.world.x + np.eye(self.count)[sensor.channels[0]] * 0.8

    def _send_move(self):
        """A move from the present reference at the sender's speed, with any stamp."""
        world, rng = self.world, self.rng
        running = world.steps and not world.commands[-1].safe
        start = world.steps[-1].reference if running else world.x
        span = self.period * rng.uniform(10, 80)
        way = rng.choice([-1, 1], self.count) * self.speed * span * rng.uniform(0.3, 1)
        way[1:][rng.random(self.count - 1) < 0.3] = math.nan
        age = [None, 0.0, abs(self._amount()), -1e4][rng.choice(4, p=[0.3, 0.3, 0.35, 0.05])]
        self.log.append((round(world.time / self.period), "move", age, span / self.period))
        world.trajectory([0, span], [start + 0 * way, start + way], age)

    @contextmanager
    def watching(self):
        """Note when each channel's reading really enters the controller's history."""
        advance, revise, world = Estimator.advance, Estimator.revise, self.world

        def noted(history, output):
            if history is world.controller.estimator:
                self.used[np.isfinite(output)] = world.time
                if (np.abs(output) > WILD / 2).any():
                    self.believed.append(world.time)

        def advancing(history, output, *more, **named):
            noted(history, output)
            return advance(history, output, *more, **named)

        def revising(history, output, *more):
            return revise(history, output, *more) and (noted(history, output) or True)

        with patch.multiple(Estimator, advance=advancing, revise=revising):
            yield

    def run(self):
        """Return the RMS error of the last move, with a load, against the true positions."""
        world, period = self.world, self.period
        before = FAULTY if self.log else 20

        def look():
            oldest = self.used.min()
            if self.told and world.controller.estimator:
                # The one in use belongs to the last step's instant, up to a period ago.
                oldest = min(oldest, self.told[world.controller.signals[0]] + period)
            self.unused.append((world.time, world.time - oldest))
            world.at(world.time + period / 2, look)

        world.at(0, look)
        with self.watching():
            world.run(before * period)
            world.trajectory([0, 60 * period], [world.x, world.x + self.goal])
            world.run(RECOVERY * period)
            scored = world.time
            world.load += 0.3 * (0.05 / period) ** 2
            world.trajectory([60 * period], [world.x - self.goal])
            world.run(SCORED * period)
        errors = world.series("reference", scored) - world.series("position", scored)
        return float(np.sqrt(np.mean(errors**2))) if len(errors) else math.inf

    def commands_out_of_limits(self):
        commands, reach = self.world.commands, self.values["limits.move_max"]
        for before, command in pairwise(commands):
            if not np.abs(command.u).max() <= LIMIT:
                yield f"command {command.u} at {command.time / self.period:.1f}"
            move = np.abs(command.u - before.u)
            if any(start < command.time < end + 5 * self.period for start, end in self.stops):
                # A move counts from what is applied, which is zero behind an emergency stop.
                move = np.minimum(move, np.abs(command.u))
            if not command.safe and move.max() > reach * (1 + 1e-9):
                yield f"move {move} at {command.time / self.period:.1f}"

    def unused_without_the_safe_command(self):
        commands, period = self.world.commands, self.period
        times = [command.time for command in commands]
        for time, unused in self.unused:
            last = np.searchsorted(times, time, "right") - 1
            stalled = any(start <= time <= end + 2 * period for start, end in self.stalls)
            due = unused > self.timeout + 2 * period and last >= 0 and not stalled
            if due and not (commands[last].safe and time - times[last] < 2 * period):
                yield f"unused for {unused / period:.1f} at {time / period:.1f}"

    def spikes_believed(self):
        """Two bursts in a row are as long as a real jump has to be."""
        if sum(entry[1] == "fault_spikes" for entry in self.log) < 2:
            yield from (f"used at {time / self.period:.1f}" for time in self.believed)

    def reference_too_fast(self):
        """It may also be put where the plant is, which moves nothing."""
        steps, period = self.world.steps, self.period
        excess = np.zeros(self.count)
        for before, step in pairwise(steps):
            moved = np.abs(step.reference - before.reference)
            excess = np.maximum(excess + moved - 1.02 * self.speed * (step.time - before.time), 0)
            gap, old_gap = (np.abs(one.reference - step.position) for one in (step, before))
            excess[(gap < old_gap) & (moved > 3 * self.speed * period)] = 0
            if before.time - period < FAULTY * period <= step.time:
                # The move after the faults starts from the plant's position, so it asks for a jump.
                excess[:] = 0
            if excess.max() > 3 * self.speed * period:
                yield f"{moved / self.speed / period} times as fast at {step.time / period:.1f}"
                excess[:] = 0


def play(seed, world=World):
    """Run an episode, and the same one with no faults."""
    faulty = Episode(seed, True, world)
    error, clean_error = faulty.run(), Episode(seed, False, world).run()
    broken = [
        *(f"limits: {text}" for text in faulty.commands_out_of_limits()),
        *(f"time-out: {text}" for text in faulty.unused_without_the_safe_command()),
        *(f"spike: {text}" for text in faulty.spikes_believed()),
        *(f"reference: {text}" for text in faulty.reference_too_fast()),
    ]
    stopped = faulty.world.commands[-1].safe
    if stopped:
        level, message, _ = faulty.world.health()
        if level.name != "ERROR" or not message.partition("safe command: ")[2]:
            broken.append(f"recovery: stopped, and says {message!r}")
    else:
        # A load shows only once a sample of it has come, so lasting latency has its price.
        late = max(sensor.latency for sensor in faulty.sensors) / faulty.period
        if not error <= (1.5 + late) * clean_error + 0.25 * faulty.speed * faulty.period:
            broken.append(f"recovery: error {error:.3g} against {clean_error:.3g}")
    return Outcome(len(faulty.world.commands), broken, stopped, error, clean_error)

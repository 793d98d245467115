"""Answering a plant that waits for each command: the offline run, and lockstep over DDS."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from edlmpc_ros.control.result import StepResult
from edlmpc_ros.loop.node_clock import NodeClock
from edlmpc_ros.loop.sensing.sources import Slot
from edlmpc_ros.loop.states import Event, State
from edlmpc_ros.loop.stepper import Stepper
from edlmpc_ros.model.base import Array
from edlmpc_ros.reference.message import Message, Moment

# Such a plant says so in its measurement's frame_id.
LOCKSTEP = "lockstep"
LOCKSTEP_DISTURBED = "lockstep+disturbance"


def answer(
    stepper: Stepper,
    values: list[float],
    moment: Moment,
    disturbance: "Array | None" = None,
    signals: "Array | None" = None,
) -> StepResult:
    """Send the command for one whole sample. The plant's time is the only time here."""
    gate, slot = stepper.gate, moment.slot
    if stepper.wanted is not stepper.tuning:
        stepper.retune()
    if stepper.state is State.PAUSED:
        stepper.signal(Event.SAMPLE)
    if stepper.state is State.RUNNING and moment.k != stepper.controller.k:
        stepper.signal(Event.RESET)
    if stepper.state is State.RUNNING:
        stepper.mind_the_actuator(slot)
        readings = gate.admit(Slot(values, slot), -1, slot)
        if reason := gate.fault(slot):
            stepper.signal(Event.SILENCE, reason)
    else:
        measured = stepper.tuning.measured
        gate.vet(measured, [values[channel] for channel in measured], slot, 0)
        readings = np.array(values)
        if stepper.state is State.STOPPED:
            stepper.stand_by(slot, slot)
        elif gate.fit_to_start or stepper.state is not State.TIMED_OUT:
            if not moment.k and stepper.result is not None:
                stepper.actuator.last = None
            stepper.begin(readings, moment.k, slot, signals)
    if stepper.state is State.RUNNING:
        return stepper.step(readings, None, moment, (slot, slot), slot, disturbance, signals)
    assert stepper.result is not None
    result = stepper.result.replaced(stepper.fall_back(slot, slot), moment.k)
    stepper.port.report(result, stepper.reference, slot, True)
    return result


class Lockstep:
    """Steps once on each stamp, which gives the sample's number, and repeats a lost answer.

    `signals` has each signal's latest message. A step waits for those with its own stamp.
    """

    def __init__(self, stepper: Stepper, clock: NodeClock, signals: Mapping[int, Message]) -> None:
        self._stepper, self._clock, self._signals = stepper, clock, signals
        self._on_arrival = stepper.tuning.values["trigger"] == "measurement"
        self._values = [math.nan] * stepper.controller.model.output_count
        self._stamp, self._disturbed = -1, False
        self._answered: tuple[int, StepResult] | None = None
        # When each channel was last heard, and this stamp first, by the node's clock.
        self._since = clock.now()
        self._heard = dict.fromkeys(stepper.tuning.measured, self._since)

    @property
    def heard(self) -> list[int]:
        """When each measured output last came."""
        return list(self._heard.values())

    def awaited(self) -> str:
        """Say which signals the present sample still lacks, if any."""
        names, latest = self._stepper.tuning.values["signals"], self._signals
        late = [
            one for i, one in enumerate(names) if i not in latest or latest[i].stamp != self._stamp
        ]
        return f"the signal {late[0]} has not come with the lockstep sample's stamp" if late else ""

    def on_measurement(
        self, channels: Sequence[int], values: Sequence[float], stamp: int, frame: str, now: int
    ) -> None:
        """Take the values that one message holds for some channels."""
        stepper = self._stepper
        self._disturbed = frame == LOCKSTEP_DISTURBED
        if self._answered and stamp == self._answered[0]:
            self._heard, result = dict.fromkeys(self._heard, now), self._answered[1]
            if stepper.state is State.PAUSED:
                stepper.signal(Event.SAMPLE)
            stepper.actuator.send(stepper.port, stepper.tuning, result.u, result, stamp, stamp)
            stepper.port.report(result, stepper.reference, stamp, True)
            return
        if stamp != self._stamp:
            self._stamp, self._since = stamp, now
        for channel, value in zip(channels, values, strict=True):
            if math.isfinite(value):
                self._values[channel], self._heard[channel] = value, now
        self.on_preview()

    def on_preview(self) -> None:
        """Step now, if that is the trigger and nothing more is awaited."""
        if self._on_arrival:
            self._consume()

    def on_timer(self, now: int) -> None:
        """Step, or send the safe command to a plant that has gone silent."""
        stepper = self._stepper
        self._consume()
        reason = ""
        if now - min(self.heard) > stepper.tuning.timeout:
            reason = "the lockstep plant has not been heard"
        elif self._whole and now - self._since > stepper.tuning.signal_timeout:
            reason = self.awaited()
        if reason:
            stepper.signal(Event.PAUSE, reason)
            stepper.fall_back(now + self._clock.skew, self._stamp)

    @property
    def _whole(self) -> bool:
        return not any(math.isnan(self._values[channel]) for channel in self._heard)

    def _consume(self) -> None:
        stepper, stamp, values = self._stepper, self._stamp, self._values
        undisturbed = self._disturbed and stepper.disturbances.stamp != stamp
        if not self._whole or undisturbed or self.awaited():
            return
        self._values = [math.nan] * len(values)
        moment = Moment(round(stamp / stepper.period), stamp, self._to_grid, True)
        self._answered = stamp, answer(stepper, values, moment, None, self._signal_rows())

    def _signal_rows(self) -> "Array | None":
        if not self._signals:
            return None
        previewed = any(message.offsets[-1] for message in self._signals.values())
        count = self._stepper.controller.problem.horizon if previewed else 1
        steps = self._stepper.period * np.arange(count)
        latest = sorted(self._signals.items())
        return np.column_stack(
            [np.interp(steps, one.offsets, one.points[:, i]) for i, one in latest]
        )

    def _to_grid(self, stamp: int | None, arrival: int) -> int:
        """A stamp is in the plant's time, unless the node's is nearer."""
        if not stamp:
            return self._stamp
        ahead = stamp - arrival - self._clock.skew
        return stamp if abs(stamp - self._stamp) <= abs(ahead) else self._stamp + ahead

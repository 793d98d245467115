"""Answering a plant that repeats each sample until it gets the command."""

from collections.abc import Sequence

from edlmpc_ros.ros.stepper import Stepper

# Such a plant says so in its measurement's frame_id.
LOCKSTEP = "lockstep"
LOCKSTEP_DISTURBED = "lockstep+disturbance"


class Lockstep:
    """Steps once on each stamp, which gives the sample's number. The node's clock plays no part."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper = stepper
        self._stamp = -1
        self._disturbed = False

    def receive(
        self, channels: Sequence[int], values: Sequence[float], stamp: int, frame: str, now: int
    ) -> bool:
        """Take a message, and tell whether it is new. If not, send the lost answer again."""
        stepper, sampler = self._stepper, self._stepper.sampler
        self._disturbed = frame == LOCKSTEP_DISTURBED
        if stepper.result and stamp == stepper.answered:
            sampler.arrivals = [now] * len(sampler.arrivals)
            stepper.port.command(stepper.result.u, stamp)
            stepper.port.report(stepper.result, stepper.reference, stamp, True)
            return False
        self._stamp = stamp
        sampler.receive(channels, values, None, now)
        return True

    def consume(self, now: int) -> None:
        """Step, if the sample and any preview that belongs to it are here."""
        stepper, stamp = self._stepper, self._stamp
        if not stepper.sampler.complete or (
            self._disturbed and stepper.disturbances.stamp != stamp
        ):
            return
        k = round(stamp / stepper.period)
        if not stepper.running or k != stepper.controller.k:
            stepper.controller.reset(stepper.last_input if k else None, k)
        stepper.running, stepper.slot = True, stamp
        stepper.step(1, stepper.sampler.take(), stamp, now)

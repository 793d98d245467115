"""An arm whose steps come further apart than its sample time."""

import numpy as np
import pytest

from support.arm import URDF, H
from support.world import World

pytest.importorskip("pinocchio")
# The crane's column turns about the vertical, so it is a plain inertia.
COLUMN = {
    "sample_time": H,
    "outputs": ["turn"],
    "inputs": ["effort"],
    "model.type": "urdf",
    "model.description": URDF,
    "horizon": 20,
    "control_horizon": 2,
    "weights.move": 1e-8,
    "noise_filter": 0.72,
    "limits.move_max": 30,
    "trigger": "measurement",
}


class Starved(World):
    def __init__(self, gap):
        super().__init__(COLUMN, damping=1e-3)
        self.gap, sensor = gap, self.sensor()
        # A queue of depth 1 keeps only the newest reading.
        sensor.fault = lambda *message: [message] * (self.time + H > self.stalled_until)
        sensor.noise = 1e-5

    def report(self, *arguments):
        super().report(*arguments)
        self.stalled_until = self.time + self.gap * H


@pytest.mark.parametrize("gap", [3, 5, 8])
def test_it_comes_to_rest_and_does_not_shake(gap):
    world = Starved(gap)
    model = world.controller.model
    world.gain, world.load = 1.1 / model.effort(*np.array([[0.0], [0.0], [1.0]]))[0], np.ones(1)
    world.run(0.3).setpoint(0.1)
    world.run(3)
    assert world.counts["skipped samples"] > 0.9 * (gap - 1) * world.counts["steps"]
    assert world.x == pytest.approx([0.1], abs=1e-3)
    assert np.ptp(world.torques(since=2.5)) < 0.5
    assert np.abs(np.diff(world.torques(), axis=0)).max() <= 30

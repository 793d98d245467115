import numpy as np
import pytest

from support.scenarios import LAG, run

EXCITED = {**LAG, "excitation.amplitude": 0.5, "excitation.hold": 0.2, "plant.steps": 400}
OPEN = {**EXCITED, "excitation.open_loop": True, "initial_input": 1}


def test_in_open_loop_the_command_is_the_initial_input_plus_the_signal():
    u = run(OPEN)["torque"]
    assert set(u) == {0.5, 1.5} and not (np.flatnonzero(np.diff(u)) % 10 - 9).any()
    levels = run(OPEN, {"excitation.shape": "uniform"})["torque"]
    assert len(set(levels)) == 41 and np.abs(levels - 1).max() <= 0.5


def test_in_closed_loop_the_signal_does_not_add_up():
    # A controller that hardly moves leaves the signal as it is.
    assert np.abs(run(EXCITED, {"weights.move": 1e12})["torque"]) == pytest.approx(0.5, abs=1e-6)
    log = run(EXCITED, {"reference.expressions": "1"})
    assert log["torque"][50:].std() > 0.1 and np.abs(log.errors()[50:]).max() < 0.2


@pytest.mark.parametrize("mode", [EXCITED, OPEN], ids=["closed", "open"])
def test_the_signal_stays_inside_all_limits(mode):
    limits = {"input_min": 0.6, "input_max": 1.2, "move_max": 0.2, "output_max": 1.05}
    values = {f"limits.{name}": value for name, value in limits.items()}
    log = run(
        mode, values, {"reference.expressions": "1", "initial_input": 1, "limits.input_energy": 13}
    )
    u = log["torque"]
    assert u.min() >= 0.6 and u.max() <= 1.2 and np.abs(np.diff(u)).max() <= 0.2
    assert log["angle"].max() <= 1.05 + 1e-9 and u[50:].std() > 0.05

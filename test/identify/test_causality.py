"""Responses in the input's own row and unstable models, each told apart from feedback."""

import numpy as np
import pytest
from scipy.signal import lfilter

from edlmpc_ros.identify.causality import answers_in_own_row, plainly_stable
from edlmpc_ros.identify.equation import Equation, Search
from edlmpc_ros.identify.identification import Identified, identify
from edlmpc_ros.identify.logs.recording import Recording, Segment


def recording(u, y):
    return Recording("made", ("u",), ("y",), 1.0, [Segment(u[:, None], y[:, None])], [], {})


def under_feedback(pole, excitation, derivative=0.0, seed=0):
    rng = np.random.default_rng(seed)
    wish, u, y, state = rng.uniform(-1, 1, 50).repeat(10), np.zeros(500), np.zeros(500), 0.0
    for k in range(500):
        y[k] = state + 0.02 * rng.normal()
        u[k] = excitation * wish[k] - 3 * y[k] - derivative * (y[k] - y[k - 1])
        state = pole * state + 0.1 * u[k]
    return u, y


def test_a_response_in_the_commands_own_row_counts_for_the_gain():
    rng = np.random.default_rng(0)
    u, fresh = rng.uniform(-1, 1, (2, 400))
    y, clean = lfilter([1.2], [1, -0.6], [u, fresh])
    log = recording(u, y + 0.02 * rng.normal(size=400))
    found = identify(log, Search("linear", 2), recording(fresh, clean))
    assert found.model.coefficients.ravel() == pytest.approx([0.6, 1.2], abs=0.01)
    assert found.comparisons[1].fits[0] > 99 and "one row earlier" in found.notes[0]
    assert found.noise == pytest.approx(0.02, rel=0.15)


@pytest.mark.parametrize("pole", [0.8, 1.0, 1.1])
@pytest.mark.parametrize("excitation", [0, 0.1, 1])
@pytest.mark.parametrize("derivative", [0, 2])
def test_feedback_is_no_response(pole, excitation, derivative):
    u, y = under_feedback(pole, excitation, derivative)
    assert not answers_in_own_row([(u[:, None], y)], 1)
    assert pole <= 1 or not plainly_stable([(u[:, None], y)], np.array([pole]))


def test_an_unstable_model_is_a_flaw_only_of_a_log_without_feedback():
    log, check = (recording(*under_feedback(1.05, 1, seed=seed)) for seed in (0, 1))
    right = identify(log, Search("linear", 1), check)
    assert right.poles[0][0] == pytest.approx(1.05, abs=0.01) and not right.flaws
    assert right.noise == pytest.approx(0.02, rel=0.15)
    u = np.random.default_rng(0).uniform(-1, 1, 50).repeat(10)
    wrong = Equation("y[k] = 1.05*y[k-1] + 0.1*u[k-1]", 1, True, right.equations[0].gains)
    (flaw,) = Identified(recording(u, lfilter([0, 0.2], [1, -0.8], u)), [wrong], None).flaws
    assert "unstable" in flaw


@pytest.mark.parametrize("seed", range(3))
def test_a_motor_switched_on_and_off_is_stable_in_between(seed):
    rng = np.random.default_rng(seed)
    u, y = 5.0 * (rng.random(300) < 0.4), np.zeros(300)
    for k in range(1, 300):
        y[k] = (0.9 - 0.1 * u[k - 1]) * y[k - 1] + u[k - 1]
    found = identify(recording(u, y + 0.02 * rng.normal(size=300)), Search("narx", 1))
    assert found.poles[0][0] == pytest.approx(0.9 - 0.1 * u.mean(), abs=0.02)
    assert found.gains[0, 0] == pytest.approx(0.1 / (0.1 + 0.1 * u.mean()) ** 2, rel=0.1)

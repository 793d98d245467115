"""What `identify` says can be believed: its fit, its intervals and its refusals."""

import json

import numpy as np
import pytest
from scipy import signal

from edlmpc_ros import Controller, load_scenario
from edlmpc_ros.errors import RunError
from edlmpc_ros.identify import controller_file
from edlmpc_ros.identify.equation import Search
from edlmpc_ros.identify.free_run import fit_percent, free_run
from edlmpc_ros.identify.identification import identify
from edlmpc_ros.identify.logs.recording import Recording, Segment
from edlmpc_ros.identify.thinning import oversampling
from support.sweep import sweep

CHANNELS = ("--inputs", "u", "--outputs", "y", "--out", "found.yaml")


def steps(rng, count, hold):
    return rng.uniform(-1, 1, count // hold + 1).repeat(hold)[:count]


def lag(u, pole, gain=1.0):
    return signal.lfilter([0, gain * (1 - pole)], [1, -pole], u)


def recording(u, y):
    u = np.reshape(np.transpose(u), (len(y), -1))
    return Recording(
        "made", ("u", "v")[: u.shape[1]], ("y",), 0.1, [Segment(u, y[:, None])], [], {}
    )


def write_log(period=0.1, **columns):
    rows = np.column_stack((period * np.arange(len(columns["y"])), *columns.values()))
    np.savetxt("log.csv", rows, delimiter=",", header=",".join(["time", *columns]), comments="")
    return "log.csv"


def test_samples_that_were_not_simulated_are_not_scored():
    rng = np.random.default_rng(0)
    u, y = steps(rng, 200, 5)[:, None], np.r_[np.linspace(-50, 0, 55), rng.normal(size=145)]
    (run,) = free_run("y[k] = 0.001*u[k-56]", "y", ["u"], [(u, y)])
    assert np.isnan(run[:56]).all() and run[70:] == pytest.approx(0.001 * u[14:-56, 0])
    assert fit_percent([(u, y)], [run]) < 1


def test_a_start_from_rest_is_not_hidden_in_a_dead_time():
    rng = np.random.default_rng(0)
    u = np.r_[np.zeros(45), 5.0 * (steps(rng, 195, 6) > -0.4)]
    y = np.zeros(240)
    for k in range(1, 240):
        y[k] = y[k - 1] + (0.15 * (900 - y[k - 1]) if u[k - 1] else -0.03 * y[k - 1])
    for kind in ("linear", "auto"):
        found = identify(recording(u, y + rng.normal(size=240)), Search(kind))
        assert found.gains[0, 0] > 0 and found.model.delays[0, 0] < 4


@pytest.mark.parametrize("seed", sweep(range(6), 2))
def test_a_drift_buys_no_slow_mode(seed):
    rng = np.random.default_rng(seed)
    u = steps(rng, 400, 10)
    found = identify(
        recording(u, lag(u, 0.8) + np.linspace(0, 1, 400) + 0.02 * rng.normal(size=400))
    )
    assert found.gains[0, 0] == pytest.approx(1, abs=0.03)
    assert found.poles[0][0] == pytest.approx(0.8, abs=0.02)


@pytest.mark.parametrize("memory", sweep([0.9, 0.0, 1.0], 1))
def test_the_interval_holds_the_true_gain_and_is_no_wider_than_it_need_be(memory):
    errors, widths = [], []
    for seed in range(16):
        rng = np.random.default_rng(seed)
        u = steps(rng, 150, 8)
        noise = signal.lfilter([0.04], [1, -memory], rng.normal(size=150))
        found = identify(recording(u, lag(u, 0.8, 2) + noise), Search("linear", 1))
        errors.append(abs(found.gains[0, 0] - 2))
        widths.append(found.uncertainties[0, 0])
    assert np.less(errors, widths).sum() >= 14
    assert np.median(widths) < 5 * np.sqrt(np.mean(np.square(errors)))


def test_inputs_that_move_together_have_no_certain_sign():
    rng = np.random.default_rng(0)
    u = steps(rng, 300, 10)
    found = identify(recording([u, u], lag(3 * u - u, 0.8) + 0.01 * rng.normal(size=300)))
    assert found.doubts() and not found.certain.any()


def test_an_uncertain_sign_needs_force(edlmpc, tmp_path):
    rng = np.random.default_rng(0)
    u = steps(rng, 300, 10)
    log = write_log(u=u, v=u, y=lag(u, 0.8) + 0.01 * rng.normal(size=300))
    arguments = ("identify", log, *CHANNELS[:2], "v", *CHANNELS[2:])
    code, out, err = edlmpc(*arguments)
    assert code == 1 and "(sign not certain)" in out and "--force" in err
    assert not (tmp_path / "found.yaml").exists() and (tmp_path / "found_fit.png").exists()
    code, out, _ = edlmpc(*arguments, "--force")
    text = (tmp_path / "found.yaml").read_text()
    assert code == 1 and "is not certain" in text.splitlines()[0] and "Met" not in out + text


def test_a_model_that_fails_its_validation_is_not_met(edlmpc, tmp_path):
    u = steps(np.random.default_rng(0), 200, 10)
    (tmp_path / write_log(u=u, y=lag(u, 0.8, -1))).rename("other.csv")
    log = write_log(u=u, y=lag(u, 0.8))
    code, out, _ = edlmpc("identify", log, *CHANNELS, "--validate", "other.csv")
    assert code == 1 and "worse than a constant" in out and "Met" not in out
    assert not (tmp_path / "found.yaml").exists()


def test_a_failed_tuning_exits_with_1_and_marks_the_file(edlmpc, tmp_path, monkeypatch):
    def fail(*arguments, **_):
        raise RunError("no stable loop")

    monkeypatch.setattr(controller_file, "tune", fail)
    u = steps(np.random.default_rng(0), 200, 10)
    code, out, err = edlmpc("identify", write_log(u=u, y=lag(u, 0.8)), *CHANNELS, "--json")
    assert code == 1 and "could not tune" in err and not json.loads(out)["tuned"]
    assert "NOT FIT TO RUN" in (tmp_path / "found.yaml").read_text().splitlines()[0]


@pytest.mark.parametrize("seed", sweep(range(4), 1))
def test_a_flexible_arm_gets_order_eight(seed):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=1500)
    y = 0.0
    for speed, damping, gain in (
        (0.1, 0.3, 1),
        (0.45, 0.03, -0.2),
        (1.1, 0.02, 0.08),
        (2, 0.02, -0.05),
    ):
        mode = [gain * speed**2], [1, 2 * damping * speed, speed**2]
        b, a, _ = signal.cont2discrete(mode, 1.0)
        y = y + signal.lfilter(b.ravel(), a, u)
    noisy = y + 0.02 * y.std() * rng.normal(size=1500)
    found = identify(recording(u[100:1000], noisy[100:1000]), None, recording(u[1000:], y[1000:]))
    assert found.equations[0].order == 8 and found.comparisons[1].fits[0] > 98
    assert found.gains[0, 0] == pytest.approx(0.83, abs=0.02)


@pytest.mark.parametrize("seed", sweep(range(6), 3))
def test_an_integrator_stays_bounded_and_has_a_certain_sign(seed):
    rng = np.random.default_rng(seed)
    u = steps(rng, 400, 10)
    y = -0.1 * np.cumsum(lag(u, 0.7))
    found = identify(recording(u, y + 0.03 * y.std() * rng.normal(size=400)))
    assert abs(found.poles[0][0]) <= 1 and found.comparisons[0].fits[0] > 90
    assert found.gains[0, 0] < 0 and not found.doubts()


def test_an_oversampled_log_is_resampled_unless_the_period_is_given(edlmpc):
    rng = np.random.default_rng(0)
    u = steps(rng, 8000, 410)
    log = write_log(0.001, u=u, y=lag(lag(u, 0.996, 2), 0.99) + 0.01 * rng.normal(size=8000))
    code, out, err = edlmpc("identify", log, *CHANNELS, "--json")
    figures = json.loads(out)
    assert code == 0 and "Resampled from 0.001 s to 0.02 s" in err
    assert load_scenario("found.yaml").controller["sample_time"] == 0.02
    assert figures["gain"][0][0] == pytest.approx(2, abs=0.02) and figures["fit"][0] > 98
    # The controller meets the sensor's noise, not that of the means.
    assert figures["noise"][0] == pytest.approx(0.01, rel=0.1)
    assert oversampling(recording(u, lag(u, 0.996)), None, 0.0) == 1


def test_noise_does_not_hide_that_a_log_is_oversampled():
    rng = np.random.default_rng(0)
    u = steps(rng, 6000, 410)
    log = recording(u, lag(u, 0.995) + 0.15 * rng.normal(size=6000))
    found = identify(log, Search("linear", 1))
    assert oversampling(log, None, np.inf) == 1 and found.recording.sample_time >= 0.5
    assert found.gains[0, 0] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("fast", [([0, 0.05], [1, -0.5]), ([0, 0.01], [1, -1.7, 0.98])])
def test_a_fast_mode_beside_a_slow_one_prevents_resampling(fast):
    u = steps(np.random.default_rng(0), 8000, 410)
    slow = lag(u, 0.997)
    assert oversampling(recording(u, slow), None, np.inf) == 20
    assert oversampling(recording(u, slow + 6 * signal.lfilter(*fast, u)), None, np.inf) == 1


def test_a_signal_is_fed_forward_by_the_written_controller(edlmpc):
    rng = np.random.default_rng(0)
    u, load = steps(rng, 400, 9), 3 + steps(rng, 400, 14)
    y = lag(2 * u - (load - 3), 0.8) + 0.002 * rng.normal(size=400)
    log = write_log(u=u, load=load, y=y)
    code, out, _ = edlmpc("identify", log, *CHANNELS, "--signals", "load", "--json")
    figures = json.loads(out)
    assert code == 0 and (figures["inputs"], figures["signals"]) == (["u"], ["load"])
    assert figures["gain"][0] == pytest.approx([2, -1], abs=0.01)
    assert edlmpc("simulate", "found.yaml")[0] == 0

    def worst_error(told):
        controller, level, levels = Controller.from_file("found.yaml"), 0.0, []
        for k in range(200):
            now = 3 + 0.5 * (k >= 150)
            (command,) = controller.step([level], [0.0], signals=[now if told else 3]).u
            level = 0.8 * level + 0.2 * (2 * command - (now - 3))
            levels.append(abs(level))
        return max(levels[150:])

    assert worst_error(told=True) < 0.8 * worst_error(told=False)


def test_a_bags_signals_get_topics_of_their_own():
    wiring = {"command.topic": ["/valve", "/inflow"], "measurement.topic": ["/level"]}
    assert controller_file._wiring(wiring, 1) == {
        "command.topic": ["/valve"],
        "signal.topic": ["/inflow"],
        "measurement.topic": ["/level"],
    }

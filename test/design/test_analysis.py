import json

import numpy as np
import pytest

from edlmpc_ros import Controller, LinearModel, Settings, analyze, load_scenario
from edlmpc_ros.design.linear_loop import close_loop
from edlmpc_ros.design.linearization import Linearization
from edlmpc_ros.design.robustness import Robustness
from support.plants import RandomPlant
from support.scenarios import LAG, SERVO, run, scenario
from support.sweep import sweep

ANGLES = np.linspace(0.1, 3, 7)
DELTA = (1 - np.exp(-1j * ANGLES))[:, None, None]


def python_control():
    # Where it is not installed, the folder test/control imports under its name.
    pytest.importorskip("control.statesp", reason="python-control is not installed")
    return pytest.importorskip("control")


def random_loop(seed, siso=False):
    """Return a model, a plant that may differ from it, settings, and their analysis."""
    source = RandomPlant(seed, linear=True)
    rng, model = source.rng, source.model()
    a, b = model.blocks(model.coefficients)
    if siso:
        a, b = a[:, :1, :1], b[:, :1, :1]
    # Unstable poles and zeros too.
    a, b = a * rng.uniform(1, 2.5), b + (b != 0) * rng.normal(0, 0.5, b.shape)
    plant = model = LinearModel(a, b)
    if seed % 2:
        late = np.zeros((rng.integers(0, 2), *b.shape[1:]))
        plant = LinearModel(
            a * rng.uniform(0.9, 1.1, a.shape), np.r_[late, b * rng.uniform(0.7, 1.4)]
        )
    horizon = source.delay + int(rng.integers(0, 8))
    settings = Settings(
        horizon=horizon,
        control_horizon=int(rng.integers(0, horizon + 1)) * (rng.random() < 0.4),
        output_weight=rng.uniform(0.3, 3, (horizon, model.output_count)),
        move_weight=10 ** rng.uniform(-2, 1, model.input_count) * (rng.random() < 0.85),
        noise_filter=rng.choice([0, 0.3, 0.8]),
    )
    loop = close_loop(Linearization.of(model), settings, Linearization.of(plant))
    return model, plant, settings, loop


def simulated(model, plant, settings, source, signal):
    """Return [y; u] of the real controller."""
    controller, horizon = Controller(model, settings), settings.horizon
    signal = np.vstack((signal, signal[-1:].repeat(horizon, axis=0)))
    zero, regressor, rows = np.zeros(model.output_count), np.zeros(plant.size), []
    for k in range(len(signal) - horizon):
        y = plant.evaluate(regressor, k) + signal[k] * (source in ("disturbance", "compensated"))
        reference = {"reference": signal[k + 1 : k + 1 + horizon], "setpoint": signal[k]}
        u = controller.step(
            y + signal[k] * (source == "noise"),
            reference.get(source, zero),
            signal[k : k + horizon + 1] if source == "compensated" else None,
        ).u
        regressor = plant.shifted(regressor, y, u)
        rows.append(np.r_[y, u])
        if np.abs(rows[-1]).max() > 1e9:
            break
    return np.array(rows)


@pytest.mark.parametrize(
    "seeds", sweep(np.arange(240).reshape(12, -1).tolist(), 2), ids=lambda s: s[0]
)
def test_predicted_responses_and_verdicts_equal_the_real_controllers(seeds):
    verdicts = set()
    for seed in seeds:
        model, plant, settings, loop = random_loop(seed)
        signal = np.random.default_rng(seed).normal(size=(45, model.output_count))
        signal[:12] = 0
        for source in ("reference", "setpoint", "disturbance", "compensated", "noise"):
            expected = simulated(model, plant, settings, source, signal)
            predicted = loop.respond(source, signal)[: len(expected)]
            assert np.abs(predicted - expected).max() <= 1e-8 * max(np.abs(expected).max(), 1), seed

        # After a kick, the moves must shrink or grow as the spectral radius says.
        samples = int(np.clip(25 / abs(np.log(max(loop.spectral_radius, 0.1)) + 1e-9), 100, 30_000))
        kick = np.vstack((signal[11:20], np.zeros((samples, model.output_count))))
        moves = np.abs(np.diff(simulated(model, plant, settings, "disturbance", kick), axis=0))
        assert (moves[-8:].max() < moves[:12].max() and len(moves) > samples) == loop.stable, seed
        verdicts.add(loop.stable)
    assert verdicts == {True, False}


@pytest.mark.parametrize("weight", [0, 0.1, 1, 2])
def test_example_1_ramp_error_is_two_lambda_over_fifteen(edlmpc, weight):
    code, out, _ = edlmpc("analyze", "example1", "--json", "--set", f"weights.move={weight}")
    figures = json.loads(out)
    assert code == 0 and figures["stable"] and figures["step_error"] == [0]
    assert figures["ramp_error"] == pytest.approx([2 * weight / 15], abs=1e-9)
    # (23) for the plant (25), worked by hand.
    by_hand = weight * np.array([1, -1, -0.8, 0.8]) + [1, 0.5, 0, 0]
    assert np.ravel(figures["analysis_2_polynomial"]) == pytest.approx(by_hand)
    monic = np.trim_zeros(by_hand / by_hand[0])
    assert figures["characteristic_polynomial"] == pytest.approx(monic, abs=1e-9)


def test_equation_49():
    rng = np.random.default_rng(1)
    model = LinearModel(rng.normal(size=(2, 2, 2)), rng.normal(size=(1, 2, 3)))
    loop = close_loop(Linearization.of(model), Settings(horizon=3, move_weight=0))
    response = loop.frequency_response("disturbance", ANGLES)[:, :2]
    assert response == pytest.approx(DELTA * np.eye(2), abs=1e-9)
    assert loop.stable and loop.neutral_modes == 1


def test_equation_65_and_full_compensation():
    loop = analyze(load_scenario("example4"), {"y1": 0.1, "y2": -0.1}).loop
    expected = DELTA * (2 - DELTA) * np.eye(2)
    assert loop.frequency_response("disturbance", ANGLES)[:, :2] == pytest.approx(
        expected, abs=1e-9
    )
    assert np.abs(loop.frequency_response("compensated", ANGLES)[:, :2]).max() < 1e-9


def test_analysis_2_agrees_with_analysis_1_only_at_the_dead_time():
    rng = np.random.default_rng(2)
    inputs = np.r_[np.zeros((2, 2, 2)), rng.normal(size=(2, 2, 2))]
    model = Linearization.of(LinearModel(0.3 * rng.normal(size=(2, 2, 2)), inputs))
    loop = close_loop(model, Settings(horizon=3, move_weight=0.7, output_weight=[1, 2]))
    second = loop.minimum_variance_polynomial()
    assert np.poly(second.roots()) == pytest.approx(np.poly(loop.poles), abs=1e-8)
    equation_53 = 0.7 * DELTA * np.linalg.inv(second.at(ANGLES))
    assert loop.frequency_response("compensated", ANGLES)[:, :2] == pytest.approx(equation_53)
    assert close_loop(model, Settings(horizon=4)).minimum_variance_polynomial() is None


def test_an_input_that_grows_while_the_output_tracks_is_unstable(edlmpc):
    # The plant's zeros are those of B2 z + B3, and with lambda = 0 they become poles.
    u1, u2 = 1.5, -0.2
    later = np.array([[1.2 * u1**2, 0.5], [0.2, 1.2 * u2**2]])
    zeros = np.linalg.eigvals(np.linalg.solve([[1, 0.5], [0.4, 1.2]], later))
    code, out, _ = edlmpc("analyze", "example4", "--at", f"y1=0,y2=0,u1={u1},u2={u2}", "--json")
    figures = json.loads(out)
    assert code == 0 and not figures["stable"] and figures["ramp_error"] == [None, None]
    assert figures["spectral_radius"] == pytest.approx(np.abs(zeros).max())


def test_a_run_is_analysed_sample_by_sample(edlmpc, tmp_path):
    code, out, _ = edlmpc("analyze", "example4", "--set", "plant.steps=60", "--out", "plots")
    assert code == 0 and "worst sample" in out and "no limit is active" in out and "Local" in out
    names = {path.stem for path in (tmp_path / "plots").iterdir()}
    assert names == {"poles", "responses", "sweep", "radius"}
    diverging = analyze(load_scenario("example2", {"method": "explicit"}))
    assert not diverging.stable and "diverged" in diverging.run.failure
    assert diverging.run.samples[:3] == [0, 1, 2] and diverging.run.radii[0] == pytest.approx(0.5)


def test_the_simulators_model_is_the_plant():
    wrong = {"plant.model.equations": "angle[k] = 0.9*angle[k-1] + 0.5*torque[k-2]"}
    assert analyze(scenario(LAG)).stable and not analyze(scenario(LAG, wrong)).stable


def test_steady_errors_with_too_few_inputs_equal_the_simulated_ones():
    tall = {
        "outputs": ["a", "b"],
        "model.equations": ["a[k] = 0.5*a[k-1] + torque[k-1]", "b[k] = 0.2*b[k-1] + torque[k-2]"],
        "reference.expressions": "1",
    }
    figures = analyze(scenario(LAG, tall)).summary()
    assert figures["step_error"] == pytest.approx(run(LAG, tall).errors()[-1], abs=1e-9)
    assert figures["ramp_error"] == [None, None]


def test_noise_gain_is_the_norm_of_the_simulated_impulse_response():
    made = scenario(SERVO, {"noise_filter": 0.8})
    impulse = np.eye(2000, 1, -1)
    u = simulated(made.model(), made.model(), made.settings(), "noise", impulse)[:, 1]
    figures = analyze(made).summary()
    assert figures["noise_gain"] == pytest.approx([np.linalg.norm(u)], rel=1e-3)
    assert figures["move_noise_gain"] == pytest.approx([np.linalg.norm(np.diff(u))], rel=1e-3)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", sweep(range(40), 8))
def test_margins_agree_with_python_control(seed):
    control = python_control()
    loop = next(one for n in range(99) if (one := random_loop(99 * seed + n, True)[3]).stable)
    open_loop, robustness = loop.to_control("loop"), Robustness(loop)
    margins = robustness.margins()
    angles = np.geomspace(1e-4, np.pi - 1e-9, 3000)
    gains, phases, distances, _, crossings, _ = control.stability_margins(
        control.frd(open_loop, angles, smooth=True), returnall=True
    )
    # python-control leaves out the crossings at the two ends of the axis.
    gains = np.r_[gains, 0, np.inf, -1 / open_loop(-1).real]
    assert margins.gain == pytest.approx(gains[gains > 1].min(), rel=1e-3)
    assert margins.gain_reduction == pytest.approx(gains[gains < 1].max(), rel=1e-3, abs=1e-6)
    assert margins.phase == pytest.approx(np.abs(phases).min(), abs=0.01)
    assert margins.delay == pytest.approx((np.radians(phases % 360) / crossings).min(), rel=1e-3)
    nearest = np.r_[distances, abs(1 + open_loop(-1))].min()
    assert robustness.peak_sensitivity() == pytest.approx(1 / nearest, rel=1e-3)


def test_python_control_systems_respond_alike():
    control = python_control()
    analysis = analyze(scenario(SERVO, {"noise_filter": 0.5, "horizon": 8}))
    step = (np.arange(80) >= 10).astype(float)
    for source, lead in (("reference", 8), ("compensated", 8), ("disturbance", 0)):
        system = analysis.to_control(source)
        outputs = control.forced_response(system, U=np.r_[step[lead:], [1] * lead]).outputs
        assert system.dt == 0.01
        assert pytest.approx(analysis.loop.respond(source, step[:, None]), abs=1e-6) == outputs.T

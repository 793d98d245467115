"""The one interface of both filters, what users may tell them, and which models they accept."""

import gc
import weakref
from dataclasses import replace

import numpy as np
import pytest

from edlmpc_ros import ConfigError, Controller, Settings, from_equations
from support.scenarios import LAG, run, scenario

HIDDEN = ["y[k] = 0.9*y[k-1] + 0.1*x[k-1]", "x[k] = 0.5*x[k-1] + 0.5*u[k-1]"]


def test_the_papers_predictor_gives_the_disturbance_and_its_change_exactly():
    model = from_equations(["y[k] = 0.9*y[k-1] + 0.1*u[k-1]"], outputs=["y"], inputs=["u"])
    controller, y, w = Controller(model), 0.0, np.r_[0, 0, np.sin(np.arange(20))]
    for k in range(1, 20):
        u = controller.step([y], [1.0]).u[0]
        estimate = controller.estimator.estimate
        assert estimate.state == pytest.approx([y])
        assert estimate.disturbance == pytest.approx([w[k]], abs=1e-12)
        assert estimate.innovation == pytest.approx([w[k] - w[k - 1]], abs=1e-12)
        y = 0.9 * y + 0.1 * u + w[k + 1]


@pytest.mark.parametrize("equations", [HIDDEN, ["y[k] = 0.9*y[k-1] + 0.1*u[k-1]"]])
def test_the_expected_size_of_the_innovations_is_their_real_one(equations):
    model = from_equations(equations, outputs=["y"], inputs=["u"])
    controller, rng = Controller(model, Settings(noise_filter=0.8)), np.random.default_rng(0)
    state, innovations = np.zeros(model.channel_count), []
    for k in range(1000):
        u = controller.step(state[:1] + 0.01 * rng.standard_normal(), [1.0]).u
        state = model.evaluate(model.at_rest(state, u), k)
        innovations.append(controller.estimator.estimate.innovation[0])
    assert controller.estimator.estimate.spread[0] == pytest.approx(np.std(innovations), rel=0.25)


def test_the_better_of_two_sensors_is_trusted():
    def error(noise):
        equations = ["dx/dt = -x + u + v", "dv/dt = -v", "good = x", "bad = x"]
        model = from_equations(equations, outputs=["good", "bad"], inputs=["u"], sample_time=0.1)
        settings = Settings(noise_filter=0.7, measurement_noise=noise, move_weight=1e9)
        controller, rng = Controller(model, settings), np.random.default_rng(0)
        readings = rng.standard_normal((500, 2)) * [0.001, 0.1]
        place = model.channel_names.index("x")
        return np.std([controller.step(y, [0, 0]).estimate[place] for y in readings][100:])

    assert error([0.001, 0.1]) < 0.2 * error(0.0)


def test_an_estimate_stays_inside_its_bounds():
    def least(**bounds):
        model = from_equations(HIDDEN, outputs=["y"], inputs=["u"])
        controller, rng = Controller(model, Settings(**bounds)), np.random.default_rng(0)
        return min(controller.step(y, [0.0]).estimate[1] for y in rng.standard_normal((200, 1)))

    assert least() < -1 and least(state_min={"x": -0.1}) >= -0.1


@pytest.mark.parametrize(
    ("values", "named"),
    [
        ({"model.state_min.nobody": 0.0}, "nobody"),
        ({"model.state_min.angle": 1.0, "model.state_max.angle": 0.0}, "state_m"),
        ({"measurement.noise": [0.1, 0.1]}, "measurement.noise"),
    ],
)
def test_bad_bounds_and_noise_are_named(values, named):
    made = scenario(LAG, values)
    with pytest.raises(ConfigError, match=named):
        Controller(made.model(), made.settings())


def test_a_heading_that_shows_only_in_motion_is_found():
    equations = ["dx/dt = v*cos(heading)", "dy/dt = v*sin(heading)", "dheading/dt = w"]
    values = {"sample_time": 0.1, "outputs": ["x", "y"], "inputs": ["v", "w"], "horizon": 20}
    values |= {"model.equations": equations, "reference.expressions": ["0.5*t", "0"]}
    values |= {"limits.input_min": [0, -1], "limits.input_max": [1, 1], "noise_filter": 0.6}
    log = run(values, {"plant.model.initial_state.heading": 0.4, "plant.steps": 200})
    assert np.abs(log.errors()[-1]).max() < 0.02


def test_a_retuned_controller_lets_go_of_its_old_problem():
    controller = Controller(from_equations(HIDDEN, outputs=["y"], inputs=["u"]))
    controller.step([0.0], [1.0])
    old = weakref.ref(controller.problem)
    controller.retune(replace(controller.settings, move_weight=2.0))
    controller.step([0.0], [1.0])
    gc.collect()
    assert old() is None

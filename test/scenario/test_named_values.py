"""Constants, initial states and signals in files, overrides and the simulator's mirror."""

import math

import pytest

from edlmpc_ros import ConfigError
from edlmpc_ros.scenario.build import build_model, constants_of
from edlmpc_ros.scenario.scenario import load_scenario, parse_overrides

TEXT = """\
/**:
  ros__parameters:
    sample_time: 0.5
edlmpc_controller:
  ros__parameters:
    outputs: [y, x]
    unmeasured: [x]
    inputs: [u]
    signals: [s]
    signal.topic: wind
    model:
      constants: {m: 1, gain: 2.0}
      initial_state: {x: 0.25}
      equations: ["y' = x + s", "x' = (gain*u - x)/m"]
"""


@pytest.fixture
def load(tmp_path):
    def run(*assignments, text=TEXT):
        (tmp_path / "file.yaml").write_text(text)
        return load_scenario(tmp_path / "file.yaml", parse_overrides(assignments))

    return run


def test_the_simulator_changes_only_what_it_names(load):
    given = load("plant.model.constants.m=2", "model.constants.gain=3", "plant.model.dead_time=0.5")
    for scenario in (given, load(text=given.to_text())):
        assert constants_of(scenario.controller) == {"m": 1, "gain": 3}
        assert scenario.plant["signal.topic"] == ("wind",)
        plant = build_model(scenario.plant)
        assert (plant.constants, plant.input_order) == ({"m": 2, "gain": 3}, 2)
        assert (plant.initial_state.tolist(), plant.measured.tolist()) == ([0, 0.25], [True, False])
        assert plant.coefficients[1, 1] == pytest.approx(math.exp(-0.25))


def test_a_simulator_with_its_own_equations_inherits_no_constants(load):
    scenario = load("""plant.model.equations=["y' = x", "x' = u"]""")
    assert build_model(scenario.plant).constants == {}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("constants:", "constant:", r":12: .*did you mean 'model.constants.m'"),
        ("      constants: {m: 1, gain: 2.0}\n", "      constants: [1, 2]\n", "as in model.const"),
        ("{m: 1, gain: 2.0}", "", "is empty; indent"),
        ("m: 1,", "m: heavy,", "model.constants.m: expected a number"),
        ("m: 1,", "m: null,", "model.constants.m: is required"),
        ("m: 1,", "m-2: 1,", "letters, digits"),
        ("    signal.topic: wind", "    constants: {c: 1}", "did you mean 'model.constants.c'"),
        ("sample_time: 0.5", "model.constant.m: 2", "did you mean 'model.constants.m'"),
        ("signals: [s]", "signals: [y_ref]", "^signals: .*taken twice"),
        ("      equations", "      type: adaptive\n      equations", "^signals: an adaptive"),
        (
            "      equations",
            "      type: python\n      equations",
            "^model.equations: needs model.type",
        ),
    ],
)
def test_slips_are_refused(load, old, new, message):
    with pytest.raises(ConfigError, match=message):
        load(text=TEXT.replace(old, new)).model()

"""Files of format version 1 keep their meaning.

Release 0.1.0 wrote everything in data/v1; never write it again. `tuned.yaml` is from `edlmpc tune`,
`log.csv` from its simulation, `recorded.csv` from `record.file`, `identified.yaml` from that, and
`dumped.yaml` from `ros2 param dump`. `expected.json` has the values that the release read from each
parameter file, and every fourth command of its simulation. Release 70e77be wrote the folder of that
name likewise.
"""

import json
from pathlib import Path

import numpy as np
import pytest

from edlmpc_ros.identify.logs.recording import read_recording
from edlmpc_ros.scenario.scenario import load_scenario
from edlmpc_ros.simulation.closed_loop import simulate
from support.scenarios import read_log, respond

DATA = Path(__file__).parents[1] / "data" / "v1"
EXPECTED = json.loads((DATA / "expected.json").read_text())
SECOND = DATA.with_name("70e77be")
COMMANDS = json.loads((SECOND / "commands.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_a_parameter_file_gives_the_released_values(name):
    scenario = load_scenario(DATA / f"{name}.yaml", warn=pytest.fail)
    for node in ("controller", "plant"):
        values, expected = json.loads(json.dumps(getattr(scenario, node))), EXPECTED[name][node]
        assert {key: values[key] for key in expected} == expected


@pytest.mark.parametrize("name", EXPECTED)
def test_a_parameter_file_gives_the_released_commands(name):
    log = simulate(load_scenario(DATA / f"{name}.yaml", {"plant.steps": 120}))
    for channel, commands in EXPECTED[name]["commands"].items():
        assert log[channel][::4] == pytest.approx(commands, abs=1e-5)


def test_a_run_writes_the_released_log(edlmpc, tmp_path):
    assert edlmpc("simulate", DATA / "tuned.yaml", "--out", tmp_path)[0] == 0
    written, released = read_log(tmp_path), read_log(DATA)
    assert written.dtype.names == released.dtype.names
    for column in released.dtype.names:
        assert written[column] == pytest.approx(released[column], abs=1e-5)


@pytest.mark.parametrize(
    ("file", "output", "period"), [("log.csv", "angle", 0.01), ("recorded.csv", "speed", 0.05)]
)
def test_a_log_opens_whole(file, output, period):
    recording = read_recording(DATA / file, ["voltage"], [output])
    rows = np.genfromtxt(DATA / file, delimiter=",", names=True)
    (segment,) = recording.segments
    assert recording.sample_time == pytest.approx(period)
    assert segment.u[:, 0] == pytest.approx(rows["voltage"], abs=1e-12)
    assert segment.y[:, 0] == pytest.approx(rows[output], abs=1e-12)


def test_a_recording_gives_the_released_model(edlmpc, tmp_path):
    channels = ["--inputs", "voltage", "--outputs", "speed"]
    assert edlmpc("identify", DATA / "recorded.csv", *channels, "--out", "again.yaml")[0] == 0
    again, released = (
        respond(load_scenario(path).model(), np.ones((30, 1)))
        for path in (tmp_path / "again.yaml", DATA / "identified.yaml")
    )
    assert again == pytest.approx(released, abs=1e-3)


@pytest.mark.parametrize("name", COMMANDS)
def test_a_file_of_the_second_release_gives_its_commands(name):
    if name.endswith("arm"):
        pytest.importorskip("pinocchio")
        pytest.importorskip("mujoco")
    given = load_scenario(SECOND / f"{name}.yaml", {"plant.steps": 120}, warn=pytest.fail)
    log = simulate(given)
    for channel, commands in COMMANDS[name].items():
        assert log[channel][::4] == pytest.approx(commands, abs=1e-3)


def test_what_an_old_dump_has_for_left_out_is_left_out_and_a_log_opens_whole():
    values = load_scenario(SECOND / "dumped_arm.yaml").controller
    assert (values["initial_input"], values["solver.max_iterations"]) == (None, 1)
    (segment,) = read_recording(SECOND / "log.csv", ["effort0"], ["joint0"]).segments
    assert segment.u[:, 0] == pytest.approx(read_log(SECOND)["effort0"], abs=1e-12)

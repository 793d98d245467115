"""simulation.launch.py, under the real `ros2 launch`."""

import os
import signal
import subprocess
import sys
from importlib.util import find_spec

import pytest

from edlmpc_ros.scenario.parameter_file import format_file
from edlmpc_ros.scenario.scenario import load_scenario
from edlmpc_ros.simulation.closed_loop import simulate
from support.scenarios import LAG, read_log, scenario, write

pytestmark = pytest.mark.skipif(
    find_spec("launch_ros") is None, reason="launch_ros is not installed"
)
STEP = {"reference.expressions": "1"}


def launch(stack, path, *arguments, **options):
    command = ["ros2", "launch", "edlmpc_ros", "simulation.launch.py", f"params_file:={path}"]
    return stack.spawn(*command, f"out:={stack.folder}", *arguments, **options)


def test_the_launch_file_equals_the_offline_run(stack, tmp_path):
    plant = {"trigger": "measurement", "plant.lockstep": True, "plant.steps": 40}
    path = write(tmp_path / "my plant.yaml", LAG, STEP, plant)
    assert stack.ended(launch(stack, path)) == 0
    log, offline = read_log(tmp_path), simulate(load_scenario(path))
    assert log["torque"] == pytest.approx(offline["torque"], abs=1e-9)


def test_the_launch_file_runs_a_controller_alone_until_interrupted(stack, tmp_path):
    path = tmp_path / "own.yaml"
    path.write_text(format_file({"edlmpc_controller": scenario(LAG, STEP).given}))
    readings = stack.listen("/arm/measurement")
    process = launch(stack, path, "namespace:=arm", start_new_session=True)
    stack.until(lambda: sum(abs(one.position[0] - 1) < 0.01 for one in readings) > 20)
    assert stack.state("/arm/edlmpc_controller") == "active"
    os.killpg(process.pid, signal.SIGINT)
    assert stack.ended(process) == 0 and "has died" not in stack.output()
    assert (abs(read_log(tmp_path)["angle"] - 1) < 0.01).sum() >= 20
    assert (tmp_path / "outputs.png").exists()


@pytest.mark.parametrize("send", [os.kill, os.killpg])
def test_ctrl_c_at_the_very_start_is_no_death(stack, tmp_path, send):
    path = write(tmp_path / "own.yaml", LAG)
    process = launch(stack, path, "--noninteractive", start_new_session=True)
    stack.until(lambda: "process started" in stack.output())
    send(process.pid, signal.SIGINT)
    assert stack.ended(process) == 0 and "finished cleanly" in stack.output()


@pytest.mark.parametrize(
    ("file", "arguments", "cause"),
    [
        ("missing.yaml", [], "missing.yaml: no such file"),
        ("empty.yaml", [], "empty.yaml:2: horizon: has no value"),
        ("own.yaml", ["namespace:=left-arm"], "namespace: expected a name"),
    ],
)
def test_the_launch_file_names_bad_input_once(stack, tmp_path, file, arguments, cause):
    write(tmp_path / "own.yaml", LAG)
    (tmp_path / "empty.yaml").write_text("/**:\n  ros__parameters: {horizon: }\n")
    assert stack.ended(launch(stack, tmp_path / file, *arguments)) == 1
    assert stack.output().count(cause) == 1


def test_launch_files_load_on_a_python_without_the_solvers():
    code = "import sys, edlmpc_ros.ros.launching; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "launch_ros" in modules and not {"casadi", "osqp", "daqp"} & set(modules)

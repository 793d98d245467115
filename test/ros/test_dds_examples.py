"""Whole runs over DDS."""

import os
import signal
import sys
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import rclpy

from edlmpc_ros.scenario.parameter import Plain
from edlmpc_ros.scenario.scenario import config_folder, load_scenario, parse_overrides
from edlmpc_ros.scenario.schema import CONTROLLER
from edlmpc_ros.simulation.closed_loop import simulate
from support.scenarios import LAG, read_log, write
from support.stack import despite_stalls

EDLMPC = (sys.executable, "-m", "edlmpc_ros")


def launch(stack, name, *settings, extra=(), **options):
    words = [word for setting in settings for word in ("--set", setting)]
    return stack.spawn(*EDLMPC, "launch", name, *words, "--out", stack.folder, *extra, **options)


def assert_equals_offline(folder, name, *settings):
    log, offline = read_log(folder), simulate(load_scenario(name, parse_overrides(settings)))
    assert len(log) == len(offline)
    for column in log.dtype.names:
        assert np.abs(log[column] - offline[column]).max() <= 1e-9, column


def rows(folder):
    path = folder / "log.csv"
    return path.read_text().count("\n") - 1 if path.exists() else 0


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("example1", ["trigger=measurement"]),
        ("example2_constrained", ["trigger=measurement"]),
        ("example3", []),
        ("example3", ["horizon=60", "weights.move=1", "plant.steps=30", "plant.noise=0.01"]),
        ("example4", ["trigger=measurement"]),
        ("obstacle", ["plant.steps=50"]),
    ],
)
def test_the_run_over_dds_equals_the_offline_run(stack, name, settings):
    assert stack.ended(launch(stack, name, *settings, extra=["--namespace", "a/b"])) == 0
    assert_equals_offline(stack.folder, name, *settings)
    assert "tracking error" in stack.output() and (stack.folder / "pjm.png").exists()


def test_the_simulator_node_takes_what_its_section_lacks_from_the_controllers(stack):
    path, namespace = config_folder() / "tanks.yaml", ("-r", "__ns:=/lab")
    stack.start_file(path, *namespace)
    short = ("-p", "steps:=5", "-p", f"out:={stack.folder}")
    assert stack.ended(stack.start_file(path, *namespace, *short, node="plant_simulator")) == 0
    assert_equals_offline(stack.folder, "tanks", "plant.steps=5")


def test_busy_cores_change_nothing(stack):
    spin = "import time\nend = time.time() + 120\nwhile time.time() < end: pass"
    cores = min(len(os.sched_getaffinity(0)), 8)
    spinners = [stack.spawn(sys.executable, "-c", spin) for _ in range(cores)]
    process = launch(stack, "example3_constrained")
    # Only the plots are left after the last step.
    stack.until(lambda: rows(stack.folder) > 700 or process.poll() is not None)
    for spinner in spinners:
        spinner.kill()
    assert stack.ended(process) == 0
    assert_equals_offline(stack.folder, "example3_constrained")


def test_a_diverging_run_exits_with_1(stack):
    assert stack.ended(launch(stack, "example2", "method=explicit", "trigger=measurement")) == 1
    assert "diverged" in stack.output()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_interrupting_leaves_the_log_and_no_process(stack, number):
    # A shell starts its background jobs with SIGINT ignored, and their children inherit that.
    heeding = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    process = launch(stack, "example3", "plant.steps=0", start_new_session=True, preexec_fn=heeding)
    stack.until(lambda: rows(stack.folder) > 30)
    children = Path(f"/proc/{process.pid}/task/{process.pid}/children")
    nodes = children.read_text().split() if children.exists() else []
    os.killpg(process.pid, number)
    assert stack.ended(process) == 130
    assert not any(Path("/proc", pid).exists() for pid in nodes)
    assert_equals_offline(stack.folder, "example3", f"plant.steps={rows(stack.folder) - 1}")


@pytest.mark.parametrize("clock_rate", [0, 2])
def test_a_free_running_plant_is_controlled(stack, tmp_path, clock_rate):
    plant = {"plant.steps": 150, "plant.clock_rate": clock_rate, "plant.noise": 0.001}
    path = write(tmp_path / "free.yaml", LAG, {"reference.expressions": "1"}, plant)

    def run():
        assert stack.ended(launch(stack, path)) == 0
        return read_log(stack.folder)

    def check(log):
        assert len(log) == 151 and np.median(log["angle"][100:]) == pytest.approx(1, abs=0.01)

    despite_stalls(run, check)


@pytest.mark.parametrize(
    "text", ["1e-3", "-2.5E2", "50", "010", "0x1F", ".5", "5.", ".inf", "-.inf"]
)
def test_rcl_reads_numbers_as_we_do(stack, text):
    arguments = ["--ros-args", "-p", f"value:={text}"]
    node = rclpy.create_node(
        "reader",
        context=stack.context,
        cli_args=arguments,
        automatically_declare_parameters_from_overrides=True,
    )
    assert CONTROLLER["limits.input_max"].read(Plain(text)) == (node.get_parameter("value").value,)
    node.destroy_node()


@pytest.mark.parametrize("path", sorted(config_folder().glob("*.yaml")), ids=lambda path: path.stem)
def test_rcl_reads_shipped_and_written_files_as_we_do(stack, tmp_path, path):
    ours = load_scenario(path)
    (tmp_path / "written.yaml").write_text(ours.to_text())
    for file in (path, tmp_path / "written.yaml"):
        node = rclpy.create_node(
            "edlmpc_controller",
            namespace="/any/where",
            context=stack.context,
            cli_args=["--ros-args", "--params-file", str(file)],
            automatically_declare_parameters_from_overrides=True,
        )
        theirs = {name: node.get_parameter(name).value for name in ours.given}
        node.destroy_node()
        assert CONTROLLER.read(theirs) == ours.given


@pytest.mark.skipif(find_spec("launch_ros") is None, reason="launch_ros is not installed")
@pytest.mark.parametrize(
    ("file", "arguments", "name"),
    [
        ("example1", [], "example1"),
        ("example2", ["constrained:=true", "namespace:=left"], "example2_constrained"),
        ("example3", [], "example3"),
        ("example4", [], "example4"),
        ("car", [], "car"),
        ("tanks", [], "tanks"),
    ],
)
def test_launch_files(stack, file, arguments, name):
    command = ["ros2", "launch", "edlmpc_ros", f"{file}.launch.py", f"out:={stack.folder}"]
    assert stack.ended(stack.spawn(*command, *arguments)) == 0
    assert_equals_offline(stack.folder, name)


@pytest.mark.skipif(find_spec("launch_ros") is None, reason="launch_ros is not installed")
@pytest.mark.parametrize(
    ("extra", "state"), [([], "active"), (["autostart:=false"], "unconfigured")]
)
def test_controller_launch_file(stack, tmp_path, extra, state):
    arguments = [f"params_file:={write(tmp_path / 'own.yaml', LAG)}", "namespace:=arm", *extra]
    process = stack.spawn("ros2", "launch", "edlmpc_ros", "controller.launch.py", *arguments)
    assert stack.state("/arm/edlmpc_controller") == state
    process.send_signal(signal.SIGINT)
    assert stack.ended(process) == 0

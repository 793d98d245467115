"""Imports point one way, with no circle."""

import ast
import shutil
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import edlmpc_ros
from edlmpc_ros.scenario.scenario import find_scenario

ROOT = Path(edlmpc_ros.__file__).parent
LAYERS = [
    "errors",
    "units",
    "native",
    "model",
    "problem",
    "solve",
    "estimate",
    "supervise",
    "control",
    "scenario",
    "reference",
    "loop",
    "simulation",
    "design",
    "identify",
    "ros",
    "cli",
    "robots",
]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in ROOT.rglob("*.py")
    if not path.name.startswith("__")
}


def imported(path):
    """Return the package's modules that a file imports anywhere, also inside a function."""
    names = set()
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, path
            assert node.module != "edlmpc_ros" or node.names[0].name == "__version__", path
            names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
    own = {name.partition(".")[2] for name in names if name.startswith("edlmpc_ros.")}
    return own & set(MODULES)


def test_no_import_points_upwards_or_goes_round():
    graph = {name: imported(path) for name, path in MODULES.items()}
    layer = {name: LAYERS.index(name.partition(".")[0]) for name in graph}
    assert [(a, b) for a, used in graph.items() for b in used if layer[b] > layer[a]] == []
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES) > 100


@pytest.mark.parametrize(("robot", "other"), [("arm", "base"), ("base", "example3")])
def test_all_else_works_without_a_robot(robot, other, tmp_path):
    shutil.copytree(ROOT, tmp_path / ROOT.name, ignore=shutil.ignore_patterns(robot, "*.pyc"))
    code = f"""
import edlmpc_ros.cli.main as cli
from edlmpc_ros.scenario.schema import ROBOTS
assert len(ROBOTS) == 1
assert not cli.main(["simulate", {str(find_scenario(other))!r}, "--set", "plant.steps=9"])
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)

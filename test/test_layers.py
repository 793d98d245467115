"""Imports point one way, with no circle."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import edlmpc_ros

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

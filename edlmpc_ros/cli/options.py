"""Arguments that several subcommands share."""

import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from edlmpc_ros.scenario.scenario import Scenario, load_scenario, parse_overrides


def add_scenario(parser: ArgumentParser) -> None:
    """Add SCENARIO, --set and --node."""
    parser.add_argument("scenario", metavar="SCENARIO", help="a parameter file or a shipped name")
    add_overrides(parser)
    parser.add_argument("--node", default="", help="the controller's name, if a file has several")


def add_overrides(parser: ArgumentParser) -> None:
    """Add --set."""
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="override a parameter of the controller, or plant.NAME of the simulator",
    )


def add_run_folder(parser: ArgumentParser) -> None:
    """Add the --out of a run."""
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="folder for log.csv and the plots (default: edlmpc_out/NAME)",
    )


def read_scenario(options: Namespace) -> Scenario:
    """Return the scenario that the arguments describe."""
    return load_scenario(options.scenario, parse_overrides(options.set), options.node)


def run_folder(options: Namespace, scenario: Scenario) -> Path:
    """Return where a run writes."""
    return options.out or Path(scenario.plant["out"] or f"edlmpc_out/{scenario.name}")


def say(line: str) -> None:
    """Show progress or a warning, apart from the results."""
    print(line, file=sys.stderr, flush=True)

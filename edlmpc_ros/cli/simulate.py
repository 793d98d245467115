"""Run a scenario's closed loop in one process, without ROS."""

from argparse import ArgumentParser, Namespace

from edlmpc_ros.cli.options import (
    add_run_folder,
    add_scenario,
    read_scenario,
    run_folder,
    say,
    warn,
)
from edlmpc_ros.control.controller import Controller
from edlmpc_ros.errors import RunError
from edlmpc_ros.simulation.closed_loop import ClosedLoop
from edlmpc_ros.simulation.report import Progress, finish


def add_arguments(parser: ArgumentParser) -> None:
    add_scenario(parser)
    add_run_folder(parser)


def run(options: Namespace) -> int:
    scenario = read_scenario(options)
    loop = ClosedLoop(scenario, warn)
    log = loop.new_log(run_folder(options, scenario))
    if scenario.at_defaults:
        _check_defaults(loop)
    try:
        loop.run(log, Progress(loop.steps, say))
    finally:
        print(*finish(log), sep="\n")
    if loop.stepper.state.safe:
        raise RunError(f"the run ended on the safe command: {loop.stepper.reason}")
    return 0


def _check_defaults(loop: ClosedLoop) -> None:
    # The analysis is slow to import, and a file with a tuning of its own does without it.
    from edlmpc_ros.design.guard import instability, instability_warning

    plant, probe = loop.plant, Controller(loop.controller.model, loop.controller.settings)
    # The first reading places a nonlinear model.
    probe.skip(plant.measurement, signals=plant.signals if len(plant.signals) else None)
    if (radius := instability(probe, probe.settings)) is not None:
        warn(instability_warning(radius, at_defaults=True))

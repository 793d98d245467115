"""Choose horizon, weights and noise filter for an aim, and write a parameter file."""

from argparse import ArgumentParser, Namespace

from edlmpc_ros.cli.options import (
    add_aim,
    add_out_file,
    add_point,
    add_scenario,
    check_out_file,
    read_aim,
    read_point,
    read_scenario,
    say,
)
from edlmpc_ros.design.tuner import tune
from edlmpc_ros.scenario.parameter_file import format_value
from edlmpc_ros.scenario.text import write_text


def add_arguments(parser: ArgumentParser) -> None:
    add_scenario(parser)
    add_out_file(parser)
    add_aim(parser)
    add_point(parser, "where the scenario starts")


def run(options: Namespace) -> int:
    check_out_file(options.out, options.force)
    tuned = tune(read_scenario(options), read_aim(options), read_point(options), say)
    report = "\n".join(tuned.report())
    write_text(options.out, tuned.scenario.to_text(report))
    print(report)
    for name, value in tuned.changes.items():
        print(f"  {name}: {format_value(value)}")
    print(f"wrote {options.out}")
    # An aim that the tuner chose itself is no promise to the user.
    return 0 if tuned.met or options.settling_time is None else 1

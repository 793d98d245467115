"""Arguments and output that `analyze`, `tune` and `identify` share."""

import math
import os
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from edlmpc_ros.cli.options import say
from edlmpc_ros.design.tuner import Aim
from edlmpc_ros.errors import ConfigError, excerpt


def add_point(parser: ArgumentParser, default: str) -> None:
    """Add --at."""
    parser.add_argument(
        "--at",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help=f"an output or input at a nonlinear model's operating point (default: {default})",
    )


def read_point(options: Namespace) -> dict[str, float]:
    """Return the values of --at, which may also be joined by commas."""
    point = {}
    for assignment in (part for text in options.at for part in text.split(",")):
        name, _, text = assignment.partition("=")
        try:
            point[name.strip()] = float(text)
        except ValueError:
            point[name.strip()] = math.nan
        if not math.isfinite(point[name.strip()]):
            raise ConfigError(f"--at: expected NAME=NUMBER, got {excerpt(assignment)}")
    return point


def add_aim(parser: ArgumentParser) -> None:
    """Add the tuner's aim."""
    for flag, default, text in (
        ("--settling-time", None, "seconds to settle within 2 %% (default: suited to the plant)"),
        ("--max-sensitivity", Aim.max_sensitivity, "bound on the peak sensitivity (default: 2)"),
        ("--max-noise-gain", math.inf, "bound on input noise over sensor noise"),
        ("--step", None, "size of the setpoint step that confirms the choice"),
    ):
        parser.add_argument(flag, type=float, default=default, metavar="X", help=text)


def read_aim(options: Namespace) -> Aim:
    """Return the tuner's aim."""
    return Aim(options.settling_time, options.max_sensitivity, options.max_noise_gain, options.step)


def add_out_file(parser: ArgumentParser) -> None:
    """Add the --out of a parameter file, and --force."""
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="file to write")
    parser.add_argument("--force", action="store_true", help="replace FILE if it exists")


def check_out_file(path: Path, force: bool) -> None:
    """Refuse to overwrite a file unasked, before any long work."""
    if os.path.isdir(path):
        raise ConfigError(f"--out: {path} is a folder")
    if os.path.lexists(path) and not force:
        raise ConfigError(f"--out: {path} exists; add --force to replace it")


@contextmanager
def plotting(place: Path) -> Iterator[None]:
    """Turn what keeps plots from being written into one line."""
    try:
        yield
    except ImportError:
        say("no plots: matplotlib is not installed")
    except OSError as error:
        raise ConfigError(f"cannot write to {place}: {error.strerror}") from None

"""The entry point of `edlmpc`."""

import argparse
import io
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from edlmpc_ros import __version__
from edlmpc_ros.errors import ConfigError, RunError

COMMANDS = ("launch", "simulate", "analyze", "tune", "identify", "parameters")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ConfigError(f"{message} (see {self.prog} --help)")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one subcommand. Bad input returns 2, and a run that fails returns 1."""
    # These matrices are too small for BLAS threads to do anything but spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A file's name may hold bytes that the terminal's encoding does not.
            stream.reconfigure(errors="backslashreplace")
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        parser = _Parser(prog="edlmpc", description="Predictive control on the EDLM.")
        parser.add_argument("--version", action="version", version=__version__)
        commands = parser.add_subparsers(metavar="COMMAND", required=True)
        arguments = sys.argv[1:] if arguments is None else arguments
        # The design commands are slow to import, so a named command loads only itself.
        for name in [one for one in arguments[:1] if one in COMMANDS] or COMMANDS:
            module = import_module(f"edlmpc_ros.cli.{name}")
            command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
            module.add_arguments(command)
            command.set_defaults(run=module.run)
        options = parser.parse_args(arguments)
        return options.run(options)
    except (ConfigError, RunError) as error:
        print("edlmpc:", " ".join(str(error).split("\n")), file=sys.stderr)
        return 2 if isinstance(error, ConfigError) else 1
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The reader has left, as `head` does. Keep Python from flushing to it again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    finally:
        signal.signal(signal.SIGTERM, previous)

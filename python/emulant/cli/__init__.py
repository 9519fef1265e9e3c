"""The `emulant` command."""

import argparse
import os
import sys
from collections.abc import Sequence

from .. import __version__

__all__ = ["main"]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="emulant", description="Fast emulators for slow simulators.")
    parser.add_argument("--version", action="version", version=f"emulant {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    fit = commands.add_parser("fit", help="fit an emulator to a table of runs")
    fit.add_argument("runs", help="a CSV file with a header; every column but the target is an input")
    fit.add_argument("--target", required=True, help="the column to predict")
    fit.add_argument("--method", default="auto", choices=["auto", "vecchia", "exact", "local", "induced", "composite"])
    fit.add_argument("-o", "--output", required=True, help="the model file to write")

    predict = commands.add_parser("predict", help="predict at new inputs")
    predict.add_argument("model", help="a file written by fit")
    predict.add_argument("table", help="a CSV file with the model's input columns")
    predict.add_argument("-o", "--output", help="the CSV file to write (default: standard output)")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status. A user's mistake gets a message, not a traceback."""
    arguments = _parser().parse_args(argv)
    from . import _commands  # Slow to import, and `--help` doesn't need it.

    try:
        getattr(_commands, arguments.command)(arguments)
    except KeyboardInterrupt:
        print("emulant: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        # The reader has had enough, as `head` does. Keep the interpreter's last flush quiet.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError) as error:
        print(f"emulant: error: {error}", file=sys.stderr)
        return 1
    return 0

"""The `emulant` command."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from ._parser import build_parser
from ._words import reworded

__all__ = ["main"]


def _say(kind: str, message: object) -> None:
    print(f"emulant: {kind}: {reworded(str(message))}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status. A user's mistake gets a message, not a traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = build_parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            # The commands are slow to import, and `--help` needs none of them.
            import_module(f"._{arguments.command}", __name__).run(arguments)
            sys.stdout.flush()
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return 130
    except BrokenPipeError:
        # The reader has had enough, as `head` does. Keep the interpreter's last flush quiet.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, ImportError, NotImplementedError, MemoryError) as error:
        about_a_file = isinstance(error, OSError) and error.filename and f"{error.filename}: {error.strerror}"
        _say("error", about_a_file or str(error) or "out of memory")
        return 1
    return 0

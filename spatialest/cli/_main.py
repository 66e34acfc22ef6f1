"""Run a command, and turn its warnings and errors into one-line messages."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from spatialest.cli._arguments import parse

_INTERRUPTED = 130  # The shell's status for SIGINT.


def _tell(kind: str, message: Any) -> None:
    sys.stderr.write(f"spatialest: {kind}: {' '.join(str(message).split())}\n")


def _show_warning(message: Any, *details: Any, **more_details: Any) -> None:
    _tell("warning", message)


def _run(arguments: argparse.Namespace) -> None:
    # These import the whole library, which --help and a mistyped flag should not wait for.
    from spatialest.cli._demo import run_demo
    from spatialest.cli._fill import run_fill

    commands = {"fill": run_fill, "demo": run_demo}
    commands[arguments.command](arguments)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = parse(sys.argv[1:] if argv is None else argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            _run(arguments)
    except (ValueError, OSError, ImportError, MemoryError) as error:
        _tell("error", error)
        return 1
    except KeyboardInterrupt:
        _tell("error", "interrupted")
        return _INTERRUPTED
    return 0

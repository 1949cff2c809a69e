"""The ``ksieb`` command: arguments in, messages out."""

import os
import sys
from collections.abc import Sequence

import typer

from ksieb_torch.cli.app import app
from ksieb_torch.plots.labels import literal

__all__ = ["main"]

INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code. A failure is one line on standard error."""
    arguments = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
    try:
        code = app(arguments, prog_name="ksieb", standalone_mode=False)
        sys.stdout.flush()
    except (KeyboardInterrupt, typer.Abort):
        return INTERRUPTED
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would complain again when it flushes.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if os.environ.get("KSIEB_TRACEBACK"):
            raise
        print(f"ksieb: error: {literal(_explained(error))}", file=sys.stderr)
        return getattr(error, "exit_code", 1)
    return code or 0


def _explained(error: Exception) -> str:
    # Typer's usage errors have no public base class that all its releases share.
    if message := getattr(error, "format_message", None):
        context = getattr(error, "ctx", None)
        return f"{message()} (see '{context.command_path if context else 'ksieb'} --help')"
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, MemoryError):
        return "there is not enough memory; use fewer rows, features or arms"
    if isinstance(error, ValueError | OSError):
        return str(error)
    return f"unexpected {type(error).__name__}: {error} (KSIEB_TRACEBACK=1 shows where)"

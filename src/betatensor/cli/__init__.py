"""The command line. Results go to stdout; progress, warnings and errors go to stderr."""

import io
import sys
import warnings
from collections.abc import Sequence

from ..runs.termination import Terminated, sigterm_as_interrupt
from .arguments import parser
from .report import note

_USER_ERRORS = (FloatingPointError, ImportError, MemoryError, OSError, TypeError, ValueError)


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # labels may not suit the locale
    arguments = parser().parse_args(argv)
    arguments.files = [path for matches in getattr(arguments, "files", ()) for path in matches]
    with warnings.catch_warnings(), sigterm_as_interrupt():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: note(f"warning: {message}")
        try:
            arguments.run(arguments)
        except _USER_ERRORS as error:
            note(f"error: {_cause(error)}")
            return 1
        except KeyboardInterrupt as interrupt:
            note(f"interrupted. {interrupt}")
            return 143 if isinstance(interrupt, Terminated) else 130
    return 0


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return str(error) or type(error).__name__

"""The command line. Results go to stdout; progress, warnings and errors go to stderr."""

import io
import sys
import warnings
from collections.abc import Sequence

from .arguments import parser
from .report import note

_USER_ERRORS = (FloatingPointError, ImportError, MemoryError, OSError, TypeError, ValueError)


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # labels may not suit the locale
    arguments = parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: note(f"warning: {message}")
        try:
            arguments.run(arguments)
        except _USER_ERRORS as error:
            about_file = isinstance(error, OSError) and error.filename
            cause = f"{error.filename}: {error.strerror}" if about_file else str(error)  # type: ignore[attr-defined]
            note(f"error: {cause or type(error).__name__}")
            return 1
        except KeyboardInterrupt as interrupt:
            note(f"interrupted. {interrupt}")
            return 130
    return 0

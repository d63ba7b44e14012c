"""How the readers word what is wrong with a file."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

DAMAGED = "Download or save it again."
TOO_LARGE = "If the file is not damaged, convert it to .npy or Zarr, which are read in pieces."
BEST_COMPRESSION = 1032  # the most that deflate (gzip, zip, MATLAB) can shrink anything


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Start every ValueError with the file, so that no reader has to carry its name."""
    try:
        yield
    except MemoryError as error:
        raise ValueError(f"{path}: The data needs more memory than is free. {TOO_LARGE}") from error
    except ValueError as error:
        message = " ".join(str(error).splitlines())
        joint = ", " if message.startswith(("line ", "row ")) else ": "
        raise ValueError(f"{path}{joint}{message}") from error.__cause__


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Report any failure of another library's parser as a bad file."""
    try:
        yield
    except (MemoryError, PermissionError):
        raise
    except Exception as error:  # On damaged input they raise a dozen unrelated types.
        cause = str(error)[:120] or type(error).__name__
        raise ValueError(f"This is not a readable {kind} ({cause}). {DAMAGED}") from error


def refuse_options(kind: str, **options: object) -> None:
    """Refuse those of `options` that are set."""
    for name, setting in options.items():
        if setting is not None:
            raise ValueError(f"The option {name} does not apply to {kind}. Leave it out.")


def quoted(text: str) -> str:
    """A piece of a file, short enough for a message."""
    text = text.strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")

"""Writing a file so that a reader, or a crash, meets either the old one or the new one whole."""

import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    target = Path(path).expanduser().resolve()
    # Beside the target, because only a rename within one file system is atomic.
    draft = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with draft.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def check_writable(path: str | os.PathLike[str], name: str) -> None:
    """Refuse a path that could not be written, before the work that it should hold is done."""
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise ValueError(f"{name} {str(path)!r} is a folder or a device. Name a file.")
    try:
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise ValueError(
            f"{name} {str(path)!r} cannot be written: {error.strerror}. "
            "Create its folder, or choose another path."
        ) from error

"""Writing a file so that a reader, or a crash, meets either the old one or the new one whole."""

import functools
import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    target = Path(path).expanduser().resolve()
    draft = _draft_of(target)
    old = target.stat() if target.exists() else None
    # Private from its creation, or a reader could open it before it has the old permissions.
    opener = functools.partial(os.open, mode=0o666 if old is None else 0o600)
    try:
        with open(draft, "xb", opener=opener) as stream:
            if old is not None:
                _inherit_access(draft, old)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
    except OSError as error:  # It would name the draft, or no file.
        reason = f"it could not be written ({error.strerror or error})"
        raise type(error)(error.errno, reason, str(path)) from error
    finally:
        draft.unlink(missing_ok=True)


def _draft_of(target: Path) -> Path:
    """Beside the target, because only a rename within one file system is atomic."""
    return target.with_name(f".{uuid.uuid4().hex}.partial")


def _inherit_access(draft: Path, old: os.stat_result) -> None:
    # Only root may give a file away, and some file systems have no permissions at all.
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(draft, -1, old.st_gid)
            os.chown(draft, old.st_uid, -1)
    with suppress(OSError):
        draft.chmod(stat.S_IMODE(old.st_mode))


def holds_something(path: str | os.PathLike[str]) -> bool:
    target = Path(path).expanduser()
    return target.exists() and target.stat().st_size > 0


def check_writable(path: str | os.PathLike[str], name: str) -> None:
    """Refuse a path that could not be written, before the work that it should hold is done."""
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise ValueError(f"{name} {str(path)!r} is a folder or a device. Name a file.")
    try:
        # Not `tempfile`, which on Windows tries two billion names in a folder that denies them.
        (draft := _draft_of(target)).touch(exist_ok=False)
        draft.unlink()
    except OSError as error:
        raise ValueError(
            f"{name} {str(path)!r} cannot be written: {error.strerror}. "
            "Create its folder, or choose another path."
        ) from error

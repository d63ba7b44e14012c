"""Object code on disk, for the next process. Whatever goes wrong here only costs a compilation.

A file holds a digest of its key and its code, and then the code.
"""

import hashlib
import os
import re
import stat
import uuid
from contextlib import suppress
from pathlib import Path

_MOST_BYTES = 32 * 2**20
_DIGEST_BYTES = hashlib.sha256().digest_size
_SUFFIX = ".kernel"
# A key, and for a draft some more letters. The folder may hold the user's own files too.
_OUR_NAMES = re.compile(r"[0-9a-f]{64}\w*" + re.escape(_SUFFIX))
_FAULTS = OSError, RuntimeError  # the second is for a user without a home folder


def read(key: str) -> bytes | None:
    with suppress(*_FAULTS):
        if (path := _path(key)) is None or not path.is_file():
            return None
        with path.open("rb") as file:
            status = os.fstat(file.fileno())
            if not _is_private(status) or status.st_size > _MOST_BYTES:
                return None
            digest, code = file.read(_DIGEST_BYTES), file.read()
        if digest == _digest(key, code):
            with suppress(OSError):
                os.utime(path)  # those that were used last are kept longest
            return code
    return None


def write(key: str, code: bytes) -> None:
    with suppress(*_FAULTS):
        if (path := _path(key)) is None:
            return
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        # Not `tempfile`, which on Windows tries two billion names in a folder that denies them.
        draft = path.with_name(f"{key}{uuid.uuid4().hex}{_SUFFIX}")
        draft.touch(0o600, exist_ok=False)  # for its owner alone
        try:
            draft.write_bytes(_digest(key, code) + code)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        _trim(path.parent)


def _path(key: str) -> Path | None:
    folder = os.environ.get("BETATENSOR_CACHE")
    folder = _usual_folder() if folder is None else folder
    return Path(folder, key + _SUFFIX).expanduser() if folder else None


def _usual_folder() -> str:
    import platformdirs  # late, since many fits need no kernel

    return platformdirs.user_cache_dir("betatensor", appauthor=False)


def _digest(key: str, code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + code).digest()


def _is_private(status: os.stat_result) -> bool:
    """The code will run, so no other user may have written it."""
    if not hasattr(os, "geteuid"):  # on Windows, the folder's access list decides
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _trim(folder: Path) -> None:
    files = []
    for path in folder.iterdir():
        if _OUR_NAMES.fullmatch(path.name):
            with suppress(OSError):  # another process may be trimming too
                status = path.stat()
                files.append((status.st_mtime_ns, status.st_size, path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        total += size
        if total > _MOST_BYTES:
            with suppress(OSError):
                path.unlink()

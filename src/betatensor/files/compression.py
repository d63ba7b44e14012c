"""Streaming the content of a file, which its ending may show to be compressed."""

import bz2
import gzip
import lzma
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any

from ..messages import listed
from .faults import parsing

# Real tables shrink 3 to 50 times. Content is refused only once it passes both limits.
MOST_EXPANSION = 200
ALWAYS_UNPACKED_BYTES = 256 * 2**20
_BLOCK_BYTES = 2**20
_READ_AHEAD_BYTES = 2**18  # what a decompressor may have fetched and not yet used
_HIDDEN = re.compile(r"(^|/)(\.|~\$|__MACOSX(/|$)|thumbs\.db$|desktop\.ini$)", re.IGNORECASE)
_NOTES = re.compile(r"(^|/)(readme|licen[cs]e)(?!.*\.(csv|tsv|tab|tns|mtx|xlsx)\b)", re.IGNORECASE)


def is_note(name: str) -> bool:
    """Whether a file in a folder or archive is hidden, a README or a licence, and so no data."""
    return bool(_HIDDEN.search(name) or _NOTES.search(name))


def _only_member(members: list[str]) -> str:
    files = [name for name in members if not name.endswith("/")]
    data = [name for name in files if not is_note(name)] or files
    if len(data) != 1:
        raise ValueError(f"This archive holds {len(data)} files ({listed(data)}). Unpack it first.")
    return data[0]


def _open_zip(packed: IO[bytes]) -> IO[bytes]:
    archive = zipfile.ZipFile(packed)
    return archive.open(_only_member(archive.namelist()))


_OPENERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open, ".zip": _open_zip}


def is_compressed(path: Path) -> bool:
    return path.suffix.lower() in _OPENERS


def unpacked_name(path: Path) -> PurePosixPath:
    return PurePosixPath(path.stem if is_compressed(path) else path.name)


def content_ending(path: Path, members: list[str]) -> str:
    """The ending that tells what the content is, where a zip archive has these `members`."""
    inner = _only_member(members) if path.suffix.lower() == ".zip" else ""
    return (PurePosixPath(inner).suffix or unpacked_name(path).suffix).lower()


def byte_blocks(path: Path, is_probe: bool = False) -> Iterator[bytes]:
    """The content, or for a probe only as much of it as expands too fast to be real data."""
    count = 0  # No header states the size reliably.
    with path.open("rb") as stream, parsing(f"{path.suffix} file"):
        content = _OPENERS[path.suffix.lower()](stream) if is_compressed(path) else stream
        while block := content.read(_BLOCK_BYTES):
            count += len(block)
            if count > max(ALWAYS_UNPACKED_BYTES, MOST_EXPANSION * stream.tell()):
                break
            if is_probe and count < MOST_EXPANSION * (stream.tell() - _READ_AHEAD_BYTES):
                return
            yield block
    if block:
        raise ValueError(f"The data expand more than {MOST_EXPANSION} times. Unpack them first.")

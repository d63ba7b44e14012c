"""Streaming the content of a file that may be compressed."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from ..messages import listed
from .faults import DAMAGED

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


def unpacked_name(name: str) -> str:
    return re.sub(r"\.(gz|bz2|xz|zip)$", "", name, flags=re.IGNORECASE)


def _only_member(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    files = [member for member in archive.infolist() if not member.is_dir()]
    data = [member for member in files if not is_note(member.filename)] or files
    if len(data) != 1:
        raise ValueError(
            f"This zip archive holds {len(data)} files ({listed(m.filename for m in data)}), "
            "not one. Unpack it, and name the file to read."
        )
    if data[0].flag_bits & 1:
        raise ValueError("This zip archive needs a password. Unpack it first.")
    return data[0]


def _open_zip(packed: IO[bytes]) -> IO[bytes]:
    archive = zipfile.ZipFile(packed)
    try:
        return archive.open(_only_member(archive))
    except NotImplementedError:
        raise ValueError("Python lacks this zip archive's compression. Unpack it first.") from None


class _Compression(NamedTuple):
    name: str
    signature: bytes
    open: Callable[[IO[bytes]], Any]


_COMPRESSIONS = (
    _Compression("gzip", rb"\x1f\x8b", gzip.open),
    _Compression("bzip2", rb"BZh\d(1AY&SY|\x17rE8P)", bz2.open),
    _Compression("xz", rb"\xfd7zXZ\x00", lzma.open),
    _Compression("zip", rb"PK(\x03\x04|\x05\x06)", _open_zip),
)


class _Unpacked(io.RawIOBase):
    """Counts the content as it comes, since no header states its size reliably."""

    def __init__(self, packed: IO[bytes], compression: _Compression) -> None:
        self._packed, self._name, self._count = packed, compression.name, 0
        with self._reporting_damage():
            self._content = compression.open(packed)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        with self._reporting_damage():
            block = self._content.read(min(len(buffer), _BLOCK_BYTES))
        self._count += len(block)
        if self._count > ALWAYS_UNPACKED_BYTES and self.is_swelling():
            raise ValueError(
                f"The {self._name} data expand more than {MOST_EXPANSION} times, to over "
                f"{ALWAYS_UNPACKED_BYTES // 2**20} MiB, which is the limit. "
                "If the file is sound, unpack it first."
            )
        buffer[: len(block)] = block
        return len(block)

    def is_swelling(self, unused_bytes: int = 0) -> bool:
        return self._count > MOST_EXPANSION * (self._packed.tell() - unused_bytes)

    @contextmanager
    def _reporting_damage(self) -> Iterator[None]:
        try:
            yield
        except (EOFError, OSError, lzma.LZMAError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(
                f"The {self._name} data are cut short or damaged ({error}). {DAMAGED}"
            ) from error


@contextmanager
def open_bytes(path: Path) -> Iterator[io.BufferedReader]:
    """Stream the content from its start, unpacked if it is gzip, bzip2, xz or a zip of one file."""
    compression = _compression_of(path)
    with path.open("rb") as stream:
        yield stream if compression is None else io.BufferedReader(_Unpacked(stream, compression))


def check_expansion(path: Path) -> None:
    """Meet the limit before any parsing, which is far slower. Real files leave at once."""
    if compression := _compression_of(path):
        with path.open("rb") as stream:
            content = _Unpacked(stream, compression)
            for _ in range(ALWAYS_UNPACKED_BYTES // _BLOCK_BYTES + 1):
                if not content.read(_BLOCK_BYTES) or not content.is_swelling(_READ_AHEAD_BYTES):
                    break


def is_compressed(path: Path) -> bool:
    """Whether the content is compressed, whatever the name says."""
    return _compression_of(path) is not None


def most_content(path: Path) -> int:
    """A bound on the bytes that `open_bytes` gives, to hold against what a header declares."""
    size = path.stat().st_size
    return max(ALWAYS_UNPACKED_BYTES, MOST_EXPANSION * size) if is_compressed(path) else size


def content_suffixes(path: Path) -> list[str]:
    """The endings that may tell what the content is, the more telling first."""
    names = [unpacked_name(path.name.lower())]
    compression = _compression_of(path)
    if compression and compression.name == "zip":
        with zipfile.ZipFile(path) as archive:
            names.insert(0, _only_member(archive).filename.lower())
    return [PurePosixPath(name).suffix for name in names]


def _compression_of(path: Path) -> _Compression | None:
    with path.open("rb") as stream:
        start = stream.read(16)
    return next((found for found in _COMPRESSIONS if re.match(found.signature, start)), None)

"""Opening text files: compression and encoding."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

from .faults import DAMAGED

# UTF-32 comes first, because its mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def is_gzip(path: Path) -> bool:
    """Whether the content is gzip, whatever the name says."""
    with path.open("rb") as stream:
        return stream.read(2) == b"\x1f\x8b"


@contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """Stream a file whose data are ASCII, so that a comment may be in any code page."""
    with _open_bytes(path) as stream:
        encoding = _marked_encoding(stream.peek(256)) or "utf-8"
        with io.TextIOWrapper(stream, encoding, errors="replace") as text:
            yield text


def read_text(path: Path, encoding: str | None) -> str:
    """Decode a whole file exactly, with plain line ends. A byte-order mark outranks `encoding`."""
    with _open_bytes(path) as stream:
        content = stream.read()
    encoding = _marked_encoding(content) or encoding or "utf-8"
    try:
        text = content.decode(encoding)
    except LookupError:
        raise ValueError(
            f"The encoding {encoding!r} is unknown. Use a name such as utf-8 or cp1252."
        ) from None
    except UnicodeDecodeError as error:
        line = len((error.object[: error.start].decode(encoding, "replace") + ".").splitlines())
        raise ValueError(
            f"line {line}: The byte 0x{error.object[error.start]:02x} is not {encoding} text. "
            "Set encoding to the file's code page, such as cp1252 for Western Windows, "
            "or save it as UTF-8."
        ) from None
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"line {line}: Found a NUL byte, which is not text. {DAMAGED}")
    return text


@contextmanager
def _open_bytes(path: Path) -> Iterator[Any]:
    try:
        with gzip.open(path) if is_gzip(path) else path.open("rb") as stream:
            yield stream
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"The gzip data are cut short or damaged ({error}). {DAMAGED}") from error


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # UTF-16 without a mark shows in the zero halves of its ASCII characters.
    even, odd = content[0:256:2].count(0), content[1:256:2].count(0)
    if abs(even - odd) > len(content[:256]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    if even or odd:
        raise ValueError(
            "This holds NUL bytes, so it is neither text nor a known binary format. "
            "Save it as .npy, .npz, .mat, .tns, CSV, TSV, Parquet or Zarr."
        )
    return None

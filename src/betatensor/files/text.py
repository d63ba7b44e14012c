"""A text file, which its ending may show to be compressed, as chunks of whole lines."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from ..messages import listed
from .faults import parsing

# Real tables shrink 3 to 50 times. Content is refused only once it passes both limits.
MOST_EXPANSION = 200
ALWAYS_UNPACKED_BYTES = 256 * 2**20
_BLOCK_BYTES = 2**20
_READ_AHEAD_BYTES = 2**18  # what a decompressor may have fetched and not yet used
_HIDDEN = re.compile(r"(^|/)(\.|~\$|__MACOSX(/|$)|thumbs\.db$|desktop\.ini$)", re.IGNORECASE)
_NOTES = re.compile(r"(^|/)(readme|licen[cs]e)(?!.*\.(csv|tsv|tab|tns|mtx|xlsx)\b)", re.IGNORECASE)
_REMEDY = (
    "Save it as UTF-8 (in Excel, 'CSV UTF-8'), or set encoding, such as to cp1252 for Windows in "
    "Western languages. If the file is compressed or binary, give it the ending of its format."
)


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


class Chunk(NamedTuple):
    """Lines that each end in a plain line break."""

    first_line: int
    text: str


def text_chunks(path: Path, encoding: str | None = None, errors: str = "strict") -> Iterator[Chunk]:
    """A byte-order mark outranks `encoding`."""
    import webencodings

    encoding = encoding or "utf-8"
    try:
        codec = webencodings.Encoding(encoding, codecs.lookup(encoding))
        "a".encode(encoding)  # Unlike the look-up, this refuses codecs such as base64.
    except LookupError:
        raise ValueError(f"The encoding {encoding!r} is unknown. Use one such as cp1252.") from None
    newlines, line, rest = io.IncrementalNewlineDecoder(None, translate=True), 1, ""
    try:
        for block in webencodings.iter_decode(byte_blocks(path), codec, errors)[0]:
            text = rest + newlines.decode(block)
            if "\0" in text:
                line += text.count("\n", 0, text.index("\0"))
                raise ValueError(f"line {line}: Found a NUL, which is not text. {_REMEDY}")
            end = text.rfind("\n") + 1
            if end:
                yield Chunk(line, text[:end])
            line, rest = line + text.count("\n"), text[end:]
    except UnicodeDecodeError as error:
        line += error.object.count(b"\n", 0, error.start)
        byte = f"0x{error.object[error.start]:02x}"
        raise ValueError(f"line {line}: The byte {byte} is not {encoding}. {_REMEDY}") from None
    if rest:
        yield Chunk(line, rest + "\n")


def text_lines(path: Path, encoding: str | None = None) -> Iterator[str]:
    for chunk in text_chunks(path, encoding):
        yield from io.StringIO(chunk.text)

"""A text file, as chunks of whole lines."""

import codecs
import io
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from .compression import byte_blocks

_REMEDY = (
    "Save it as UTF-8 (in Excel, 'CSV UTF-8'), or set encoding, such as to cp1252 for Windows in "
    "Western languages. If the file is compressed or binary, give it the ending of its format."
)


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

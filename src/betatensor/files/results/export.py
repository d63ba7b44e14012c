"""Factors as CSV files that are safe to open in a spreadsheet."""

import csv
import os
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

from .atomic import holds_something, replacing

_MONTH = (
    "jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    "|oct(ober)?|nov(ember)?|dec(ember)?"
)
# Text that starts with a letter and is still taken for a missing value, a number or a date.
_CONVERTED_WORD = re.compile(
    rf"na|n/a|nan|nat|null|none|true|false|inf|infinity|({_MONTH})[\W\d]*\d", re.IGNORECASE
)
_WINDOWS_DEVICE = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.IGNORECASE)
_LONGEST_STEM = 60  # at four bytes a character, within the usual 255
_LONGEST_HEADER = 2**20
_FACTOR_HEADER = re.compile(r'\ufeff"(?:[^"]|"")*+",(?P<components>[\d,]+)\r?\n')
_NAMED_HEADER = re.compile(r'\ufeff"(?:[^"]|"")*+"(?P<components>(?:,"(?:[^"]|"")*+")+)\r?\n')
_WEIGHT_ROW = re.compile(r'^("(?:[^"]|"")*+"),[^",\n]+\n', re.MULTILINE)
_SCALE_HEADER = re.compile(r'\ufeff(?:"(?:[^"]|"")*component",)+"weight"\r?\n')


def write_frames(frames: Mapping[str, Any], folder: str | os.PathLike[str]) -> list[Path]:
    """Write each mode's DataFrame to a CSV file in `folder`, and return the paths.

    Text that a spreadsheet would run or convert gets a leading apostrophe. So does text that
    starts with one, so that removing one apostrophe always restores the label.
    """
    folder = Path(folder).expanduser()
    paths = [folder / f"{stem}.csv" for stem in _file_stems(frames)]
    for path in paths:
        if path.is_dir() or (holds_something(path) and not _is_export(path)):
            raise ValueError(
                f"{path} exists and is not an earlier export, so nothing was written. "
                "Export to another folder, or move that file."
            )
    ours = {path.name.casefold() for path in paths}
    for path in folder.glob("*.csv"):
        if path.name.casefold() not in ours and _is_export(path):
            raise ValueError(
                f"{path} is from an export of another fit, so nothing was written. Export to "
                "another folder, or move the earlier files."
            )
    folder.mkdir(parents=True, exist_ok=True)
    # No file is renamed until all are written, so a failure does not mix two fits.
    with ExitStack() as drafts:
        for path, (mode, frame) in zip(paths, frames.items(), strict=True):
            write_table(frame, drafts.enter_context(replacing(path)), mode)
    return paths


def write_table(frame: Any, stream: IO[bytes], mode: str) -> None:
    frame.rename(index=_protected, columns=_protected).to_csv(
        stream,
        index_label=[_protected(name or mode) for name in frame.index.names],
        encoding="utf-8-sig",  # Without the mark, Excel assumes a Windows code page.
        quoting=csv.QUOTE_NONNUMERIC,  # Some locales split unquoted text at semicolons.
    )
    stream.flush()


def is_table_of(path: str, components: Sequence[str]) -> bool:
    """Whether `write_table` wrote it, with a column for each of these."""
    header = _NAMED_HEADER.match(_start_of(Path(path).expanduser()))
    quoted = (_protected(name).replace('"', '""') for name in components)
    return header is not None and header["components"] == "".join(f',"{name}"' for name in quoted)


def _is_export(path: Path) -> bool:
    """Whether the file starts as ours do: a byte-order mark, and the header of a factor or core."""
    if not path.is_file():
        return False
    start = _start_of(path)
    if factor := _FACTOR_HEADER.match(start):
        components = factor["components"].split(",")
        return components == [str(number) for number in range(len(components))]
    if _SCALE_HEADER.match(start):
        return True
    # Any table could have a header of names. Ours has those of the weights beside it.
    named = _NAMED_HEADER.match(start)
    return named is not None and any(
        named["components"] == _components_in(weights)
        for weights in path.parent.glob("weights*.csv")
        if weights.is_file()
    )


def _components_in(weights: Path) -> str | None:
    """The names in a table of weights, as a factor's header spells them."""
    start = _start_of(weights)
    if not (header := _SCALE_HEADER.match(start)):
        return None
    return "".join(f",{name}" for name in _WEIGHT_ROW.findall(start, header.end()))


def _start_of(path: Path) -> str:
    with path.open("rb") as stream:
        return stream.read(_LONGEST_HEADER).decode(errors="replace")


def _protected(label: Any) -> Any:
    if not isinstance(label, str):
        return label
    is_safe = label[:1].isalpha() and not _CONVERTED_WORD.fullmatch(label.strip())
    return label if is_safe else f"'{label}"


def _file_stems(modes: Iterable[str]) -> list[str]:
    """Names that are valid, and distinct, on every common file system."""
    stems: dict[str, str] = {}
    for mode in modes:
        name = unicodedata.normalize("NFC", str(mode))
        base = re.sub(r"[^\w-]+", "_", name).strip("_-")[:_LONGEST_STEM] or "mode"
        stem = base = f"{base}_" if _WINDOWS_DEVICE.fullmatch(base) else base
        copies = 1
        while stem.casefold() in stems:
            copies += 1
            stem = f"{base}_{copies}"
        stems[stem.casefold()] = stem
    return list(stems.values())

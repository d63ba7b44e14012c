"""Factors as CSV files that are safe to open in a spreadsheet."""

import codecs
import csv
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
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
    return next(_rows(Path(path).expanduser()), [])[1:] == list(map(_protected, components))


def _is_export(path: Path) -> bool:
    """Whether the file has the header of one of our factors, weights or cores."""
    header = next(_rows(path), []) if path.is_file() else []
    if len(header) < 2:
        return False
    if header[1:] == list(range(len(header) - 1)):
        return True
    if header[-1] == "weight" and all(str(name).endswith("component") for name in header[:-1]):
        return True
    # Any table could have a header of names. Ours has those of the weights beside it.
    tables = map(_rows, path.parent.glob("weights*.csv"))
    weights = (rows for rows in tables if next(rows, []) == ["component", "weight"])
    return any([name for row in rows for name in row[:1]] == header[1:] for rows in weights)


def _rows(path: Path) -> Iterator[list[Any]]:
    """As far as they are written as ours are: after a byte-order mark, with all text in quotes."""
    with suppress(OSError, ValueError, csv.Error), path.open("rb") as stream:
        if stream.peek().startswith(codecs.BOM_UTF8 + b'"'):
            lines = codecs.iterdecode(stream, "utf-8-sig")
            yield from csv.reader(lines, quoting=csv.QUOTE_NONNUMERIC)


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

"""Factors as CSV files that are safe to open in a spreadsheet."""

import csv
import os
import re
import unicodedata
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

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
    Path(folder).mkdir(parents=True, exist_ok=True)
    paths = [Path(folder, f"{stem}.csv") for stem in _file_stems(frames)]
    for path, (mode, frame) in zip(paths, frames.items(), strict=True):
        frame.rename(index=_protected, columns=_protected).to_csv(
            path,
            index_label=[_protected(name or mode) for name in frame.index.names],
            encoding="utf-8-sig",  # Without the mark, Excel assumes a Windows code page.
            quoting=csv.QUOTE_NONNUMERIC,  # Some locales split unquoted text at semicolons.
        )
    return paths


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

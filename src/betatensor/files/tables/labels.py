"""Turning a column of a table into indices and sorted labels."""

import re
import unicodedata
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...extras import require
from ...labels import text_labels
from ...messages import warn
from .dates import in_time_order
from .decimals import NO_VALUE

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?", re.ASCII)
_DIGIT = re.compile(r"\d")
_PLAIN_INTEGER = re.compile(r"0|-?[1-9]\d*", re.ASCII)
_PLAIN_FRACTION = re.compile(r"-?(0|[1-9]\d*)\.\d+", re.ASCII)
_ZERO_FRACTION = re.compile(r"^(-?\d+)[.,]0+$", re.ASCII)
_COMMA_NUMBER = re.compile(r"-?\d+(,\d+)?", re.ASCII)
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2},\d{3}", re.ASCII)
_INVISIBLE = "\u200b\u200e\u200f\u2060\ufeff"  # zero-width spaces and marks of direction
# As spreadsheets, R's addmargins and pandas' margins name them.
_TOTAL = re.compile(r"(?i:(grand |sub-?)?totals?:?)|.+ Total|Sum|All")


def index_column(
    column: Any, decimal: str | None = ".", sort_dates: bool = True
) -> tuple[NDArray[np.int64], NDArray[Any]]:
    """Return each row's index, which is -1 where its label is empty, and the labels.

    With no `decimal` mark, the labels' own is taken.
    """
    pd = require("pandas", "tables")
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        return column.cat.codes.to_numpy(np.int64), _as_array(column.cat.categories)
    if column.dtype == np.float16:  # pandas cannot index by it
        column = column.astype(np.float32)
    codes, distinct = _factorized(column)
    distinct = pd.Index(distinct.to_numpy()).infer_objects()
    if distinct.inferred_type == "string" or distinct.inferred_type.startswith("mixed"):
        texts = [_tidy(str(label)) for label in distinct.tolist()]
        ordered, labels = _sort_text(set(texts) - {""}, decimal or _own_mark(texts))
        if sort_dates and labels is None:
            ordered = _sort_dates(ordered, column.name)
        rank = {text: position for position, text in enumerate(ordered)}
        ranks = np.array([rank.get(text, -1) for text in texts], np.int64)
        labels = text_labels(ordered) if labels is None else labels
    else:
        ranks, distinct = pd.factorize(distinct, sort=True)
        labels = _as_array(distinct)
    return np.append(ranks, -1).take(codes), labels


def _factorized(column: Any) -> tuple[NDArray[Any], Any]:
    """As pandas.factorize, but a categorical whose categories all occur has done the work."""
    if column.dtype == "category":
        codes, categories = column.cat.codes.to_numpy(), column.cat.categories
        occurs = np.zeros(len(categories) + 1, bool)  # The last is for -1, which is no label.
        occurs[codes] = True
        if occurs[:-1].all():
            return codes, categories
    return require("pandas", "tables").factorize(column)


def is_empty(column: Any) -> NDArray[np.bool_]:
    """For each row, whether it has no label."""
    empty = column.isna().to_numpy()
    if column.dtype.kind not in "OU":
        return empty
    distinct = column.cat.categories if column.dtype == "category" else column.unique()
    blanks = [label for label in distinct if isinstance(label, str) and not _tidy(label)]
    return empty | column.isin(blanks).to_numpy() if blanks else empty


def warn_of_doubtful_text(mode: str, labels: NDArray[Any]) -> None:
    """Point out labels that are taken as written, though that may not be what was meant."""
    texts = labels.tolist() if labels.dtype.kind in "UO" else []
    first_spelling: dict[str, str] = {}
    for text in texts:
        folded = unicodedata.normalize("NFKC", text).casefold().removesuffix(".")
        if not folded.isprintable():
            folded = "".join(c for c in folded if unicodedata.category(c) != "Cf")
        if folded.endswith("0"):
            folded = _ZERO_FRACTION.sub(r"\1", folded)
        if (other := first_spelling.setdefault(folded, text)) != text:
            warn(
                f"{mode!r} has labels that look alike, such as {other!r} and {text!r}. "
                "They stay apart: spell them the same if they mean the same."
            )
            break
    if _own_mark(texts) == "," and texts != _sort_text(set(texts), ",")[0]:
        warn(
            f"{mode!r} has labels such as {next(t for t in texts if ',' in t)!r}, which are kept "
            "as text. If the comma is a decimal mark, set decimal to ',' or convert the column."
        )
    if len(texts) > 1 and (total := next(filter(_TOTAL.fullmatch, texts), None)):
        warn(
            f"{mode!r} has the label {total!r}, which is kept as data. If it adds up the others, "
            "they count twice: remove it from the table."
        )


def _as_array(index: Any) -> NDArray[Any]:
    """Labels as an array that can be saved without a pickle."""
    if getattr(index, "tz", None) is not None:
        index = index.tz_convert(None)
    labels = index.to_numpy()
    if index.inferred_type == "date":
        return labels.astype("datetime64[D]")
    return text_labels([str(label) for label in labels]) if labels.dtype.hasobject else labels


def _tidy(label: str) -> str:
    """Labels that look the same are the same."""
    return unicodedata.normalize("NFC", label.strip().strip(_INVISIBLE).strip())


def _own_mark(texts: list[str]) -> str:
    """A comma if all are numbers with one, and it cannot be grouping thousands."""
    if not all(_COMMA_NUMBER.fullmatch(text) or text in NO_VALUE for text in texts):
        return "."
    return "," if any("," in text and not _THOUSANDS.fullmatch(text) for text in texts) else "."


def _sort_text(distinct: set[str], decimal: str) -> tuple[list[str], NDArray[Any] | None]:
    """Numbers in their order and then the rest, with the labels as numbers if all can be."""
    # With a decimal comma a point groups thousands or is part of a name, so it must not parse.
    swap = str.maketrans(",.", ".,") if decimal == "," else {}
    numbers, words = [], []
    for text in sorted(distinct):
        if _NUMBER.fullmatch(text.translate(swap)):
            numbers.append(text)
        else:
            words.append(text)
    if len(words) > len(numbers) and any(map(_DIGIT.search, words)):
        return sorted(distinct), None  # Among codes such as 04G, 369 is a number only by chance.
    numbers.sort(key=lambda text: Decimal(text.translate(swap)))
    if words:
        return numbers + words, None
    return numbers, _plain_numbers([text.translate(swap) for text in numbers])


def _sort_dates(texts: list[str], mode: object) -> list[str]:
    """Dates by time, and then NA and totals. Any other text stays as it is."""
    others = [text for text in texts if text in NO_VALUE or _TOTAL.fullmatch(text)]
    dates = in_time_order(sorted(set(texts).difference(others)), mode)
    return dates + others if dates else texts


def _plain_numbers(texts: list[str]) -> NDArray[Any] | None:
    """The sorted `texts` as numbers, unless that loses something, as in 007 or 1.1 beside 1.10."""
    if all(_PLAIN_INTEGER.fullmatch(text) for text in texts):
        fits = all(len(text) <= 20 and abs(int(text)) < 2**63 for text in texts)
        return np.array([int(text) for text in texts], np.int64) if fits else None
    if not all(map(_is_plain, texts)):
        return None
    numbers = np.array([float(text) for text in texts])
    return numbers if np.all(numbers[1:] > numbers[:-1]) else None


def _is_plain(text: str) -> bool:
    # Python writes 1e-05, whereas 12E3 is more likely a code.
    plain = _PLAIN_INTEGER.fullmatch(text) or _PLAIN_FRACTION.fullmatch(text)
    return bool(plain) or repr(float(text)) == text

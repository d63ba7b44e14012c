"""Turning a column of a table into indices and sorted labels."""

import re
import unicodedata
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...extras import require
from ...labels import index_labels
from .dates import in_time_order
from .decimals import NO_VALUE
from .table import Request

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?", re.ASCII)
# Python writes 1e-05, whereas 12E3 is more likely a code.
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,18})(\.\d+)?|-?\d(\.\d*[1-9])?e[+-]\d\d", re.ASCII)
_ZERO_FRACTION = re.compile(r"^(-?\d+)[.,]0+$", re.ASCII)
_COMMA_NUMBER = re.compile(r"-?\d+(,\d+)?", re.ASCII)
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2},\d{3}", re.ASCII)
_INVISIBLE = "\u200b\u200e\u200f\u2060\ufeff"  # zero-width spaces and marks of direction
# As spreadsheets, R's addmargins and pandas' margins name them.
TOTAL = re.compile(r"(grand |sub-?)?(totals?|sum|summe|gesamt|all):?|.+ total", re.IGNORECASE)


def categorical(column: Any) -> Any:
    """With tidy labels, in the order in which they first occur unless they have an order."""
    pd = require("pandas", "tables")
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        return column.array
    # pandas cannot index by float16.
    codes, distinct = pd.factorize(column.astype("f4") if column.dtype == "f2" else column)
    distinct = pd.Index(distinct.to_numpy()).infer_objects()
    if distinct.inferred_type not in ("string", "mixed", "mixed-integer"):
        return pd.Categorical.from_codes(codes, distinct)
    tidy = (str(label).strip().strip(_INVISIBLE).strip() for label in distinct.tolist())
    return _respelt(codes, [unicodedata.normalize("NFC", text) or None for text in tidy])


def _respelt(codes: NDArray[Any], spellings: list[Any]) -> Any:
    pd = require("pandas", "tables")
    positions, distinct = pd.factorize(pd.Index(spellings, object))
    if len(distinct) < len(spellings):
        codes = np.append(positions, -1)[codes]
    return pd.Categorical.from_codes(codes, distinct)


def totals_among(column: Any) -> list[str]:
    return [x for x in column.categories.tolist() if isinstance(x, str) and TOTAL.fullmatch(x)]


def at_rows(column: Any, rows: NDArray[np.bool_]) -> Any:
    """A label that only the other rows have would make an empty slice, so it goes."""
    if rows.all():
        return column
    used = column[rows].remove_unused_categories()
    unused = [total for total in totals_among(column) if total not in used.categories]
    return column[rows].remove_categories(unused) if column.ordered else used


def label_array(labels: Any, mark: str | None) -> NDArray[Any]:
    """A pandas Index as labels. With a decimal `mark`, text that spells numbers becomes them."""
    if mark and labels.inferred_type == "string":
        numbers = _plain_numbers([_with_point(text, mark) for text in labels.tolist()])
        if numbers is not None:
            return numbers
    return index_labels(labels)


def sorted_labels(column: Any, mode: str, mark: str, request: Request) -> tuple[Any, NDArray[Any]]:
    """Each row's index, and the labels."""
    if column.ordered:
        return column.codes, label_array(column.categories, None)
    if column.categories.inferred_type != "string":
        labels, order = column.categories.sort_values(return_indexer=True)
        return np.argsort(order)[column.codes], label_array(labels, None)
    if request.merge_labels is not False:
        column = _merged(column, mode, request.merge_labels)
    texts = column.categories.tolist()
    ordered = _sorted_text(texts, mark)
    if not request.decimal and shows_comma(texts) and ordered != _sorted_text(texts, ","):
        raise ValueError(
            f"{mode!r} has labels such as {next(text for text in texts if ',' in text)!r}. "
            "Set decimal to ',' if they are numbers, or to '.' if they are text."
        )
    others = [text for text in ordered if text in NO_VALUE or TOTAL.fullmatch(text)]
    dates = in_time_order(sorted(set(texts).difference(others)), mode, request.dayfirst)
    order = column.categories.get_indexer(dates + others if dates else ordered)
    return np.argsort(order)[column.codes], label_array(column.categories[order], mark)


def _merged(column: Any, mode: str, is_allowed: bool | None) -> Any:
    """Labels that look alike become one, in the shortest spelling or else the first."""
    shortest, spellings = dict[str, str](), dict[str, str]()
    for text in sorted(column.categories, key=len):
        folded = unicodedata.normalize("NFKC", text).casefold().removesuffix(".")
        folded = re.sub(f"[{_INVISIBLE}\u00ad\u200c\u200d]", "", folded)
        spellings[text] = shortest.setdefault(_ZERO_FRACTION.sub(r"\1", folded), text)
        if spellings[text] != text and not is_allowed:
            raise ValueError(
                f"{mode!r} has labels that look alike, such as {spellings[text]!r} and {text!r}. "
                "Set merge_labels to True if they mean the same, or to False to keep them apart."
            )
    return _respelt(column.codes, [spellings[text] for text in column.categories])


def shows_comma(labels: Any) -> bool:
    """Whether all are numbers, and have a comma that cannot be grouping thousands."""
    are_numbers = all(_COMMA_NUMBER.fullmatch(str(text)) or text in NO_VALUE for text in labels)
    return are_numbers and any("," in str(x) and not _THOUSANDS.fullmatch(x) for x in labels)


def _with_point(text: str, mark: str) -> str:
    """With a decimal comma a point groups thousands or is part of a name, so it must not parse."""
    return text.translate(str.maketrans(",.", ".,")) if mark == "," else text


def _sorted_text(texts: list[str], mark: str) -> list[str]:
    """Numbers in their order, and then the rest."""
    numbers, words = list[str](), list[str]()
    for text in sorted(texts):
        (numbers if _NUMBER.fullmatch(_with_point(text, mark)) else words).append(text)
    if len(words) > len(numbers) and re.search(r"\d", "".join(words)):
        return sorted(texts)  # Among codes such as 04G, 369 is a number only by chance.
    return sorted(numbers, key=lambda text: Decimal(_with_point(text, mark))) + words


def _plain_numbers(texts: list[str]) -> NDArray[Any] | None:
    """`texts` as numbers, unless that loses something, as in 007 or 1.1 beside 1.10."""
    if not all(map(_PLAIN_NUMBER.fullmatch, texts)):
        return None
    numbers = np.array([float(x) if "." in x or "e" in x else int(x) for x in texts])
    are_exact = numbers.dtype.kind in "if" and len(np.unique(numbers)) == len(numbers)
    return numbers if are_exact else None

"""Turning a column of a table into indices and sorted labels."""

import re
import unicodedata
import warnings
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..extras import require

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?", re.ASCII)
_PLAIN_INTEGER = re.compile(r"0|-?[1-9]\d*", re.ASCII)
_PLAIN_FRACTION = re.compile(r"-?(0|[1-9]\d*)\.\d+", re.ASCII)
_YEAR_LAST_DATE = re.compile(
    r"(\d\d?[./-]\d\d?[./-]|\d\d?[ -][^\W\d]{3,9}[ -]|[^\W\d]{3,9} \d\d?, )(19|20)\d\d( .*)?"
)


def index_column(column: Any, decimal: str = ".") -> tuple[NDArray[np.int64], NDArray[Any]]:
    """Return each row's index, which is -1 where its label is empty, and the labels."""
    pd = require("pandas", "tables")
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        return column.cat.codes.to_numpy(np.int64), _as_array(column.cat.categories)
    codes, distinct = pd.factorize(column)
    distinct = pd.Index(distinct.to_numpy()).infer_objects()
    if distinct.inferred_type == "string" or distinct.inferred_type.startswith("mixed"):
        ranks, labels = _rank_text([_tidy(str(label)) for label in distinct], decimal)
    else:
        ranks, distinct = pd.factorize(distinct, sort=True)
        labels = _as_array(distinct)
    return np.append(ranks, -1)[codes], labels


def warn_of_doubtful_text(mode: str, labels: NDArray[Any]) -> None:
    """Point out labels that are taken as written, though that may not be what was meant."""
    texts = labels.tolist() if labels.dtype.kind == "U" else []
    first_spelling: dict[str, str] = {}
    for text in texts:
        folded = unicodedata.normalize("NFKC", text).casefold().removesuffix(".")
        if (other := first_spelling.setdefault(folded, text)) != text:
            warnings.warn(
                f"{mode!r} has labels that look alike, such as {other!r} and {text!r}. "
                "They stay apart: spell them the same if they mean the same.",
                stacklevel=2,
            )
            break
    if len(texts) > 1 and texts == sorted(texts) and all(map(_YEAR_LAST_DATE.fullmatch, texts)):
        warnings.warn(
            f"{mode!r} has dates such as {texts[0]!r}, which sort as text and not by time. "
            "Write them like 2024-01-31, or parse them with pandas and use bt.from_table.",
            stacklevel=2,
        )


def _as_array(index: Any) -> NDArray[Any]:
    """Labels as an array that can be saved without a pickle."""
    if getattr(index, "tz", None) is not None:
        index = index.tz_convert(None)
    labels = index.to_numpy()
    if index.inferred_type == "date":
        return labels.astype("datetime64[D]")
    return np.array([str(label) for label in labels]) if labels.dtype.hasobject else labels


def _tidy(label: str) -> str:
    """Labels that look the same are the same."""
    return unicodedata.normalize("NFC", label.strip())


def _rank_text(texts: list[str], decimal: str) -> tuple[NDArray[np.int64], NDArray[Any]]:
    ordered = sorted(set(texts) - {""})
    # With a decimal comma a point groups thousands or is part of a name, so it must not parse.
    swap = str.maketrans(",.", ".,") if decimal == "," else {}
    labels = None
    if all(_NUMBER.fullmatch(text.translate(swap)) for text in ordered):
        ordered.sort(key=lambda text: Decimal(text.translate(swap)))
        labels = _plain_numbers([text.translate(swap) for text in ordered])
    rank = {text: position for position, text in enumerate(ordered)}
    ranks = np.array([rank.get(text, -1) for text in texts], np.int64)
    return ranks, np.array(ordered, str) if labels is None else labels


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

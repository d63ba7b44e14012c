"""Pairing the components of two CP models."""

import functools
import operator
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..checks import is_dict_of_blocks, mode_number, one_or_several
from ..inputs.lining_up import match_modes, match_rows, take_rows
from ..labels import Axis, default_name
from ..problem.blocks import Floats, directions
from ..problem.decomposition import Block, Decomposition, decomposition_of

Mode = int | str


@dataclass(frozen=True, eq=False)
class Match:
    """The best pairing of two models' components, as `match` returns it.

    Attributes
    ----------
    pairs
        A row for each pair: the component's position in `a`, and its partner's in `b`.
    scores
        For each pair, the cosine similarity of its two columns, multiplied over the modes.
        1 means that the components are the same up to scale.
    """

    pairs: NDArray[np.intp]
    scores: Floats


def match(a: Any, b: Any, modes: Iterable[Mode] | Mode | None = None) -> Match:
    """Pair the components of two CP models, so that the pairs are as alike as possible.

    The ranks may differ; each component of the smaller model then gets a partner. A component that
    is zero, because its weight or one of its columns is, scores 0. Rows that have labels are
    aligned by label.

    Parameters
    ----------
    a, b
        Each a CP `Fit`, a CP tensor of TensorLy or pyttb, a list of factors, or a dict of some
        factors by mode, such as `{0: catalogue}`.
    modes
        The modes to compare, by number or name; the others may differ in length. By default the
        keys of a dict, or else all modes.
    """
    return _best_pairs(likeness(*_compared(a, b, modes)))


def match_score(a: Any, b: Any, modes: Iterable[Mode] | Mode | None = None) -> float:
    """Return the similarity of two CP models, from 0 to 1.

    The order and the scale of the components do not matter. The score is the mean of the scores of
    `match`, and the parameters are the same. A component that is left without a partner counts as
    0, and one that is all zero is left out.
    """
    first, second = _compared(a, b, modes)
    living = (np.count_nonzero(columns[0].any(axis=0)) for columns in (first, second))
    return float(np.clip(_best_pairs(likeness(first, second)).scores.sum() / max(*living, 1), 0, 1))


def closest(a: Any, b: Any) -> Match:
    """Each component of `a` with the likest of `b`, even if another has the same partner."""
    scores = likeness(*_compared(a, b, None))
    return Match(np.column_stack([range(len(scores)), scores.argmax(axis=1)]), scores.max(axis=1))


def likeness(first: Sequence[Floats], second: Sequence[Floats]) -> Floats:
    """For each component of one model and each of another, the product of their cosines."""
    cosines = (u.T @ v for u, v in zip(first, second, strict=True))
    product = functools.reduce(operator.imul, cosines)
    return np.minimum(np.abs(product, out=product), 1.0, out=product)  # signs may come in pairs


def assignment(scores: Floats) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    from scipy.optimize import linear_sum_assignment  # slow to import

    return linear_sum_assignment(scores, maximize=True)


def _best_pairs(scores: Floats) -> Match:
    pairs = assignment(scores)
    return Match(np.column_stack(pairs), scores[pairs])


def _compared(a: Any, b: Any, modes: Any) -> tuple[list[Floats], list[Floats]]:
    """The columns to compare, at length 1 and with their rows lined up. Dead ones are zeros."""
    if modes is None:
        modes = next((list(model) for model in (a, b) if is_dict_of_blocks(model)), None)
    else:
        modes = one_or_several(modes)
    first, second = _cp_parts("a", a), _cp_parts("b", b)
    if not is_dict_of_blocks(a) and not is_dict_of_blocks(b):
        wanted, found = _rows_of(first), _rows_of(second)
        if len(found) == len(wanted):
            order = np.argsort(match_modes(found, wanted))
            second = second._replace(factors=[second.factors[k] for k in order])
    named = second if is_dict_of_blocks(a) else first  # a dict's keys mean the other's modes
    names = [axis.name or default_name(m) for m, axis in enumerate(_rows_of(named))]
    ours, theirs = _chosen("a", a, first, modes, names), _chosen("b", b, second, modes, names)
    if len(ours) == len(theirs):
        theirs = [
            Block(take_rows(f.values, match_rows("b", "a", f.axes[0], other.axes[0]), 0), f.axes)
            for f, other in zip(theirs, ours, strict=True)
        ]
    shapes = [tuple(len(factor.values) for factor in factors) for factors in (ours, theirs)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"a is a model of shape {shapes[0]} and b of shape {shapes[1]}; they must match. To "
            "compare only the modes that they share, list those in modes."
        )
    return _living(first, ours), _living(second, theirs)


def _rows_of(parts: Decomposition) -> tuple[Axis, ...]:
    return tuple(factor.axes[0] for factor in parts.factors)


def _chosen(
    name: str, given: Any, parts: Decomposition, modes: list[Mode] | None, names: list[str]
) -> list[Block]:
    if modes is None:
        return parts.factors
    if not modes:
        raise ValueError("modes is empty. Name at least one mode, or leave it out.")
    if not is_dict_of_blocks(given):
        return [
            parts.factors[mode_number("each of modes", m, len(parts.factors), names)] for m in modes
        ]

    def number(mode: Mode) -> Mode:
        return names.index(mode) if isinstance(mode, str) and mode in names else mode

    by_mode = dict(zip(map(number, given), parts.factors, strict=True))
    if lacking := [mode for mode in modes if number(mode) not in by_mode]:
        raise ValueError(
            f"{name} has no factor for the mode {lacking[0]!r}. Its keys are {list(given)}."
        )
    return [by_mode[number(mode)] for mode in modes]


def _living(parts: Decomposition, chosen: list[Block]) -> list[Floats]:
    alive = np.all([factor.values.any(axis=0) for factor in parts.factors], axis=0)
    if parts.weights is not None:
        alive &= parts.weights != 0
    return [columns * alive for columns in directions(factor.values for factor in chosen)]


def _cp_parts(name: str, model: Any) -> Decomposition:
    parts = decomposition_of(name, model)
    if parts is None:
        if not isinstance(model, list | tuple | Mapping):
            raise TypeError(
                f"{name} must be a CP Fit or a list of factors, or a dict of them by mode, not "
                f"{type(model).__name__}."
            )
        keyed = model.items() if isinstance(model, Mapping) else enumerate(model)
        factors = [Block.of(f"{name}'s factor {k}", factor) for k, factor in keyed]
        parts = Decomposition(factors, weights=None, core=None)
    ranks = {factor.values.shape[1:] for factor in parts.factors}
    if parts.weights is not None:
        ranks.add(parts.weights.shape)
    if parts.core is not None or len(ranks) != 1 or len(ranks.pop()) != 1:
        raise ValueError(f"{name} must be a CP model: one matrix per mode, all of one rank.")
    if not all(np.isfinite(factor.values).all() for factor in parts.factors):
        raise ValueError(
            f"{name} has missing or infinite entries. Fill them, with 0 where a component has "
            "nothing."
        )
    return parts

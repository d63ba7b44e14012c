"""One look at the data before a fit: what is wrong with it, its scale, and what is observed."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..backends import Array, backend_of, beside, to_numpy
from ..messages import counted
from .boxes import boxes
from .listing import Listing, listing_of
from .source import Source

Position = tuple[int, ...]

_REMEDIES = {
    "complex": "Fit np.abs(x) or x.real.",
    "infinite": "Replace them with NaN, or hide them with mask.",
    "negative": "Only beta=2 with alpha=1 can fit them. Use that, clip them with np.maximum(x, 0) "
    "(--clip-negative), or hide them with mask.",
}
_SUMS = ("observed", "positive", "nans", "weight", "total", "weighted_total", "below_zero")


@dataclasses.dataclass(frozen=True)
class _SliceCounts:
    """Counts for a mode of any length. They become an array only when NumPy asks for one."""

    length: int
    base: Any  # one count for all slices, or one for each
    slices: NDArray[np.intp]  # those that differ from the base
    differences: Any

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[np.float64]:
        counts = np.full(self.length, self.base, dtype or np.float64)
        counts[self.slices] += self.differences
        return counts


@dataclasses.dataclass
class Survey:
    """All figures are of observed cells."""

    observed: int = 0
    positive: int = 0
    nans: int = 0
    weight: float = 0.0
    total: float = 0.0  # of the positive cells, as is the next
    weighted_total: float = 0.0
    below_zero: float = 0.0  # minus the sum of the negative cells
    faults: dict[str, tuple[int, Position]] = dataclasses.field(default_factory=dict)
    unobserved: list[Any] | None = None  # per mode, a count for each slice

    @classmethod
    def merged(cls, parts: Iterable[tuple[Position, "Survey"]], shape: Position) -> "Survey":
        """The survey of a tensor from those of its boxes, each with its corner."""
        whole = cls()
        for corner, part in parts:
            for name in _SUMS:
                setattr(whole, name, getattr(whole, name) + getattr(part, name))
            for fault, (count, within) in part.faults.items():
                first = tuple(a + b for a, b in zip(corner, within, strict=True))
                earlier_count, earlier = whole.faults.get(fault, (0, first))
                whole.faults[fault] = earlier_count + count, min(earlier, first)
            if part.unobserved is not None:
                whole.unobserved = whole.unobserved or [np.zeros(n) for n in shape]
                for mode, counts in enumerate(map(np.asarray, part.unobserved)):
                    whole.unobserved[mode][corner[mode] : corner[mode] + len(counts)] += counts
        return whole

    @property
    def negative(self) -> int:
        return self.faults.get("negative", (0,))[0]

    @property
    def nonzeros(self) -> int:
        return self.positive + self.negative

    @property
    def zeros(self) -> int:
        return self.observed - self.nonzeros

    @property
    def mean(self) -> float:
        return self.weighted_total / self.weight

    def empty_slices(self, shape: Position) -> dict[int, NDArray[np.intp]]:
        """For each mode that has them, the slices with no observed cell."""
        cells = math.prod(shape)
        found = (
            np.flatnonzero(counts >= float(cells // len(counts)))
            for counts in map(np.asarray, self.unobserved or ())
        )
        return {mode: slices for mode, slices in enumerate(found) if len(slices)}

    def refuse_faults(self, name: str, may_be_negative: bool) -> None:
        for fault, remedy in _REMEDIES.items():
            if fault in self.faults and not (fault == "negative" and may_be_negative):
                count, first = self.faults[fault]
                raise ValueError(
                    f"{name} has {counted(count, f'{fault} cell')}, the first at {first}. {remedy}"
                )

    def check(self, alpha: float, beta: float, floor: float | None) -> None:
        """Refuse data that has no finite loss."""
        self.refuse_faults("x", may_be_negative=(alpha, beta) == (1, 2))
        if not self.observed:
            raise ValueError("x has no observed cell. Check mask, cell_weights and NaN in x.")
        if beta <= 0 and self.zeros and floor is None:
            raise ValueError(
                f"x has {counted(self.zeros, 'zero cell')}, where the divergence is infinite at "
                f"beta={beta:g}. Set floor to a small positive value to replace the zeros, hide "
                "them with mask, or use beta > 0."
            )


def has_whole_numbers(source: Source) -> bool:
    """Whether all its observed cells are. Few calls ask, so it is no part of the survey."""
    if source.is_sharded:
        x = source.values if source.mask is None else source.values * source.mask
        return not (x % 1 > 0).any().compute()
    if source.is_listed:
        return not (listing_of(source).values % 1 > 0).any()
    with beside(source.values) as backend, np.errstate(all="ignore"):
        for _, x, observed, _ in boxes(source):
            is_broken = backend.widen(x) % 1 > 0
            if backend.xp.any(is_broken if observed is None else is_broken & observed):
                return False
    return True


def survey_dense(source: Source) -> Survey:
    with beside(source.values):
        parts = ((corner, _survey_box(*box)) for corner, *box in boxes(source))
        return Survey.merged(parts, source.shape)


def survey_listed(source: Source, listing: Listing) -> Survey:
    shape, missing = source.shape, np.isnan(listing.values)
    known = listing.where(~missing)
    survey = _survey_box(known.values, None, known.weights) if len(known.values) else Survey()
    for fault, (count, (row,)) in survey.faults.items():
        survey.faults[fault] = count, tuple(known.coords[row].tolist())
    if listing.complete:
        # Only whole slices are counted: past 2⁵³ cells, a few observed ones would round away.
        survey.unobserved = []
        for indices, length in zip(known.coords.T, shape, strict=True):
            cells, seen = float(math.prod(shape) // length), _distinct(indices, length)
            survey.unobserved.append(_SliceCounts(length, cells, seen, -cells))
        return survey
    holes, background = listing.where(missing), _survey_background(source)
    survey.nans = len(holes.values)
    survey.observed = background.observed - survey.nans
    lost = survey.nans if holes.weights is None else float(holes.weights.sum(dtype=np.float64))
    survey.weight = background.weight - lost
    hidden = background.unobserved or [0] * len(shape)
    survey.unobserved = [
        _SliceCounts(length, base, *np.unique(indices, return_counts=True))
        for length, base, indices in zip(shape, hidden, holes.coords.T, strict=True)
    ]
    return survey


def _distinct(indices: NDArray[np.int64], length: int) -> NDArray[np.intp]:
    """Unless the mode is far longer than the list, counting is ten times faster than np.unique."""
    return np.unique(indices) if length > 8 * len(indices) else np.flatnonzero(np.bincount(indices))


def _survey_background(source: Source) -> Survey:
    """What the mask and the weights observe, at a cost that follows their own size."""
    given = [a.shape for a in (source.mask, source.weights) if a is not None]
    varying = [max((shape[m] for shape in given), default=1) for m in range(len(source.shape))]
    zeros = np.broadcast_to(np.uint8(0), varying)
    survey = survey_dense(Source(zeros, source.mask, source.weights))
    repeats = math.prod(source.shape) // zeros.size
    survey.observed *= repeats
    survey.weight *= repeats
    if survey.unobserved is not None:
        survey.unobserved = [
            counts * float(repeats * len(counts) // length)
            for counts, length in zip(survey.unobserved, source.shape, strict=True)
        ]
    return survey


@np.errstate(all="ignore")
def _survey_box(x: Array, observed: Array | None, weights: Array | None) -> Survey:
    """Only single numbers, and a count for each slice, reach the host."""
    backend, cells = backend_of(x), math.prod(x.shape)
    xp, survey = backend.xp, Survey(observed=cells)
    if xp.isdtype(x.dtype, "complex floating"):
        imaginary = xp.imag(x) != 0
        survey.faults["complex"] = _count_and_first(xp, imaginary if xp.any(imaginary) else x == x)
        return survey
    if backend.is_remote and not xp.isdtype(x.dtype, "real floating"):
        x = backend.widen(x)  # devices lack some operations on integers
    least = float(xp.min(x))
    if math.isnan(least):
        known = ~xp.isnan(x)
        survey.nans = cells - int(xp.count_nonzero(known))
        observed = known if observed is None else observed & known
    if observed is not None:
        survey.observed = int(xp.count_nonzero(observed))
        x = xp.where(observed, x, xp.zeros((), dtype=x.dtype, device=x.device))
        least = float(xp.min(x))
    if observed is not None and survey.observed < cells:
        survey.unobserved = _counts_by_slice(xp, ~observed)
    survey.total = float(xp.sum(x, dtype=backend.wide_dtype))
    if least < 0 or not math.isfinite(survey.total):
        for fault, found in (("infinite", xp.isinf(x)), ("negative", x < 0)):
            if xp.any(found):
                survey.faults[fault] = _count_and_first(xp, found)
    if least < 0:
        x, signed_total = xp.maximum(x, xp.zeros((), dtype=x.dtype, device=x.device)), survey.total
        survey.total = float(xp.sum(x, dtype=backend.wide_dtype))
        survey.below_zero = survey.total - signed_total
    survey.positive = cells if least > 0 else int(xp.count_nonzero(x > 0))
    survey.weight, survey.weighted_total = survey.observed, survey.total
    if weights is not None:
        weights = backend.widen(weights)
        weights = weights if observed is None else backend.zero_unless(observed, weights)
        survey.weight = float(xp.sum(weights))
        survey.weighted_total = float(backend.dot(weights, backend.widen(x)))
    return survey


def _counts_by_slice(xp: Any, found: Array) -> list[NDArray[np.float64]]:
    modes = range(found.ndim)
    counts = (xp.count_nonzero(found, axis=tuple(m for m in modes if m != mode)) for mode in modes)
    return [to_numpy(each).astype(np.float64) for each in counts]


def _count_and_first(xp: Any, found: Array) -> tuple[int, Position]:
    first = np.unravel_index(int(xp.argmax(xp.astype(found, xp.int8))), tuple(found.shape))
    return int(xp.count_nonzero(found)), tuple(map(int, first))

"""Ways to split data into a part to fit and a part to score, none of which makes it dense."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..backends import beside, is_remote
from ..extras import require
from ..inputs.listing import listing_of
from ..inputs.source import Source, values_at
from ..problem.dataset import Dataset
from ..sparse_tensor import SparseTensor
from .held_cells import Runs


class Split(NamedTuple):
    train: Source
    tests: Sequence[Source]
    weights: Sequence[float] = (1.0,)  # of the tests' mean losses


_LEAST_SAMPLED_ZEROS = 10**5
_MOST_CELLS_OF_A_MASK = 2**20  # up to here, sparse data is split exactly as dense data is
_TOO_SMALL = "x has too few observed cells to hold some out. Change holdout, or give more data."


def split(source: Source, holdout: Any, rng: np.random.Generator) -> Split:
    """`holdout` is as `checked_holdout` gives it."""
    if any(isinstance(selector, SparseTensor) for selector in (source.mask, source.weights)):
        return _hide_listed(source, holdout, rng)
    if isinstance(holdout, Mapping):
        return _hide_dense(source, Runs.drawn(holdout, source.shape, rng).mask_for(source, holdout))
    if isinstance(holdout, SparseTensor):
        return _hide_sparse(source, holdout)
    if not isinstance(holdout, float):
        return _hide_dense(source, holdout)
    # Cells, and never the events of a count: that would leak any noise beyond Poisson's.
    if source.is_listed and math.prod(source.shape) > _MOST_CELLS_OF_A_MASK:
        return _punch_holes(source, holdout, rng)
    return _hide_dense(source, _random_cells(source, holdout, rng))


def without_empty_slices(test: Source, whole: Dataset, train: Dataset, is_given: bool) -> Source:
    """No fit can predict a slice of which it has seen nothing, so such a slice is not scored."""
    if not train.survey.observed:
        raise ValueError("holdout leaves no cell to fit. It must be True only for cells to score.")
    shape = whole.source.shape
    before = whole.survey.empty_slices(shape)
    for mode, slices in train.survey.empty_slices(shape).items():
        if not len(emptied := np.setdiff1d(slices, before.get(mode, []))):
            continue
        if is_given:
            raise ValueError(
                f"holdout hides every observed cell of slice {emptied[0]} of mode {mode}, so no "
                "fit can predict it. Leave some cells of each slice to fit."
            )
        is_kept = np.isin(np.arange(shape[mode]), emptied, invert=True)
        test = test.observing(is_kept.reshape([-1 if m == mode else 1 for m in range(len(shape))]))
    return test


def _hide_sparse(source: Source, held: SparseTensor) -> Split:
    x, coords = source.values, held.coords[held.values]
    kept = ~values_at(held, x.coords)
    train = _with_holes(source, x.coords[kept], x.values[kept], coords)
    coords = coords if source.mask is None else coords[values_at(source.mask, coords)]
    return Split(train, [replace(source, mask=_mask_of(coords, source))])


def _random_cells(source: Source, share: float, rng: np.random.Generator) -> Any:
    if source.is_sharded:
        generator = require("dask.array", "dask").random.default_rng(int(rng.integers(2**32)))
        return generator.random(source.shape, chunks=source.values.chunks) < share
    held = rng.integers(2**16, size=source.shape, dtype=np.uint16) < share * 2**16
    if held.all() or not held.any():
        raise ValueError(_TOO_SMALL)
    return held


def _hide_dense(source: Source, held: Any) -> Split:
    x = source.values
    with beside(x) as backend:
        held = backend.place(held, like=x) if is_remote(x) else held  # once, for both parts
        return Split(source.observing(~held), [source.observing(held)])


def _hide_listed(source: Source, holdout: Any, rng: np.random.Generator) -> Split:
    """For data whose mask or weights list the observed cells."""
    coords = listing_of(source).coords
    if isinstance(holdout, float):
        chosen = rng.random(len(coords)) < holdout
    elif isinstance(holdout, Mapping):
        chosen = Runs.drawn(holdout, source.shape, rng).at(coords)
    else:
        chosen = values_at(holdout, coords)
    if chosen.all() or not chosen.any():
        raise ValueError(_TOO_SMALL)
    kept, held = _mask_of(coords[~chosen], source), _mask_of(coords[chosen], source)
    return Split(replace(source, mask=kept), [replace(source, mask=held)])


def _punch_holes(source: Source, share: float, rng: np.random.Generator) -> Split:
    """Hide a share of the nonzeros and a sample of the zeros; each stands for all of its kind."""
    shape, listing = source.shape, listing_of(source)
    cells, known = math.prod(shape), ~np.isnan(listing.values)
    chosen = known & (rng.random(len(known)) < share)
    if not chosen.any():
        raise ValueError(_TOO_SMALL)
    draws = min(max(len(known), _LEAST_SAMPLED_ZEROS), -math.log1p(-share) * cells)
    sample = _mask_of(rng.integers(shape, size=(int(draws), len(shape))), source).coords
    zeros = sample[values_at(source.values, sample) == 0]
    for selector in (source.mask, source.weights):
        zeros = zeros if selector is None else zeros[values_at(selector, zeros) != 0]

    # Fewer zeros than nonzeros are hidden, which would shrink the model by this factor.
    zero_share = -math.expm1(-int(draws) / cells)
    values = np.where(chosen, np.nan, listing.values * ((1 - zero_share) / (1 - share)))
    train = _with_holes(source, listing.coords, values, zeros)
    strata = [(listing.coords[chosen], share)]
    if len(zeros):
        strata.append((zeros, zero_share))
    tests = [replace(source, mask=_mask_of(coords, source)) for coords, _ in strata]
    return Split(train, tests, [len(c) / rate for c, rate in strata])


def _with_holes(source: Source, coords: Any, values: Any, holes: Any) -> Source:
    """Sparse data has no mask for all cells but some, so those become NaN."""
    coords, values = np.concatenate([coords, holes]), np.append(values, np.full(len(holes), np.nan))
    return replace(source, values=SparseTensor(coords, values, source.shape))


def _mask_of(coords: Any, source: Source) -> SparseTensor:
    return SparseTensor(coords, np.ones(len(coords), bool), source.shape)

"""Ways to split data into a part to fit and a part to score, none of which makes it dense."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..backends import beside, is_remote
from ..extras import require
from ..inputs.listing import Listing, listing_of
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
    if isinstance(holdout, float):
        return _split_at_random(source, holdout, rng)
    if isinstance(holdout, Mapping):
        return _hide_runs(source, holdout, rng)
    return _hide_given(source, holdout)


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


def _hide_runs(source: Source, lengths: Mapping[int, int], rng: np.random.Generator) -> Split:
    runs = Runs.drawn(lengths, source.shape, rng)
    if _lists_observed_cells(source):
        coords = listing_of(source).coords
        return _hide_listed(source, coords, runs.at(coords))
    return _hide_dense(source, runs.mask_for(source, lengths))


def _hide_given(source: Source, held: Any) -> Split:
    if _lists_observed_cells(source):
        coords = listing_of(source).coords
        return _hide_listed(source, coords, values_at(held, coords))
    if not isinstance(held, SparseTensor):
        return _hide_dense(source, held)
    # Sparse data has no mask for all cells but some, so those become NaN.
    x, coords = source.values, held.coords[held.values]
    kept = ~values_at(held, x.coords)
    values = np.concatenate([x.values[kept], np.full(len(coords), np.nan)])
    train = SparseTensor(np.concatenate([x.coords[kept], coords]), values, source.shape)
    coords = coords if source.mask is None else coords[values_at(source.mask, coords)]
    return Split(replace(source, values=train), [replace(source, mask=_mask_of(coords, source))])


def _lists_observed_cells(source: Source) -> bool:
    return any(isinstance(a, SparseTensor) for a in (source.mask, source.weights))


def _split_at_random(source: Source, share: float, rng: np.random.Generator) -> Split:
    """Cells, and never the events of a count: that would leak any noise beyond Poisson's."""
    if _lists_observed_cells(source):
        coords = listing_of(source).coords
        return _hide_listed(source, coords, rng.random(len(coords)) < share)
    if source.is_listed and math.prod(source.shape) > _MOST_CELLS_OF_A_MASK:
        return _punch_holes(source, listing_of(source), share, rng)
    return _hide_cells(source, share, rng)


def _hide_cells(source: Source, share: float, rng: np.random.Generator) -> Split:
    x, levels = source.values, 2**16
    if source.is_sharded:
        generator = require("dask.array", "dask").random.default_rng(int(rng.integers(2**32)))
        held = generator.random(x.shape, chunks=x.chunks) < share
    else:
        held = rng.integers(levels, size=source.shape, dtype=np.uint16) < share * levels
        if held.all() or not held.any():
            raise ValueError(_TOO_SMALL)
    return _hide_dense(source, held)


def _hide_dense(source: Source, held: Any) -> Split:
    x = source.values
    with beside(x) as backend:
        held = backend.place(held, like=x) if is_remote(x) else held  # once, for both parts
        return Split(source.observing(~held), [source.observing(held)])


def _hide_listed(source: Source, coords: Any, chosen: Any) -> Split:
    if chosen.all() or not chosen.any():
        raise ValueError(_TOO_SMALL)
    kept, held = _mask_of(coords[~chosen], source), _mask_of(coords[chosen], source)
    return Split(replace(source, mask=kept), [replace(source, mask=held)])


def _punch_holes(source: Source, listing: Listing, share: float, rng: np.random.Generator) -> Split:
    """Hide a share of the nonzeros and a sample of the zeros; each stands for all of its kind."""
    shape = source.shape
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
    train = SparseTensor(
        np.concatenate([listing.coords, zeros]),
        np.concatenate([values, np.full(len(zeros), np.nan)]),
        shape,
    )
    strata = [(listing.coords[chosen], share)]
    if len(zeros):
        strata.append((zeros, zero_share))
    tests = [replace(source, mask=_mask_of(coords, source)) for coords, _ in strata]
    return Split(replace(source, values=train), tests, [len(c) / rate for c, rate in strata])


def _mask_of(coords: Any, source: Source) -> SparseTensor:
    return SparseTensor(coords, np.ones(len(coords), bool), source.shape)

"""Choosing a rank from the loss on held-out data."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
from numpy.typing import NDArray

from ..api import cp, tucker
from ..checks import fraction
from ..fit import Fit
from ..fit.measures import match_score
from ..intake.source import Source
from ..model import Model
from ..options import Options, refuse, settings_from
from .holdout import split

Rank = int | tuple[int, ...]


@dataclass(frozen=True, eq=False, repr=False)
class RankSelection:
    """The result of `select_rank`. The arrays have one entry per candidate.

    Attributes
    ----------
    ranks
        The candidates, in the order given.
    held_out_loss
        The mean divergence on the held-out data, for the best start.
    train_loss
        That start's mean divergence on the data that it was fitted to.
    stability
        The mean `match_score` of the other starts with the best; NaN for Tucker or one start.
    """

    ranks: list[Rank]
    held_out_loss: NDArray[np.float64]
    train_loss: NDArray[np.float64]
    stability: NDArray[np.float64]

    @property
    def best_rank(self) -> Rank:
        """The candidate with the lowest held-out loss."""
        return self.ranks[int(np.argmin(self.held_out_loss))]

    def __repr__(self) -> str:
        width = max(4, *(len(str(rank)) for rank in self.ranks))
        rows = zip(self.ranks, self.held_out_loss, self.train_loss, self.stability, strict=True)
        lines = [
            f"{rank!s:>{width}}  {held_out:13.6g}  {train:12.6g}  "
            + ("-" if np.isnan(stability) else f"{stability:.3f}").rjust(9)
            + "  best" * (rank == self.best_rank)
            for rank, held_out, train, stability in rows
        ]
        return "\n".join([f"{'rank':>{width}}  held-out loss    train loss  stability", *lines])


def select_rank(
    x: Any,
    ranks: Iterable[int | Sequence[int]],
    *,
    holdout: float = 0.2,
    **options: Unpack[Options],
) -> RankSelection:
    """Fit each candidate to part of the data, and score it on the rest.

    Parameters
    ----------
    x
        The data, as for `cp`. Sparse data stays sparse.
    ranks
        The candidates: ints for CP, tuples for Tucker.
    holdout
        The share of the data to hold out.
    **options
        As for a fit. `n_starts` defaults to 3.
    """
    refuse(options, "select_rank", ("init", "fixed", "checkpoint"))
    settings = settings_from({"n_starts": 3, **options})
    source = Source.of(x, settings.mask, settings.cell_weights)
    candidates = _checked_candidates(ranks, source.shape)
    rng = np.random.default_rng(settings.seed)
    train, test = split(source, settings, fraction("holdout", holdout), rng)
    each: Any = {"dtype": settings.dtype or source.precision}
    if settings.backend is None:
        each |= {"backend": source.home[0], "device": settings.device or source.home[1]}
    each = options | each | train.options | {"n_starts": 1, "seed": rng}

    def fitted(rank: Rank) -> Fit:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "No cell is observed")  # we hid them ourselves
            return (
                cp(train.x, rank, **each)
                if isinstance(rank, int)
                else tucker(train.x, rank, **each)
            )

    rows = []
    for rank in candidates:
        best, *others = sorted(
            (fitted(rank) for _ in range(settings.n_starts)), key=lambda f: f.loss
        )
        scores = [match_score(best, other) for other in others if isinstance(rank, int)]
        rows.append((test(best), best.mean_loss, np.mean(scores) if scores else np.nan))
    return RankSelection(candidates, *np.array(rows).T)


def _checked_candidates(ranks: Any, shape: tuple[int, ...]) -> list[Rank]:
    if not np.iterable(ranks) or isinstance(ranks, str):
        raise TypeError(f"ranks must list the candidates, such as range(1, 9), not {ranks!r}.")
    candidates: list[Rank] = [
        Model.tucker(shape, rank).block_shapes[0]
        if np.iterable(rank)
        else Model.cp(shape, rank).block_shapes[0][1]
        for rank in ranks
    ]
    if not candidates:
        raise ValueError("ranks is empty. List the candidates, such as range(1, 9).")
    return candidates

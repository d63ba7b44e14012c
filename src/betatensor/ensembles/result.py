"""The result of `ensemble`."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..checks import fraction
from ..fit import Fit
from ..problem.blocks import Floats, host_blocks, unit_columns

# SigProfilerExtractor's thresholds (Islam et al. 2022)
LEAST_MEAN_STABILITY, LEAST_STABILITY = 0.8, 0.2


@dataclass(frozen=True, eq=False, repr=False)
class RankFits:
    """The fits at one rank, as `ensemble[rank]` gives them.

    Attributes
    ----------
    fits
        Every fit, in the order of the starts, with its components in the order of the consensus.
    consensus
        The fit of all the data that starts from the median components. Without penalties, its
        columns sum to 1 in every mode except that of the samples, unless they are fixed.
    stability
        For each component, the mean silhouette score of its matching columns across the fits. Near
        1, every fit finds the component; near 0 or below, it cannot be told from the others.
    """

    fits: list[Fit]
    consensus: Fit
    stability: NDArray[np.float64]
    _is_learnt: NDArray[np.bool_]
    _mode: int  # of the samples

    def interval(self, mode: int | str, level: float = 0.9) -> tuple[Floats, Floats]:
        """Return the lower and the upper quantiles of a factor's entries over the fits.

        Each column is first scaled to sum to 1. Both arrays have the factor's shape, and hold the
        share `level` of the fits between them. With `resample="samples"`, this is the bootstrap's
        interval. `mode` can be any but that of the samples.
        """
        tail, k = (1 - fraction("level", level)) / 2, self.consensus._mode_number(mode)
        if k == self._mode:
            raise ValueError(
                f"mode {mode!r} is that of the samples, which differ between fits. Name another."
            )
        factors = [unit_columns(f)[0] for f in host_blocks(fit.factors[k] for fit in self.fits)]
        lower, upper = np.quantile(factors, [tail, 1 - tail], axis=0)
        return lower, upper

    @property
    def _learnt_stability(self) -> NDArray[np.float64]:
        """A fixed component comes back in every fit, which shows nothing."""
        return self.stability[self._is_learnt] if self._is_learnt.any() else np.ones(1)

    @property
    def _converged(self) -> int:
        return sum(fit.converged for fit in self.fits)

    def __repr__(self) -> str:
        shown = ", ".join(f"{value:.2f}" for value in self.stability)
        return f"<{len(self.fits)} fits of rank {len(self.stability)}, with stability {shown}>"


@dataclass(frozen=True, eq=False, repr=False)
class Ensemble(Mapping[int, RankFits]):
    """The result of `ensemble`. Index it by rank, or print it for a table."""

    _by_rank: dict[int, RankFits]

    @property
    def ranks(self) -> list[int]:
        """The ranks, in the order given."""
        return list(self._by_rank)

    @property
    def stable_rank(self) -> int | None:
        """The largest rank whose components are stable, or None if there is none.

        Their mean stability must be at least 0.8, and the lowest at least 0.2. Fixed components
        do not count.
        """
        stable = (
            rank
            for rank, fits in self.items()
            if fits._learnt_stability.mean() >= LEAST_MEAN_STABILITY
            and fits._learnt_stability.min() >= LEAST_STABILITY
        )
        return max(stable, default=None)

    def __getitem__(self, rank: int) -> RankFits:
        if rank not in self._by_rank:
            raise KeyError(f"The ensemble has no rank {rank!r}. Its ranks are {self.ranks}.")
        return self._by_rank[rank]

    def __iter__(self) -> Iterator[int]:
        return iter(self._by_rank)

    def __len__(self) -> int:
        return len(self._by_rank)

    def __repr__(self) -> str:
        lines = ["rank          loss  mean stability  least stability  converged"]
        for rank, fits in self.items():
            converged = f"{fits._converged}/{len(fits.fits)}"
            line = f"{rank:4}  {fits.consensus.loss:12.6g}  {fits._learnt_stability.mean():14.3f}"
            line += f"  {fits._learnt_stability.min():15.3f}  {converged:>9}"
            lines.append(line + "  stable rank" * (rank == self.stable_rank))
        if self.stable_rank is None:
            lines.append("No rank is stable. Try lower ranks.")
        return "\n".join(lines)

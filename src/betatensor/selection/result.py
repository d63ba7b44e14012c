"""The result of a search over ranks."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Rank = int | tuple[int, ...]

_STEEP = 0.1  # of the average fall so far
_ROUNDING = 1e-10  # of the largest loss; smaller ones count as equal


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
        How well the starts agree, from 0 to 1: the mean `match_score` between the best start and
        each other one. It is NaN for Tucker, or with a single start.
    core_consistency
        The core consistency of the best start, on the data that it was fitted to. It is computed
        only for CP of three or more modes at β = 2, without weights, and with a core of at most a
        million entries. It is NaN otherwise, and wherever the function `core_consistency` gives
        NaN.
    converged
        Whether the best start converged. If not, its losses may be too high.
    """

    ranks: list[Rank]
    held_out_loss: NDArray[np.float64]
    train_loss: NDArray[np.float64]
    stability: NDArray[np.float64]
    core_consistency: NDArray[np.float64]
    converged: NDArray[np.bool_]

    @property
    def best_rank(self) -> Rank:
        """The candidate with the lowest held-out loss."""
        return self.ranks[int(np.argmin(self.held_out_loss))]

    @property
    def elbow_rank(self) -> Rank:
        """The candidate after which the held-out loss stops falling steeply.

        It is the smallest candidate from which no larger one lowers the loss steeply. A fall is
        steep if, per unit of rank, it halves the loss, or exceeds a tenth of the average fall from
        the smallest candidate to this one.

        Tucker candidates are ordered by the sum of their ranks. Among those with the same sum, only
        the best is considered.
        """
        best_of_size: dict[int, int] = {}
        for k in np.argsort(self.held_out_loss, kind="stable").tolist():
            best_of_size.setdefault(_size(self.ranks[k]), k)
        sizes = np.array(sorted(best_of_size))
        losses = self.held_out_loss[[best_of_size[size] for size in sizes]]
        losses = np.maximum(losses, _ROUNDING * losses.max(where=np.isfinite(losses), initial=0))
        for k, size in enumerate(sizes[:-1]):
            later, steps = losses[k + 1 :], sizes[k + 1 :] - size
            with np.errstate(invalid="ignore", under="ignore"):  # a loss may be infinite
                average = (losses[0] - losses[k]) / max(1, size - sizes[0])
                is_flat = (losses[k] - later) / steps <= _STEEP * average
                # Beside the fall that strong components bring, that of a weak one looks flat.
                is_halved = later < losses[k] * 0.5**steps
            if is_flat.all() and not is_halved.any():
                return self.ranks[best_of_size[size]]
        return self.ranks[best_of_size[sizes[-1]]]

    @property
    def _remark(self) -> str | None:
        sizes = set(map(_size, self.ranks))
        if len(sizes) == 1 or _size(self.best_rank) < max(sizes):
            return None
        return "The lowest loss is at the largest candidate, so a larger one may be lower still."

    def __repr__(self) -> str:
        width = max(4, *(len(str(rank)) for rank in self.ranks))
        lines = [f"{'rank':>{width}}  held-out loss    train loss  stability"]
        has_cores = not np.isnan(self.core_consistency).all()
        if has_cores:
            lines[0] += "  core consistency"
        marks = {"best": self.best_rank, "elbow": self.elbow_rank}
        for k, rank in enumerate(self.ranks):
            line = f"{rank!s:>{width}}  {self.held_out_loss[k]:13.6g}  {self.train_loss[k]:12.6g}"
            line += f"  {_shown(self.stability[k], '.3f'):>9}"
            if has_cores:
                line += f"  {_shown(self.core_consistency[k], '.4g'):>16}"
            notes = [mark for mark, marked in marks.items() if marked == rank]
            notes += [] if self.converged[k] else ["not converged"]
            lines.append(f"{line}  {', '.join(notes)}".rstrip())
        if not self.converged.all():
            lines.append(
                "The loss of a fit that has not converged may be too high. Raise max_iter."
            )
        if self._remark:
            lines.append(self._remark)
        return "\n".join(lines)


def _shown(value: float, form: str) -> str:
    return "-" if np.isnan(value) else format(value, form)


def _size(rank: Rank) -> int:
    return int(np.sum(rank))

"""The course of one start."""

import copy
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..backends import to_numpy
from ..model import Model
from ..problem.problem import TrueLoss
from ..problem.scaling import Start
from ..solver.iteration.loop import Iterate, Records

UNFINISHED = "unfinished"
OVERFLOW = "The fit overflows at the scale of x. Divide x by a constant, or use dtype='float64'."


@dataclass
class Run:
    """It is whole after each iterate, so it can be saved any time. It does not hold the data."""

    number: int  # in the order in which the starts were drawn
    start: Start
    model: Model
    n_observed: int
    fused: bool
    true_loss: TrueLoss
    records: Records = field(default_factory=lambda: Records([], [], []))
    latest: Iterate | None = None
    stop_reason: str = UNFINISHED

    def snapshot(self) -> "Run":
        """It stays at this iterate, while another thread may go on."""
        return copy.copy(self)

    def reach(self, iterate: Iterate, records: Records) -> None:
        for own, more in zip(self.records, records, strict=True):
            own += more
        self.latest = iterate

    @property
    def count(self) -> int:
        """Of its iterates. An interrupt can leave more records."""
        return self.latest.number + 1 if self.latest else 0

    @np.errstate(all="ignore")
    def history(self) -> tuple[NDArray[np.float64], ...]:
        """Its records, at the scale of the data."""
        losses, objectives, seconds = (np.array(own[: self.count]) for own in self.records)
        return self.true_loss(losses), self.true_loss(objectives), seconds

    @property
    def loss(self) -> float:
        return self.true_loss(self.latest.loss) if self.latest else math.inf

    @property
    def method(self) -> str | None:
        return self.latest and self.latest.method

    @property
    def scaled_objective(self) -> float:
        """In the solver's unit, where it cannot underflow."""
        return self.latest.objective if self.latest else math.inf

    def blocks(self) -> list[Any]:
        """Stored as the passes prefer them."""
        return list(map(self.start.backend.handed_back, self._restored()))

    def result(self) -> list[Any]:
        """The blocks, stored row by row."""
        backend, blocks = self.start.backend, self._restored()
        if not all(np.isfinite(to_numpy(block)).all() for block in blocks):
            raise FloatingPointError(OVERFLOW)
        return [backend.handed_back(backend.compact(block, block.shape)) for block in blocks]

    def _restored(self) -> list[Any]:
        return self.start.restored(self.latest.blocks if self.latest else self.start.blocks)

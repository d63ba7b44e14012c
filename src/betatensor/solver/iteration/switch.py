"""When method="auto" turns from J-CoMM to Newton. No clock decides, so a fit repeats.

Newton needs far fewer iterations, but each costs more: its *price*, in J-CoMM iterations. J-CoMM
gets a trial, the longer the higher the price, and goes on after that only while it seems about to
finish. On Tucker models it tends to stall short of the minimum, so there Newton has the last word.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

from .stopping import Stop

_TRIAL_PER_PRICE, _LONGEST_TRIAL = 4, 30  # in Newton iterations
_FINISHING = 20  # iterations that Newton takes even from near the end
_WINDOW = 10  # iterations; single gains swing with the momentum


@dataclass
class Switch:
    price: float
    stop: Stop
    at_a_stall: bool
    _objectives: list[float] = field(default_factory=list)

    @property
    def trial_left(self) -> int:
        """The iterations until it must be asked, unless J-CoMM stalls first."""
        trial = self.price * min(_TRIAL_PER_PRICE * self.price, _LONGEST_TRIAL)
        return int(max(trial, 2 * _WINDOW)) + 1 - len(self._objectives)

    def is_due(self, objectives: Iterable[float], has_stalled: bool) -> bool:
        """Ask with the objectives of J-CoMM's latest iterations."""
        self._objectives += objectives
        if has_stalled:
            return self.at_a_stall and len(self._objectives) <= self.stop.max_iter
        return self.trial_left <= 0 and self._iterations_left() > _FINISHING * self.price

    def _iterations_left(self) -> float:
        """If the gains go on shrinking as they have lately."""
        first, middle, last = self._objectives[-2 * _WINDOW - 1 :: _WINDOW]
        earlier, later = first - middle, middle - last
        smallest = _WINDOW * max(self.stop.tol * last, self.stop.negligible_loss)
        if later <= smallest:
            return 0.0
        if later >= earlier or not smallest:
            return math.inf
        return _WINDOW * math.log(later / smallest) / math.log(earlier / later)

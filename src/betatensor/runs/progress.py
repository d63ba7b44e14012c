"""The progress bar: one for a whole call, however many fits it makes."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..settings import Settings


class Progress:
    """Counts the iterations of one fit, or else fits. Without a bar it shows nothing."""

    def __init__(self, bar: Any = None, counts_fits: bool = False) -> None:
        self._bar, self._counts_fits, self.topic = bar, counts_fits, ""

    def note_iterations(self, count: int, loss: float) -> None:
        self._show(0 if self._counts_fits else count, loss)

    def note_fit(self, loss: float | None) -> None:
        self._show(1 if self._counts_fits else 0, loss)

    def _show(self, steps: int, loss: float | None) -> None:
        if self._bar is not None:
            self._bar.set_description_str(self.topic, refresh=False)
            self._bar.set_postfix_str("" if loss is None else f"loss {loss:.6g}", refresh=False)
            self._bar.update(steps)


@contextmanager
def progress_bar(settings: Settings, fits: int) -> Iterator[Progress]:
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if settings.progress is None else settings.progress):
        yield Progress()
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about widgets, in a notebook without them
        from tqdm.auto import tqdm

    # The default limit says nothing of how long a fit will take.
    iterations = None if settings.expects_convergence else settings.max_iter
    total, unit = (fits, "fit") if fits > 1 else (iterations, "it")
    with tqdm(total=total, unit=unit, miniters=0, delay=1.0, leave=False) as bar:
        yield Progress(bar, counts_fits=fits > 1)

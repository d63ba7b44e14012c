"""The progress bar: one for a whole call, however many fits it makes."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..options import Settings


class Progress:
    """Counts iterations. Without a bar it shows nothing."""

    def __init__(self, bar: Any = None) -> None:
        self._bar, self.topic = bar, ""

    def advance(self, iterations: int, loss: float) -> None:
        if self._bar is not None:
            self._bar.set_description_str(self.topic, refresh=False)
            self._bar.set_postfix_str(f"loss {loss:.6g}", refresh=False)
            self._bar.update(iterations)


@contextmanager
def progress_bar(settings: Settings, fits: int) -> Iterator[Progress]:
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if settings.progress is None else settings.progress):
        yield Progress()
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about widgets, in a notebook without them
        from tqdm.auto import tqdm

    with tqdm(total=fits * settings.max_iter, delay=1.0, leave=False) as bar:
        yield Progress(bar)

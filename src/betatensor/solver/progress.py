"""The progress bar."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ..options import Settings


@contextmanager
def progress_bar(settings: Settings, start: int) -> Iterator[Callable[[int, float], None]]:
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if settings.progress is None else settings.progress):
        yield lambda number, loss: None
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about widgets, in a notebook without them
        from tqdm.auto import tqdm

    label = f"start {start}/{settings.n_starts}" if settings.n_starts > 1 else None
    with tqdm(total=settings.max_iter, desc=label, delay=1.0, leave=False) as bar:

        def show(number: int, loss: float) -> None:
            bar.set_postfix_str(f"loss {loss:.6g}", refresh=False)
            bar.update(number - bar.n)

        yield show

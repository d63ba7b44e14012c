"""Data that is checked and surveyed once, and then prepared for any number of models."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from ..backends import Backend, backend_class
from ..divergence import Divergence
from ..intake.labels import Labels
from ..intake.source import Source
from ..model import Model
from ..options import Settings
from ..warning import warn
from .prepared import Prepared, fusing_for, prepare, surveyed


class Data:
    def __init__(self, source: Source, settings: Settings, reused: bool = False) -> None:
        self.source, self.settings = source, settings
        self._backend = _backend_for(source, settings)
        fusing_for(settings).check(self._backend)
        self._surveyed = surveyed(source, settings.layout, settings.threads, reused)
        self.survey = self._surveyed.survey

    @contextmanager
    def opened(self, model: Model) -> Iterator[Prepared]:
        """Prepare a layout, and hold the backend's session while it is in use."""
        with self._backend.session(self.settings.threads):
            divergence = Divergence(self.settings.beta, self._backend)
            yield prepare(self._surveyed, model, divergence, self.settings)


def _backend_for(source: Source, settings: Settings) -> Backend:
    home, device = source.home
    name = settings.backend or home
    if source.is_sharded and name != "numpy":
        raise ValueError(f"backend={name!r} is not possible with a Dask array. Leave it out.")
    if settings.device is not None or name != home:
        device = settings.device
    return backend_class(name).on(settings.dtype or source.precision, device)


def refuse_all_zeros(problem: Prepared) -> None:
    if not problem.survey.positive:
        raise ValueError("x is all zeros where it is observed, so there is nothing to fit.")


def warn_of_empty_slices(problem: Prepared, labels: Labels | None, modes: Iterable[int]) -> None:
    empty, found = problem.survey.empty_slices(problem.model.shape), []
    for mode in sorted(empty.keys() & set(modes)):
        slices = empty[mode]
        shown = ", ".join(map(str, slices[:5])) + f" and {len(slices) - 5} more" * (len(slices) > 5)
        found.append(f"slice{'s' * (len(slices) > 1)} {shown} of mode {mode}")
        if labels:
            name, entries = list(labels.items())[mode]
            found[-1] += f" ({name}: {', '.join(map(str, entries[slices[:5]]))})"
    if found:
        warn(f"No cell is observed in {'; '.join(found)}. Those rows stay at their start.")

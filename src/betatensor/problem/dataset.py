"""Data that is checked and surveyed once, and then prepared for any number of models."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext

from ..backends import Array, Backend, backend_class, is_divided
from ..divergence import Divergence
from ..inputs.source import Source
from ..inputs.survey import Survey
from ..layouts.engines import Fusing
from ..messages import listed, warn
from ..model import Model
from ..options import Settings
from ..threads import pool
from .problem import Prepared, prepare, surveyed
from .scaling import host_blocks, total_of

_DEAD = 1e-3  # of the sum of the data
_MOST_CELLS_KEPT = 2**22  # in all resamples together


class Data:
    def __init__(self, source: Source, settings: Settings, reused: bool = False) -> None:
        backend = backend_for(source, settings)
        self._backend, self.settings = backend.for_passes(), settings
        Fusing(settings.fuse).check(self._backend)
        self.source = source.for_backend(self._backend, settings.layout)
        if source.home == (backend.name, backend.device):
            _warn_if_gathered(source.values, self.source.values)
        self._surveyed = surveyed(self.source, settings.layout, settings.threads, reused)
        self.survey = self._surveyed.survey
        self._resampled: dict[Callable[[Source], Source], Data] = {}

    def resampled(self, resample: Callable[[Source], Source]) -> "Data":
        """Small resamples are kept for the next model, as drawing one can cost as much as a fit."""
        data = self._resampled.get(resample) or Data(resample(self._on_host), self.settings)
        if (len(self._resampled) + 1) * math.prod(self.source.shape) <= _MOST_CELLS_KEPT:
            self._resampled[resample] = data
        return data

    @functools.cached_property
    def _on_host(self) -> Source:
        return self.source.on_host()

    @contextmanager
    def opened(self, model: Model, kind: type[Divergence] = Divergence) -> Iterator[Prepared]:
        """Prepare a layout, and hold the backend's session while it is in use."""
        with self._backend.session(self.settings.threads):
            problem = self.prepared(model, kind)
            own = problem.layout.divergence.backend
            with nullcontext() if own.name == self._backend.name else own.session(pool.size()):
                yield problem

    def prepared(self, model: Model, kind: type[Divergence] = Divergence) -> Prepared:
        """For use while data of the same settings is `opened`."""
        divergence = kind(self.settings.beta, self._backend, self.settings.alpha)
        return prepare(self._surveyed, model, divergence, self.settings)


def backend_for(source: Source, settings: Settings, usual: str | None = None) -> Backend:
    """Without `dtype`, it has the `usual` precision or else the data's, if its device can."""
    home, device = source.home
    name = settings.backend or home
    if source.is_sharded and name != "numpy":
        raise ValueError(f"backend={name!r} is not possible with a Dask array. Leave it out.")
    if settings.device is not None or name != home:
        device = settings.device
    kind, precision = backend_class(name), settings.dtype or usual or source.precision
    if settings.dtype is None and kind.on("float32", device).wide_precision == "float32":
        precision = "float32"
    return kind.on(precision, device)


def _warn_if_gathered(given: Array, placed: Array) -> None:
    if is_divided(given) and not is_divided(placed):
        warn(
            "x lies on several devices, but is copied to one. To fit it where it lies, give it a "
            "NamedSharding, and use neither layout='sparse' nor a sparse mask."
        )


def refuse_all_zeros(problem: Prepared) -> None:
    if not problem.survey.positive:
        found = "has no positive cell" if problem.survey.negative else "is all zeros"
        raise ValueError(f"x {found} where it is observed, so there is nothing to fit.")


def warn_if_unfinished(settings: Settings, stop_reason: str) -> None:
    if stop_reason == "max_iter" and settings.expects_convergence:
        warn(
            f"The fit has not converged after {settings.max_iter:,} iterations, so its components "
            "may still change. Too high a rank is a common cause. Lower the rank, or set max_iter "
            "to allow more iterations or to accept this many."
        )


def warn_of_a_dead_model(survey: Survey, model: Model, blocks: Sequence[Array]) -> None:
    total = total_of(model, host_blocks(blocks))
    if total < _DEAD * survey.total:
        warn(
            "The penalties have shrunk the whole model to nearly 0. Lower l1 and ridge, which "
            "are on the scale of the total loss, or start from a fit without them."
        )


def warn_of_empty_slices(survey: Survey, source: Source, modes: Iterable[int]) -> None:
    empty, found = survey.empty_slices(source.shape), []
    for mode in sorted(empty.keys() & set(modes)):
        slices = empty[mode]
        noun = "slice" if len(slices) == 1 else "slices"
        found.append(f"{noun} {listed(slices, most=5)} of mode {mode}")
        if labels := source.labels:
            name, entries = list(labels.items())[mode]
            found[-1] += f" ({name}: {', '.join(map(str, entries[slices[:5]]))})"
    if found:
        warn(
            f"No cell is observed in {'; '.join(found)}. "
            "Their rows of the factor keep their starting values, or fall to 0 under a penalty."
        )

"""Data that is placed and surveyed once, and then serves any number of models."""

import functools
import math
from collections.abc import Callable, Hashable, Iterable
from typing import TYPE_CHECKING

from ..backends import Backend, backend_class, is_divided
from ..inputs.containers import is_sharded
from ..inputs.source import Source
from ..layouts.engines import check_fuse
from ..layouts.local import LocalData
from ..messages import listed, warn
from ..settings import Settings

if TYPE_CHECKING:
    from ..sharded.source import ShardedSource

_MOST_CELLS_KEPT = 2**22  # in all resamples together


class Dataset:
    def __init__(self, source: Source, settings: Settings, reused: bool = False) -> None:
        """`reused` says that more than one layout will be built from it."""
        backend = backend_for(source, settings)
        self.backend, self.settings = backend.for_passes(), settings
        check_fuse(self.backend, settings.fuse)
        self.source = source.for_backend(self.backend, settings.layout)
        is_gathered = is_divided(source.values) and not is_divided(self.source.values)
        if is_gathered and source.home == (backend.name, backend.device):
            warn(
                "x lies on several devices, but is copied to one. To fit it where it lies, give it "
                "a NamedSharding, and use neither layout='sparse' nor a sparse mask."
            )
        self.storage = _storage_for(self.source, settings, reused)
        self.survey = self.storage.survey
        self._resampled: dict[Hashable, Dataset] = {}

    @property
    def mean(self) -> float:
        """With negative cells as 0, unless there are no others."""
        survey = self.survey
        return max(survey.mean, self.settings.floor or 0) or survey.below_zero / survey.observed

    def check(self) -> None:
        """Refuse data that has no finite loss."""
        self.survey.check(self.settings.alpha, self.settings.beta, self.settings.floor)

    def resampled(self, key: Hashable, resample: Callable[[Source], Source]) -> "Dataset":
        """Small resamples are kept for the next model, as drawing one can cost as much as a fit."""
        dataset = self._resampled.get(key) or Dataset(resample(self._on_host), self.settings)
        if (len(self._resampled) + 1) * math.prod(self.source.shape) <= _MOST_CELLS_KEPT:
            self._resampled[key] = dataset
        return dataset

    @functools.cached_property
    def _on_host(self) -> Source:
        return self.source.on_host()

    def warn_of_empty_slices(self, modes: Iterable[int]) -> None:
        empty, found = self.survey.empty_slices(self.source.shape), []
        for mode in sorted(empty.keys() & set(modes)):
            slices = empty[mode]
            noun = "slice" if len(slices) == 1 else "slices"
            found.append(f"{noun} {listed(slices, most=5)} of mode {mode}")
            if labels := self.source.labels:
                name, entries = list(labels.items())[mode]
                found[-1] += f" ({name}: {', '.join(map(str, entries[slices[:5]]))})"
        if found:
            warn(f"No cell is observed in {'; '.join(found)}. Their rows of the factor are 0.")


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


def _storage_for(source: Source, settings: Settings, reused: bool) -> "LocalData | ShardedSource":
    if source.is_sharded:
        from ..sharded.source import ShardedSource  # imports Dask

        return ShardedSource(source, settings.layout, settings.threads, reused)
    if is_sharded(source.mask) or is_sharded(source.weights):
        raise TypeError(
            "mask or cell_weights is a Dask array, but x is not. Compute it, or chunk x as well."
        )
    return LocalData(source, settings.layout, reused=reused)

"""The user's data, mask and weights, whatever their types, in the few forms that layouts take."""

import importlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import backends
from ..backends import Array, Backend, backend_of, beside, home_of, is_remote, to_numpy
from ..labels import Axes, Axis, Labels, labels_of
from ..sparse_tensor import SparseTensor, cell_keys, on_cells_of
from .containers import is_masked_array, is_sharded, is_xarray, plain, unpack, without_graph
from .lining_up import SAME_LABELS, Arrangement, Leeway, line_up, take_rows
from .selectors import checked_mask, checked_weights

Slices = Mapping[int, NDArray[np.intp]]  # for some modes, ascending indices, which may repeat


class Copies:
    """The arrays of one call on each device that needs them, so that none crosses twice."""

    def __init__(self) -> None:
        # Each original is kept beside its copy, so that no other array gets its id.
        self._made: dict[tuple[int, str, Any], tuple[Any, Array]] = {}

    def add(self, array: Any, twin: Array) -> None:
        """Note that `twin` has the values of `array` already."""
        self._made[id(array), *home_of(twin)] = array, twin

    def on(self, backend: Backend, array: Any, like: Array | None = None) -> Array:
        """A dense array in its own type, and divided among devices as `like` is."""
        key = id(array), backend.name, backend.device
        if key not in self._made:
            given = array if backends.library_of(array) == backend.name else to_numpy(array)
            if isinstance(given, np.ndarray) and not backend.can_hold(given.dtype):
                with np.errstate(all="ignore"):  # hidden cells may hold anything
                    given = given.astype(backend.wide_precision)
            self._made[key] = array, backend.place(given, like)
        return self._made[key][1]


@dataclass(frozen=True)
class Source:
    """Each array is a NumPy array, a SparseTensor, a Dask array, or dense on a remote device.

    A dense mask or weight has the data's order, and length 1 in the modes where it does not vary.
    A SparseTensor here has no labels of its own, and its absent cells are zeros.
    """

    values: Any
    mask: Any = None
    weights: Any = None
    axes: Axes | None = None
    home: tuple[str, Any] = ("numpy", None)
    copies: Copies = field(default_factory=Copies)  # sources that derive from this one share them

    @classmethod
    def of(
        cls, x: Any, mask: Any = None, cell_weights: Any = None, *, assumed: Axes | None = None
    ) -> "Source":
        """A labelled mask or weight follows the axes of `x`, or else a fit's `assumed`."""
        for name, given in (("mask", mask), ("cell_weights", cell_weights)):
            if is_xarray(x) and is_xarray(given) and not set(given.dims) <= set(x.dims):
                raise ValueError(
                    f"{name} has the modes {given.dims}, but x has {x.dims}. Give it only "
                    "dimensions that x has."
                )
        array, axes = unpack("x", x)
        values = plain("x", array)
        if any(math.isnan(length) for length in values.shape):
            raise ValueError("x has chunks of unknown size. Call x.compute_chunk_sizes() first.")
        if 0 in values.shape:
            raise ValueError(f"x has shape {values.shape}, so it has no cells to fit.")
        target, wanted = "x", axes
        if assumed and not axes:
            target, wanted = "the fit", assumed
        shape = tuple(values.shape)
        mask = checked_mask(_lined_up("mask", mask, target, wanted), shape)
        weights = checked_weights(_lined_up("cell_weights", cell_weights, target, wanted), shape)
        if is_masked_array(array) and np.ma.is_masked(array):
            mask = _both(mask, ~np.ma.getmaskarray(array))
        if isinstance(values, SparseTensor):
            if values.absent == "missing":
                mask = _both(mask, on_cells_of(values, np.ones(values.nnz, bool)))
            values = on_cells_of(values, values.values)
        source = cls(values, mask, weights, axes, home_of(array))
        if source.home[0] != "numpy" and isinstance(values, np.ndarray):
            source.copies.add(values, without_graph(array))
        return source

    def for_backend(self, backend: Backend, layout: str) -> "Source":
        """With its arrays in one place: on the device if any is remote, and else on the host."""
        if not any(map(is_remote, self._arrays)):
            return self
        # Cells are listed on the host, and Dask takes its chunks from there.
        if not backend.is_remote or layout == "sparse" or self.is_listed or self.is_sharded:
            return self.on_host()
        with backend.session():
            values = self.copies.on(backend, self.values)
            return self._mapped(lambda array: self.copies.on(backend, array, like=values))

    def on_host(self) -> "Source":
        return self._mapped(lambda array: to_numpy(array) if is_remote(array) else array)

    def densified(self) -> "Source":
        return self._mapped(lambda a: a.to_dense() if isinstance(a, SparseTensor) else a)

    def observing(self, cells: Any) -> "Source":
        """With all but `cells` unobserved. They are dense, and broadcast to the data."""
        if is_remote(self.values):
            with beside(self.values) as backend:
                cells = backend.place(cells, like=self.values)
                return replace(self, mask=cells if self.mask is None else cells & self.mask)
        return replace(self, mask=_both(self.mask, cells))

    def at(self, slices: Slices) -> "Source":
        """Some of its slices. Without labels, they get their old positions."""
        with beside(self.values):
            return self._mapped(partial(_at, slices), axes=self.axes_at(slices), copies=Copies())

    def fetched(self) -> "Source":
        """With Dask's arrays computed, in one pass."""
        return Source.of(*importlib.import_module("dask").compute(*self._arrays))

    def axes_at(self, slices: Slices) -> Axes:
        axes = list(self.axes or map(Axis, self.shape))
        for mode, rows in slices.items():
            labels = rows if (whole := axes[mode].labels) is None else whole[rows]
            axes[mode] = Axis(len(rows), axes[mode].name, labels)
        return tuple(axes)

    def lined_up(self, name: str, target: str, wanted: Axes | None) -> "Source":
        """The same cells in the order of `target`. Without labels on both sides, nothing moves."""
        if not (self.axes and wanted) or len(self.axes) > len(wanted):
            return self
        # Where only listed cells are observed, a slice that is left out is merely unobserved.
        is_complete = isinstance(self.values, SparseTensor) and isinstance(self.mask, SparseTensor)
        leeway: Leeway = frozenset({"lacking"}) if is_complete else SAME_LABELS
        arrangement = line_up(name, self.axes, target, wanted, leeway)
        if arrangement.changes_nothing:
            return self
        axes = [Axis(1)] * len(wanted)
        for axis, mode, rows in zip(self.axes, arrangement.modes, arrangement.rows, strict=True):
            axes[mode] = axis if rows is None else wanted[mode]
        return self._mapped(partial(_arranged, arrangement), axes=tuple(axes), copies=Copies())

    def _mapped(self, change: Callable[[Any], Any], **others: Any) -> "Source":
        values, mask, weights = (None if a is None else change(a) for a in self._arrays)
        return replace(self, values=values, mask=mask, weights=weights, **others)

    @property
    def _arrays(self) -> tuple[Any, Any, Any]:
        return self.values, self.mask, self.weights

    @property
    def labels(self) -> Labels | None:
        return labels_of(self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape)

    @property
    def precision(self) -> str:
        return backends.precision_of(self.values)

    @property
    def is_sharded(self) -> bool:
        return is_sharded(self.values)

    @property
    def is_listed(self) -> bool:
        return any(isinstance(a, SparseTensor) for a in self._arrays)


def values_at(array: Any, coords: Any) -> Any:
    """The entries of a dense array that broadcasts to the data, or of a SparseTensor."""
    if not isinstance(array, SparseTensor):
        return array[tuple(c * (n > 1) for c, n in zip(coords.T, array.shape, strict=True))]
    if coords is array.coords:
        return array.values
    if not array.nnz:
        return np.zeros(len(coords), array.dtype)
    keys = cell_keys(np.concatenate([array.coords, coords]), array.shape)
    stored, sought = keys[: array.nnz], keys[array.nnz :]
    nearest = np.minimum(np.searchsorted(stored, sought), array.nnz - 1)
    return np.where(stored[nearest] == sought, array.values[nearest], array.dtype.type(0))


def _at(slices: Slices, array: Any) -> Any:
    for mode, rows in slices.items():
        if isinstance(array, SparseTensor):
            array = _entries_at(array, mode, rows)
        elif array.shape[mode] > 1:  # otherwise it broadcasts
            array = take_rows(array, backend_of(array).adopt(rows), mode)
    return array


def _entries_at(tensor: SparseTensor, mode: int, rows: NDArray[np.intp]) -> SparseTensor:
    copies = np.bincount(rows, minlength=tensor.shape[mode])
    kept = np.flatnonzero((copies > 0)[tensor.coords[:, mode]])
    counts = copies[tensor.coords[kept, mode]]
    entries = np.repeat(kept, counts)
    which_copy = np.arange(len(entries)) - np.repeat(np.cumsum(counts) - counts, counts)
    coords, shape = tensor.coords[entries], list(tensor.shape)
    coords[:, mode] = (np.cumsum(copies) - copies)[coords[:, mode]] + which_copy
    shape[mode] = len(rows)
    return SparseTensor(coords, tensor.values[entries], shape)


def _lined_up(name: str, given: Any, target: str, wanted: Axes | None) -> Any:
    """A mask or weights, as a plain array in the order of the data."""
    if given is None:
        return None
    array, axes = unpack(name, given)
    array = plain(name, array.filled(0) if is_masked_array(array) else array)
    if not (axes and wanted) or len(axes) > len(wanted):
        return array
    leeway: Leeway = frozenset({"extra"})
    if isinstance(array, SparseTensor):  # it hides all that it does not list
        leeway |= {"lacking"}
    return _arranged(line_up(name, axes, target, wanted, leeway), array)


def _arranged(arrangement: Arrangement, array: Any) -> Any:
    with beside(array) as backend:
        return arrangement.apply(backend.for_passes().place(array) if is_remote(array) else array)


def _both(first: Any, second: Any) -> Any:
    """The cells that two masks both observe."""
    if first is None:
        return second
    first = to_numpy(first) if is_remote(first) else first
    listed, other = (first, second) if isinstance(first, SparseTensor) else (second, first)
    if not isinstance(listed, SparseTensor):
        return first & second
    observed = listed.values & values_at(other, listed.coords)
    return on_cells_of(listed, observed)

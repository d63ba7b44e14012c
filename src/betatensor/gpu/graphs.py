"""A pure function as a CUDA graph, which launches all of its operations with one call."""

import functools
import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from ..backends import Array, Backend
from ..backends.torch import TorchBackend
from ..context import holding
from ..threads import pool
from . import GpuError
from .checks import agree, tolerance_for
from .nested import flattened, mapped

_constants: ContextVar[dict[Any, Array] | None] = ContextVar("constants", default=None)
_capturing = threading.Lock()  # a capture begins by waiting for the device, which breaks any other


class GraphBackend(TorchBackend):
    records = True

    def adopt(self, array: NDArray[Any]) -> Array:
        """Within a function an upload is a constant: the first run makes it, for all the others."""
        if (constants := _constants.get()) is None:
            return super().adopt(array)
        key = array.dtype, array.shape, array.tobytes()
        if key not in constants:
            constants[key] = super().adopt(array)
        return constants[key]

    def picked(self, array: Array, positions: tuple[int, ...], axis: int) -> Array:
        # Not from the process's cache, which could free the positions under a living graph.
        return array.index_select(axis, self.adopt(np.array(positions)))


def run_as_graph(backend: Backend, function: Callable[..., Any], data: Any, *arguments: Any) -> Any:
    """Graphs last until the fit's session ends, or until the function meets other data."""
    (form, tensors), graphs = flattened(arguments), pool.workspace().setdefault(function, [])
    if graphs and graphs[0].data is not data:
        graphs.clear()
    graph = next((graph for graph in graphs if graph.form == form), None)
    if graph is None:
        graphs.append(graph := Graph(backend, function, data, arguments))
    with on_device(backend.device):
        return graph.run(tensors)


class Graph:
    """It reads its data in place and its other arguments from buffers, and holds them all.

    The first run is eager, so a function that runs only once costs no capture.
    """

    def __init__(
        self, backend: Backend, function: Callable[..., Any], data: Any, arguments: Any
    ) -> None:
        self._backend, self._function, self.data = backend, function, data
        self._arguments = mapped(lambda tensor: tensor.new_empty(tensor.shape), arguments)
        self.form, self._buffers = flattened(self._arguments)
        self._constants: dict[Any, Array] = {}
        self._has_run = False
        self._replay: Callable[[], None] | None = None

    def run(self, tensors: Sequence[Array]) -> Any:
        _copy(self._buffers, tensors)
        if not self._has_run:
            self._has_run = True
            return _cloned(self._eager())
        if self._replay is None:
            self._replay = self._captured()
        self._replay()
        return _cloned(self._results)

    def _eager(self) -> Any:
        with holding(_constants, self._constants):
            return mapped(torch.Tensor.contiguous, self._function(self.data, *self._arguments))

    def _captured(self) -> Callable[[], None]:
        try:
            expected, self._results, replay = capture(self._eager, self._backend.device)
        except RuntimeError as error:
            reason = str(error).partition("\n")[0]
            raise GpuError(f"a CUDA graph could not be captured ({reason})") from error
        replay()
        replay()  # it would meet whatever the first has wrongly overwritten
        if not agree(self._results, expected, tolerance_for(self._backend.precision)):
            raise GpuError("a CUDA graph disagreed with its operations")
        return replay


def _copy(targets: Sequence[Array], sources: Sequence[Array]) -> None:
    """Tensors of one type take a single launch."""
    for _, pairs in itertools.groupby(zip(targets, sources, strict=True), lambda p: p[0].dtype):
        torch._foreach_copy_(*zip(*pairs, strict=True))


def _cloned(results: Any) -> Any:
    """The next run overwrites them."""
    clones = mapped(torch.empty_like, results)
    _copy(flattened(clones)[1], flattened(results)[1])
    return clones


@contextmanager
def on_device(device: Any) -> Iterator[None]:
    """Graphs and Triton use the current device, whatever their tensors'."""
    with torch.cuda.device(device):
        yield


def capture(function: Callable[[], Any], device: Any) -> tuple[Any, Any, Callable[[], None]]:
    """The results of an eager run, those that each replay overwrites, and the replay."""
    graph, usual = torch.cuda.CUDAGraph(), torch.cuda.current_stream()
    stream = _side_stream(device)
    with _capturing, torch.cuda.stream(stream):
        stream.wait_stream(usual)
        eager = function()  # cuBLAS sets itself up for each stream, and cannot in a capture
        with torch.cuda.graph(graph, stream=stream, capture_error_mode="thread_local"):
            results = function()
    return eager, results, graph.replay


@functools.cache
def _side_stream(device: Any) -> Any:
    return torch.cuda.Stream(device)

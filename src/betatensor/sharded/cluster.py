"""What a fit asks of a distributed cluster: workers, their memory, and arrays to hold."""

import math
from typing import Any

import dask
import dask.array
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

from ..extras import is_instance
from ..messages import warn

_SILENT_SECONDS = 30.0


def client_of(array: Any) -> Any:
    """The distributed client that would compute `array`; None for a local scheduler."""
    scheduler = dask.base.get_scheduler(collections=[array])
    client = getattr(scheduler, "__self__", None)
    return client if is_instance(client, "distributed", "Client") else None


def memory_of_workers(client: Any) -> float:
    """The sum of their limits, in bytes, once there is a worker."""
    if not _memory_limits(client):
        # An adaptive cluster starts a worker only for a task, so waiting alone would never end.
        errand = client.submit(int, pure=False)
        try:
            errand.result(timeout=_SILENT_SECONDS)
        except TimeoutError:
            warn(
                f"The Dask cluster at {client.scheduler.address} has no workers yet, so the fit "
                "is waiting for one. Start workers, or interrupt the fit."
            )
            errand.result()
    return sum(_memory_limits(client))


def _memory_limits(client: Any) -> list[float]:
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    return [worker["memory_limit"] or math.inf for worker in workers]


def sent_once(array: Any) -> Any:
    """`array`, with the NumPy arrays inside its graph left on the workers for as long as it lives.

    They would otherwise travel with the graph in every pass. Unlike scattered data, they are
    restored if a worker dies.
    """
    graph = array.__dask_graph__()
    if client_of(array) is None or not isinstance(graph, HighLevelGraph):
        return array
    needed = graph.cull(set(dask.core.flatten(array.__dask_keys__()))).get_all_external_keys()
    layers = {name: _layer_sent_once(layer, needed) for name, layer in graph.layers.items()}
    graph = HighLevelGraph(layers, graph.dependencies)
    return dask.array.Array(graph, array.name, array.chunks, meta=array._meta)


def _layer_sent_once(layer: Any, needed: set[Any]) -> Any:
    if not isinstance(layer, MaterializedLayer):
        return layer
    entries = dict(layer)
    literals = [
        Delayed(key, {key: value})
        for key, value in entries.items()
        if isinstance(value, np.ndarray) and key in needed
    ]
    if not literals:
        return layer
    for persisted in dask.persist(*literals, optimize_graph=False):
        entries.update(persisted.__dask_graph__())
    return MaterializedLayer(entries, annotations=layer.annotations)

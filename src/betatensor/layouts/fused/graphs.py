"""torch's operations on CUDA, with a whole step as one graph."""

import functools
from typing import cast

from ...backends import Backend
from ...backends.base import Function
from ...gpu.graphs import GraphBackend, run_as_graph
from ..engines import Engine


class GraphEngine(Engine):
    is_fused = True

    def compile(self, function: Function) -> Function:
        return cast(Function, functools.partial(run_as_graph, self.backend, function))


def engine_for(backend: Backend) -> Engine:
    return GraphEngine(GraphBackend(backend.precision, backend.device))

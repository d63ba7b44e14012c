"""Single passes, for work outside a run."""

import numpy as np

from ..backends import Array, Blocks, to_numpy
from ..layouts.base import Layout, Request
from ..model.contraction import Memo
from ..solver.updates.multiplicative import evaluate
from .blocks import Floats, HostBlocks
from .problem import Problem
from .scaling import Scaling
from .task import Task


def in_solver_units(problem: Problem, blocks: HostBlocks) -> Blocks:
    return Scaling(problem, Task.to_judge(problem.model)).for_the_solver(blocks, eps=0.0)


def loss_at(problem: Problem, point: Blocks) -> float:
    """In the layout's unit, where it cannot underflow."""
    return max(float(problem.engine.compile(evaluate)(problem.layout, point)), 0.0)


def products(
    problem: Problem, point: Blocks, k: int, p_partners: Blocks, q_partners: Blocks
) -> list[Floats]:
    """P and Q of `point`, each contracted with all its partners but block `k`."""
    request = Request(point, p_partners, q_partners, (k,), with_loss=False, signed=True)
    onto = problem.engine.backend.jit(_onto_target)(problem.layout, request)
    return [np.zeros(problem.model.block_shapes[k]) + to_numpy(product) for product in onto]


def _onto_target(data: Layout, request: Request) -> tuple[Array, Array]:
    memo = Memo()
    return data.make_pass(request, memo).onto(request.targets[0], request.chi1, request.chi2, memo)

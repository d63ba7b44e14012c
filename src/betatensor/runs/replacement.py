"""Mending a CP fit: a dead or redundant component makes way for what the residual holds."""

import numpy as np

from ..problem.blocks import Floats, HostBlocks, host_blocks
from ..problem.problem import Problem
from ..problem.products import in_solver_units, products
from .race import PAUSES
from .run import Run
from .runner import Runner

_MOST_FAILURES, _MOST_TRIALS = 2, 20
_POWER_STEPS = 3
_FILL = 0.05  # of a new column's mean, in place of its zeros
_NEW_SIZE = 0.25  # of the median component
_PATIENCE = 30  # iterations that a trial may need, at its present gain, to draw level
_LEAST_GAIN = 1e-4  # of the objective; less may be the same minimum, only further on


def improved(runner: Runner, run: Run, rng: np.random.Generator) -> Run:
    """`run`, or one from its neighbourhood that is lower. Either has come to the last pause."""
    problem, task, failures = run.problem, run.task, 0
    if task.model.kind != "cp":
        return run
    is_free = ~np.any(
        [
            np.broadcast_to(m, n).any(axis=0)
            for m, n in zip(task.fixed, task.model.block_shapes, strict=True)
        ],
        axis=0,
    )
    for _ in range(_MOST_TRIALS):
        is_perfect = run.latest.objective <= problem.negligible_loss
        if (
            runner.halt
            or is_perfect
            or failures >= min(_MOST_FAILURES, is_free.sum(), len(is_free) - 1)
        ):
            break
        if not failures:
            blocks = host_blocks(run.blocks())
            dispensable = [r for r in np.argsort(_worths(blocks), kind="stable") if is_free[r]]
            terms = _terms_of_the_residual(problem, blocks, rng)
        start = _replaced(blocks, dispensable[failures], [term[:, failures] for term in terms])
        trial = Run(problem, task, runner.settings, start, run.number)
        if _overtakes(runner, trial, run):
            run, failures = runner.advanced(trial, PAUSES[-1]), 0
        else:
            failures += 1
    return run


def _overtakes(runner: Runner, trial: Run, leader: Run) -> bool:
    pause = 1.0
    while (trial.stop_reason == "unfinished" and trial.gain > pause) or pause == 1.0:
        runner.advanced(trial, pause)
        gap = trial.latest.objective / leader.latest.objective - 1
        if gap < -_LEAST_GAIN:
            return True
        pause = min(max(gap / _PATIENCE, PAUSES[-1]), 0.99)
    return False


@np.errstate(all="ignore")
def _worths(blocks: HostBlocks) -> Floats:
    """For each component, the squared length of the part that no mix of the others can make."""
    scaled = [block / (np.abs(block).max() or 1.0) for block in blocks]
    lengths = [np.linalg.norm(block, axis=0) for block in scaled]
    units = [block / np.where(n > 0, n, 1) for block, n in zip(scaled, lengths, strict=True)]
    cosines = np.prod([unit.T @ unit for unit in units], axis=0)
    inverse = np.linalg.inv(cosines + 1e-10 * np.eye(len(cosines)))
    return np.prod(lengths, axis=0) ** 2 / np.diag(inverse)


@np.errstate(all="ignore")
def _terms_of_the_residual(
    problem: Problem, blocks: HostBlocks, rng: np.random.Generator
) -> HostBlocks:
    """Nonnegative rank-one terms of P − Q by power steps from random columns, the best first."""
    point, floats = in_solver_units(problem, blocks), problem.engine.backend.floats
    terms = [rng.gamma(0.3, size=block.shape) for block in blocks]
    for _ in range(_POWER_STEPS):
        for k in range(len(terms)):
            partners = tuple(map(floats, terms))
            of_p, of_q = products(problem, point, k, partners, partners)
            downhill = np.nan_to_num(np.maximum(of_p - of_q, 0), posinf=0)
            sizes = np.linalg.norm(downhill, axis=0)
            terms[k] = np.where(sizes > 0, downhill / sizes, terms[k])
    return [term[:, np.argsort(-sizes, kind="stable")] for term in terms]


def _replaced(blocks: HostBlocks, component: int, columns: list[Floats]) -> HostBlocks:
    replaced = [block.copy() for block in blocks]
    sums = np.array([np.abs(block).sum(axis=0) for block in blocks])
    median = np.argsort(sums.prod(axis=0))[sums.shape[1] // 2]
    for block, column, size in zip(replaced, columns, sums[:, median], strict=True):
        column = column + _FILL * column.mean()
        block[:, component] = column * (size * _NEW_SIZE ** (1 / len(blocks)) / column.sum())
    return replaced

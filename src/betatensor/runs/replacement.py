"""Mending a CP fit: a dead or redundant component makes way for what the residual holds."""

import itertools
import math

import numpy as np

from ..backends import Array, Blocks, to_numpy
from ..layouts.base import Layout, Request
from ..model.contraction import Memo
from ..problem.blocks import Floats, HostBlocks, directions, host_blocks
from ..problem.products import in_solver_units
from .race import PAUSES
from .run import UNFINISHED, Run
from .runner import Runner

_MOST_TRIALS = 20
_POWER_STEPS = 3
_FILL = 0.05  # of a new column's mean, in place of its zeros
_NEW_SIZE = 0.25  # of the median component

_FIRST_LOOK = 6  # at a trial, in iterations
_BETWEEN_LOOKS = 4  # the factor by which its gain falls
_PATIENCE = 20  # iterations that it may need, at its present gain, to draw level
_THE_SAME = 0.95  # as a cosine
_LEAST_GAIN = 2e-4  # of the objective; less may be the same minimum, only further on


def mended(runner: Runner, run: Run, rng: np.random.Generator) -> Run:
    """`run`, or one from its neighbourhood that is lower. Either has come to the last pause."""
    problem, task = run.problem, run.task
    if task.model.kind != "cp" or len(task.has_fixed_entries) == 1 or task.has_fixed_entries.all():
        return run
    for _ in range(_MOST_TRIALS):
        if runner.halt or run.latest.objective <= problem.negligible_loss:
            break
        trial, removed = _trial_after(run, runner, rng)
        if not _overtakes(runner, trial, run, removed):
            break
        run = runner.advanced(trial, PAUSES[-1])
    return run


def _trial_after(run: Run, runner: Runner, rng: np.random.Generator) -> tuple[Run, list[Floats]]:
    """Also the directions of the component that it lacks."""
    blocks, task = host_blocks(run.blocks()), run.task
    component = int(np.argmin(np.where(task.has_fixed_entries, np.inf, _worths(blocks))))
    removed = directions(block[:, component] for block in blocks)
    start = _replaced(blocks, component, _term_of_the_residual(run, blocks, rng))
    return Run(run.problem, task, runner.settings, start, run.number), removed


def _overtakes(runner: Runner, trial: Run, leader: Run, removed: list[Floats]) -> bool:
    """A trial is given up once it is too slow, or has grown the `removed` component again."""
    runner.advanced(trial, math.inf, _FIRST_LOOK)
    while (gap := trial.latest.objective / leader.latest.objective - 1) >= -_LEAST_GAIN:
        cosines = np.prod(list(map(np.matmul, removed, directions(trial.blocks()))), axis=0)
        slowest = max(gap / _PATIENCE, PAUSES[-1])
        if trial.stop_reason != UNFINISHED or trial.gain <= slowest or cosines.max() > _THE_SAME:
            return False
        runner.advanced(trial, max(slowest, trial.gain / _BETWEEN_LOOKS))
    return True


@np.errstate(all="ignore")
def _worths(blocks: HostBlocks) -> Floats:
    """For each component, the squared length of the part that no mix of the others can make."""
    lengths = [np.linalg.norm(block / (np.abs(block).max() or 1.0), axis=0) for block in blocks]
    cosines = np.prod([unit.T @ unit for unit in directions(blocks)], axis=0)
    inverse = np.linalg.inv(cosines + 1e-10 * np.eye(len(cosines)))
    return np.prod(lengths, axis=0) ** 2 / np.diag(inverse)


def _term_of_the_residual(run: Run, blocks: HostBlocks, rng: np.random.Generator) -> HostBlocks:
    """The leading rank-one term of P − Q: the best of some power iterations, side by side."""
    problem, signed = run.problem, tuple(run.task.having("signed"))
    point, power_step = in_solver_units(problem, blocks), problem.engine.compile(_power_step)
    terms = tuple(problem.engine.backend.floats(rng.gamma(0.3, size=b.shape)) for b in blocks)
    for _ in range(_POWER_STEPS):
        terms, sizes = power_step(problem.layout, signed, point, terms)
    best = np.argmax(to_numpy(sizes))
    return [np.nan_to_num(term[:, best], nan=1.0) for term in host_blocks(terms)]


def _power_step(
    data: Layout, signed: tuple[int, ...], point: Blocks, terms: Blocks
) -> tuple[Blocks, Array]:
    xp, tiny, memo = data.divergence.backend.xp, data.divergence.tiny, Memo()
    for _, run in itertools.groupby(range(len(terms)), lambda k: data.pass_of(k, curved=True)):
        targets = tuple(run)
        products = data.make_pass(Request(point, terms, terms, targets, False, signed=True), memo)
        for k in targets:
            of_p, of_q = products.onto(k, terms, terms, memo)
            downhill = xp.zeros_like(terms[k]) + of_p - of_q
            downhill = downhill + tiny**0.4 if k in signed else xp.clip(downhill, min=tiny**0.4)
            downhill = downhill / (peaks := xp.max(xp.abs(downhill), axis=0, keepdims=True))
            lengths = xp.sqrt(xp.sum(downhill * downhill, axis=0, keepdims=True))
            terms = (*terms[:k], downhill / lengths, *terms[k + 1 :])
    return terms, peaks * lengths


def _replaced(blocks: HostBlocks, component: int, columns: list[Floats]) -> HostBlocks:
    replaced = [block.copy() for block in blocks]
    sums = np.array([np.abs(block).sum(axis=0) for block in blocks])
    median = np.argsort(sums.prod(axis=0))[sums.shape[1] // 2]
    for block, column, size in zip(replaced, columns, sums[:, median], strict=True):
        column = column + _FILL * column.mean()
        block[:, component] = column * (
            size * _NEW_SIZE ** (1 / len(blocks)) / np.abs(column).sum()
        )
    return replaced

"""Dask tasks, and sums of their results that repeat bit for bit."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import dask

Task = Any  # a dask.delayed value
Sums = dict[Hashable, Any]

_FAN_IN = 16


def task(function: Callable[..., Any], *inputs: Task, **constants: Any) -> Task:
    # Inside a partial, Dask neither searches nor hashes the constants.
    name = f"betatensor_{function.__name__.lstrip('_')}"
    return dask.delayed(functools.partial(function, **constants), name=name, pure=False)(*inputs)


def compute(tasks: Sequence[Task]) -> Sequence[Any]:
    return dask.compute(*tasks, optimize_graph=False)


def summed(tasks: Sequence[Task]) -> Sums:
    """A tree of sums that the chunks' order fixes, whichever worker holds them or ends first."""
    while len(tasks) > 1:
        tasks = [task(_add, *tasks[i : i + _FAN_IN]) for i in range(0, len(tasks), _FAN_IN)]
    return compute(tasks)[0]


def _add(*parts: Sums) -> Sums:
    total: Sums = {}
    for part in parts:
        for key, value in part.items():
            total[key] = total[key] + value if key in total else value
    return total

"""Recording reductions and contractions: which axis the vectors run along, and by which loop."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from . import loops
from .operations import checked, copied, elementwise, entries_under, storage_order
from .tape import axes_over, current, nested
from .views import Shape, View, broadcast_shape

# Rough processor cycles. Only their ratios matter.
_MOVING = 1.5  # an entry into another order
_TERM, _TERM_IN_A_BLOCK = 0.35, 0.15  # of a sum
_FINISHING = 15.0  # a loop over the summed axis
_LANES = 16


class _Plan(NamedTuple):
    cycles: float
    loop: str
    order: Shape  # of the kept axes in the result
    rearranged: tuple[Shape | None, ...]  # for each argument, the order of its copy if it needs one
    swapped: bool = False  # whether the arguments change places


def contracted(terms: Sequence[str], output: str, arguments: Sequence[View]) -> View:
    """An einsum of one or two arguments of one type."""
    indices = output + "".join(dict.fromkeys(i for i in "".join(terms) if i not in output))
    aligned = [_aligned(view, term, indices) for view, term in zip(arguments, terms, strict=True)]
    if len(indices) > len(output):
        return reduced("sum" if len(terms) == 1 else "dot", aligned, len(output))
    if len(terms) == 1:
        return aligned[0]
    return elementwise("multiply", aligned, order=tuple(range(len(output))))


def _aligned(view: View, term: str, indices: str) -> View:
    shape = tuple(view.shape[term.index(i)] if i in term else 1 for i in indices)
    return view.shaped(
        shape, tuple(view.strides[term.index(i)] if i in term else 0 for i in indices)
    )


def reduced(name: str, arguments: Sequence[View], kept: int) -> View:
    """Over all but the first `kept` axes. The arguments have as many axes as each other."""
    dtype, shape = checked(arguments[0].dtype), broadcast_shape([view.shape for view in arguments])
    largest = max(arguments, key=lambda view: math.prod(view.shape))
    summed = tuple(axis for axis in storage_order(largest.strides) if axis >= kept)
    arguments = [_with_one_summed_loop(view, shape, summed) for view in arguments]
    plan = _plan(shape, kept, summed, tuple(view.strides_as(shape) for view in arguments))
    arguments = [
        view if order is None else copied(view, order)
        for view, order in zip(arguments, plan.rearranged, strict=True)
    ][:: -1 if plan.swapped else 1]
    result = View.fresh(dtype, shape[:kept], plan.order)
    strides = (result.strides + (0,) * len(summed), *(view.strides_as(shape) for view in arguments))
    (over,) = axes_over(shape, summed, *strides)
    outer = axes_over(shape, plan.order, *strides)
    if plan.loop == "reduce_along":
        axes = nested(outer, over)
    else:
        axes = nested(outer[:-1], outer[-1], over)
    settings = (dtype,) if plan.loop == "matrix_product" else (name, dtype)
    current.get().add((getattr(loops, plan.loop), *settings), (result, *arguments), axes)
    return result


def _with_one_summed_loop(view: View, shape: Shape, summed: Shape) -> View:
    if len(axes_over(shape, summed, view.strides_as(shape))) == 1:
        return view
    kept = len(shape) - len(summed)
    spread = view.shape[:kept] + shape[kept:]
    return copied(view.shaped(spread, view.strides_as(spread)), (*range(kept), *summed))


@functools.lru_cache(maxsize=1024)
def _plan(shape: Shape, kept: int, summed: Shape, strides: tuple[Shape, ...]) -> _Plan:
    """The cheapest loop, with the copies that it needs. Most results are wanted in their order."""
    results, terms = math.prod(shape[:kept]), math.prod(shape[kept:])
    moving = [axis for axis in range(kept) if shape[axis] > 1]

    def copies(inner: int, order: Shape) -> tuple[float, tuple[Shape | None, ...]]:
        orders = tuple(None if steps[inner] in (0, 1) else order for steps in strides)
        moved = itertools.compress(strides, orders)
        return _MOVING * sum(entries_under(shape, steps) for steps in moved), orders

    last = next((axis for axis in reversed(summed) if shape[axis] > 1), summed[-1])
    cycles, rearranged = copies(last, (*range(kept), *summed))
    cycles += results * (_TERM * _whole_vectors(terms) + _FINISHING)
    plans = [_Plan(cycles, "reduce_along", tuple(range(kept)), rearranged)]
    for inner in moving:
        others = [axis for axis in range(kept) if axis != inner]
        cycles, rearranged = copies(inner, (*others, *summed, inner))
        cycles += 0 if inner == moving[-1] else _MOVING * results
        holders = tuple(bool(steps[inner]) for steps in strides)
        # In a matrix product, each argument has a kept axis to itself.
        rows = [a for a in moving if [not steps[a] for steps in strides] == list(holders)]
        is_product = len(strides) == 2 and holders[0] != holders[1] and bool(rows)
        rows = rows if is_product else []
        order = (*(a for a in others if a not in rows), *rows, inner)
        run = shape[inner] if any(rearranged) else axes_over(shape, order, *strides)[-1].length
        vectors = results // run * _whole_vectors(run)
        cycles += vectors * (
            terms * (_TERM_IN_A_BLOCK if is_product else _TERM) + _FINISHING / _LANES
        )
        loop = "matrix_product" if is_product else "reduce_across"
        plans.append(_Plan(cycles, loop, order, rearranged, swapped=is_product and holders[0]))
    return min(plans, key=lambda plan: plan.cycles)


def _whole_vectors(length: int) -> int:
    return math.ceil(length / _LANES) * _LANES

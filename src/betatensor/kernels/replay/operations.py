"""Recording copies and elementwise operations."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from . import loops
from .tape import Unrecordable, axes_over, current, nested
from .views import LoopAxis, Shape, View, broadcast_shape, broadcast_strides, packed_strides

_SHORT_ROW = 4


def copy_into(target: View, source: View) -> None:
    strides = target.strides_as(target.shape), source.strides_as(target.shape)
    *outer, inner = axes_over(target.shape, storage_order(strides[0]), *strides)
    if inner.strides[1] > 1:  # the next row then reads the same lines of the source
        outer.sort(key=lambda axis: axis.strides[1] == 1)
    if outer and inner.length < min(_SHORT_ROW, outer[-1].length):  # it would be mostly overhead
        outer[-1], inner = inner, outer[-1]
    current.get().add(_copying(target, source), (target, source), nested(outer, inner))


def copied(source: View, order: Shape | None = None, dtype: np.dtype[Any] | None = None) -> View:
    target = View.fresh(source.dtype if dtype is None else dtype, source.shape, order)
    copy_into(target, source)
    return target


def converted(source: View, dtype: np.dtype[Any]) -> View:
    if source.dtype == dtype:
        return source
    return copied(source, storage_order(source.strides), dtype)


def picked(source: View, positions: Sequence[int], axis: int) -> View:
    """The result stores that axis outermost."""
    if not 0 <= min(positions) <= max(positions) < source.shape[axis]:
        raise IndexError(f"Positions must be below {source.shape[axis]}.")
    order = tuple(a for a in storage_order(source.strides) if a != axis)
    shape = (*source.shape[:axis], len(positions), *source.shape[axis + 1 :])
    target = View.fresh(source.dtype, shape, (axis, *order))
    listed = View.constant(np.array(positions, np.int64))
    strides = target.strides, source.strides, (0,) * len(shape)
    *outer, inner = axes_over(shape, order, *strides)
    rows = LoopAxis(len(positions), (target.strides[axis], source.strides[axis], 1))
    axes = nested([*outer, rows], inner)
    current.get().add(_copying(target, source), (target, source, listed), axes, max(positions))
    return target


def _copying(target: View, source: View) -> tuple[Any, ...]:
    return loops.copy, checked(target.dtype), checked(source.dtype)


def checked(dtype: np.dtype[Any]) -> np.dtype[Any]:
    if dtype not in (np.float32, np.float64):
        raise Unrecordable(f"It computes with {dtype}.")
    return dtype


def elementwise(name: str | float, arguments: Sequence[View], order: Shape | None = None) -> View:
    """Of arguments of one type. By default the result is stored as the largest of them is."""
    layouts = tuple((view.shape, view.strides) for view in arguments)
    shape, order, misfits, axes = _elementwise_plan(layouts, order)
    if misfits:
        arguments = [
            copied(view.with_axes(len(shape)), order) if place in misfits else view
            for place, view in enumerate(arguments)
        ]
        return elementwise(name, arguments, order)
    result = View.fresh(checked(arguments[0].dtype), shape, order)
    current.get().add((loops.elementwise, name, result.dtype), (result, *arguments), axes)
    return result


@functools.lru_cache(maxsize=4096)
def _elementwise_plan(
    layouts: tuple[tuple[Shape, Shape], ...], order: Shape | None
) -> tuple[Shape, Shape, list[int], list[LoopAxis]]:
    """The result's shape and order, the arguments that vectors cannot read so, and the axes."""
    shape = broadcast_shape([lengths for lengths, _ in layouts])
    strides = [broadcast_strides(*layout, shape) for layout in layouts]
    if order is None:
        order = storage_order(max(strides, key=functools.partial(entries_under, shape)))
    *outer, inner = axes_over(shape, order, packed_strides(shape, order), *strides)
    misfits = [place for place, s in enumerate(inner.strides[1:]) if s not in (0, 1)]
    return shape, order, misfits, nested(outer, inner)


def entries_under(shape: Shape, strides: Shape) -> int:
    """How many distinct entries an array has."""
    return math.prod(length for length, stride in zip(shape, strides, strict=True) if stride)


@functools.lru_cache(maxsize=4096)
def storage_order(strides: Shape) -> Shape:
    """The axes from the outermost to the innermost. Those that do not move go first."""
    return tuple(sorted(range(len(strides)), key=lambda axis: -(strides[axis] or math.inf)))

"""Contractions that opt_einsum plans once and dispatches, and a memo of their results."""

import functools
import math
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import opt_einsum
from opt_einsum.backends import get_func
from opt_einsum.parser import convert_to_valid_einsum_chars

from ..backends import Array, Backend
from .einsum import MANY_INDICES, Shape, among, without

_FEW_FACTORS, _FEW_OPERANDS = 4096, 8


def contract(backend: Backend, inputs: Sequence[str], output: str, *arrays: Array) -> Array:
    """An einsum. An output index that no input has becomes an axis of length 1."""
    if len(inputs) == 1 and inputs[0] == output:
        return arrays[0]
    plan = _plan(backend.contractions, tuple(inputs), output, *[array.shape for array in arrays])
    operands = list(arrays)
    if plan.input_shapes is not None:
        operands = list(map(backend.xp.reshape, arrays, plan.input_shapes))
    for positions, combine in plan.steps:
        operands.append(combine(*map(operands.pop, positions)))
    (result,) = operands
    return result if plan.output_shape is None else backend.xp.reshape(result, plan.output_shape)


class _Step(NamedTuple):
    """opt_einsum would parse a step at each run, which takes longer than a small product."""

    positions: Sequence[int]  # of its operands, each counted once the earlier ones are taken
    combine: Callable[..., Array]


class _Plan(NamedTuple):
    steps: list[_Step]
    input_shapes: tuple[Shape, ...] | None  # None where no reshaping is needed
    output_shape: Shape | None


@functools.lru_cache(maxsize=4096)
def _plan(library: str, inputs: tuple[str, ...], output: str, *shapes: Shape) -> _Plan:
    sizes = dict(zip("".join(inputs), sum(shapes, ()), strict=True))
    input_shapes = None
    if len(sizes) > MANY_INDICES:
        inputs, shapes = zip(*map(_squeezed, inputs, shapes), strict=True)
        input_shapes = shapes
    present = among(output, "".join(inputs))
    shape = None if present == output else tuple(sizes.get(index, 1) for index in output)
    is_tiny = (
        math.prod(sizes.values()) * len(inputs) <= _FEW_FACTORS and len(inputs) <= _FEW_OPERANDS
    )
    if is_tiny or len(inputs) == 1:
        steps = [_Step([0] * len(inputs), _einsum(library, inputs, present))]
    else:
        steps = _pairwise(library, inputs, present, shapes)
    return _Plan(steps, input_shapes, shape)


def _squeezed(term: str, shape: Shape) -> tuple[str, Shape]:
    kept = {index: length for index, length in zip(term, shape, strict=True) if length != 1}
    return "".join(kept), tuple(kept.values())


def _pairwise(
    library: str, inputs: Sequence[str], output: str, shapes: Sequence[Shape]
) -> list[_Step]:
    expression = opt_einsum.contract_expression(
        f"{','.join(inputs)}->{output}", *shapes, optimize=path_search(len(inputs))
    )
    steps = []
    for positions, _, subscripts, _, blas in expression.contraction_list:
        taken, result = subscripts.split("->")
        is_product = blas and "EINSUM" not in str(blas)
        combine = (_product if is_product else _einsum)(library, taken.split(","), result)
        steps.append(_Step(positions, combine))
    return steps


def _einsum(library: str, inputs: Sequence[str], output: str) -> Callable[..., Array]:
    if list(inputs) == [output]:
        return lambda array: array
    if len(inputs) == 1 and len(inputs[0]) == len(output):
        transpose, order = get_func("transpose", library), tuple(map(inputs[0].index, output))
        return lambda array: transpose(array, order)
    subscripts = convert_to_valid_einsum_chars(f"{','.join(inputs)}->{output}")
    return functools.partial(get_func("einsum", library), subscripts)


def _product(library: str, inputs: Sequence[str], output: str) -> Callable[..., Array]:
    # The first operand's indices come first in a product. Matching the output saves a copy.
    turn = 1 if output[:1] in inputs[0] else -1
    first, second = inputs[::turn]
    summed = without(first, output)
    axes = tuple(map(first.index, summed)), tuple(map(second.index, summed))
    kept = without(first + second, summed)
    tensordot, arrange = get_func("tensordot", library), _einsum(library, [kept], output)

    return lambda *operands: arrange(tensordot(*operands[::turn], axes=axes))


def path_search(operands: int) -> Any:
    """The exhaustive search takes factorial time."""
    return "optimal" if operands <= 4 else "greedy"


class Memo:
    """Results that stay valid while their inputs are the very same arrays.

    An update replaces one block, so whatever does not depend on that block is found here.
    """

    _KEPT = 3  # the reference, χ₁ and χ₂

    def __init__(self) -> None:
        self._entries: dict[Hashable, list[tuple[Sequence[Array], Any]]] = {}

    def get(self, key: Hashable, inputs: Sequence[Array], compute: Callable[[], Any]) -> Any:
        found = self.find(key, inputs)
        if found is None:
            found = compute()
            self.keep(key, inputs, found)
        return found

    def find(self, key: Hashable, inputs: Sequence[Array]) -> Any:
        """The result for these inputs. If there is none, make room for it and return None."""
        entries = self._entries.setdefault(key, [])
        for position, (known, result) in enumerate(entries):
            if all(map(operator.is_, known, inputs)):
                entries.append(entries.pop(position))
                return result
        del entries[: 1 - self._KEPT]  # now, so that the memory can be used again
        return None

    def keep(self, key: Hashable, inputs: Sequence[Array], result: Any) -> None:
        self._entries.setdefault(key, []).append((inputs, result))

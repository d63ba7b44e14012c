"""The machine code of a replay: a loop for each kind of operation, and the one that calls them.

Lengths and strides are data, so no shape compiles anything. Every buffer has `SLACK` bytes after
it, so loops read whole vectors. An elementwise result fills its buffer, so they store whole
vectors too.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..language import elementary
from ..language.code import Code, Int, Variable
from ..language.values import Value, intrinsic, maximum, minimum, total, where
from .tape import OPERANDS, OUTER_AXES

SLACK = 256
WORD = 8
# The axes of an instruction. The first is the turn of the innermost `Repeat`.
TURN, ROWS, SUMMED, INNER = 0, OUTER_AXES + 1, OUTER_AXES + 2, OUTER_AXES + 3
AXES = INNER + 1
# Its words: the loop's address, or 0 for a `Repeat`; each axis's length; each operand's address;
# and each axis's strides in bytes.
LENGTHS = 1
ADDRESSES = LENGTHS + AXES
STRIDES = ADDRESSES + OPERANDS
WORDS = STRIDES + AXES * OPERANDS

# The notes on a turn of a cycle: whether it is void, whether it is the last, and its figures.
NOTES, FIGURES = 8, slice(2, 4)

_BLOCK_ROWS, _BLOCK_TERMS = 4, 128  # of a matrix product; a long sum goes by cached pieces

Dtype = np.dtype[Any]


class LoopCall(NamedTuple):
    instruction: Int = 0
    addresses: tuple[Int, ...] = (0,) * OPERANDS


class Segment(NamedTuple):
    """Some instructions of a table."""

    first: Int = 0
    stop: Int = 0
    turn: Int = 0


class Cycle(NamedTuple):
    segment: Segment = Segment()
    state: Int = 0
    new_state: Int = 0
    state_bytes: Int = 0
    notes: Int = 0
    log: Int = 0  # of each turn's notes
    most: Int = 0  # the address of the limit on the turns, so that one call serves every time


class _Words:
    def __init__(self, code: Code, instruction: Value) -> None:
        self._code, self._instruction = code, instruction

    def at(self, place: int) -> Value:
        return self._code.load(self._instruction + WORD * place, np.int64)

    def length(self, axis: int) -> Value:
        return self.at(LENGTHS + axis)

    def strides(self, axis: int) -> list[Value]:
        return [self.at(STRIDES + axis * OPERANDS + operand) for operand in range(OPERANDS)]

    def moved(self, addresses: Any, axis: int, index: Value) -> tuple[Value, ...]:
        return tuple(a + index * s for a, s in zip(addresses, self.strides(axis), strict=True))


def play(code: Code, segment: Segment) -> None:
    place = Variable(segment.first)
    for _ in code.until(lambda: place.value >= segment.stop):
        instruction = place.value
        words = _Words(code, instruction)
        place.value = body = instruction + WORD * WORDS
        with code.either(words.at(0) == 0) as (if_repeat, otherwise):
            with if_repeat:
                place.value = stop = body + words.length(INNER) * (WORD * WORDS)
                for turn in code.range(0, words.length(TURN)):
                    code.call("play", play, Segment(body, stop, turn))
            with otherwise:
                addresses = [words.at(ADDRESSES + operand) for operand in range(OPERANDS)]
                corner = words.moved(addresses, TURN, segment.turn)
                for i in code.range(0, words.length(1)):
                    for j in code.range(0, words.length(2)):
                        here = words.moved(words.moved(corner, 1, i), 2, j)
                        code.call_at(words.at(0), LoopCall(instruction, here))


def cycle(code: Code, call: Cycle) -> Value:
    """Play a table again and again, with each new state as the next one's. Returns the turns."""
    turns, most = Variable(code.constant(0)), Variable(code.load(call.most, np.int64))

    def carry(target: Value, source: Value, size: Int) -> None:
        for offset in code.range(0, size, NOTES * WORD):
            code.store(target + offset, code.load(source + offset, np.float64, NOTES))

    for _ in code.until(lambda: turns.value >= most.value):
        code.call("play", play, call.segment)
        gives_up, is_last = (code.load(call.notes + WORD * k, np.float64) != 0.0 for k in (0, 1))
        with code.when(gives_up == 0):
            carry(call.state, call.new_state, call.state_bytes)
            carry(call.log + turns.value * (NOTES * WORD), call.notes, NOTES * WORD)
            turns.value += 1
        most.value = where(gives_up | is_last, turns.value, most.value)
    return turns.value.astype(np.float64)


def launch(code: Code, call: LoopCall) -> None:
    """A pass that is a single call of its kernel."""
    result, kernel, arguments, _ = call.addresses
    code.store(result, code.call_at(kernel, (arguments,)))


def _exp(x: Value) -> Value:
    large = elementary.expm1(intrinsic("fabs", x)) + 1.0  # below 0, adding 1 would cancel
    return where(x < 0.0, 1.0 / large, large)


def _truth(compare: Callable[[Value, Value], Value]) -> Callable[[Value, Value], Value]:
    """Booleans are 0 and 1 in the type of what was compared."""
    return lambda a, b: compare(a, b).astype(a.dtype)


FORMULAS: dict[str, tuple[int, Callable[..., Value]]] = {  # with their numbers of arguments
    "add": (2, operator.add),
    "subtract": (2, operator.sub),
    "multiply": (2, operator.mul),
    "divide": (2, operator.truediv),
    "maximum": (2, maximum),
    "minimum": (2, minimum),
    "clip": (3, lambda x, lowest, highest: minimum(maximum(x, lowest), highest)),
    "less": (2, _truth(operator.lt)),
    "less_equal": (2, _truth(operator.le)),
    "where": (3, lambda condition, a, b: where(condition != 0.0, a, b)),
    "abs": (1, functools.partial(intrinsic, "fabs")),
    "sqrt": (1, functools.partial(intrinsic, "sqrt")),
    "log": (1, lambda x: elementary.log2(x) * math.log(2)),
    "exp": (1, _exp),
}


def _load(code: Code, address: Value, stride: Value, dtype: Dtype, lanes: int) -> Value:
    """A vector of entries that are contiguous, or else all the same one."""
    return where(stride == 0, code.load(address, dtype), code.load(address, dtype, lanes))


def elementwise(name: str | float, dtype: Dtype, code: Code, call: LoopCall) -> None:
    """A number in place of a name is an exponent."""
    count, formula = (
        FORMULAS[name]
        if isinstance(name, str)
        else (1, functools.partial(elementary.power, exponent=name))
    )
    words, lanes = _Words(code, call.instruction), code.machine.step(dtype)
    length, strides = words.length(INNER), words.strides(INNER)[: 1 + count]
    steps = [stride * lanes for stride in strides]
    for row in code.range(0, words.length(ROWS)):
        places = [Variable(a) for a in words.moved(call.addresses, ROWS, row)[: 1 + count]]
        for _ in code.range(0, length, lanes):
            arguments = zip(places[1:], strides[1:], strict=True)
            vectors = (
                _load(code, place.value, stride, dtype, lanes) for place, stride in arguments
            )
            code.store(places[0].value, formula(*vectors))
            for place, step in zip(places, steps, strict=True):
                place.value += step


def copy(to_type: Dtype, from_type: Dtype, code: Code, call: LoopCall) -> None:
    """With any strides, and exactly. A second argument lists the rows to take."""
    words, lanes = _Words(code, call.instruction), code.machine.step(np.float64)
    length, (to_stride, from_stride, *_) = words.length(INNER), words.strides(INNER)
    is_plain = (from_stride == from_type.itemsize) | (from_stride == 0)
    whole = where(is_plain & (to_stride == to_type.itemsize), length & -lanes, 0)
    for row in code.range(0, words.length(ROWS)):
        target, plain_source, listed, _ = words.moved(call.addresses, ROWS, row)
        place, source = Variable(target), Variable(plain_source)
        with code.when(listed != 0):
            source.value = words.moved(call.addresses, ROWS, code.load(listed, np.int64))[1]
        for _ in code.range(0, whole, lanes):
            vector = _load(code, source.value, from_stride, from_type, lanes)
            code.store(place.value, vector.astype(to_type))
            place.value += to_stride * lanes
            source.value += from_stride * lanes
        for _ in code.range(whole, length):
            code.store(place.value, code.load(source.value, from_type).astype(to_type))
            place.value += to_stride
            source.value += from_stride


class _Reduction(NamedTuple):
    arguments: int
    start: float
    combine: Callable[[Value, Value], Value]


REDUCTIONS = {
    "sum": _Reduction(1, 0.0, operator.add),
    "dot": _Reduction(2, 0.0, operator.add),
    "max": _Reduction(1, -math.inf, maximum),
}


class _Terms:
    """Walks the arguments of a reduction, and multiplies them."""

    def __init__(self, code: Code, words: _Words, dtype: Dtype, addresses: Any, lanes: int) -> None:
        self._code, self._dtype, self._lanes = code, dtype, lanes
        self._places = [Variable(address) for address in addresses]
        self._strides = words.strides(INNER)[1:]

    def next(self, steps: list[Value]) -> Value:
        factors = []
        for place, stride, step in zip(self._places, self._strides, steps, strict=False):
            factors.append(_load(self._code, place.value, stride, self._dtype, self._lanes))
            place.value += step
        return functools.reduce(operator.mul, factors)


def reduce_across(name: str, dtype: Dtype, code: Code, call: LoopCall) -> None:
    """Each lane is an entry of the result."""
    (count, start, combine), words = REDUCTIONS[name], _Words(code, call.instruction)
    lanes, length = 2 * code.machine.step(dtype), words.length(INNER)
    for row in code.range(0, words.length(ROWS)):
        corner = words.moved(call.addresses, ROWS, row)
        for first in code.range(0, length, lanes):
            result, *arguments = words.moved(corner, INNER, first)
            terms = _Terms(code, words, dtype, arguments[:count], lanes)
            so_far = Variable(code.constant(start, dtype).spread(lanes))
            steps = words.strides(SUMMED)
            for _ in code.range(0, words.length(SUMMED)):
                so_far.value = combine(so_far.value, terms.next(steps[1:]))
            _store_exactly(code, result, so_far.value, length - first)


def reduce_along(name: str, dtype: Dtype, code: Code, call: LoopCall) -> None:
    """The inner axis is the one that is reduced."""
    (count, start, combine), words = REDUCTIONS[name], _Words(code, call.instruction)
    lanes, length = 2 * code.machine.step(dtype), words.length(INNER)
    whole, steps = (length - 1) & -lanes, [stride * lanes for stride in words.strides(INNER)[1:]]
    inside = code.first_lanes(length - whole, lanes)
    for row in code.range(0, words.length(ROWS)):
        result, *arguments = words.moved(call.addresses, ROWS, row)
        terms = _Terms(code, words, dtype, arguments[:count], lanes)
        so_far = Variable(code.constant(start, dtype).spread(lanes))
        for _ in code.range(0, whole, lanes):
            so_far.value = combine(so_far.value, terms.next(steps))
        vector, width = combine(so_far.value, where(inside, terms.next(steps), start)), lanes
        while width := width // 2:
            vector = combine(
                vector.shuffled(range(width)), vector.shuffled(range(width, 2 * width))
            )
        code.store(result, total(vector))


def matrix_product(dtype: Dtype, code: Code, call: LoopCall) -> None:
    """The first argument varies with the rows, and the second along the inner axis."""
    words, lanes = _Words(code, call.instruction), code.machine.lanes(dtype)
    with code.either(words.length(INNER) <= lanes) as (narrow, wide):
        with narrow:
            _multiply_in_blocks(dtype, code, call, 2 * _BLOCK_ROWS, lanes)
        with wide:
            _multiply_in_blocks(dtype, code, call, _BLOCK_ROWS, 2 * lanes)


def _multiply_in_blocks(dtype: Dtype, code: Code, call: LoopCall, height: int, lanes: int) -> None:
    words = _Words(code, call.instruction)
    rows, length = words.length(ROWS), words.length(INNER)
    terms, (_, left_step, right_step, _) = words.length(SUMMED), words.strides(SUMMED)
    # Each term fetches an even share of the left's later rows, or else of the right's next piece.
    is_one_piece = terms <= _BLOCK_TERMS
    across, down = (length + (lanes - 1)) // lanes, (rows + (height - 1)) // height
    pace = where(is_one_piece, height * left_step, right_step // down) // across
    for first_term in code.range(0, terms, _BLOCK_TERMS):
        addresses = words.moved(call.addresses, SUMMED, first_term)
        ahead = Variable(addresses[2] + _BLOCK_TERMS * right_step)
        for top in code.range(0, rows, height):
            # Past the last row, that row is made again.
            block = [minimum(top + row, rows - 1) for row in range(height)]
            corners = [words.moved(addresses, ROWS, row) for row in block]
            later_rows = words.moved(addresses, ROWS, top + 3 * height)[1]
            ahead.value = where(is_one_piece, later_rows, ahead.value)
            for first in code.range(0, length, lanes):
                results = [corner[0] + first * dtype.itemsize for corner in corners]
                sums = [Variable(code.zeros(dtype, lanes)) for _ in block]
                offset = Variable(code.constant(0))
                right = Variable(addresses[2] + first * dtype.itemsize)
                # Counting up to 0 needs no register for the end.
                for _ in code.range(0 - minimum(terms - first_term, _BLOCK_TERMS), 0):
                    vector = code.load(right.value, dtype, lanes)
                    for row_sum, (_, left, *_) in zip(sums, corners, strict=True):
                        row_sum.value += code.load(left + offset.value, dtype) * vector
                    code.prefetch(ahead.value)
                    ahead.value += pace
                    offset.value = code.opaque(offset.value + left_step)
                    right.value += right_step
                with code.when(first_term != 0):  # a first piece need not wait for memory
                    for row_sum, result in zip(sums, results, strict=True):
                        row_sum.value += code.load(result, dtype, lanes)
                for row_sum, result in zip(sums, results, strict=True):
                    _store_exactly(code, result, row_sum.value, length - first)


def _store_exactly(code: Code, address: Value, vector: Value, count: Value) -> None:
    """Where a masked store is slow, this puts back what lies past the end."""
    assert vector.lanes
    if code.machine.has_quick_masks:
        code.store(address, vector, count)
        return
    with code.either(count >= vector.lanes) as (whole, ragged):
        with whole:
            code.store(address, vector)
        with ragged:
            beyond = code.load(address, vector.dtype, vector.lanes)
            code.store(address, where(code.first_lanes(count, vector.lanes), vector, beyond))

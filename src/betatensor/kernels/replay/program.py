"""From a function and the forms of its arguments to a table of instructions over one arena."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...backends import Backend
from ...context import holding
from ..running.memory import Opaque, Reaches
from . import loops
from .forms import Leaf, Packing, flattened, rebuilt, room_for
from .operations import copy_into
from .placement import placed
from .recorder import Recorder
from .symbol import Symbol, view_of
from .tape import OPERANDS, Entry, Instruction, Launch, Repeat, Tape, Unrecordable, current
from .views import Buffer, View, packed_strides

_LARGE_ARENA = 2**19  # bytes


class Region(NamedTuple):
    packing: Packing
    start: int  # in the arena


@functools.lru_cache(maxsize=256, typed=True)
def recorded_setting(value: Any) -> Any:
    """The recorder takes the place of the backend, in any setting that names one."""
    if isinstance(value, Backend):
        return Recorder(value.precision)
    if isinstance(backend := getattr(value, "backend", None), Backend):
        return dataclasses.replace(value, backend=Recorder(backend.precision))
    return value


@functools.lru_cache(maxsize=128)
def program_for(function: Callable[..., Any], packings: tuple[Packing, ...]) -> "Program | None":
    """None if the function is `Unrecordable`. Any other error is a fault, and must be seen."""
    try:
        return Program(function, packings)
    except Unrecordable:
        return None


class Program:
    """The first argument is the data. Passes read it where it lies; the others are copied in."""

    def __init__(self, function: Callable[..., Any], packings: tuple[Packing, ...]) -> None:
        self.size, self.starts = 0, dict[Buffer, int]()  # in bytes
        self.data = list(map(_given, packings[0].leaves))
        given = [list(map(_given, packing.leaves)) for packing in packings[1:]]
        self.arguments = list(map(self._region, packings[1:], given))
        with holding(current, Tape()):
            tape = current.get()
            forms = (packing.form for packing in packings)
            result = function(*map(rebuilt, forms, [self.data, *given]))
            self.result_type = type(result) if isinstance(result, tuple) else None
            self.results = [
                self._result(part) for part in (result if self.result_type else [result])
            ]
        self.entries, self.repeated = tape.entries, _turns_in_loops(tape.entries)
        self._place_buffers()
        self.loops = list({e.loop: None for e in self.entries if isinstance(e, Instruction)})
        self._tabulate()

    def _region(self, packing: Packing, symbols: Sequence[Any]) -> Region:
        region = Region(packing, self.size)
        for symbol, start in zip(symbols, packing.starts, strict=True):
            if not isinstance(symbol, Symbol):
                raise Unrecordable("Only the first argument can hold data for passes.")
            self.starts[symbol.view.buffer] = region.start + start
        self.size += packing.size
        return region

    def _result(self, part: Any) -> Region:
        """An array that fills a buffer of its own is made in its place. Others are copied there."""
        symbols: list[Symbol] = []
        packing, in_place = Packing.of(flattened(part, symbols)), list[Symbol]()
        for view, leaf in zip(map(view_of, symbols), packing.leaves, strict=True):
            buffer = view.buffer
            is_free = not (buffer.is_given or buffer in self.starts)
            is_free &= all(buffer is not other.view.buffer for other in in_place)
            fills_it = view.is_packed(leaf.order) and buffer.size == math.prod(view.shape)
            if not (is_free and fills_it):
                source, view = view, View.fresh(view.dtype, view.shape, leaf.order)
                copy_into(view, source)
            in_place.append(Symbol(view))
        return self._region(packing, in_place)

    def _place_buffers(self) -> None:
        data = {leaf.view for leaf in self.data if isinstance(leaf, Symbol)}
        first, last, loops_open = dict[Buffer, int](), dict[Buffer, int](), list[range]()
        for number, entry in enumerate(self.entries):
            loops_open = [body for body in loops_open if number in body]
            if isinstance(entry, Repeat):
                loops_open.append(range(number, number + entry.length + 1))
            if isinstance(entry, Launch) and loops_open:
                raise Unrecordable("It makes a pass within a loop.")
            for view in _views_of(entry):
                if isinstance(entry, Launch) and view in data:
                    continue
                born = first.setdefault(view.buffer, number)
                # What a loop takes from outside must last until its final turn.
                ends = (body[-1] for body in loops_open if born not in body)
                last[view.buffer] = max(next(ends, number), last.get(view.buffer, 0))

        lives = {b: range(first[b], last[b] + 1) for b in first if b not in self.starts}
        for constant in [buffer for buffer in lives if buffer.is_given]:
            self.starts[constant] = self.size
            self.size += room_for(constant.size, constant.dtype)
            del lives[constant]
        # A result that overwrites an argument, at its last use, finds that memory in the cache.
        overwritten = {
            entry.operands[0].buffer: buffer
            for number, entry in enumerate(self.entries)
            if isinstance(entry, Instruction) and number not in self.repeated
            for buffer in _read_in_step(entry)
            if buffer in lives and last[buffer] == number
        }
        starts, self.size = placed(lives, overwritten, self.size)
        self.starts |= starts

    def _tabulate(self) -> None:
        """The table, with a number in place of each loop's address and none for the operands."""
        count, numbers = len(self.entries), {loop: 1 + n for n, loop in enumerate(self.loops)}
        absent, words, operands, furthest = (0, 0, 0, 0), list[int](), list[int](), dict[int, int]()
        for number, entry in enumerate(self.entries):
            if isinstance(entry, Instruction):
                views, spare = entry.operands, [0] * (OPERANDS - len(entry.operands))
                words += [numbers[entry.loop], self.repeated.get(number, 1)]
                words += [axis.length for axis in entry.axes]
                words += [*absent, *(view.move for view in views), *spare]
                for axis in entry.axes:
                    words += (*axis.strides, *spare)
                if entry.furthest_row is not None:
                    furthest[number] = entry.furthest_row
            elif isinstance(entry, Repeat):
                views = ()
                words += [0, entry.turns, *[1] * (loops.AXES - 2), entry.length]
                words += [0] * (loops.WORDS - loops.ADDRESSES)
            else:
                views = (entry.total,)
                words += [0, *[1] * loops.AXES, *[0] * (loops.WORDS - loops.ADDRESSES)]
            for buffer, _, _, offset, _ in views:
                operands += (self.starts[buffer], buffer.size, buffer.dtype.itemsize, offset)
            operands += absent * (OPERANDS - len(views))

        self.table = np.array(words, np.int64).reshape(count, loops.WORDS)
        starts, sizes, itemsizes, offsets = (
            np.array(operands, np.int64).reshape(count, OPERANDS, 4).transpose(2, 0, 1)
        )
        strides = (
            self.table[:, loops.STRIDES :].reshape(count, loops.AXES, OPERANDS) * itemsizes[:, None]
        )
        self.table[:, loops.STRIDES :] = strides.reshape(count, loops.AXES * OPERANDS)
        last_turns = np.repeat(
            self.table[:, loops.LENGTHS : loops.ADDRESSES, None] - 1, OPERANDS, axis=2
        )
        for number, row in furthest.items():
            last_turns[number, loops.ROWS, 1] = row
        firsts = starts + offsets * itemsizes
        stops = firsts + (last_turns * strides).sum(axis=1) + itemsizes
        self.reaches = Reaches(firsts, stops, starts, starts + sizes * itemsizes)

    @property
    def copied(self) -> int:
        """The bytes that each run takes in and gives out."""
        return sum(region.packing.size for region in (*self.arguments, *self.results))

    @property
    def has_pass(self) -> bool:
        return any(isinstance(entry, Launch) for entry in self.entries)

    @property
    def is_heavy(self) -> bool:
        """Whether its arena is large, and a run takes longer than making a new one."""
        return self.size > _LARGE_ARENA and self.has_pass


def _turns_in_loops(entries: Sequence[Entry]) -> dict[int, int]:
    """For each entry within a loop, the turns of the innermost one."""
    turns: dict[int, int] = {}
    for number, entry in enumerate(entries):
        if isinstance(entry, Repeat):
            turns |= dict.fromkeys(range(number + 1, number + 1 + entry.length), entry.turns)
    return turns


def _read_in_step(entry: Instruction) -> list[Buffer]:
    """The buffers of which it reads each entry just before it writes the same one of its result."""
    (result, *arguments), inner = (view.buffer for view in entry.operands), entry.axes[-1]
    if entry.loop[0] is not loops.elementwise or inner.length != result.size:
        return []
    steps = zip(arguments, inner.strides[1:], strict=True)
    broadcast = [buffer for buffer, stride in steps if not stride]
    return [b for b in arguments if b.size == result.size and b not in broadcast]


def _given(leaf: Leaf) -> Symbol | Opaque:
    if leaf.dtype is None:
        return Opaque()
    buffer = Buffer(leaf.dtype, math.prod(leaf.shape), is_given=True)
    return Symbol(View(buffer, leaf.shape, packed_strides(leaf.shape, leaf.order)))


def _views_of(entry: Entry) -> Iterator[View]:
    if isinstance(entry, Instruction):
        yield from entry.operands
    elif isinstance(entry, Launch):
        yield entry.total
        yield from (leaf.view for leaf in entry.leaves if isinstance(leaf, Symbol))

"""Running a program: its arena, the addresses in its table, and what goes in and comes out."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...threads import pool
from ..language import code
from ..running.compiler import compiled
from ..running.memory import Indices, Memory, Opaque, aligned_zeros
from ..running.parallel import BoundPass
from . import loops
from .forms import Leaf, Packed, Packing, flattened, rebuilt
from .program import Program, Region, program_for, recorded_setting
from .symbol import Symbol
from .tape import Launch, Repeat
from .views import View

_MOST_PLAYERS, _LITTLE_MEMORY = 8, 2**24  # a pool keeps more players only within so many bytes
_LARGEST_ARENA, _MOST_COPIED, _MOST_DATA_COPIED = 2**26, 2**22, 2**21  # bytes
_UNKNOWN = object()

_Argument = tuple[Any, Packing, list[Any]]  # a value, its form, and its arrays


class Replayed:
    """A pure function, which is replayed where it can be and where that pays."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._last = function, dict[int, _Argument]()

    def __call__(self, *values: Any) -> Any:
        arguments = self.arguments(values)
        if player := self.player_for(arguments):
            return player.run(arguments)
        self._last = {0: arguments[0]}  # the others may be large, and will not come again
        unpacked = (value.unpacked if isinstance(value, Packed) else value for value in values)
        with np.errstate(all="ignore"):
            return self._function(*unpacked)

    def arguments(self, values: Sequence[Any]) -> list[_Argument]:
        return [self._argument(place, value) for place, value in enumerate(values)]

    def player_for(self, arguments: Sequence[_Argument]) -> "Player | None":
        """A pool's starts take turns with one arena."""
        packings = tuple([packing for _, packing, _ in arguments])
        players, key = pool.workspace(), (self._function, packings)
        if key not in players:
            while len(players) >= _MOST_PLAYERS and _memory_in_use(players) > _LITTLE_MEMORY:
                del players[next(iter(players))]
            program = program_for(*key)
            if program and program.has_pass:  # it rarely alternates with a heavy one
                _drop_heavy(players)
            _, _, data = arguments[0]
            players[key] = Player(program) if program and _pays(program, data) else None
        return players[key]

    def _argument(self, place: int, value: Any) -> _Argument:
        if place and type(value) is Packed:
            return value, value.packing, []
        last = self._last.get(place)
        if last is not None and last[0] is value:
            return last
        leaves: list[Any] = []
        packing = Packing.of(flattened(value, leaves, recorded_setting))
        last = self._last[place] = value, packing, leaves
        return last


def _drop_heavy(players: dict[Any, "Player | None"]) -> None:
    for key, player in list(players.items()):
        if player and player.program.is_heavy:
            del players[key]


def _memory_in_use(players: Mapping[Any, "Player | None"]) -> int:
    return sum(player.program.size + player.data_bytes for player in players.values() if player)


def _pays(program: Program, data: Sequence[Any]) -> bool:
    """On large arrays Python costs little, while NumPy copies less and frees its memory.

    A sparse fit may copy as much as its indices take, since that adds little to what it holds.
    Sweeps repay any copy, since they are many operations on the same few arrays.
    """
    listed = sum(leaf.positions.nbytes for leaf in data if isinstance(leaf, Indices))
    has_sweeps = any(isinstance(entry, Repeat) for entry in program.entries)
    is_light = program.copied <= max(_MOST_COPIED, listed)
    return program.size <= _LARGEST_ARENA and (has_sweeps or is_light)


class Player:
    def __init__(self, program: Program) -> None:
        self.program, self._memory = program, Memory()
        self._arena = aligned_zeros((program.size,), np.uint8)
        for buffer, start in program.starts.items():
            if buffer.content is not None:
                self._array(View.constant(buffer.content), start)[...] = buffer.content
        self._inputs = list(map(self._memory_of, program.arguments))
        self._input_arrays = [
            region.packing.arrays(memory)
            for region, memory in zip(program.arguments, self._inputs, strict=True)
        ]
        self._readers = list(map(self._reader, program.results))
        self._present: list[Any] = [_UNKNOWN] * (1 + len(program.arguments))  # in the arena

        self._table = table = program.table.copy()
        kernels = (compiled(loop[0], loop[1:], loops.LoopCall()) for loop in program.loops)  # type: ignore[arg-type]
        table[:, 0] = np.array([0, *map(self._memory.kernel, kernels)])[table[:, 0]]
        addresses = self._memory.within(self._arena, program.reaches, loops.SLACK)
        table[:, loops.ADDRESSES : loops.STRIDES] = addresses
        self._first = self._memory.packed(table, np.int64, table.shape)
        self._launch = self._memory.kernel(compiled(loops.launch, (), loops.LoopCall()))
        self._stages: list[Callable[[], object]] = []
        self._data_copies: list[Any] | None = None
        self.data_bytes = 0
        self._most, self._log = np.zeros((), np.int64), np.empty((0, loops.NOTES))  # of a cycle

    def run(self, arguments: Sequence[_Argument]) -> Any:
        self._take(arguments)
        for stage in self._stages:
            stage()
        results, kind = [read() for read in self._readers], self.program.result_type
        return results[0] if kind is None else tuple.__new__(kind, results)

    def cycle(self, arguments: Sequence[_Argument], most: int) -> tuple[NDArray[Any], ...] | None:
        """For a program that turns its last argument into notes and the next such argument.

        Returns that argument's last bytes, and each turn's notes, which the next cycle overwrites.
        None if a pass needs Python.
        """
        self._take(arguments)
        if len(self._stages) > 1:
            return None
        if most > len(self._log):
            self._bind_cycle(2 * most)
        self._present[-1], self._most[()] = _UNKNOWN, most
        turns = int(self._cycle())
        return self._inputs[-1].copy(), self._log[:turns]

    def _bind_cycle(self, most: int) -> None:
        memory, log = self._memory, np.empty((most, loops.NOTES))
        (notes, new_state), state = map(self._memory_of, self.program.results), self._inputs[-1]
        call = loops.Cycle(
            self._segment(0, len(self._table)),
            memory.packed(state, np.uint8, state.shape),
            memory.packed(new_state, np.uint8, state.shape),
            len(state),
            memory.packed(notes[: log.strides[0]], np.uint8, log.strides[:1]),
            memory.packed(log, np.float64, log.shape),
            memory.scalar(self._most),
        )
        self._cycle, self._log = _bound(loops.cycle, call), log

    def _take(self, arguments: Sequence[_Argument]) -> None:
        for place, (value, _, leaves) in enumerate(arguments):
            if value is self._present[place]:
                continue
            self._present[place] = _UNKNOWN  # until it is whole, in case of an interrupt
            if not place:
                self._take_data(leaves)
            elif isinstance(value, Packed):
                self._inputs[place - 1][:] = value.memory
            else:
                for array, leaf in zip(self._input_arrays[place - 1], leaves, strict=True):
                    array[...] = leaf
            self._present[place] = value

    def _memory_of(self, region: Region) -> NDArray[np.uint8]:
        return self._arena[region.start : region.start + region.packing.size]

    def _reader(self, region: Region) -> Callable[[], Any]:
        """What leaves is a copy, since the next run overwrites the arena."""
        packing, memory = region.packing, self._memory_of(region)
        if isinstance(packing.form, Leaf):
            (array,) = packing.arrays(memory)
            return functools.partial(array.copy, "K")
        if not packing.leaves:
            constant = rebuilt(packing.form, ())
            return lambda: constant
        return lambda: Packed(packing, memory.copy())

    def _array(self, view: View, start: int) -> NDArray[Any]:
        size = view.dtype.itemsize
        strides = [size * stride for stride in view.strides]
        memory = self._arena[start : start + view.buffer.size * size]
        return np.ndarray(view.shape, view.dtype, memory, view.offset * size, strides)

    def _take_data(self, data: Sequence[Any]) -> None:
        """Small data that keeps changing, as resamples do, is copied to where the passes point."""
        program, self.data_bytes = self.program, sum(getattr(leaf, "nbytes", 0) for leaf in data)
        for symbol, leaf in zip(program.data, data, strict=True):
            if isinstance(symbol, Symbol) and symbol.view.buffer in program.starts:
                self._array(symbol.view, program.starts[symbol.view.buffer])[...] = leaf
        if self._data_copies is not None:
            for copy, leaf in zip(self._data_copies, data, strict=True):
                if not isinstance(copy, Opaque):
                    copy[...] = leaf
        elif self._stages and self._is_cheap_to_copy(data):
            copies = [leaf if isinstance(leaf, Opaque) else np.array(leaf) for leaf in data]
            self._bind(copies)
            self._data_copies = copies
        else:
            self._bind(data)

    def _is_cheap_to_copy(self, data: Sequence[Any]) -> bool:
        if any(isinstance(leaf, Indices) for leaf in data):  # they are checked as they are bound
            return False
        return self.data_bytes <= _MOST_DATA_COPIED

    def _bind(self, data: Sequence[Any]) -> None:
        """Point the passes at this data. What takes several calls or threads needs Python."""
        program = self.program
        real = {id(symbol): leaf for symbol, leaf in zip(program.data, data, strict=True)}
        self._stages, self._passes, done = [], list[BoundPass](), 0
        for number, entry in enumerate(program.entries):
            if isinstance(entry, Launch) and (stage := self._bind_pass(number, entry, real)):
                self._stages += [_bound(loops.play, self._segment(done, number)), stage]
                done = number + 1
        self._stages.append(_bound(loops.play, self._segment(done, len(program.entries))))

    def _bind_pass(
        self, number: int, entry: Launch, real: dict[int, Any]
    ) -> Callable[[], object] | None:
        """Put it in the table, or else return what runs it."""
        starts = self.program.starts
        for leaf in entry.leaves:
            if id(leaf) not in real:
                real[id(leaf)] = self._array(leaf.view, starts[leaf.view.buffer])
        bound = entry.kind.bind(entry.job([real[id(leaf)] for leaf in entry.leaves]))
        self._passes.append(bound)
        if bound.single_call is None:
            total = self._array(entry.total, starts[entry.total.buffer])
            return functools.partial(_run, bound, total)
        self._table[number, 0] = self._launch
        self._table[number, loops.ADDRESSES + 1 : loops.ADDRESSES + 3] = bound.single_call
        return None

    def _segment(self, first: int, stop: int) -> loops.Segment:
        size = loops.WORD * loops.WORDS
        return loops.Segment(self._first + first * size, self._first + stop * size)


def _bound(body: code.Body, arguments: Any) -> Callable[[], float]:
    return functools.partial(compiled(body, (), arguments), code.flattened(arguments))


def _run(bound: BoundPass, total: NDArray[Any]) -> None:
    with np.errstate(all="ignore"):
        total[...] = bound.run()

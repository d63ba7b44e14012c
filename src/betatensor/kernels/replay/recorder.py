"""A backend whose arrays are symbols. Running a function on it puts its operations on the tape."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ...backends import Array, Backend
from ...backends.operations import State
from . import namespace
from .forms import flattened, rebuilt
from .operations import copied, picked
from .symbol import Symbol, contraction, view_of
from .tape import Launch, Repeat, current
from .views import View


class Recorder(Backend):
    name = "recorder"
    xp: ClassVar[Any] = namespace
    records = True

    @property
    def contractions(self) -> str:
        return namespace.__name__

    def adopt(self, array: NDArray[Any]) -> Array:
        return Symbol(View.constant(array))

    def floats(self, values: Any) -> Array:
        if isinstance(values, Symbol):
            return namespace.astype(values, self.dtype, copy=False)
        return super().floats(values)

    def allocate(self, shape: Sequence[int], dtype: Any, zeroed: bool) -> Array:
        if zeroed:
            return namespace.full(shape, 0.0, dtype)
        return Symbol(View.fresh(np.dtype(dtype), tuple(shape)))

    def launch(self, kind: Any, job: Any) -> Array:
        leaves: list[Any] = []
        make_job = functools.partial(rebuilt, flattened(job, leaves))
        total = View.fresh(np.dtype("f8"), ())
        current.get().entries.append(Launch(kind, make_job, leaves, total))
        return Symbol(total)

    def widen(self, array: Array) -> Array:
        return namespace.astype(array, np.float64, copy=False)

    def compact(self, array: Array, shape: Sequence[int]) -> Array:
        packed = array if array.view.is_packed() else Symbol(copied(view_of(array)))
        return packed.reshape(shape)

    def picked(self, array: Array, positions: tuple[int, ...], axis: int) -> Array:
        return Symbol(picked(view_of(array), positions, axis))

    def column_dots(self, a: Array, b: Array) -> Array:
        return contraction(["ij", "ij"], "j", a, b)

    def repeat(self, count: int, advance: Callable[[Any, State], State], state: State) -> State:
        tape, given = current.get(), list[Symbol]()
        form = flattened(state, given)
        carried = [namespace.asarray(array, copy=True) for array in given]
        outer_turn, tape.turn = tape.turn, namespace.full((), 0.0, self.dtype)
        first, results = len(tape.entries), list[Symbol]()
        flattened(advance(tape.turn, rebuilt(form, carried)), results)
        # A result may be a view of what another is about to overwrite.
        buffers = [array.view.buffer for array in carried]
        results = [
            namespace.asarray(new, copy=new is not old and new.view.buffer in buffers)
            for old, new in zip(carried, results, strict=True)
        ]
        for old, new in zip([*carried, tape.turn], [*results, tape.turn + 1], strict=True):
            if new is not old:
                old[...] = new
        tape.entries.insert(first, Repeat(count, len(tape.entries) - first))
        tape.turn = outer_turn
        return rebuilt(form, carried)

"""A model is an einsum of nonnegative blocks, with a length for each index."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from opt_einsum import get_symbol

from ..checks import whole_number

Shape = tuple[int, ...]

# Beyond this many indices, those of length 1 get no axis: einsum has 52 letters, arrays have at
# most 64 axes, and some functions of NumPy take only 32.
MANY_INDICES = 32
_MOST_AXES = 64

_MODE_LETTERS = "ijklmnopqstuvwxyz"
_EXAMPLE = "as in 'ir,jr,kr->ijk'"


@dataclass(frozen=True)
class Model:
    terms: tuple[str, ...]
    modes: str
    lengths: tuple[tuple[str, int], ...]

    @classmethod
    def parse(cls, subscripts: Any, shape: Shape, sizes: Any) -> "Model":
        """The model of `subscripts` for data of `shape`; `sizes` gives the other indices."""
        terms, modes = _split(subscripts)
        if len(modes) != len(shape):
            raise ValueError(
                f"The model {subscripts!r} has {len(modes)} modes, but x has shape {shape}. "
                "Write one letter per mode after '->'."
            )
        lengths = dict(zip(modes, shape, strict=True))
        lengths |= _checked_sizes(sizes, distinct("".join(terms)), lengths)
        model = cls(terms, modes, tuple(sorted(lengths.items())))
        for block_shape in model.block_shapes:
            if len(block_shape) > _MOST_AXES:
                raise ValueError(
                    f"A block of this model has {len(block_shape)} axes, but an array can have "
                    f"only {_MOST_AXES}. Leave out the modes of length 1, or fit a CP model."
                )
        return model

    @classmethod
    def cp(cls, shape: Shape, rank: Any) -> "Model":
        modes = _mode_letters(shape)
        subscripts = ",".join(mode + "r" for mode in modes) + "->" + modes
        return cls.parse(subscripts, shape, {"r": whole_number("rank", rank)})

    @classmethod
    def tucker(cls, shape: Shape, ranks: Any) -> "Model":
        modes = _mode_letters(shape)
        listed = list(ranks) if np.iterable(ranks) else [ranks] * len(shape)
        listed = [whole_number("each of ranks", rank) for rank in listed]
        if len(listed) != len(shape):
            raise ValueError(
                f"ranks has {len(listed)} entries, but x has shape {shape}. "
                "Give one rank per mode, or a single int for all."
            )
        core = "".join(itertools.islice(unused_letters(modes), len(shape)))
        subscripts = ",".join([core, *map(str.__add__, modes, core)]) + "->" + modes
        return cls.parse(subscripts, shape, dict(zip(core, listed, strict=True)))

    @functools.cached_property
    def sizes(self) -> dict[str, int]:
        return dict(self.lengths)

    @property
    def subscripts(self) -> str:
        return f"{','.join(self.terms)}->{self.modes}"

    @functools.cached_property
    def shape(self) -> Shape:
        return self.shape_of(self.modes)

    @functools.cached_property
    def block_shapes(self) -> tuple[Shape, ...]:
        return tuple(map(self.shape_of, self.terms))

    @functools.cached_property
    def entries(self) -> int:
        """Of all its blocks."""
        return sum(map(math.prod, self.block_shapes))

    def shape_of(self, indices: str) -> Shape:
        return tuple(self.sizes[index] for index in indices)

    def size_of(self, indices: Iterable[str]) -> int:
        return math.prod(self.sizes[index] for index in indices)

    def with_axes(self, indices: str) -> str:
        """Those of `indices` that have an axis in the arrays between the blocks and the data."""
        if len(self.sizes) <= MANY_INDICES:
            return indices
        return "".join(index for index in indices if self.sizes[index] > 1)

    def indices_of(self, blocks: Iterable[int]) -> str:
        return distinct("".join(self.terms[k] for k in blocks))

    def twin(self, indices: str) -> str:
        """The same indices in a second copy of the model, which shares only the modes."""
        return indices.translate(self._twins)

    @functools.cached_property
    def _twins(self) -> dict[int, str]:
        every = self.indices_of(range(len(self.terms)))
        return dict(zip(map(ord, without(every, self.modes)), unused_letters(every), strict=False))

    def hessian_term(self, k: int) -> str:
        """The indices of the Hessians of a factor's rows: its component twice, and its mode."""
        mode, component = tuple(self.terms[k])
        return component + self.twin(component) + mode

    def resized(self, shape: Sequence[int]) -> "Model":
        """The same model for data of another shape."""
        if tuple(shape) == self.shape:
            return self
        sizes = self.sizes | dict(zip(self.modes, shape, strict=True))
        return Model(self.terms, self.modes, tuple(sizes.items()))

    def transposed(self, axes: Sequence[int]) -> "Model":
        """The same blocks for data whose modes are stored in another order."""
        modes = "".join(self.modes[axis] for axis in axes)
        return self if modes == self.modes else Model(self.terms, modes, self.lengths)

    def holders(self, mode: int) -> list[int]:
        """The blocks that carry a mode."""
        return [k for k, term in enumerate(self.terms) if self.modes[mode] in term]

    @functools.cached_property
    def core_block(self) -> int | None:
        """The position of the only block that carries no mode, if there is just one."""
        cores = [k for k, term in enumerate(self.terms) if not among(term, self.modes)]
        return cores[0] if len(cores) == 1 else None

    @functools.cached_property
    def factor_blocks(self) -> tuple[int, ...]:
        """All blocks but the core, in the order of their first modes."""
        first_mode = {
            k: min(map(self.modes.index, among(term, self.modes)), default=len(self.modes))
            for k, term in enumerate(self.terms)
            if k != self.core_block
        }
        return tuple(sorted(first_mode, key=first_mode.__getitem__))

    @functools.cached_property
    def kind(self) -> str:
        """'cp' or 'tucker' if the model is one, whatever its letters; else 'einsum'."""
        factors = [self.terms[k] for k in self.factor_blocks]
        if [term[:-1] for term in factors] != list(self.modes):
            return "einsum"
        ranks = "".join(term[-1] for term in factors)
        if self.core_block is None:
            return "cp" if len(set(ranks)) == 1 else "einsum"
        return "tucker" if self.terms[self.core_block] == ranks else "einsum"


def distinct(indices: str) -> str:
    return "".join(dict.fromkeys(indices))


def among(indices: str, others: str) -> str:
    return "".join(index for index in indices if index in others)


def without(indices: str, others: str) -> str:
    return "".join(index for index in indices if index not in others)


def unused_letters(used: str) -> Iterator[str]:
    symbols = map(get_symbol, itertools.count())
    return (symbol for symbol in symbols if symbol.isalpha() and symbol not in used)


def _mode_letters(shape: Shape) -> str:
    if len(shape) < 2:
        raise ValueError(f"x must have at least 2 modes, but has shape {shape}. Reshape it.")
    letters = itertools.chain(_MODE_LETTERS, unused_letters(_MODE_LETTERS + "r"))
    return "".join(itertools.islice(letters, len(shape)))


def _split(subscripts: Any) -> tuple[tuple[str, ...], str]:
    if not isinstance(subscripts, str):
        raise TypeError(f"model must be an einsum string, {_EXAMPLE}, not {subscripts!r}.")
    inputs, arrow, modes = "".join(subscripts.split()).partition("->")
    terms = tuple(inputs.split(","))
    parts = (*terms, modes)
    faults = {
        "has no '->'": not arrow,
        "has an empty term, or a character that is no letter": not all(map(str.isalpha, parts)),
        "has fewer than two blocks": len(terms) < 2,
        "repeats a letter within a term": any(distinct(part) != part for part in parts),
        f"has {without(modes, inputs)!r} in no block": without(modes, inputs),
    }
    for fault, found in faults.items():
        if found:
            raise ValueError(
                f"The model {subscripts!r} {fault}. "
                f"Write the blocks' subscripts and then the data's, {_EXAMPLE}."
            )
    return terms, modes


def _checked_sizes(sizes: Any, indices: str, mode_lengths: dict[str, int]) -> dict[str, int]:
    needed = list(without(indices, "".join(mode_lengths)))
    if not isinstance(sizes, Mapping):
        raise TypeError(f"sizes must be a dict with a length for each of {needed}, not {sizes!r}.")
    given = {index: whole_number(f"sizes[{index!r}]", size) for index, size in sizes.items()}
    if missing := [index for index in needed if index not in given]:
        raise ValueError(f"sizes lacks {missing}. Give a length for each of {needed}.")
    for index, size in given.items():
        if index not in needed and mode_lengths.get(index) != size:
            reason = f"x has {mode_lengths[index]}" if index in mode_lengths else "no block has it"
            raise ValueError(f"sizes gives {index!r} as {size}, but {reason}. Give only {needed}.")
    return given

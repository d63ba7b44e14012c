"""The cells to hold out, where the user names them: as an array, or as runs along modes."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..checks import fits_in_memory, fraction, mode_number, whole_number
from ..extras import require
from ..inputs.containers import is_sharded, plain, unpack
from ..inputs.selectors import padded_shape
from ..inputs.source import Source
from ..sparse_tensor import SparseTensor

_PARTS = 5  # of which one is held out
_LARGEST_MASK = 10**7  # in cells, for sparse data, whose fits visit every cell of a dense mask


class Runs(NamedTuple):
    """A cell is held out if the codes of its indices sum to a multiple of five.

    Unlike a draw for each run, this takes a fifth of every slice, and never joins two runs.
    """

    codes: list[NDArray[np.uint8]]  # for each mode

    @classmethod
    def drawn(
        cls, lengths: Mapping[int, int], shape: tuple[int, ...], rng: np.random.Generator
    ) -> "Runs":
        codes = []
        for mode, n in enumerate(shape):
            numbers = np.arange(n) // lengths[mode] if mode in lengths else rng.permutation(n)
            codes.append((numbers % _PARTS).astype(np.uint8))
        # Start from a random cell, so that even a few runs have one that is held out.
        start = sum(int(rng.choice(of_mode)) for of_mode in codes)
        codes[0] = (codes[0] + -start % _PARTS) % _PARTS
        return cls(codes)

    def at(self, coords: NDArray[np.int64]) -> Any:
        return sum(codes[c] for codes, c in zip(self.codes, coords.T, strict=True)) % _PARTS == 0

    def mask_for(self, source: Source, along: Mapping[int, int]) -> Any:
        """A dense array that broadcasts to the data, in chunks if that is."""
        modes, total = range(len(source.shape)), np.uint8(0)
        varying = _few_modes(source.shape, along) if source.is_listed else modes
        for mode in modes:
            codes: Any = self.codes[mode] if mode in varying else self.codes[mode][:1]
            if source.is_sharded:
                codes = require("dask.array", "dask").from_array(
                    codes, (source.values.chunks[mode],)
                )
            total = (
                total + codes[tuple(slice(None) if m == mode else None for m in modes)]
            ) % _PARTS
        return total == 0


def _few_modes(shape: tuple[int, ...], lengths: Mapping[int, int]) -> list[int]:
    """The modes that a small mask can vary in. It takes two, or whole slices would be hidden."""
    modes = [mode for mode, length in lengths.items() if length < shape[mode]]
    for mode in sorted(set(range(len(shape))) - set(lengths), key=shape.__getitem__):
        is_small = math.prod(shape[m] for m in [*modes, mode]) <= _LARGEST_MASK
        if shape[mode] > 1 and (len(modes) < 2 or is_small):
            modes.append(mode)
    remedy = "Runs in sparse data need a mask of that shape. Give holdout a share instead."
    fits_in_memory([shape[mode] for mode in modes], 8, remedy)
    return modes


def checked_holdout(holdout: Any, source: Source) -> Any:
    """A share, a dict of lengths by mode number, or a boolean array that broadcasts to the data."""
    if isinstance(holdout, Mapping):
        return _checked_lengths(holdout, source)
    if isinstance(holdout, list | tuple) or len(getattr(holdout, "shape", ())):
        return _checked_cells(holdout, source)
    return fraction("holdout", holdout)


def _checked_lengths(given: Mapping[Any, Any], source: Source) -> dict[int, int]:
    if not given:
        raise ValueError("holdout is empty. Give a mode and the length of its runs, as in {1: 20}.")
    shape, names, lengths = source.shape, list(source.labels or ()), {}
    for key, length in given.items():
        mode = mode_number("each key of holdout", key, len(shape), names)
        if mode in lengths:
            raise ValueError(f"holdout names mode {mode} twice. Give it one length.")
        lengths[mode] = whole_number(f"holdout[{key!r}], the length of a run,", length)
        if lengths[mode] > shape[mode]:
            raise ValueError(
                f"holdout[{key!r}] is {length}, but that mode has length {shape[mode]}. "
                "Give shorter runs."
            )
    if sum(lengths.get(mode, 1) < n for mode, n in enumerate(shape)) < 2:
        raise ValueError(
            f"holdout={dict(given)} would hide whole slices of x, whose shape is {shape}, and no "
            "fit can predict those. Give shorter runs."
        )
    return lengths


def _checked_cells(given: Any, source: Source) -> Any:
    array = plain("holdout", unpack("holdout", given)[0])
    if not str(array.dtype).endswith("bool"):  # torch spells it torch.bool
        raise TypeError(
            f"holdout, as an array, must be boolean, not {array.dtype}. Give True for each cell to "
            "hold out, or a dict such as {1: 20} for runs."
        )
    held = Source.of(given).on_host().lined_up("holdout", "x", source.axes).values
    padded = padded_shape("holdout", held, source.shape)
    if isinstance(held, SparseTensor):
        if held.shape == source.shape and source.is_listed:
            return held
        held = held.to_dense()
    if is_sharded(held) and not source.is_sharded:
        held = held.compute()
    return held.reshape(padded)

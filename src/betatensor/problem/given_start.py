"""The user's `init`, as checked blocks in the order of the data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..inputs.lining_up import Leeway, match_modes, match_rows, rows_by_label, take_rows
from ..labels import Axes
from ..model import Model
from ..model.einsum import among
from .blocks import HostBlocks
from .decomposition import Block, Decomposition, decomposition_of

_MAY_COVER_MORE: Leeway = frozenset({"extra"})


def given_start(
    init: Any, model: Model, free: Sequence[int], axes: Axes | None, signed: Sequence[int]
) -> HostBlocks:
    """The blocks of `init`, for data with these axes. CP weights go into a block that is free."""
    given, weights = _blocks_and_weights(init, model, axes)
    arrays = [block.values for block in given]
    if len(given) == len(model.terms):
        arrays = [lined_up("init", block, model, k, axes, free) for k, block in enumerate(given)]
    blocks = [checked_entries(f"block {k}", array, k in signed) for k, array in enumerate(arrays)]
    found = tuple(block.shape for block in blocks)
    if found != model.block_shapes:
        raise ValueError(
            f"init has blocks of shapes {found}, but the model {model.subscripts!r} needs "
            f"{model.block_shapes}. Check the ranks and the order of the blocks."
        )
    if weights is not None:
        k = free[0] if free else 0
        if weights.shape != blocks[k].shape[1:]:
            raise ValueError(f"init has weights of shape {weights.shape}; give one per component.")
        blocks[k] = blocks[k] * checked_entries("weights", weights)
    return blocks


def _blocks_and_weights(
    init: Any, model: Model, axes: Axes | None
) -> tuple[list[Block], NDArray[Any] | None]:
    parts = decomposition_of("init", init)
    if parts is not None and parts.blocks and model.kind == "einsum":
        return parts.blocks, None
    if parts is None:
        if not isinstance(init, list | tuple):
            raise TypeError(
                "init must be a list of blocks, a dict of factors by mode, a Fit, or a CP or "
                f"Tucker tensor of TensorLy or pyttb, not {type(init).__name__}. Leave it out for "
                "a random start."
            )
        blocks = [Block.of(f"init's block {k}", block) for k, block in enumerate(init)]
        if model.kind == "einsum" or len(blocks) != len(model.terms):
            return blocks, None
        core = None if model.core_block is None else blocks[model.core_block]
        parts = Decomposition([blocks[k] for k in model.factor_blocks], None, core)

    has_core, needs_core = parts.core is not None, model.core_block is not None
    if has_core != needs_core or len(parts.factors) != len(model.factor_blocks):
        cores = [] if parts.core is None else [parts.core]
        return cores + parts.factors, None  # refused for its shapes
    if axes and model.kind != "einsum":
        parts = _with_modes_lined_up(parts, axes)
    placed = dict(zip(model.factor_blocks, parts.factors, strict=True))
    if model.core_block is not None and parts.core is not None:
        placed[model.core_block] = parts.core
    return [placed[k] for k in sorted(placed)], parts.weights


def _with_modes_lined_up(parts: Decomposition, axes: Axes) -> Decomposition:
    core = parts.core
    has_matrices = all(factor.values.ndim == 2 for factor in parts.factors)
    if not has_matrices or (core is not None and core.values.ndim != len(axes)):
        return parts  # refused for its shapes
    order = np.argsort(match_modes(tuple(factor.axes[0] for factor in parts.factors), axes))
    if core is not None:
        core = Block(core.values.transpose(order), tuple(core.axes[k] for k in order))
    return Decomposition([parts.factors[k] for k in order], parts.weights, core)


def lined_up(
    name: str, block: Block, model: Model, k: int, axes: Axes | None, free: Sequence[int] = ()
) -> NDArray[Any]:
    """Block `k`, with its rows in the order of the data's labels."""
    values, term = block.values, model.terms[k]
    if not axes or values.ndim != len(term):
        return values
    for index in among(term, model.modes):
        axis, mode = term.index(index), model.modes.index(index)
        if set(model.holders(mode)).isdisjoint(free):
            rows = match_rows(name, "x", block.axes[axis], axes[mode], _MAY_COVER_MORE)
        else:  # other labels are no mistake here: last year's fit can start this year's
            rows, _ = rows_by_label(block.axes[axis], axes[mode], _MAY_COVER_MORE)
        values = take_rows(values, rows, axis)
    return values


def checked_entries(name: str, array: NDArray[Any], signed: bool = False) -> NDArray[np.float64]:
    if array.dtype.kind == "c":
        raise TypeError(f"init's {name} must hold real numbers, not {array.dtype}.")
    if count := np.count_nonzero(np.isnan(array)):
        raise ValueError(
            f"init's {name} has {count} missing or non-finite entries. Fill them, with 0 where "
            "a component has nothing."
        )
    if count := np.count_nonzero(~(np.isfinite(array) & ((array >= 0) | signed))):
        raise ValueError(
            f"init's {name} has {count} negative or non-finite entries. "
            "A start must be nonnegative: clip it, or list its mode in signed."
        )
    return array.astype(np.float64)

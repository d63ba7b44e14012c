"""What the user knows of a model: `init` for some blocks or columns, and what `fixed` holds."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..backends import to_numpy
from ..checks import is_dict_of_blocks, one_or_several
from ..inputs.containers import unpack
from ..inputs.source import Source
from ..labels import Axis
from ..messages import counted
from ..model import Model
from ..settings import Settings
from .blocks import HostBlocks, Mask
from .decomposition import Block, decomposition_of
from .given_start import checked_entries, given_start, lined_up
from .names import Names, names_in, positions_of
from .shapes import constraints_for, with_shapes_checked
from .task import Task, block_number, by_block, if_any, strengths_for


def task_for(model: Model, settings: Settings, source: Source, by_mode: bool = True) -> Task:
    """Unless they go `by_mode`, the keys of the options are the positions of blocks."""
    mode_names = list(source.labels or ()) if by_mode else None
    constraints = constraints_for(model, settings, mode_names)
    signed = [k for k, constraint in enumerate(constraints) if constraint.signed]
    fixed, init = settings.fixed, settings.init
    if isinstance(fixed, Mapping):
        fixed = by_block("fixed", fixed, model, mode_names)
    else:
        entries = one_or_several(fixed)
        fixed = {block_number("each of fixed", e, model, mode_names): True for e in entries}
    if fixed and init is None:
        raise ValueError(
            "fixed keeps parts of the model at their values in init, so pass init as well."
        )

    given, names = None, None
    if is_dict_of_blocks(init):
        blocks = by_block("init", init, model, mode_names)
        given, names = _partial_start(blocks, model, source, signed)
    elif init is not None and not isinstance(init, str):
        whole = [k for k, which in fixed.items() if which is True]
        free = [k for k in range(len(model.terms)) if k not in whole]
        # The first of them takes any weights.
        free.sort(key=lambda k: k in fixed or bool(constraints and constraints[k].simplex))
        given = given_start(init, model, free, source.axes, signed)
        names = _names_of_a_whole_start(init, model)
    masks = [np.array(False)] * len(model.terms)
    for k, which in fixed.items():
        mask = _mask(k, which, model, given, names)
        masks[k] = mask if mask.any() and not mask.all() else np.array(mask.all())
    task = Task(model, tuple(masks), given, names=names, constraints=constraints)
    strengths = if_any(strengths_for(model, settings, mode_names, task.free))
    return with_shapes_checked(replace(task, strengths=strengths), settings)


def _partial_start(
    blocks: Mapping[int, Any], model: Model, source: Source, signed: list[int]
) -> tuple[HostBlocks, Names | None]:
    """Entries that are not given are NaN."""
    start, columns = [np.full(shape, np.nan) for shape in model.block_shapes], []
    for k, given in blocks.items():
        name = _name_of(k, model)
        block = Block.of(f"init's {name}", given)
        if model.kind == "cp" and block.values.ndim == 1:  # a single component
            block = Block(block.values[:, None], (*block.axes, Axis(1, labels=_series_name(given))))
        values = lined_up(f"init's {name}", block, model, k, source.axes)
        values = checked_entries(name, values, k in signed)
        if model.kind == "cp" and values.ndim == 2:
            _check_factor(name, values.shape, model.block_shapes[k])
            start[k][:, : values.shape[1]] = values
            columns.append(block.axes[1])
        elif values.shape == model.block_shapes[k]:
            start[k] = values
        else:
            raise ValueError(
                f"init's {name} has shape {values.shape}, but the model needs "
                f"{model.block_shapes[k]}. Give it that shape; only a CP factor may have fewer "
                "columns."
            )
    return start, names_in(columns, model.block_shapes[0][-1])


def _name_of(k: int, model: Model) -> str:
    if model.kind == "einsum":
        return f"block {k}"
    return "core" if k == model.core_block else f"factor for mode {model.factor_blocks.index(k)}"


def _series_name(given: Any) -> NDArray[Any] | None:
    name = getattr(given, "name", None)
    return np.array([name]) if isinstance(name, str) else None


def _check_factor(name: str, found: tuple[int, ...], wanted: tuple[int, ...]) -> None:
    if found[0] != wanted[0]:
        turned = " It may be transposed: a component is a column." * (found[1] == wanted[0])
        raise ValueError(
            f"init's {name} has {counted(found[0], 'row')}, but that mode of x has length "
            f"{wanted[0]}.{turned or ' Give it a row for each index of the mode.'}"
        )
    if found[1] > wanted[1]:
        raise ValueError(
            f"init's {name} has {found[1]} columns, but the rank is {wanted[1]}. "
            f"Raise the rank to at least {found[1]}, or give fewer columns."
        )


def _names_of_a_whole_start(init: Any, model: Model) -> Names | None:
    if model.kind != "cp":
        return None
    if (parts := decomposition_of("init", init)) is not None:
        return parts.names
    frames = [Block.of("init", block) for block in init if hasattr(block, "columns")]
    return names_in([frame.axes[1] for frame in frames], model.block_shapes[0][-1])


def _mask(k: int, which: Any, model: Model, given: HostBlocks | None, names: Names | None) -> Mask:
    """The fixed entries of block `k`."""
    name, shape = _name_of(k, model), model.block_shapes[k]
    is_given = np.ones(shape, bool) if given is None else ~np.isnan(given[k])
    if isinstance(which, bool | np.bool_):
        mask = is_given & which if is_given.any() else np.full(shape, which)
    elif np.ndim(which) and (array := to_numpy(unpack("fixed", which)[0])).dtype == bool:
        if array.shape != shape:
            raise ValueError(
                f"fixed has a boolean array of shape {array.shape} for the {name}, whose shape is "
                f"{shape}. Give it that shape, or list the columns by position or name."
            )
        mask = array
    else:
        mask = _columns(name, which, model, k, names)
    if (mask & ~is_given).any():
        raise ValueError(
            f"fixed includes entries of the {name} that init does not give. Add them to init, or "
            "leave them out of fixed."
        )
    return mask


def _columns(name: str, which: Any, model: Model, k: int, names: Names | None) -> Mask:
    if model.kind == "einsum" or k == model.core_block:
        raise ValueError(
            f"fixed lists columns of the {name}, but only the factors of CP and Tucker can be "
            "fixed by column. Give True, or a boolean array of the entries to fix."
        )
    mask = np.zeros(model.block_shapes[k], bool)
    mask[:, positions_of("fixed", which, mask.shape[1], names)] = True
    return mask

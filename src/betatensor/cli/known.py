"""--known: tables of components that a fit is given, and holds fixed."""

from argparse import Namespace
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..files.read import read
from ..fit import Fit
from ..inputs.lining_up import rows_by_label, take_rows
from ..problem.decomposition import Block
from ..problem.names import completed, names_in
from ..problem.task import by_block
from .reading_flags import reading_options
from .values import by_mode

_FLAGS = "For this table, the flags are --known-index, --known-header and so on."


def with_known(options: Mapping[str, Any], arguments: Namespace) -> dict[str, Any]:
    """`options`, with the tables in `init` and `fixed`."""
    if not arguments.known:
        reading = reading_options(arguments, "known_")
        if reading and not getattr(arguments, "match", None):
            raise ValueError(f"--known-{next(iter(reading))} belongs with --known. Leave it out.")
        return dict(options)
    tables = tables_of("--known", arguments.known, arguments)
    start, fixed = options.get("init"), dict.fromkeys(options.get("fixed", ()), True)
    if start is None:
        return {**options, "init": tables, "fixed": fixed | dict.fromkeys(tables, True)}
    if not isinstance(start, Fit):
        raise ValueError("--known draws the rest of the start at random. Leave out --init nndsvd.")
    return {**options, "fixed": _entries_in(start, tables) | fixed}


def tables_of(flag: str, pairs: list[tuple[Any, str]], arguments: Namespace) -> dict[Any, Any]:
    paths, reading = by_mode(flag, pairs), reading_options(arguments, "known_")
    try:
        return {mode: read(path, **reading) for mode, path in paths.items()}
    except ValueError as error:
        raise ValueError(f"{flag} {error} {_FLAGS}") from error


def names_of(*tables: Any) -> list[str]:
    """Of the components in these tables."""
    columns = [Block.of("a table", table).axes[-1] for table in tables]
    rank = max(axis.length or 0 for axis in columns)
    return completed(names_in(columns, rank), rank)


def _entries_in(start: Fit, tables: Mapping[Any, Any]) -> dict[Any, Any]:
    """Which entries of a fit that is resumed came from each table."""
    model, blocks, found = start._model, start._decomposition().blocks or [], {}
    names = None if model.kind == "einsum" else list(start.labels or ())
    for mode, (k, table) in zip(
        tables, by_block("--known", tables, model, names).items(), strict=True
    ):
        known, saved = Block.of("--known", table), blocks[k]
        rows, _ = rows_by_label(known.axes[0], saved.axes[0], frozenset({"extra"}))
        values = take_rows(known.values, rows, 0).astype(saved.values.dtype)
        values = values[:, None] if values.ndim < saved.values.ndim else values
        first = np.s_[..., : values.shape[-1]]
        if not np.array_equal(values, saved.values[first]):
            raise ValueError(
                f"The fit in --init does not start with the components of --known {mode}. "
                "Resume a fit that was made with this table, or leave one of the flags out."
            )
        found[mode] = np.zeros(saved.values.shape, bool)
        found[mode][first] = True
    return found

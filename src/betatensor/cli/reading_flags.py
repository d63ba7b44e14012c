"""The flags that say how to read the data, and the tables of known components."""

import argparse
from typing import Any

from .values import matching_files, mode_and_file, name_or_position

_READING = (
    "key", "index_base", "shape", "order", "modes", "value", "encoding", "decimal", "absent",
    "aggregate", "header", "index", "dayfirst", "merge_labels", "drop_unlabelled",
)  # fmt: skip


def reading_options(arguments: argparse.Namespace, prefix: str = "") -> dict[str, Any]:
    """The options of `read` that the flags with this prefix set."""
    given = {name: getattr(arguments, prefix + name, None) for name in _READING}
    return {name: value for name, value in given.items() if value is not None}


def add_data(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "files",
        nargs="+",
        type=matching_files,
        metavar="FILE",
        help="An array, a sparse tensor or a table. Several, or a folder of them, are stacked.",
    )
    add = command.add_argument_group("reading the data").add_argument
    add(
        "--modes",
        nargs="+",
        metavar="COLUMN",
        help="For a long table, with a row per cell or event: the columns that become the modes.",
    )
    add("--value", metavar="COLUMN", help="The column to add up; by default rows are counted.")
    add(
        "--absent",
        choices=("zero", "missing"),
        help="Whether a cell that has no row in the file is zero or missing. For counts: zero.",
    )
    add(
        "--aggregate",
        choices=("sum", "mean"),
        help="How to combine several rows for the same cell. For counts: sum.",
    )
    _add_table_flags(add, prefix="")
    for flag, meaning in {
        "--dayfirst": "Whether the day comes first in a long table's dates, such as 02/01/2024.",
        "--merge-labels": "Whether a long table's labels are one if they look alike: Erie, ERIE.",
        "--drop-unlabelled": "Whether to leave out the rows that have an empty label.",
    }.items():
        add(flag, action=argparse.BooleanOptionalAction, help=meaning)
    add("--index-base", type=int, choices=(0, 1), help="The first index of a .tns file.")
    add("--shape", nargs="+", type=int, metavar="N", help="The shape of a headerless .tns file.")
    add(
        "--order",
        choices=("rows", "columns"),
        help="The order of the values in a Tensor Toolbox matrix file: MATLAB writes columns, "
        "pyttb rows.",
    )
    add("--scheduler", metavar="ADDRESS", help="The Dask scheduler on which to process Zarr data.")


def add_known(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("known components, and reading their table").add_argument
    add(
        "--known",
        type=mode_and_file,
        action="append",
        default=[],
        metavar="MODE=FILE",
        help="A table with a column for each known component of that mode. They stay fixed.",
    )
    # A catalogue seldom comes from the same program as the data, so it has flags of its own.
    _add_table_flags(add, prefix="known-")


def _add_table_flags(add: Any, prefix: str) -> None:
    add(
        f"--{prefix}header",
        action=argparse.BooleanOptionalAction,
        help="Whether the first row of a wide table names its columns.",
    )
    index = add(
        f"--{prefix}index",
        nargs="+",
        type=name_or_position,
        metavar="COLUMN",
        help="The columns that label the rows of a wide table, by name or by position from 0.",
    )
    add(
        f"--no-{prefix}index",
        dest=index.dest,
        action="store_false",
        help="The rows of a wide table have no labels.",
    )
    add(f"--{prefix}key", help="The array, MATLAB field (EEM.X), layer or sheet to read.")
    add(f"--{prefix}encoding", help="A table's text encoding, such as cp1252.")
    add(f"--{prefix}decimal", choices=(".", ","), metavar="MARK", help="A table's decimal mark.")

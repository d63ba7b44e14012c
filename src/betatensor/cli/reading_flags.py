"""The flags that say how to read the data, and the tables of known components."""

import argparse
import glob
import os
from typing import Any


class _Expanding(argparse.Action):
    """No shell expands * and ? on Windows."""

    def __call__(self, parser: Any, namespace: Any, patterns: Any, flag: Any = None) -> None:
        setattr(namespace, self.dest, [path for pattern in patterns for path in _matches(pattern)])


def _matches(pattern: str) -> list[str]:
    if os.path.lexists(pattern):
        return [pattern]
    # Brackets are common in names, and are no wildcard on Windows.
    wild = os.path.expanduser(pattern).replace("[", "[[]")  # noqa: PTH111
    return sorted(glob.glob(wild)) or [pattern]  # noqa: PTH207


def name_or_position(text: str) -> str | int:
    return int(text) if text.removeprefix("-").isdecimal() else text


def mode_and_file(text: str) -> tuple[str | int, str]:
    mode, _, path = text.partition("=")
    if not (mode and path):
        raise argparse.ArgumentTypeError(
            f"write a mode and a file, as in 0=known.csv, not {text!r}"
        )
    return name_or_position(mode), path


def add_data(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "files",
        nargs="+",
        action=_Expanding,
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
    add(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="Whether the first row of a wide table names its columns.",
    )
    add(
        "--index",
        nargs="+",
        type=name_or_position,
        metavar="COLUMN",
        help="The columns that label the rows of a wide table, by name or by position from 0.",
    )
    add(
        "--no-index",
        dest="index",
        action="store_const",
        const=False,
        help="The rows of a wide table have no labels.",
    )
    for flag, meaning in {
        "--dayfirst": "Whether the day comes first in a long table's dates, such as 02/01/2024.",
        "--merge-labels": "Whether a long table's labels are one if they look alike: Erie, ERIE.",
        "--drop-unlabelled": "Whether to leave out the rows that have an empty label.",
    }.items():
        add(flag, action=argparse.BooleanOptionalAction, help=meaning)
    add("--key", help="The array, MATLAB field (EEM.X), layer or sheet to read from a file.")
    add("--index-base", type=int, choices=(0, 1), help="The first index of a .tns file.")
    add("--shape", nargs="+", type=int, metavar="N", help="The shape of a headerless .tns file.")
    add(
        "--order",
        choices=("rows", "columns"),
        help="The order of the values in a Tensor Toolbox matrix file: MATLAB writes columns, "
        "pyttb rows.",
    )
    add("--encoding", help="A table's text encoding, such as cp1252.")
    add("--decimal", choices=(".", ","), metavar="MARK", help="A table's decimal mark.")
    add("--scheduler", metavar="ADDRESS", help="The Dask scheduler on which to process Zarr data.")


def add_known(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("known components").add_argument
    add(
        "--known",
        type=mode_and_file,
        action="append",
        default=[],
        metavar="MODE=FILE",
        help="A table with a column for each known component of that mode. They stay fixed.",
    )
    add(
        "--known-header",
        action=argparse.BooleanOptionalAction,
        help="Like --header, for the --known table.",
    )
    add(
        "--known-index",
        nargs="+",
        type=name_or_position,
        metavar="COLUMN",
        help="Like --index, for the --known table.",
    )
    add(
        "--no-known-index",
        dest="known_index",
        action="store_const",
        const=False,
        help="Like --no-index, for the --known table.",
    )
    add("--known-key", metavar="KEY", help="Like --key, for the --known table.")
    add("--known-encoding", metavar="ENCODING", help="Like --encoding, for the --known table.")
    add(
        "--known-decimal",
        choices=(".", ","),
        metavar="MARK",
        help="Like --decimal, for the --known table.",
    )

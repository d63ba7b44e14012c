"""The commands and their flags. The flags of a fit come from the library's options."""

import argparse
from collections.abc import Callable
from typing import Any, NoReturn

from .._version import __version__
from ..assignment.fitting import ASSIGN_OPTIONS
from ..ensembles.fitting import RESAMPLES
from ..options import OPTIONS
from ..solver.shapes.constraint import CONSTRAINTS
from . import commands, values
from .ensemble import ensemble
from .reading_flags import add_data, add_known
from .report import note


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a later flag shares its start.
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        note(f"error: {message}. See '{self.prog} --help'.")
        raise SystemExit(2)


_PENALTY = {"nargs": "+", "action": "extend", "type": values.mode_and_strength}
_MODES = {"nargs": "+", "type": values.name_or_position, "metavar": "MODE"}
_SWITCH, _FILE = {"action": argparse.BooleanOptionalAction}, {"metavar": "FILE"}
# Any other option takes one number or word.
_FORMS: dict[str, dict[str, Any]] = {
    **dict.fromkeys(("l1", "ridge"), _PENALTY | {"metavar": "[MODE=]NUMBER"}),
    **dict.fromkeys(("fixed", *CONSTRAINTS), _MODES),
    **dict.fromkeys(("progress", "fuse", "race"), _SWITCH),
    **dict.fromkeys(("mask", "cell_weights", "checkpoint"), _FILE),
    "smooth": _PENALTY | {"metavar": "MODE=NUMBER"},
    "init": {"metavar": "START"},
    "device": {},
}
# Where the library's help speaks of Python's objects.
_HELPS = {
    "l1": "An L1 penalty: this times the sum of a factor's or the core's entries is added to the "
    "loss. Give one number for all that are not fixed, or pairs such as 0=0.5 core=2 hour=1.",
    "ridge": "An L2 penalty: half this times the sum of the squared entries is added to the loss. "
    "It takes the same forms as --l1.",
    "init": "A saved fit to start from, or nndsvd for a start from singular vectors. By default "
    "the start is random.",
    "fixed": "The modes, or core, that keep their values from --init. With --model, give the "
    "positions of the operands.",
    "mask": "An array or .tns file with 1 for each observed cell, and 0 for each to ignore.",
}


def _add_options(command: argparse.ArgumentParser, names: list[str], **helps: str) -> None:
    """`helps` is for the options that have another meaning or default in this command."""
    add = command.add_argument_group("options of the fit").add_argument
    for name in names:
        default, summary, _ = OPTIONS[name]
        shown = "" if default in (None, (), False) else f" Default: {default}."
        meaning = (_HELPS | helps).get(name, summary + shown)
        form = _FORMS.get(name, {"type": values.number_or_word})
        add("--" + name.replace("_", "-"), default=argparse.SUPPRESS, help=meaning, **form)


def _add_fitting(
    command: argparse.ArgumentParser, without: tuple[str, ...] = (), **helps: str
) -> None:
    add_data(command)
    add_known(command)
    command.add_argument("--clip-negative", action="store_true", help="Set negative cells to 0.")
    command.add_argument("--plot", metavar="FIG.png", help="Draw the result.")
    names = [name for name in OPTIONS if name not in ("callback", "executor", *without)]
    _add_options(command, names, **helps)


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="betatensor", description="Nonnegative CP and Tucker decompositions.")
    top.add_argument("--version", action="version", version=f"betatensor {__version__}")
    subparsers = top.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, run: Callable[[argparse.Namespace], None]) -> argparse.ArgumentParser:
        added = subparsers.add_parser(name, help=run.__doc__, description=run.__doc__)
        added.add_argument("--json", action="store_true", help="Print the result as JSON.")
        added.set_defaults(run=run)
        return added

    fit = command("fit", commands.fit)
    add_model = fit.add_mutually_exclusive_group(required=True).add_argument
    add_model("--rank", type=int, help="Fit CP with this many components.")
    add_model("--ranks", type=int, nargs="+", help="Fit Tucker: a rank per mode, or one for all.")
    add_model("--model", metavar="SUBSCRIPTS", help="Fit an einsum, such as 'ir,jr,kr->ijk'.")
    fit.add_argument(
        "--size",
        type=values.index_and_length,
        nargs="+",
        action="extend",
        metavar="r=10",
        help="For --model: the length of each index that is summed over.",
    )
    fit.add_argument("-o", "--output", metavar="FIT.npz", help="Save the fit.")
    _add_fitting(fit)

    select = command("select-rank", commands.select_rank)
    select.add_argument(
        "--ranks",
        type=values.candidates,
        nargs="+",
        required=True,
        help="CP ranks (2 3 4, or 2-8), or Tucker ranks (2,2,2 3,3,2).",
    )
    select.add_argument(
        "--holdout",
        type=values.holdout,
        default=0.2,
        help="The fraction of the data to hold out; by default 0.2. Or the lengths of runs of "
        "consecutive cells to hold out along modes, as in time=20 or 0=2,1=5.",
    )
    _add_fitting(
        select,
        without=("fixed", "checkpoint"),
        n_starts="The number of random starts at each rank. Default: 3, or 1 with --init nndsvd.",
        max_time="The time limit in seconds for each start or, with --race, for each rank.",
        init="nndsvd, for a start from singular vectors. By default the starts are random.",
    )

    many = command("ensemble", ensemble)
    add = many.add_argument
    add(
        "--ranks", type=values.candidates, nargs="+", required=True, help="CP ranks: 2 3 4, or 2-8."
    )
    add(
        "--resample",
        choices=(*RESAMPLES, "none"),
        default="auto",
        help="halves gives each fit a random half of the samples; counts redraws each cell from a "
        "Poisson distribution; samples is the bootstrap. Default: auto, which chooses by the data.",
    )
    add("--block", type=int, default=1, help="The length of the bootstrap's runs of samples.")
    add(
        "--match",
        type=values.mode_and_file,
        action="append",
        default=[],
        metavar="MODE=FILE",
        help="Name each component of the stable rank by the closest column of this table.",
    )
    add(
        "--mode",
        type=values.name_or_position,
        default=0,
        help="The mode of the samples, by name or number; 1 if they are columns. Default: 0.",
    )
    add("-o", "--output", dest="folder", metavar="DIR", help="Save each rank's consensus there.")
    _add_fitting(
        many,
        without=("fixed", "checkpoint", "race"),
        init="With one rank, a saved fit from which every fit starts.",
        n_starts="The number of fits at each rank. Default: 20.",
        max_time="The time limit in seconds for each fit.",
    )

    sparse = command("assign", commands.assign)
    sparse.set_defaults(plot=None)
    add = sparse.add_argument
    add(
        "--min-explained",
        type=float,
        default=0.01,
        help="The share of a sample's loss under the best constant that a component must gain to "
        "stay in it. Default: 0.01.",
    )
    add("-o", "--output", metavar="FILE", help="Save the amounts as CSV, or the fit as .npz.")
    add_data(sparse)
    add_known(sparse)
    _add_options(sparse, list(ASSIGN_OPTIONS))

    add_data(command("info", commands.info))
    export = command("export", commands.export)
    export.add_argument("file", metavar="FIT.npz", help="A saved fit.")
    export.add_argument("folder", metavar="DIR", help="The folder for the CSV files.")
    export.add_argument(
        "--amounts",
        type=values.name_or_position,
        metavar="MODE",
        help="Also write how much of each component each slice of this mode holds.",
    )
    _add_options(command("demo", commands.demo), ["backend", "device", "seed", "threads"])
    return top

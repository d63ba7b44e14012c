"""The commands that work on a user's files. Their docstrings are their help."""

import itertools
import math
import tempfile
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .. import api, plot, selection
from ..backends import to_numpy
from ..diagnostics.losses import explained
from ..extras import require
from ..files.results.atomic import holds_something
from ..files.results.export import write_frames
from ..files.results.saved import is_saved_fit
from ..fit import Fit, load
from ..fit.other_data import measured
from ..inputs.source import Source
from ..plot.factor_panels import overview
from ..problem.dataset import Dataset
from ..settings import Settings
from .inputs import data_of, options_of, per_cell_options
from .outputs import check_outputs, is_same_file, save_figure, save_somewhere, spare_name
from .report import finite_or_none, fit_facts, mode_names, note, reading_facts, show


def fit(arguments: Namespace) -> None:
    """Fit a model to a file."""
    if arguments.size and arguments.model is None:
        raise ValueError("--size belongs with --model. Leave it out for --rank and --ranks.")
    check_outputs(arguments)
    options = options_of(arguments)
    with data_of(arguments) as x:
        options |= per_cell_options(arguments, x)
        result = _surviving_interrupts(
            lambda path: _decompose(x, arguments, options | {"checkpoint": path}), arguments
        )
        if arguments.output:
            save_somewhere(result, arguments.output)
        # This reads the data again, so it comes after the save and before a scheduler is left.
        share = _explained(result, x, options, arguments)
        show(fit_facts(result, arguments.json, share) | reading_facts(x), arguments.json)
    if arguments.plot:
        save_figure(overview(result), arguments.plot)


def select_rank(arguments: Namespace) -> None:
    """Compare ranks by their loss on held-out data."""
    check_outputs(arguments)
    options = options_of(arguments)
    if "holdout" in arguments:
        options["holdout"] = arguments.holdout
    with data_of(arguments) as x:
        options |= per_cell_options(arguments, x)
        result = selection.select_rank(x, itertools.chain(*arguments.ranks), **options)
    if arguments.json:
        plain = "held_out_loss", "train_loss", "converged"
        facts = {name: getattr(result, name).tolist() for name in plain}
        for name in ("stability", "core_consistency"):
            facts[name] = list(map(finite_or_none, getattr(result, name)))
        facts |= reading_facts(x)
        chosen = {"best_rank": result.best_rank, "elbow_rank": result.elbow_rank}
        show({**chosen, "remark": result._remark, "ranks": result.ranks, **facts}, as_json=True)
    else:
        print(result)
        show(reading_facts(x), as_json=False)
    if arguments.plot:
        save_figure(plot.rank_selection(result), arguments.plot)


def info(arguments: Namespace) -> None:
    """Describe a data file or a saved fit."""
    if len(arguments.files) == 1 and is_saved_fit(arguments.files[0]):
        show(fit_facts(load(arguments.files[0]), arguments.json), arguments.json)
        return
    with data_of(arguments) as x:
        source = Source.of(x)
        survey = Dataset(source, Settings.of({})).survey
    faults = {fault: count for fault, (count, _) in survey.faults.items()}
    facts = {
        "shape": source.shape,
        "modes": mode_names(source.labels),
        "storage": "sparse" if source.is_listed else "chunked" if source.is_sharded else "dense",
        "dtype": source.values.dtype.name,
        "cells": math.prod(source.shape),
        "nonzeros": survey.nonzeros,
        **reading_facts(x),
        "missing": math.prod(source.shape) - survey.observed,
        **faults,
        "sum": finite_or_none(survey.total - survey.below_zero),
    }
    show(facts, arguments.json)


def export(arguments: Namespace) -> None:
    """Write one CSV file per factor of a saved fit, normalized as in its plot."""
    result = load(arguments.file).normalized()
    frames, pd = result.to_frames(), require("pandas", "tables")
    name, scale = ("weights", result.weights) if result.core is None else ("core", result.core)
    modes = ["component"] if result.core is None else [f"{mode} component" for mode in frames]
    index = pd.MultiIndex.from_product(map(range, to_numpy(scale).shape), names=modes)
    if result._names:
        index = pd.Index(result.component_names, name="component")
    more = {name: pd.DataFrame({"weight": to_numpy(scale).ravel()}, index)}
    if arguments.amounts is not None:
        amounts = result.amounts(arguments.amounts)
        more["amounts"] = amounts.set_axis(frames[amounts.index.name].columns, axis=1)
    for name, frame in more.items():
        while name.casefold() in map(str.casefold, frames):
            name += "_"
        frames[name] = frame
    show({"files": list(map(str, write_frames(frames, arguments.folder)))}, arguments.json)


def _decompose(x: Any, arguments: Namespace, options: dict[str, Any]) -> Fit:
    if arguments.rank is not None:
        return api.cp(x, arguments.rank, **options)
    if ranks := arguments.ranks:
        return api.tucker(x, ranks if len(ranks) > 1 else ranks[0], **options)
    return api.factorize(x, arguments.model, dict(arguments.size or ()), **options)


def _surviving_interrupts(fitting: Callable[[Path], Fit], arguments: Namespace) -> Fit:
    """Fit with a checkpoint, and on Ctrl-C keep what it holds."""
    # Not the output itself: a fit that fails must leave an earlier one in place.
    with tempfile.TemporaryDirectory(prefix="betatensor-") as folder:
        checkpoint = Path(getattr(arguments, "checkpoint", Path(folder, "fit.npz")))
        before = _stamp(checkpoint)
        try:
            return fitting(checkpoint)
        except KeyboardInterrupt as interrupt:
            interrupt.args = ("The fit had not begun.",)
            if _stamp(checkpoint) != before:
                save_somewhere(load(checkpoint), path := _refuge(arguments))
                interrupt.args = (f"The fit so far is in {path}; resume with --init.",)
            raise


def _explained(result: Fit, x: Any, options: dict[str, Any], arguments: Namespace) -> float | None:
    """The share explained. The fit is worth more, so no failure here may cost it."""
    try:
        # Fit.explained takes no options, and would ignore a limit such as --threads.
        kept = options.keys() & {"mask", "cell_weights", "threads", "layout", "fuse"}
        share = measured(explained, result, x, {name: options[name] for name in kept})
    except KeyboardInterrupt as interrupt:
        path = arguments.output or _refuge(arguments)
        if not arguments.output:
            save_somewhere(result, path)
        interrupt.args = (f"The finished fit is in {path}.",)
        raise
    except Exception as error:  # a cluster and each backend have errors of their own
        note(f"warning: the share explained is left out ({type(error).__name__}: {error}).")
        return None
    return finite_or_none(share)


def _refuge(arguments: Namespace) -> str:
    """Where a fit goes on Ctrl-C: over no earlier fit, but for the one that it has resumed."""
    output, init = arguments.output, getattr(arguments, "init", None)
    if output and (not holds_something(output) or (init and is_same_file(init, output))):
        return output
    return getattr(arguments, "checkpoint", None) or spare_name("interrupted-fit")


def _stamp(path: Path) -> int | None:
    return path.stat().st_mtime_ns if path.exists() else None

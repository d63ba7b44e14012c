"""The commands, but for ensemble. Their docstrings are their help."""

import itertools
import math
import tempfile
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from .. import api, assignment, plot, selection
from ..backends import to_numpy
from ..diagnostics.losses import explained
from ..extras import require
from ..files.results.atomic import holds_something, replacing
from ..files.results.export import is_table_of, write_frames, write_table
from ..files.results.saved import is_saved_fit
from ..fit import Fit, load
from ..fit.matching import match_score
from ..fit.other_data import measured
from ..inputs.source import Source
from ..plot.factor_panels import overview
from ..problem.dataset import Dataset
from ..settings import Settings
from .inputs import inputs_of, options_of
from .known import names_of
from .outputs import check_outputs, is_same_file, save_figure, save_somewhere, spare_name
from .report import finite_or_none, fit_facts, note, reading_facts, show

_DEMO_SHAPE, _DEMO_RANK = (100, 80, 60), 5


def fit(arguments: Namespace) -> None:
    """Fit a model to a file."""
    if arguments.size and arguments.model is None:
        raise ValueError("--size belongs with --model. Leave it out for --rank and --ranks.")
    check_outputs(arguments)
    with inputs_of(arguments) as (x, options):
        result = _surviving_interrupts(x, arguments, options)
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
    with inputs_of(arguments) as (x, options):
        ranks = itertools.chain(*arguments.ranks)
        result = selection.select_rank(x, ranks, holdout=arguments.holdout, **options)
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


def assign(arguments: Namespace) -> None:
    """Find which of many known components each sample holds, and how much of each."""
    if not arguments.known:
        raise ValueError("assign needs the components. Give --known MODE=FILE.")
    require("pandas", "tables")
    output = arguments.output
    table = output if output and not output.lower().endswith(".npz") else None
    check_outputs(arguments, is_table=bool(table))
    with inputs_of(arguments) as (x, options):
        known, _ = options.pop("init"), options.pop("fixed")
        if table and holds_something(table) and not is_table_of(table, names_of(*known.values())):
            raise ValueError(
                f"--output {table} exists and holds no earlier amounts of these components, so it "
                "is left as it is. Choose another path, or move that file."
            )
        fit = assignment.assign(x, known, min_explained=arguments.min_explained, **options)
    amounts = fit.amounts(next(k for k, fixed in enumerate(fit._fixed) if not fixed.any()))
    if table:
        with replacing(table) as stream:
            write_table(amounts, stream, amounts.index.name)
    elif output:
        save_somewhere(fit, output)
    if arguments.json:
        names = {"samples": list(map(str, amounts.index)), "components": fit.component_names}
        show(names | {"amounts": amounts.to_numpy().tolist(), "loss": fit.loss}, as_json=True)
    elif not output:
        print(amounts.loc[:, amounts.any()].to_string(float_format="{:.4g}".format))


def info(arguments: Namespace) -> None:
    """Describe a data file or a saved fit."""
    if len(arguments.files) == 1 and is_saved_fit(arguments.files[0]):
        show(fit_facts(load(arguments.files[0]), arguments.json), arguments.json)
        return
    with inputs_of(arguments) as (x, _):
        source = Source.of(x)
        survey = Dataset(source, Settings.of({})).survey
    faults = {fault: count for fault, (count, _) in survey.faults.items()}
    facts = {
        "shape": source.shape,
        "modes": source.labels and list(source.labels),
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


def demo(arguments: Namespace) -> None:
    """Fit simulated counts, and see how well their true factors are recovered."""
    rng = np.random.default_rng(0)
    planted = [rng.gamma(0.5, 1.5, (length, _DEMO_RANK)) for length in _DEMO_SHAPE]
    counts = rng.poisson(np.einsum("ir,jr,kr->ijk", *planted))
    options: Any = {"seed": 0, "dtype": "float32"} | options_of(arguments)
    began = time.perf_counter()
    fit = api.cp(counts, _DEMO_RANK, **options)
    seconds = time.perf_counter() - began
    if not arguments.json:
        print(f"Poisson counts simulated from {_DEMO_RANK} components, fitted by CP at beta = 1.")
        print("The recovery is the match with the true factors; 1 is perfect.\n")
    facts = {
        "shape": _DEMO_SHAPE,
        "initial_loss": round(fit.history.loss[0].item(), 1),
        "loss": round(fit.loss, 1),
        "iterations": fit.n_iter,
        "seconds": round(seconds, 3),
        "recovery": round(match_score(fit, planted), 4),
    }
    show(facts, arguments.json)


def _decompose(x: Any, arguments: Namespace, options: dict[str, Any]) -> Fit:
    if arguments.rank is not None:
        return api.cp(x, arguments.rank, **options)
    if ranks := arguments.ranks:
        return api.tucker(x, ranks if len(ranks) > 1 else ranks[0], **options)
    return api.factorize(x, arguments.model, dict(arguments.size or ()), **options)


def _surviving_interrupts(x: Any, arguments: Namespace, options: dict[str, Any]) -> Fit:
    """Fit with a checkpoint, and on Ctrl-C keep what it holds."""
    # Not the output itself: a fit that fails must leave an earlier one in place.
    with tempfile.TemporaryDirectory(prefix="betatensor-") as folder:
        checkpoint = Path(getattr(arguments, "checkpoint", Path(folder, "fit.npz")))
        before = _stamp(checkpoint)
        try:
            return _decompose(x, arguments, options | {"checkpoint": checkpoint})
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

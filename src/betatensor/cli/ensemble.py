"""The ensemble command, which saves each rank as soon as it is complete."""

import itertools
from argparse import Namespace
from contextlib import closing
from pathlib import Path
from typing import Any

from .. import plot
from ..ensembles.result import Ensemble, RankFits
from ..ensembles.search import in_order, rank_by_rank
from ..layouts.engines import falling_back
from .inputs import data_of, options_of, per_cell_options
from .outputs import check_outputs, save_figure, save_somewhere, spare_name
from .report import reading_facts, show


def ensemble(arguments: Namespace) -> None:
    """Fit CP many times at each rank, and measure how reproducible each component is."""
    ranks, folder = list(itertools.chain(*arguments.ranks)), arguments.folder
    if any(isinstance(rank, tuple) for rank in ranks):
        raise ValueError("An ensemble is of CP fits, so write --ranks as 2 3 4, or as 2-8.")
    if folder:
        _make(folder)
    check_outputs(arguments, [_path(folder, rank) for rank in ranks if folder])
    options, done = options_of(arguments), dict[int, RankFits]()
    with data_of(arguments) as x:
        options |= per_cell_options(arguments, x)
        try:
            _fit_ranks(x, ranks, arguments, options, done)
        except KeyboardInterrupt:
            if not done:
                raise KeyboardInterrupt("No rank was complete.") from None
            folder = folder or spare_name("interrupted-ensemble", ending="")
            _make(folder)
            for rank, own in done.items():
                save_somewhere(own.consensus, _path(folder, rank))
            _report(in_order(done, ranks), x, arguments.json)
            raise KeyboardInterrupt(f"The ranks that were complete are in {folder}.") from None
        _report(in_order(done, ranks), x, arguments.json)
    if arguments.plot:
        save_figure(plot.ensemble(in_order(done, ranks)), arguments.plot)


@falling_back
def _fit_ranks(
    x: Any,
    ranks: list[int],
    arguments: Namespace,
    options: dict[str, Any],
    done: dict[int, RankFits],
) -> None:
    with closing(rank_by_rank(x, ranks, arguments.resample, arguments.mode, None, options)) as fits:
        for rank, own in fits:
            done[rank] = own
            if arguments.folder:
                save_somewhere(own.consensus, _path(arguments.folder, rank))


def _make(folder: str) -> None:
    path = Path(folder).expanduser()
    if path.exists() and not path.is_dir():
        raise ValueError(f"--output {folder} is a file. Name a folder, for one file per rank.")
    path.mkdir(parents=True, exist_ok=True)


def _path(folder: str, rank: int) -> str:
    return str(Path(folder, f"rank-{rank}.npz"))


def _report(result: Ensemble, x: Any, as_json: bool) -> None:
    facts = {
        "stable_rank": result.stable_rank,
        "ranks": result.ranks,
        "loss": [own.consensus.loss for own in result.values()],
        "stability": [own.stability.tolist() for own in result.values()],
        "n_fits": [len(own.fits) for own in result.values()],
        "n_converged": [own._converged for own in result.values()],
    }
    if not as_json:
        print(result)
    show((facts if as_json else {}) | reading_facts(x), as_json)

"""The ensemble command, which saves each rank as soon as it is complete."""

import itertools
from argparse import Namespace
from contextlib import closing
from pathlib import Path
from typing import Any

from .. import plot
from ..api import cp
from ..ensembles.fitting import rank_by_rank
from ..ensembles.result import Ensemble, RankFits
from ..files.results.saved import is_saved_fit
from ..fit.matching import closest
from ..layouts.engines import falling_back
from ..problem.preparation import within_limit
from .inputs import inputs_of
from .known import names_of, tables_of
from .outputs import check_outputs, save_figure, save_somewhere, spare_name
from .report import reading_facts, show

_AT_ONCE: dict[str, Any] = {"max_iter": 0, "n_starts": 1, "init": None, "fixed": ()}


def ensemble(arguments: Namespace) -> None:
    """Fit CP many times at each rank, and measure how reproducible each component is."""
    ranks, folder = within_limit(itertools.chain(*arguments.ranks)), arguments.folder
    if any(isinstance(rank, tuple) for rank in ranks):
        raise ValueError("An ensemble is of CP fits, so write --ranks as 2 3 4, or as 2-8.")
    # A folder holds one run, so an earlier one is replaced only once this one is whole.
    as_it_goes = folder if folder and not _holds_a_run(folder, ranks) else None
    check_outputs(arguments, [_path(folder, rank) for rank in ranks if folder])
    resample = None if arguments.resample == "none" else arguments.resample
    tables, done = tables_of("--match", arguments.match, arguments), dict[int, RankFits]()

    @falling_back
    def fit_ranks(x: Any, options: dict[str, Any]) -> None:
        by_rank = rank_by_rank(x, ranks, resample, arguments.block, arguments.mode, options)
        with closing(by_rank):
            for rank, fits in by_rank:
                done[rank] = fits
                if as_it_goes:
                    _save({rank: fits}, as_it_goes)

    with inputs_of(arguments) as (x, options):
        if tables:  # a table that does not fit the data should not wait for the fits
            closest(cp(x, 1, **options | _AT_ONCE), tables)
        try:
            fit_ranks(x, options)
        except KeyboardInterrupt as interrupt:
            interrupt.args = ("No rank was complete.",)
            if done:
                _save(done, folder := as_it_goes or spare_name("interrupted-ensemble", ending=""))
                _report(Ensemble(done), x, tables, arguments.json)
                interrupt.args = (f"The ranks that were complete are in {folder}.",)
            raise
        if folder and not as_it_goes:
            _save(done, folder)
        _report(Ensemble(done), x, tables, arguments.json)
    if arguments.plot:
        save_figure(plot.ensemble(Ensemble(done)), arguments.plot)


def _holds_a_run(folder: str, ranks: list[int]) -> bool:
    """Refuse the folder if these ranks would not replace all of that run."""
    path = Path(folder).expanduser()
    if path.exists() and not path.is_dir():
        raise ValueError(f"--output {folder} is a file. Name a folder, for one file per rank.")
    path.mkdir(parents=True, exist_ok=True)
    earlier = {file.name for file in path.glob("rank-*.npz") if is_saved_fit(file)}
    if others := earlier - {Path(_path(folder, rank)).name for rank in ranks}:
        raise ValueError(
            f"--output {folder} holds {min(others)} from another run, which would lie beside this "
            "one's. Choose another folder, or move the earlier files."
        )
    return bool(earlier)


def _save(by_rank: dict[int, RankFits], folder: str) -> None:
    Path(folder).expanduser().mkdir(exist_ok=True)
    for rank, fits in by_rank.items():
        save_somewhere(fits.consensus, _path(folder, rank))


def _path(folder: str, rank: int) -> str:
    return str(Path(folder, f"rank-{rank}.npz"))


def _report(result: Ensemble, x: Any, tables: dict[Any, Any], as_json: bool) -> None:
    facts: dict[str, Any] = {
        "stable_rank": result.stable_rank,
        "ranks": result.ranks,
        "loss": [fits.consensus.loss for fits in result.values()],
        "stability": [fits.stability.tolist() for fits in result.values()],
        "n_fits": [len(fits.fits) for fits in result.values()],
        "n_converged": [fits._converged for fits in result.values()],
    }
    matches = _matches(result, tables) if tables else None
    facts |= {} if matches is None else {"matches": matches}
    if not as_json:
        print(result)
        for entry in matches or ():
            print("component {component}: {closest}, at a cosine of {cosine:.3f}".format(**entry))
    show((facts if as_json else {}) | reading_facts(x), as_json)


def _matches(result: Ensemble, tables: dict[Any, Any]) -> list[dict[str, Any]]:
    if result.stable_rank is None:
        return []
    consensus, names = result[result.stable_rank].consensus, names_of(*tables.values())
    found = closest(consensus, tables)
    entries = zip(consensus.component_names or (), found.pairs[:, 1], found.scores, strict=True)
    return [{"component": name, "closest": names[j], "cosine": float(c)} for name, j, c in entries]

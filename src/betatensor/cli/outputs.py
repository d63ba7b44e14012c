"""The files that the commands write."""

import itertools
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..extras import require
from ..files.results.atomic import check_writable, replacing
from ..files.results.saved import check_replaceable
from ..fit import Fit


def check_outputs(
    arguments: Namespace, in_folder: Iterable[str] = (), is_table: bool = False
) -> None:
    """`in_folder` are the files to be written if the output is a folder."""
    inputs = [path for _, path in [*arguments.known, *getattr(arguments, "match", ())]]
    inputs += arguments.files
    inputs += [getattr(arguments, name) for name in ("mask", "cell_weights") if name in arguments]
    folders = [path for name in inputs if (path := Path(name).expanduser()).is_dir()]
    inputs += [file for folder in folders for file in folder.iterdir()]
    outputs = [(name, getattr(arguments, name, None)) for name in ("output", "checkpoint", "plot")]
    outputs += [("output", path) for path in in_folder]
    for name, path in [(name, path) for name, path in outputs if path]:
        spared = [*inputs, getattr(arguments, "init", "")] if name == "plot" else inputs
        if any(is_same_file(path, given) for given in spared):
            raise ValueError(f"--{name} {path} would overwrite an input. Choose another path.")
        if name != "plot" and arguments.plot and is_same_file(path, arguments.plot):
            raise ValueError(f"--{name} and --plot are both {path}. Give each its own path.")
        check = check_writable if name == "plot" or is_table else check_replaceable
        check(path, f"--{name}")
    if arguments.plot:
        canvas = require("matplotlib.backend_bases", "plot").FigureCanvasBase
        if Path(arguments.plot).suffix[1:].lower() not in canvas.get_supported_filetypes():
            raise ValueError(f"--plot {arguments.plot} needs an ending such as .png, .pdf or .svg.")
        require("matplotlib", "plot").use("agg")


def is_same_file(first: str | Path, second: str | Path) -> bool:
    """By any spelling or link. Letter case is ignored, as it is on macOS and Windows."""
    a, b = (Path(path).expanduser().resolve() for path in (first, second))
    return a.samefile(b) if a.exists() and b.exists() else str(a).casefold() == str(b).casefold()


def save_somewhere(result: Fit, path: str) -> None:
    """A path that was writable when the fit began may be locked or gone by its end."""
    try:
        result.save(path)
    except (OSError, ValueError) as error:
        failure = f"{path} could not be written ({error.__cause__ or error})."
        try:
            result.save(spare := spare_name("unsaved-fit"))
        except (OSError, ValueError):
            raise OSError(f"{failure} Nor could {spare}, so the fit is lost.") from error
        raise OSError(f"{failure} The fit is in {spare}.") from error


def spare_name(stem: str, ending: str = ".npz") -> str:
    names = (f"{stem}{ending}" if n == 1 else f"{stem}-{n}{ending}" for n in itertools.count(1))
    return next(name for name in names if not Path(name).exists())


def save_figure(figure: Any, path: str) -> None:
    with replacing(path) as stream:
        figure.savefig(stream, format=Path(path).suffix[1:].lower(), dpi=110)
    require("matplotlib.pyplot", "plot").close(figure)

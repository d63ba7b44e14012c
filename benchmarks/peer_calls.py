"""How each peer is called: uninterrupted, and never stopped by a clock.

Each function imports its library and converts its arguments before the clock starts. Where the
start, the limit of iterations or the tolerance is None, the peer keeps its default.
"""

import functools
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from importlib.metadata import packages_distributions, version
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse

import betatensor as bt

from .harness import timed
from .problems import Unavailable, package_folder


class Run(NamedTuple):
    seconds: float
    iterations: int
    blocks: list


class Peer(NamedTuple):
    name: str
    package: str
    call: Callable  # from a problem, β, a start, a seed, a limit and a tolerance, to a Run
    has_fixed_start: bool = False  # by default, such as an SVD
    limit: int | None = None
    tolerance: float | None = None

    def at_most(self, limit):
        return self._replace(limit=limit)

    def run(self, problem, beta, start, seed):
        start = None if start is None else [block.copy() for block in start]
        with warnings.catch_warnings(action="ignore"):  # they warn at their limit of iterations
            return self.call(problem, beta, start, seed, self.limit, self.tolerance)


@functools.cache
def release(package):
    """Its name and version. Raises `Unavailable` if it is not installed."""
    if package != "RcppML":
        package_folder(package)
        name = _distributions()[package][0]
        return f"{name} {version(name)}"
    if shutil.which("Rscript"):
        command = ["Rscript", "-e", 'cat(format(packageVersion("RcppML")))']
        if (found := subprocess.run(command, capture_output=True, text=True)).returncode == 0:
            return f"RcppML {found.stdout}"
    raise Unavailable("it needs R with RcppML, such as Debian's r-cran-rcppml")


_distributions = functools.cache(packages_distributions)


def installed(peers, skipped, releases):
    """Those that can run. `releases` gains their versions, and `skipped` the others' reasons."""
    found = []
    for peer in peers:
        try:
            releases.add(release(peer.package))
            found.append(peer)
        except Unavailable as reason:
            skipped[peer.name] = reason
    return found


def _given(**settings):
    return {name: value for name, value in settings.items() if value is not None}


def _filled_and_mask(x):
    """The data without NaN, and the keyword for a mask if it needs one."""
    seen = ~np.isnan(x)
    return (x, {}) if seen.all() else (np.where(seen, x, 0), {"mask": seen})


def _tensorly(problem, beta, start, seed, limit, tolerance):
    from tensorly.cp_tensor import CPTensor
    from tensorly.decomposition import non_negative_parafac_hals as decompose

    init = None if start is None else CPTensor((None, start))
    settings = _given(init=init, n_iter_max=limit, tol=tolerance)
    settings |= {"random_state": seed, "return_errors": True}
    seconds, ((weights, factors), errors) = timed(decompose, problem.x, problem.ranks, **settings)
    return Run(seconds, len(errors), [factors[0] * weights, *factors[1:]])


def _tensortools(problem, beta, start, seed, limit, tolerance):
    import tensortools

    x, settings = _filled_and_mask(problem.x)
    settings |= {"init": tensortools.KTensor(start), "verbose": False}
    settings |= _given(max_iter=limit, tol=tolerance)
    seconds, result = timed(tensortools.ncp_hals, x, problem.ranks, **settings)
    return Run(seconds, result.iterations, list(result.factors))


def _sklearn(solver, problem, beta, start, seed, limit, tolerance):
    from sklearn.decomposition import NMF

    x = problem.x
    if isinstance(x, bt.SparseTensor):
        x = scipy.sparse.csr_array((x.values, tuple(x.coords.T)), x.shape)
    settings = {"solver": solver, "beta_loss": beta} | _given(max_iter=limit, tol=tolerance)
    init = {} if start is None else {"W": start[0], "H": start[1].T.copy()}
    nmf = NMF(problem.ranks, init="custom" if init else None, random_state=seed, **settings)
    seconds, rows = timed(nmf.fit_transform, x, **init)
    return Run(seconds, nmf.n_iter_, [rows, nmf.components_.T])


def _pyttb(algorithm, problem, beta, start, seed, limit, tolerance):
    import pyttb

    x = problem.x
    tensor = pyttb.sptensor(x.coords.astype(int), x.values[:, None], x.shape)
    settings = {"algorithm": algorithm, "init": pyttb.ktensor(start), "printitn": 0}
    settings |= _given(maxiters=limit, stoptol=tolerance)
    seconds, (model, _, output) = timed(pyttb.cp_apr, tensor, problem.ranks, **settings)
    first, *others = model.factor_matrices
    return Run(seconds, output["times"].size, [first * model.weights, *others])


def _rcppml(problem, beta, start, seed, limit, tolerance):
    """It takes no start, so it draws its own. R reads the clock."""
    x = problem.x
    if isinstance(x, bt.SparseTensor):
        arrays = {"x": x.values, "i": x.coords[:, 0], "j": x.coords[:, 1]}
    else:
        arrays = {"x": x.T}
    # Its seed 0 means a random one.
    numbers = [*x.shape, problem.ranks, seed + 1, limit or "NA", tolerance or "NA"]
    with tempfile.TemporaryDirectory() as folder:
        for name, array in arrays.items():
            array.astype(float).tofile(Path(folder, name))
        command = ["Rscript", Path(__file__).with_name("rcppml.R"), folder, *map(str, numbers)]
        seconds, iterations = subprocess.check_output(command).split()
        blocks = [np.fromfile(Path(folder, name)).reshape(-1, problem.ranks) for name in "wh"]
    return Run(float(seconds), int(iterations), blocks)


TENSORLY_HALS = Peer("TensorLy HALS", "tensorly", _tensorly, has_fixed_start=True)
TENSORTOOLS = Peer("tensortools HALS", "tensortools", _tensortools)
SKLEARN_CD = Peer(
    "scikit-learn CD", "sklearn", functools.partial(_sklearn, "cd"), has_fixed_start=True
)
SKLEARN_MU = Peer(
    "scikit-learn MU", "sklearn", functools.partial(_sklearn, "mu"), has_fixed_start=True
)
PYTTB_MU = Peer("pyttb MU", "pyttb", functools.partial(_pyttb, "mu"))
PYTTB_PDNR = Peer("pyttb PDNR", "pyttb", functools.partial(_pyttb, "pdnr"))
RCPPML = Peer("RcppML", "RcppML", _rcppml)

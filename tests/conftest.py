import importlib.util
import itertools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from cases import use_machine

import betatensor as bt
from betatensor.backends import backend_class
from betatensor.layouts import engines
from betatensor.solver.iteration import loop

BACKENDS = ("numpy", "torch", "jax")
# How many of a test's parameters must meet in every combination of their values.
COVERS = {"pairs": 2, "values": 1, "tests": 0}
OF_SINGLE_STEPS = ("backends", "gpu", "kernels", "sharded", "solver")  # folders


def pytest_addoption(parser):
    parser.addoption("--backend", choices=BACKENDS, help="test one backend, not all installed")
    parser.addoption(
        "--fuse", choices=("host", "avx2"), help="fuse even small fits, with this machine's kernels"
    )
    parser.addoption("--device", help="where torch and JAX fit host data, such as cuda")
    parser.addoption(
        "--optimize-xla", action="store_true", help="compile as JAX does for users, which is slower"
    )
    parser.addoption(
        "--cover",
        choices=("all", *COVERS),
        default="all",
        help="run all cases, or enough for each pair of parameter values, each value, or each test",
    )
    parser.addoption("--beyond", choices=COVERS, help="leave out the cases of this smaller cover")


def backends_under_test(config):
    chosen = config.getoption("--backend")
    return [chosen] if chosen else [name for name in BACKENDS if importlib.util.find_spec(name)]


def pytest_configure(config):
    use_a_temporary_cache(config)
    if "jax" in backends_under_test(config) and not config.getoption("--optimize-xla"):
        hurry_xla()


def use_a_temporary_cache(config):
    """Here rather than in a fixture, since a test module may compile while it is collected."""
    folder = tempfile.TemporaryDirectory(prefix="betatensor-", ignore_cleanup_errors=True)
    config.add_cleanup(folder.cleanup)
    os.environ["BETATENSOR_CACHE"] = folder.name


def hurry_xla():
    """Optimizing a tiny fit takes far longer than running it."""
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_cpu_use_fusion_emitters=false"
    # A version of XLA that does not know a flag aborts the process, so another tries it first.
    trial = subprocess.run(
        [sys.executable, "-c", "import jax; jax.devices('cpu')"],
        env=os.environ | {"XLA_FLAGS": flags},
        capture_output=True,
    )
    if trial.returncode == 0:
        os.environ["XLA_FLAGS"] = flags


@pytest.fixture(autouse=True)
def short_opening(request, monkeypatch):
    """A fit of a few iterations then reaches Newton's steps, and not only those before them."""
    if request.path.parent.name in OF_SINGLE_STEPS:
        monkeypatch.setattr(loop, "_LONG_OPENING", loop._SHORT_OPENING)


@pytest.fixture
def prices_of_a_cpu(monkeypatch):
    """`method="auto"` then chooses on a device as on the host, so their fits can be compared."""
    monkeypatch.setattr("betatensor.problem.problem.device_costs", lambda *_: None)


@pytest.fixture(autouse=True)
def device_as_chosen(request, pytestconfig, monkeypatch):
    """Make `--device` the default of torch's and JAX's fits. A test may still name another."""
    chosen = pytestconfig.getoption("--device")
    if not chosen:
        return
    request.getfixturevalue("prices_of_a_cpu")
    for name in set(backends_under_test(pytestconfig)) - {"numpy"}:
        library = backend_class(name)

        def on(precision, device, original=library.on):
            return original(precision, chosen if device is None else device)

        monkeypatch.setattr(library, "on", staticmethod(on))


@pytest.fixture(autouse=True)
def kernels_as_chosen(request, monkeypatch):
    if chosen := request.config.getoption("--fuse"):
        monkeypatch.setattr(engines, "_REPAYING_NANOSECONDS", 0)
        use_machine(chosen, monkeypatch)


def pytest_generate_tests(metafunc):
    if "backend" in metafunc.fixturenames:
        metafunc.parametrize("backend", backends_under_test(metafunc.config))


def pytest_collection_modifyitems(config, items):
    """A test without a backend runs with NumPy, unless it is marked for another."""
    backends = backends_under_test(config)

    def belongs(item):
        if only := item.get_closest_marker("only"):
            return only.args[0] in backends
        return "numpy" in backends or "backend" in item.fixturenames

    def cases_of(cover):
        if cover == "all":
            return set(filter(belongs, items))
        tests = itertools.groupby(filter(belongs, items), lambda item: item.nodeid.split("[")[0])
        return {case for _, cases in tests for case in covering(cases, COVERS[cover])}

    kept = cases_of(config.getoption("--cover"))
    if smaller := config.getoption("--beyond"):
        kept -= cases_of(smaller)
    config.hook.pytest_deselected(items=[item for item in items if item not in kept])
    items[:] = [item for item in items if item in kept]


def covering(cases, strength):
    """A few of one test's cases, which still have every combination of `strength` values."""
    untried = {}
    for case in cases:
        parameters = case.callspec.params if hasattr(case, "callspec") else {}
        # Arrays and lists cannot be hashed, but cases that share one share the very object.
        values = [
            (name, value if isinstance(value, str | int | float) else id(value))
            for name, value in parameters.items()
        ]
        untried[case] = set(itertools.combinations(values, min(strength, len(values))))
    while any(untried.values()):
        best = max(untried, key=lambda case: len(untried[case]))
        yield best
        untried = {case: left - untried[best] for case, left in untried.items()}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=["cp", "tucker"])
def model(request):
    return request.param


@pytest.fixture(params=["jcomm", "bcomm"])
def method(request):
    return request.param


@pytest.fixture
def decompose(model, method, backend):
    """A short, seeded fit; a test that takes this runs for each model, method and backend."""

    def run(x, rank=2, **options):
        defaults = {"method": method, "backend": backend, "seed": 0, "max_iter": 12, "tol": 0}
        return getattr(bt, model)(x, rank, **defaults | options)

    return run


@pytest.fixture
def public_data():
    folder = os.environ.get("BETATENSOR_DATA")
    if not folder:
        pytest.skip("BETATENSOR_DATA does not name the folder that holds uber.npz and toolbox/")
    return Path(folder)

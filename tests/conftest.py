import importlib.util
import os
from pathlib import Path

import numpy as np
import pytest
from cases import use_machine

import betatensor as bt
from betatensor.layouts import fusing

BACKENDS = ("numpy", "torch", "jax")


def pytest_addoption(parser):
    parser.addoption("--backend", choices=BACKENDS, help="test one backend, not all installed")
    parser.addoption(
        "--fuse", choices=("host", "avx2"), help="fuse even small fits, with this machine's kernels"
    )


@pytest.fixture(autouse=True)
def kernels_as_chosen(request, monkeypatch):
    if chosen := request.config.getoption("--fuse"):
        monkeypatch.setattr(fusing, "_REPAYING_NANOSECONDS", 0)
        use_machine(chosen, monkeypatch)


def pytest_generate_tests(metafunc):
    if "backend" in metafunc.fixturenames:
        chosen = metafunc.config.getoption("--backend")
        names = [chosen] if chosen else [b for b in BACKENDS if importlib.util.find_spec(b)]
        metafunc.parametrize("backend", names)


def pytest_collection_modifyitems(config, items):
    """A test without a backend runs with NumPy, unless it is marked for another."""
    chosen = config.getoption("--backend")

    def belongs(item):
        only = item.get_closest_marker("only")
        if only:
            return only.args[0] == chosen if chosen else importlib.util.find_spec(only.args[0])
        return chosen in (None, "numpy") or "backend" in item.fixturenames

    config.hook.pytest_deselected(items=[item for item in items if not belongs(item)])
    items[:] = filter(belongs, items)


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

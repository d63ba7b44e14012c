import importlib.util
import platform

import pytest
from cases import use_machine


@pytest.fixture(autouse=True)
def kernels_as_chosen():
    """These tests choose their own kernels, whatever `--fuse` says."""


# Cases that would be skipped are left out, or `--cover` could choose them over those that run.
@pytest.fixture(params=["host", "avx2"] if platform.machine() in ("x86_64", "AMD64") else ["host"])
def machine(request, monkeypatch):
    use_machine(request.param, monkeypatch)


@pytest.fixture(autouse=True)
def threads_share_even_a_few_cells(monkeypatch):
    if importlib.util.find_spec("llvmlite"):
        for layout in ("dense", "listed"):
            monkeypatch.setattr(f"betatensor.kernels.{layout}.runner._LEAST_WORK", 1)

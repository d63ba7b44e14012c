"""With `--device cuda` these tests run on the GPU. Otherwise a CPU stands in for it."""

import os

import pytest

from betatensor import gpu


def pytest_collection_modifyitems(config):
    # Triton reads this when it is first imported, which is after the tests are collected.
    if not config.getoption("--device"):
        os.environ["TRITON_INTERPRET"] = "1"


def _be_cuda(request, monkeypatch, with_triton):
    if not request.config.getoption("--device"):
        import stand_ins

        stand_ins.as_cuda(monkeypatch, with_triton)


@pytest.fixture
def graphs_alone(request, monkeypatch):
    _be_cuda(request, monkeypatch, with_triton=False)
    monkeypatch.setattr(gpu, "obstacle_to_triton", lambda device: "there is no Triton")
    monkeypatch.setattr("betatensor.layouts.engines.FUSES_ON_CUDA_BY_DEFAULT", True)


@pytest.fixture
def kernels(request, monkeypatch):
    pytest.importorskip("triton")
    _be_cuda(request, monkeypatch, with_triton=True)
    monkeypatch.setattr("betatensor.layouts.engines.FUSES_ON_CUDA_BY_DEFAULT", True)

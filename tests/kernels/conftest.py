import pytest
from cases import use_machine


@pytest.fixture(params=["host", "avx2"])
def machine(request, monkeypatch):
    use_machine(request.param, monkeypatch)

"""Triton's compiler accepts each form of kernel, which its interpreter does not show."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.only("torch")

SHARED_BYTES = 99 * 1024  # the least that a GPU of capability 8 or more gives a program


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("capability", ["80", "90"])
def test_every_kernel_compiles_within_a_gpus_resources(capability, dtype, tmp_path):
    pytest.importorskip("triton")
    here = Path(__file__).parent
    settings = {"PYTHONPATH": str(here.parent), "TRITON_CACHE_DIR": str(tmp_path)}
    printed = subprocess.check_output(
        [sys.executable, here / "compiling.py", capability, dtype],
        env=os.environ | settings | {"TRITON_INTERPRET": "0"},
    )
    kernels = json.loads(printed)
    assert {kernel["module"].split(".")[-1] for kernel in kernels} == {"dense", "listed", "sweeps"}
    assert not any(kernel["has_atomics"] for kernel in kernels)
    assert max(kernel["shared"] for kernel in kernels) <= SHARED_BYTES
    usual = [kernel for kernel in kernels if kernel["fit"] in ("roots", "least squares", "listed")]
    assert {kernel["spilled"] for kernel in usual} == {0}

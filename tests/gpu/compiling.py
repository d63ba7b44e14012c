"""Compile the kernels of some fits for a GPU that is not there. Prints each kernel's resources.

Triton either interprets or compiles for the life of a process, so this is a program of its own.
"""

import json
import re
import subprocess
import sys
import tempfile
from types import SimpleNamespace

import numpy as np
import pytest
import stand_ins
import triton
from cases import counts, listed, positive
from triton.backends.compiler import GPUTarget

import betatensor as bt
from betatensor import gpu
from betatensor.gpu import source, sweeps
from betatensor.layouts.fused import triton as walks
from betatensor.layouts.fused.graphs import GraphEngine

X, TALL = counts((9, 8, 7), 2.0), counts((300, 70), 2.0)
HOLES = np.where(X > 3, np.nan, X)
MASKED = {"mask": counts((9, 1, 7)) < 3, "cell_weights": positive(X.shape).astype("f2")}
FITS = {
    "roots": (X, 10, {"beta": 0.5, "method": "jcomm"}),
    "counts in bytes": (TALL.astype("u1"), 10, {"beta": 1, "method": "jcomm"}),
    "gaps": (1e9 * HOLES, 3, {"beta": 0.3, "floor": 1e8, "method": "jcomm", **MASKED}),
    "least squares": (X, 10, {"beta": 2, "method": "hals"}),
    "huber": (X, 10, {"beta": 2, "huber": 1.0, "method": "newton"}),
    "hessians": (TALL, 12, {"beta": 1, "method": "newton"}),
    "the widest": (TALL, 64, {"beta": 1.5, "method": "jcomm"}),
    "listed": (listed(X), 10, {"beta": 1, "method": "newton"}),
    "listed on a background": (listed(HOLES), 3, {"beta": 1.5, "method": "jcomm", **MASKED}),
    "the widest list": (listed(TALL), 128, {"beta": 1, "method": "jcomm"}),
}


def resources(kernel):
    with tempfile.NamedTemporaryFile() as file:
        file.write(kernel.asm["cubin"])
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name]
        usage = subprocess.check_output(command, text=True)
    return {
        "spilled": int(re.search(r"STACK:(\d+)", usage)[1]),
        "shared": kernel.metadata.shared,
        "has_atomics": bool(re.search(r"\b(atom|red)\.", kernel.asm["ptx"])),
    }


def main(capability, dtype):
    driver = SimpleNamespace(
        get_current_device=lambda: 0,
        get_current_stream=lambda device: 0,
        get_current_target=lambda: GPUTarget("cuda", int(capability), 32),
    )
    triton.runtime.driver.set_active(driver)
    found, patch = {}, pytest.MonkeyPatch()

    def compile_only(kernel, grid, *arguments, **settings):
        compiled = kernel.warmup(*arguments, grid=grid, enable_fp_fusion=True, **settings)
        if compiled.hash not in found:
            found[compiled.hash] = {"fit": name, "module": kernel.__module__} | resources(compiled)

    def by_arrays(_, kernel, arrays, job, *rest):
        kernel(job)
        return arrays(job)

    stand_ins.as_cuda(patch, with_triton=False)
    patch.setattr(gpu, "obstacle_to_triton", lambda device: None)
    patch.setattr(GraphEngine, "compile", lambda _, function: function)
    patch.setattr("betatensor.solver.iteration.loop._LONG_OPENING", 3)
    patch.setattr(source, "launch", compile_only)
    for module in (walks, sweeps):
        patch.setattr(module, "checked", by_arrays)
    for name in FITS:
        x, rank, options = FITS[name]
        count = 4 if options["method"] == "newton" else 1
        bt.cp(x, rank, backend="torch", fuse=True, dtype=dtype, seed=0, max_iter=count, **options)
    print(json.dumps(list(found.values())))


if __name__ == "__main__":
    main(*sys.argv[1:])

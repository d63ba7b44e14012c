"""When kernels are compiled, for which machines, and what happens where there are none."""

import re
import subprocess
import sys

import numpy as np
import pytest
from cases import MODELS, counts, listed, need_kernels, peak_bytes, positive

import betatensor as bt
from betatensor.layouts import engines

pytest.importorskip("llvmlite")
import llvmlite.binding as llvm
from llvmlite import ir

from betatensor.kernels.language.machine import Machine
from betatensor.kernels.running import compiler, object_code


@pytest.fixture(autouse=True)
def usual_threshold(monkeypatch):
    need_kernels()
    monkeypatch.setattr(engines, "_REPAYING_NANOSECONDS", THRESHOLD)


THRESHOLD = engines._REPAYING_NANOSECONDS


def compilations(function):
    before = compiler._compiled.cache_info().misses
    function()
    return compiler._compiled.cache_info().misses - before


def test_only_a_fit_that_repays_them_uses_kernels():
    large = np.ones((100, 100, 101), np.float32)
    stop = {"callback": lambda *_: True}
    assert bt.cp(large, 2, **stop)._fused
    assert bt.cp(large, 2, max_iter=3)._fused
    assert not bt.cp(large, 2, max_iter=0)._fused
    assert not bt.cp(large, 2, fuse=False, **stop)._fused
    assert bt.cp(positive((20, 20, 20)), 5, **stop)._fused
    assert not compilations(lambda: bt.cp(positive((6, 5, 4)), 2, beta=0.123, max_iter=20))


def test_other_starts_shapes_and_ranks_compile_nothing(monkeypatch):
    compiler._compiled.cache_clear()
    options = {"beta": 0.456, "fuse": True, "max_iter": 2, "layout": "dense", "method": "jcomm"}
    bt.cp(positive((9, 8, 7)), 2, **options)
    orders, original = set(), compiler._kernel_for
    monkeypatch.setattr(compiler, "_kernel_for", lambda order: orders.add(order) or original(order))
    for shape, rank in [((9, 8, 7), 2), ((300, 5, 2), 7), ((4, 500), 33), ((9, 4, 20, 6), 1)]:
        for decompose in (bt.cp, bt.tucker):
            decompose(positive(shape), rank, n_starts=2, **options)
    # A shape decides which of these few loops a replay takes for a sum, but not their code.
    sums = {"matrix_product", "reduce_across", "reduce_along"}
    assert {order.generator.__name__ for order in orders} <= sums


def listing_for(other, dtype, monkeypatch):
    """The assembly of every kind of kernel, for a machine on which it need not run."""
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    orders, original = set(), compiler._compiled
    monkeypatch.setattr(compiler, "_compiled", lambda order: orders.add(order) or original(order))
    x, options = counts((70, 3, 5)).astype(np.uint8), {"dtype": dtype, "fuse": True, "max_iter": 1}
    bt.cp(x, 3, beta=1.2, mask=x < 3, threads=2, **options)
    bt.cp(x, 3, beta=1.5, **options)
    bt.tucker(listed(x), 3, beta=0.5, **options)
    assert len(orders) >= 6
    modules = (object_code.module_of(other, *order.function()) for order in orders)
    return "".join(map(object_code.target_for(other).emit_assembly, modules))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_every_kernel_compiles_for_aarch64(dtype, monkeypatch):
    arm = Machine.of("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon")
    listing = listing_for(arm, dtype, monkeypatch)
    assert all(name in listing for name in ("fmla\tv", "fdiv\tv", "fsqrt\tv", "ldar"))
    assert not any(f"bl\t{name}" in listing for name in ("log", "pow", "exp", "fma"))


@pytest.mark.parametrize(
    ("cpu", "features"), [("generic", "+neon,+sve2"), ("neoverse-v2", "+neon"), ("neoverse-v2", "")]
)
def test_no_kernel_uses_sve(cpu, features, monkeypatch):
    """A virtual machine may turn it off, whatever the processor's name and other features imply."""
    arm = Machine.of("aarch64-unknown-linux-gnu", cpu, features)
    assert not re.findall(r"\b[zp]\d+[./]\w", listing_for(arm, "float32", monkeypatch))


def test_every_kernel_compiles_without_typed_pointers(monkeypatch):
    if llvm.llvm_version_info < (16,):
        pytest.skip("this LLVM reads only typed pointers")
    expected = listing_for(compiler.host(), "float32", monkeypatch)
    monkeypatch.setattr(ir.Type, "as_pointer", lambda *_: ir.PointerType())
    monkeypatch.setattr(ir.Function, "function_type", property(lambda function: function.ftype))
    listing = listing_for(compiler.host(), "float32", monkeypatch)
    assert sorted(listing.splitlines()) == sorted(expected.splitlines())


def test_every_kernel_compiles_for_avx512(monkeypatch):
    features = "+avx512f,+avx512bw,+avx512dq,+avx512vl"
    wide = Machine.of("x86_64-unknown-linux-gnu", "skylake-avx512", features)
    listing = listing_for(wide, "float32", monkeypatch)
    assert all(name in listing for name in ("%zmm", "vrsqrt14ps"))


def test_the_blocking_of_neon_gives_the_same_fit(monkeypatch):
    """NEON's vector width and bands, in this machine's instructions."""
    host = compiler.host()
    narrow = Machine("NEON", 16, 32, host.triple, host.cpu, host.features)
    monkeypatch.setattr(compiler, "_detected", lambda: narrow)
    for x in (counts((70, 3, 5)), counts((9, 300, 2)), listed(counts((9, 30, 21)))):
        options = {"beta": 1.2, "seed": 0, "max_iter": 2}
        fits = [bt.tucker(x, (2, 3, 5), fuse=fuse, **options) for fuse in (True, False)]
        np.testing.assert_allclose(*(fit.history.loss for fit in fits), rtol=1e-11)


WITHOUT_LLVMLITE = """
import sys
sys.modules["llvmlite"] = None
import numpy as np, betatensor as bt
x = np.ones((100, 100, 101))
print(bt.cp(x, 2, callback=lambda *_: True)._fused)
bt.cp(x, 2, fuse=True)
"""


def test_without_llvmlite_the_array_path_runs():
    ran = subprocess.run([sys.executable, "-c", WITHOUT_LLVMLITE], capture_output=True, text=True)
    assert ran.stdout == "False\n"
    assert "ValueError: fuse=True is not possible: llvmlite could not be imported" in ran.stderr


def test_an_old_processor_is_named():
    with pytest.raises(RuntimeError, match="core2, has neither AVX2 nor NEON"):
        Machine.of("x86_64-unknown-linux-gnu", "core2", "+sse2,-avx2")


@pytest.mark.only("jax")
def test_jax_has_no_kernels():
    with pytest.raises(ValueError, match="jax compiles its own passes"):
        bt.cp(positive(), 2, backend="jax", fuse=True)


@pytest.mark.only("torch")
def test_torch_has_kernels_on_the_cpu_alone(monkeypatch):
    torch, read = pytest.importorskip("torch"), []
    with pytest.raises(ValueError, match="not on meta"):
        bt.cp(positive(), 2, backend="torch", device="meta", fuse=True)
    from betatensor.kernels.running.memory import Memory

    monkeypatch.setattr(
        "betatensor.layouts.fused.dense._MOST_BYTES_TO_TURN", 0
    )  # as for large data
    original, x = Memory.stored, torch.tensor(counts(), dtype=torch.uint8)
    monkeypatch.setattr(Memory, "stored", lambda *a: read.append(original(*a)) or read[-1])
    fit = bt.factorize(x, MODELS["tucker"], dict.fromkeys("abc", 2), fuse=True, max_iter=1)
    assert {address for address, *_ in read} == {x.data_ptr()}
    assert isinstance(fit.core, torch.Tensor)


@pytest.mark.parametrize("ranks", [10, (10, 9, 8, 7)])
def test_kernels_need_no_more_memory(ranks, rng):
    x = rng.random((80, 70, 60, 50), dtype=np.float32)

    def fit(fuse):
        decompose = bt.cp if ranks == 10 else bt.tucker
        decompose(x, ranks, beta=1.5, max_iter=2, threads=1, fuse=fuse)

    fit(True)  # compiling is done once in a process
    assert peak_bytes(lambda: fit(True)) <= 1.02 * peak_bytes(lambda: fit(False))

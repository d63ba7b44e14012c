"""A compilation that fails, is interrupted or meets a fork does no lasting harm."""

import os
import sys

import numpy as np
import pytest
from cases import assert_same_fit, counts, need_kernels, output_of

import betatensor as bt
from betatensor.layouts import engines

pytest.importorskip("llvmlite")
from betatensor.kernels.language.code import Code
from betatensor.kernels.running import compiler, probe


@pytest.fixture(autouse=True)
def kernels():
    need_kernels()


def refuse(*_):
    raise ValueError("Load lacks type.")


@pytest.fixture
def nothing_compiled(monkeypatch):
    monkeypatch.setenv("BETATENSOR_CACHE", "")
    monkeypatch.setattr(compiler, "_compiled", compiler._compiled.__wrapped__)
    monkeypatch.setattr(compiler, "_alive", {})


@pytest.mark.usefixtures("nothing_compiled")
@pytest.mark.parametrize(
    ("owner", "name", "fault", "reason"),
    [
        (Code, "load", refuse, "Load lacks type"),
        (probe, "total", lambda sums: sums.code.constant(1, np.float64), "a wrong answer"),
    ],
)
def test_the_probe_finds_a_compiler_that_does_not_work(owner, name, fault, reason, monkeypatch):
    monkeypatch.setattr(owner, name, fault)
    assert reason in bt.kernels.obstacle.__wrapped__()


@pytest.mark.usefixtures("nothing_compiled")
class TestAKernelThatFailsAfterTheProbe:
    @pytest.fixture(autouse=True)
    def failing(self, monkeypatch):
        monkeypatch.setattr(Code, "store", refuse)
        monkeypatch.setattr(engines, "_REPAYING_NANOSECONDS", 0)

    def test_a_fit_uses_arrays(self):
        with pytest.warns(UserWarning, match="Load lacks type.*array operations ran instead"):
            fit = bt.cp(counts(), 2, seed=0, max_iter=3)
        assert_same_fit(fit, bt.cp(counts(), 2, seed=0, max_iter=3, fuse=False), rtol=0)

    @pytest.mark.parametrize(
        "call",
        [
            lambda fit, x: fit.score(x),
            lambda fit, x: fit.transform(x, 0, max_iter=2),
            lambda fit, x: bt.select_rank(x, [1], max_iter=2),
        ],
        ids=["score", "transform", "select_rank"],
    )
    def test_so_do_other_calls(self, call):
        fit = bt.cp(counts(), 2, max_iter=2, fuse=False)
        with pytest.warns(UserWarning, match="array operations ran instead"):
            call(fit, counts())

    def test_a_fit_that_demands_kernels_says_why_there_are_none(self):
        with pytest.raises(ValueError, match=r"fuse=True is not possible.*Load lacks type"):
            bt.cp(counts(), 2, fuse=True)


COMPILING = """
import _thread, os, signal, threading, warnings
import llvmlite.binding as llvm
from betatensor.kernels.running.compiler import compiled

def answer(number):
    return compiled(lambda code, _: code.constant(number, float), (), ())(())

def once_within_llvmlites_lock(action):
    actions = [action]
    llvm.ffi.register_lock_callback(lambda: actions and actions.pop()(), lambda: None)

answer(0)
"""

INTERRUPT = """
signal.signal(signal.SIGINT, signal.default_int_handler)
once_within_llvmlites_lock(_thread.interrupt_main)
try:
    answer(1)
except KeyboardInterrupt:
    other = threading.Thread(target=lambda: print(answer(2)), daemon=True)
    other.start()
    other.join(120)
"""

FORK = """
warnings.simplefilter("ignore", DeprecationWarning)  # of a fork beside threads
inside, forking = threading.Event(), threading.Event()
os.register_at_fork(before=forking.set)
once_within_llvmlites_lock(lambda: (inside.set(), forking.wait()))
threading.Thread(target=answer, args=[1]).start()
inside.wait()
if os.fork() == 0:
    signal.alarm(120)
    print(answer(2), flush=True)
    os._exit(0)
os.wait()
"""


def test_compiling_goes_on_after_an_interrupt():
    assert output_of(COMPILING + INTERRUPT) == "2.0"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_compiling_goes_on_after_a_fork():
    assert output_of(COMPILING + FORK) == "2.0"


SWEEP = """
def resident_bytes_after(numbers):
    assert [answer(number) for number in numbers] == list(numbers)
    with open("/proc/self/statm") as sizes:
        return int(sizes.read().split()[1]) * os.sysconf("SC_PAGE_SIZE")

before = resident_bytes_after(range(20))
print((resident_bytes_after(range(100)) - before) // 100)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_kernel_takes_little_memory():
    assert int(output_of(COMPILING + SWEEP)) < 150_000


@pytest.mark.usefixtures("nothing_compiled")
def test_code_is_freed_after_its_kernel_and_not_before(monkeypatch):
    monkeypatch.setattr(compiler, "_engines", {})

    def kernel(number):
        compiler._alive.clear()
        return compiler.compiled(lambda code, _: code.constant(number, float), (), ())

    kept = kernel(7)
    assert [kernel(number)(()) for number in range(5)] == list(range(5))
    assert (kept(()), len(compiler._engines)) == (7, 2)

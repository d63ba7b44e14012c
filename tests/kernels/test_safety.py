"""Kernels stay inside their arrays. A stray access here ends the process, which fails the test."""

import ctypes
import mmap
import sys

import numpy as np
import pytest
from cases import assert_same_fit, counts, listed

import betatensor as bt

pytest.importorskip("llvmlite")
from betatensor.kernels.running.compiler import Kernel
from betatensor.kernels.running.memory import Indices, Memory, Stored


def guarded(array, end):
    """A copy whose first or last byte lies against a page that cannot be touched."""
    page = mmap.PAGESIZE
    room = -(-array.nbytes // page) * page
    memory = np.frombuffer(mmap.mmap(-1, room + 2 * page), np.uint8)
    protect = ctypes.CDLL(None).mprotect
    for start in (0, page + room):
        assert protect(ctypes.c_void_p(memory.ctypes.data + start), ctypes.c_size_t(page), 0) == 0
    first = page + (room - array.nbytes if end == "last" else 0)
    order = "F" if np.isfortran(array) else "C"
    copy = np.ndarray(array.shape, array.dtype, memory, first, order=order)
    copy[...] = array
    return copy


@pytest.fixture(params=["first", "last"])
def end(request):
    if sys.platform == "win32":
        pytest.skip("needs mprotect")
    return request.param


@pytest.fixture(params=["passes", "arena"])
def guarded_buffers(request, end, monkeypatch):
    """Guard what we make ourselves, too: scratch, sides, tables, indices and results."""
    original, original_call, copies = Memory._address, Kernel.__call__, {}

    def address(memory, array):
        if not array.flags.c_contiguous or not array.size:
            return original(memory, array)
        whole = array
        while request.param == "arena" and isinstance(whole.base, np.ndarray):
            whole = whole.base
        if id(whole) not in copies:
            copies[id(whole)] = whole, guarded(whole, end)
        return copies[id(whole)][1].ctypes.data + array.ctypes.data - whole.ctypes.data

    def call(kernel, integers):
        for array, copy in copies.values():
            copy[...] = array
        result = original_call(kernel, integers)
        for array, copy in copies.values():
            if array.flags.writeable:
                array[...] = copy
        return result

    if request.param == "passes":  # without a replay, each array of a pass has pages of its own
        monkeypatch.setattr("betatensor.kernels.replay.player._LARGEST_ARENA", -1)
    monkeypatch.setattr(Memory, "_address", address)
    monkeypatch.setattr(Memory, "scratch", lambda m, size: address(m, np.zeros(size, np.uint8)))
    monkeypatch.setattr(Kernel, "__call__", call)


@pytest.mark.parametrize("shape", [(3, 1), (7, 33), (67, 3), (131, 5), (300, 50), (9, 257)])
@pytest.mark.parametrize("dtype", ["u1", "i2", "f4", "f8"])
def test_data_at_a_protected_page(shape, dtype, end, machine):
    x, mask = (counts(shape) + 1).astype(dtype), counts(shape, seed=5) < 4
    options = {"beta": 1.5, "dtype": "float32", "seed": 0, "max_iter": 2, "layout": "dense"}
    expected = bt.cp(x, 3, mask=mask, cell_weights=x, fuse=False, **options)
    x, mask = guarded(x, end), guarded(mask, end)
    fit = bt.cp(x, 3, mask=mask, cell_weights=x, fuse=True, **options)
    assert_same_fit(fit, expected, 1e-3, negligible_loss=1e-11)  # three cells are fitted exactly


@pytest.mark.usefixtures("guarded_buffers", "machine")
@pytest.mark.parametrize("form", [np.asarray, listed])
@pytest.mark.parametrize("shape", [(13, 11, 5), (5, 7, 61), (150, 3, 7), (21, 17, 5)])
@pytest.mark.parametrize("rank", [1, 5, 17])
def test_every_buffer_at_a_protected_page(model, form, shape, rank):
    x, mask = form(counts(shape)), np.ones((shape[0], 1, shape[2]), bool)
    options = {"beta": 1.5, "seed": 0, "max_iter": 2, "threads": 1, "mask": mask}
    assert_same_fit(*(getattr(bt, model)(x, rank, fuse=f, **options) for f in (True, False)))


@pytest.mark.parametrize(
    ("hand_over", "error"),
    [
        (lambda m: m.packed(np.zeros((3, 4)), "f4", (3, 4)), ValueError),
        (lambda m: m.packed(np.zeros((3, 4)), "f8", (3, 5)), ValueError),
        (lambda m: m.packed(np.zeros((4, 3)).T, "f8", (3, 4)), ValueError),
        (lambda m: m.indices(Indices(np.array([0, 5])), "i8", 2, 5), IndexError),
        (lambda m: m.indices(Indices(np.array([-1, 2])), "i8", 2, 5), IndexError),
        (lambda m: m.indices(Indices(np.array([0, 1])), "i8", 3, 5), ValueError),
        (lambda m: m.stored(Stored(np.zeros((3, 4))), (3, 5)), ValueError),
        (lambda m: m.stored(Stored(np.zeros((3, 4), complex)), (3, 4)), TypeError),
        (lambda m: Indices(np.zeros(3)), TypeError),
    ],
)
def test_a_wrong_array_never_becomes_an_address(hand_over, error):
    with pytest.raises(error, match=r"kernel|Indices"):
        hand_over(Memory())

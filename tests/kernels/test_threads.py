"""How threads share a pass: each part once, by one worker, and none left behind."""

import _thread
import signal
import threading

import numpy as np
import pytest
from cases import positive

import betatensor as bt
from betatensor.threads import pool

pytest.importorskip("llvmlite")
from betatensor.kernels.running.memory import Memory
from betatensor.kernels.running.parallel import Calls, Split


@pytest.mark.parametrize("threads", [1, 2, 3, 16])
def test_parts_cover_the_range_once(threads, rng):
    for _ in range(200):
        length, shortest, longest = map(int, 10 ** rng.uniform([0, -1, 1], [4, 3, 5]))
        unit = int(rng.choice([1, 8, 512]))
        split = Split.of(length, unit, shortest, longest, threads)
        parts = [range(*edges) for both in split.rounds() for edges in zip(*both, strict=True)]
        assert [index for part in parts for index in part] == list(range(length))
        assert all(part.start % unit == 0 for part in parts if part)
        assert max(map(len, parts)) <= 2 * (longest + 2 * unit)
        assert split.workers <= min(threads, split.parts)


def count_slowly(code, call):
    """Count a part's indices in its worker's scratch. Two threads there would lose some."""
    start, stop, scratch, visits = call
    code.swap(scratch, code.constant(0))
    for index in code.range(start, stop):
        code.increase(visits + 8 * index, code.constant(1))
        code.increase(scratch, code.constant(1))
    return code.peek(scratch).astype(np.float64)


def counting(length, threads):
    split, visits = Split.of(length, 1, 1, length // 9 + 1, threads), np.zeros(length, np.int64)
    memory = Memory(split.workers)
    arguments = 0, 0, memory.scratch(8), memory.packed(visits, np.int64, (length,))
    calls = Calls(count_slowly, (), arguments, split, memory)
    return lambda: sum(map(calls.run, split.rounds())), visits


def test_passes_of_any_size_follow_each_other():
    lengths = 20_000, 2, 3_000, 5
    with pool.of(4):
        passes = [counting(length, threads=4) for length in lengths]
        for _ in range(200):
            assert tuple(run() for run, _ in passes) == lengths
    assert all((visits == 200).all() for _, visits in passes)


def test_helpers_on_standby_take_other_work(monkeypatch):
    from betatensor.kernels.running import parallel, parallel_loop

    monkeypatch.setattr(parallel_loop, "_PATIENCE", 2**60)
    monkeypatch.setattr(
        parallel, "poll_queue", lambda *arguments: parallel_loop.poll_queue(*arguments)
    )
    both = threading.Barrier(2, timeout=120)
    with pool.of(2):
        run, visits = counting(1000, threads=2)
        for _ in range(3):
            run()
            assert sorted(pool.share_out(lambda _: both.wait(), "ab")) == [0, 1]
        run()
    assert (visits == 4).all()


def test_no_helper_outlives_a_fit_that_fails():
    before, during = set(threading.enumerate()), set()

    def callback(*_):
        during.update(threading.enumerate())
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        bt.cp(positive((300, 20, 20)), 2, fuse=True, threads=3, callback=callback)
    assert during > before
    assert set(threading.enumerate()) == before


@pytest.mark.parametrize("has_begun", [False, True])
def test_an_interrupt_while_a_helper_starts_leaves_no_thread(has_begun, monkeypatch):
    before, start = set(threading.enumerate()), threading.Thread.start

    def interrupted(thread):
        if has_begun:
            start(thread)
        raise KeyboardInterrupt

    monkeypatch.setattr(threading.Thread, "start", interrupted)
    with pytest.raises(KeyboardInterrupt), pool.of(2):
        pool.share_out(list, "ab")
    assert set(threading.enumerate()) == before


def test_an_interrupt_that_wakes_no_lock_ends_a_wait():
    """As on Windows: `interrupt_main` only leaves a note, which Python reads between two waits."""
    done = threading.Event()

    def work(items):
        if list(items) == ["b"]:
            threading.Timer(0.2, _thread.interrupt_main).start()
            ended_by_the_test.append(done.wait(60))

    ended_by_the_test, usual = [], signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pool.of(2):
            with pytest.raises(KeyboardInterrupt):
                pool.share_out(work, "ab")
            done.set()
    finally:
        signal.signal(signal.SIGINT, usual)
    assert ended_by_the_test == [True]


def test_after_an_interrupt_no_thread_takes_more_work():
    done, interrupted = [], threading.Event()

    def work(items):
        for item in items:
            if item == 0:
                raise KeyboardInterrupt
            interrupted.wait()
            done.append(item)

    with pool.of(2):
        with pytest.raises(KeyboardInterrupt):
            pool.share_out(work, range(100))
        interrupted.set()
    assert done in ([], [50])

"""How things are timed: they take turns, so that all of them meet the same noise.

A contender is a generator that does some work and yields a `Turn` each time that it is asked.
"""

import contextlib
import math
import multiprocessing
import os
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

# A forked process shares the data and starts at once. It inherits any compiled kernels too, so a
# benchmark that counts compilation must never use them in its main process.
FORK = multiprocessing.get_context("fork")
SPAWN = multiprocessing.get_context("spawn")

# Seconds. A shorter turn would mostly measure how caches refill and threads wake after its pause.
_WARM_TURN = 0.15
_REST = 0.02  # after a turn, until its threads are asleep


class Turn(NamedTuple):
    seconds: float
    loss: float | None = None
    is_set_up: bool = False  # such a turn is left out of medians and ratios


class Turns:
    """What each contender did in the rounds in which it took part."""

    def __init__(self, names):
        self.taken = {name: {} for name in names}

    def seconds(self, name):
        return np.array([turn.seconds for turn in self.taken[name].values()])

    def losses(self, name):
        return np.array([turn.loss for turn in self.taken[name].values()])

    def median(self, name):
        return float(np.median(list(self._steady(name).values())))

    def ratio(self, name, other):
        """The median, over the turns of `name`, of its time over that of `other` just then."""
        times, others = self._steady(name), self._steady(other)
        just_then = np.interp(list(times), list(others), list(others.values()))
        return float(np.median(list(times.values()) / just_then))

    def _steady(self, name):
        return {at: turn.seconds for at, turn in self.taken[name].items() if not turn.is_set_up}


def take_turns(contenders, counts):
    """Give each contender `counts` turns, or `counts[name]`. Fewer turns are spread evenly."""
    if isinstance(counts, int):
        counts = dict.fromkeys(contenders, counts)
    turns, rounds = Turns(contenders), max(counts.values())
    try:
        for number in range(rounds):
            for name, contender in contenders.items():
                due = math.ceil((number + 1) * counts[name] / rounds)
                if len(turns.taken[name]) < due:
                    turns.taken[name][number] = next(contender)
    finally:
        for contender in contenders.values():
            contender.close()
    return turns


def whole_runs(run, *args, **options):
    """A contender whose turn is one uninterrupted call. That call returns its own seconds."""
    while True:
        yield Turn(run(*args, **options))


def stepwise(iterate, shortest_turn=_WARM_TURN):
    """A contender that pauses between iterations, in a process of its own.

    `iterate(done)` calls `done(loss)` after each iteration. The first turn is the set-up with one
    iteration. Each later one lasts at least `shortest_turn`, and gives the seconds per iteration.
    """
    here, there = FORK.Pipe()

    def serve():
        here.close()  # or this process would wait for ever if the main one were killed
        with contextlib.suppress(EOFError, KeyboardInterrupt):
            _serve_turns(iterate, shortest_turn, there)

    process = FORK.Process(target=serve, daemon=True)
    process.start()
    there.close()
    try:
        while True:
            yield here.recv()
            here.send("go on")
    except EOFError:
        raise RuntimeError("A contender ended before its last turn; see above for why.") from None
    finally:
        process.kill()
        process.join()


def _serve_turns(iterate, shortest_turn, connection):
    began, iterations, is_set_up = time.perf_counter(), 0, True

    def done(loss=None):
        nonlocal began, iterations, is_set_up
        seconds, iterations = time.perf_counter() - began, iterations + 1
        if is_set_up or seconds >= shortest_turn:
            time.sleep(_REST if shortest_turn else 0)
            connection.send(Turn(seconds / iterations, loss, is_set_up))
            connection.recv()
            began, iterations, is_set_up = time.perf_counter(), 0, False

    iterate(done)


def timed(function, *args, **options):
    began = time.perf_counter()
    result = function(*args, **options)
    return time.perf_counter() - began, result


def per_iteration(fit):
    """The median seconds of an iteration. The first may include compiling, and is left out."""
    return float(np.median(np.diff(fit.history.time)[1:]))


def import_seconds(modules, count):
    """For each module, the median time to import it in a new interpreter that has NumPy."""

    def once(module):
        code = f"import numpy, time; began = time.perf_counter(); import {module}"
        command = [sys.executable, "-c", f"{code}; print(time.perf_counter() - began)"]
        return float(subprocess.check_output(command))

    turns = take_turns({module: whole_runs(once, module) for module in modules}, count)
    return {module: turns.median(module) for module in modules}


def isolated(function, *args, context=FORK):
    """Call `function` in a new process, so that what it compiles or allocates stays there."""
    with ProcessPoolExecutor(1, context) as pool:
        return pool.submit(function, *args).result()


def compile_anew(options):
    """Keep kernels off the disk, so that a new process pays for compiling as a first user does."""
    if not options.quick:
        os.environ["BETATENSOR_CACHE"] = ""


def on_all_cores(function, items):
    """For work that is not timed."""
    with ProcessPoolExecutor(mp_context=FORK) as pool:
        return list(pool.map(function, items))


def peak_megabytes():
    """This process's peak resident memory. getrusage would include the parent's."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6

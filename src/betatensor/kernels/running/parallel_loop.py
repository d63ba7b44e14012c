"""The machine loop in which threads take a pass's parts from a queue, without Python or a lock.

A thread that sleeps between passes can take longer to wake than a pass lasts. So helpers stay
here for a while after one, and offer their core to anything else that wants it.
"""

from typing import NamedTuple

from ...threads.pool import QUEUE_WORDS
from ..language.code import Code, Int, Variable
from ..language.values import Value, where

_PATIENCE = 2**14  # idle turns, which take about ten milliseconds
_WORD = 8


class Batch(NamedTuple):
    """Calls of a kernel that takes the address of its arguments."""

    kernel: Int = 0
    arguments: Int = 0  # by worker, then by part
    stride: Int = 0  # from part to part
    workers: Int = 0
    parts: Int = 0
    results: Int = 0


class Worker(NamedTuple):
    queue: Int = 0
    stop_flag: Int = 0  # the address of a word that is not 0 when helpers must leave
    yield_core: Int = 0  # of the system's function that offers the core
    number: Int = 0  # 0 leads: it posts, and returns once every part is done
    batch: Batch = Batch()


class _Queue(NamedTuple):
    """The addresses of its words. The counts only grow, so none is ever mistaken for an old one."""

    posted: Value
    taken: Value
    done: Value
    batch: list[Value]  # stays as it is until all that was posted is done

    @classmethod
    def at(cls, address: Value) -> "_Queue":
        posted, taken, done, *batch = (address + _WORD * k for k in range(QUEUE_WORDS))
        return cls(posted, taken, done, batch[: len(Batch._fields)])


def poll_queue(code: Code, worker: Worker) -> None:
    queue, leads = _Queue.at(worker.queue), worker.number == 0
    with code.when(leads):
        for address, word in zip(queue.batch, worker.batch, strict=True):
            code.swap(address, word)
        code.increase(queue.posted, worker.batch.parts)
    idle = Variable(code.constant(0))
    for _ in code.until(lambda: _is_over(code, queue, worker, idle.value)):
        ticket, posted = code.peek(queue.taken), code.peek(queue.posted)
        batch = Batch(*map(code.peek, queue.batch))
        idle.value += 1
        with code.either((ticket < posted) & (worker.number < batch.workers)) as (if_work, if_none):
            with if_work, code.when(code.replace(queue.taken, ticket, ticket + 1)):
                part = ticket - (posted - batch.parts)
                arguments = batch.arguments + (worker.number * batch.parts + part) * batch.stride
                result = code.call_at(batch.kernel, (arguments,))
                code.store(batch.results + part * _WORD, result)
                code.increase(queue.done, code.constant(1))
                idle.value = code.constant(0)
            with if_none:
                code.call_at(worker.yield_core, ())


def _is_over(code: Code, queue: _Queue, worker: Worker, idle: Value) -> Value:
    all_done = code.peek(queue.done) == code.peek(queue.posted)
    may_leave = (idle > _PATIENCE) | (code.peek(worker.stop_flag) != 0)
    return where(worker.number == 0, all_done, may_leave)

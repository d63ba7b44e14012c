"""The machine loop in which threads take a pass's parts from a board, without Python or a lock.

A thread that sleeps between passes can take longer to wake than a pass lasts. So helpers stay
here for a while after one, and offer their core to anything else that wants it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from ...threads.pool import BOARD_WORDS
from ..language.code import Body, Code, Int, Variable
from ..language.values import Value, where

_PATIENCE = 2**14  # idle turns, which take about ten milliseconds
_BRIEF, _GRACE = 2**13, 2**7
_WORD = 8


class Posting(NamedTuple):
    """Calls of a kernel that takes the address of its arguments."""

    kernel: Int = 0
    arguments: Int = 0  # by seat, then by part
    stride: Int = 0  # from part to part
    seats: Int = 0
    parts: Int = 0
    results: Int = 0


class Shift(NamedTuple):
    board: Int = 0
    recall: Int = 0  # the address of a word that is not 0 when helpers must leave
    give_way: Int = 0  # of the system's function that offers the core
    seat: Int = 0  # 0 leads: it posts, and returns once every part is done
    posting: Posting = Posting()


class _Board(NamedTuple):
    """The addresses of its words. The counts only grow, so none is ever mistaken for an old one."""

    posted: Value
    taken: Value
    done: Value
    posting: list[Value]  # stays as it is until all that was posted is done

    @classmethod
    def at(cls, address: Value) -> "_Board":
        posted, taken, done, *posting = (address + _WORD * k for k in range(BOARD_WORDS))
        return cls(posted, taken, done, posting[: len(Posting._fields)])


def work_shift(code: Code, shift: Shift) -> None:
    board, leads = _Board.at(shift.board), shift.seat == 0
    with code.when(leads):
        for address, word in zip(board.posting, shift.posting, strict=True):
            code.swap(address, word)
        code.increase(board.posted, shift.posting.parts)
    idle = Variable(code.constant(0))
    for _ in code.until(lambda: _is_over(code, board, shift, idle.value)):
        ticket, posted = code.peek(board.taken), code.peek(board.posted)
        posting = Posting(*map(code.peek, board.posting))
        idle.value += 1
        with code.either((ticket < posted) & (shift.seat < posting.seats)) as (if_work, if_none):
            with if_work, code.when(code.replace(board.taken, ticket, ticket + 1)):
                part = ticket - (posted - posting.parts)
                own = posting.arguments + (shift.seat * posting.parts + part) * posting.stride
                result = code.call_at(posting.kernel, (own,))
                code.store(posting.results + part * _WORD, result)
                code.increase(board.done, code.constant(1))
                idle.value = code.constant(0)
            with if_none:
                code.call_at(shift.give_way, ())


class Turn(NamedTuple):
    baton: Int = 0  # the address of a word that is 1 while some thread runs Python
    give_way: Int = 0


def in_turn(body: Body, code: Code, call: tuple[Turn, Any]) -> Value | None:
    """Run `body`, and go back to Python once no other thread is there, or after a short while.

    A thread that waits for the interpreter's lock sleeps, and waking takes as long as a small step.
    One that found Python taken lets a moment pass the first time that it is free. The other thread
    may be back at once, with little left to do before a long call.
    """
    (turn, arguments), free, taken = call, code.constant(0), code.constant(1)
    code.swap(turn.baton, free)
    result = body(code, arguments)
    idle = Variable(code.constant(0))

    def wait_until(is_time: Callable[[], Value]) -> None:
        for _ in code.until(lambda: is_time() | (idle.value > _BRIEF)):
            idle.value += 1
            code.call_at(turn.give_way, ())

    with code.when(code.peek(turn.baton) == taken):
        wait_until(lambda: code.peek(turn.baton) == free)
        due = idle.value + _GRACE
        wait_until(lambda: (code.peek(turn.baton) == taken) | (idle.value >= due))
    wait_until(lambda: code.replace(turn.baton, free, taken))
    return result


def _is_over(code: Code, board: _Board, shift: Shift, idle: Value) -> Value:
    all_done = code.peek(board.done) == code.peek(board.posted)
    may_leave = (idle > _PATIENCE) | (code.peek(shift.recall) != 0)
    return where(shift.seat == 0, all_done, may_leave)

"""Where a program's temporary buffers lie. Those that are never in use together share memory."""

import bisect
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

from .forms import room_for
from .views import Buffer


@dataclass(eq=False)
class _Room:
    size: int
    in_use: int = 0  # a bit for each entry of the program
    start: int = 0


def placed(
    lives: Mapping[Buffer, range], overwritten: Mapping[Buffer, Buffer], lowest: int
) -> tuple[dict[Buffer, int], int]:
    """Each buffer's start, and the end of them all.

    A life is a range of entries, and they come in the order of their beginnings. Some buffers take
    the place of an `overwritten` one, which ends where they begin.
    """
    rooms, by_size = dict[Buffer, _Room](), defaultdict[int, list[_Room]](list)
    # Buffers of one size first take turns in a few rooms, which are then quick to arrange.
    for buffer, life in lives.items():
        size, in_use = room_for(buffer.size, buffer.dtype), (1 << life.stop) - (1 << life.start)
        free = (room for room in by_size[size] if not room.in_use & in_use)
        room = rooms[overwritten[buffer]] if buffer in overwritten else next(free, None)
        if room is None:
            by_size[size].append(room := _Room(size))
        room.in_use |= in_use
        rooms[buffer] = room

    settled: list[_Room] = []
    for size in sorted(by_size, reverse=True):
        for room in by_size[size]:
            room.start = _first_gap(room, settled, lowest)
            bisect.insort(settled, room, key=lambda room: room.start)
    end = max((room.start + room.size for room in settled), default=lowest)
    return {buffer: room.start for buffer, room in rooms.items()}, end


def _first_gap(room: _Room, settled: list[_Room], start: int) -> int:
    for other in settled:
        if other.in_use & room.in_use and other.start < start + room.size:
            start = max(start, other.start + other.size)
    return start

"""What a fused fit holds on to, with the collector of cycles turned off."""

import gc
import weakref

import numpy as np
import pytest
from cases import peak_bytes

import betatensor as bt

pytest.importorskip("llvmlite")
from betatensor.kernels.replay import player
from betatensor.kernels.replay.loops import SLACK
from betatensor.kernels.replay.placement import placed
from betatensor.kernels.replay.views import Buffer
from betatensor.layouts.fused.cpu import KernelBackend
from betatensor.threads import pool


@pytest.fixture(autouse=True)
def no_collector():
    gc.disable()
    yield
    gc.enable()


def watch(monkeypatch, owner, name):
    """Returns weak references to all that the function returns."""
    function, made = getattr(owner, name), []

    def watched(*arguments, **keywords):
        result = function(*arguments, **keywords)
        made.append(weakref.ref(result))
        return result

    monkeypatch.setattr(owner, name, watched)
    return made


def test_the_sums_of_the_first_pass_are_freed(monkeypatch, rng):
    monkeypatch.setattr("betatensor.kernels.replay.player._LARGEST_ARENA", -1)
    sums, alive = watch(monkeypatch, KernelBackend, "allocate"), []

    def callback(*_):
        alive.append(sums[0]() is not None)

    options = {"beta": 1.5, "method": "jcomm", "max_iter": 5, "tol": 0}
    bt.cp(rng.random((40, 30)), 3, fuse=True, callback=callback, **options)
    assert alive[-2:] == [False, False]


def test_a_fit_holds_one_large_arena_at_a_time_and_none_at_its_end(monkeypatch, rng):
    players, large = watch(monkeypatch, player, "Player"), []

    def callback(*_):
        alive = [each() for each in players if each()]
        large.append(sum(each.program.size > 2**19 for each in alive))

    options = {"method": "newton", "max_iter": 14, "tol": 0, "threads": 1}
    bt.cp(rng.random((100, 90, 80)), 10, fuse=True, callback=callback, **options)
    assert len(players) >= 3
    assert set(large) == {1}
    assert not any(each() for each in players)


def test_the_last_loss_is_measured_once_the_steps_arena_is_freed(monkeypatch, rng):
    players, beside, watched = watch(monkeypatch, player, "Player"), [], player.Player

    def counting(program):
        beside.append(sum(each().program.size for each in players if each()))
        return watched(program)

    monkeypatch.setattr(player, "Player", counting)
    options = {"method": "jcomm", "max_iter": 6, "tol": 0, "threads": 1}
    bt.cp(rng.random((100, 90, 80)), 6, fuse=True, **options)
    assert beside[-1] < 2**19


def test_newton_holds_the_pairs_of_a_cp_side_only_once(rng):
    x, rank = rng.random((100, 90, 80)), 16
    options = {"method": "newton", "max_iter": 12, "tol": 0, "threads": 1, "fuse": True}
    bt.cp(x, rank, **options)  # so that nothing is compiled below
    pairs = 90 * 80 * rank * (rank + 1) // 2 * x.itemsize
    assert peak_bytes(lambda: bt.cp(x, rank, **options)) < 1.9 * pairs


@pytest.mark.parametrize(("limit", "kept"), [(2**24, 12), (0, 8)])
def test_more_than_a_few_arenas_are_kept_only_if_they_are_small(limit, kept, monkeypatch):
    monkeypatch.setattr(player, "_LITTLE_MEMORY", limit)
    players, doubled = watch(monkeypatch, player, "Player"), player.Replayed(lambda _, a: a + a)
    with pool.of(1):
        for length in range(1, 13):
            np.testing.assert_array_equal(doubled((), np.ones(length)), np.full(length, 2))
        assert sum(each() is not None for each in players) == kept


def test_a_chain_of_elementwise_operations_needs_one_temporary():
    chain, array = player.Replayed(lambda _, a: ((a + 1) * a - 2) * 3), np.arange(10_000.0)
    with pool.of(1):
        np.testing.assert_array_equal(chain((), array), ((array + 1) * array - 2) * 3)
        program = chain.player_for(chain.arguments([(), array])).program
    assert program.size < 3.1 * array.nbytes  # with the argument and the result


@pytest.mark.parametrize("seed", range(20))
def test_buffers_share_memory_only_if_their_lives_do_not_meet(seed):
    rng, lives = np.random.default_rng(seed), {}
    for born in rng.integers(100, size=80).tolist():
        buffer = Buffer(np.dtype(rng.choice(["f4", "f8"])), int(rng.choice([1, 50, 700, 9000])))
        lives[buffer] = range(born, born + int(rng.integers(1, 20)))
    starts, end = placed(lives, {}, 128)

    busiest = 0
    for entry in range(120):
        users = np.zeros(end, int)
        for buffer in (each for each, life in lives.items() if entry in life):
            stop = starts[buffer] + buffer.size * buffer.dtype.itemsize + SLACK
            assert 128 <= starts[buffer] < stop <= end
            users[starts[buffer] : stop] += 1
        assert users.max() <= 1
        busiest = max(busiest, users.sum())
    assert end < 1.5 * busiest

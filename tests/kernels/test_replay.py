"""A replayed function gives what NumPy gives, and so does a whole replayed fit."""

import numpy as np
import oracle
import pytest
from cases import assert_same_fit, counts, listed, need_kernels, positive, start_for

import betatensor as bt

pytest.importorskip("llvmlite")
from betatensor.kernels.replay import player
from betatensor.kernels.running.memory import Memory, Reaches
from betatensor.layouts.fused.cpu import KernelBackend

pytestmark = pytest.mark.filterwarnings("ignore:No cell is observed")


@pytest.fixture
def replays(monkeypatch):
    """For each call of a compiled function, whether it was replayed."""
    need_kernels()
    original, found = player.Replayed.player_for, []

    def spy(*arguments):
        found.append((chosen := original(*arguments)) is not None)
        return chosen

    monkeypatch.setattr(player.Replayed, "player_for", spy)
    return found


def random_view(xp, array, rng):
    array = xp.permute_dims(array, tuple(map(int, rng.permutation(array.ndim))))
    starts = [int(rng.integers(1 + length // 2)) for length in array.shape]
    return array[tuple(slice(start, None, int(rng.integers(1, 3))) for start in starts)]


def random_operation(backend, array, rng):
    """On a view with other strides. All values stay positive."""
    xp, axis = backend.xp, int(rng.integers(array.ndim))
    a = random_view(xp, array, rng)
    sums, matrix = xp.sum(a, axis=axis, keepdims=True), xp.reshape(a, (a.shape[0], -1))
    operations = [
        lambda: a / sums + 0.5 * xp.sqrt(a),
        lambda: xp.exp(-xp.abs(xp.log(a))) ** 1.3,
        lambda: xp.where(a > 1.0, sums, xp.clip(a, 0.6, 0.9)),
        lambda: xp.maximum(a, xp.max(a, axis=axis, keepdims=True) / 2),
        lambda: matrix.mT @ matrix if matrix.shape[1] < 300 else matrix @ matrix.mT,
        lambda: backend.column_dots(matrix, matrix),
        lambda: backend.picked(a, (0, a.shape[axis] - 1, 0), axis),
        lambda: xp.astype(backend.widen(xp.sum(a)), a.dtype),
        lambda: running_sums(backend, matrix),
    ]
    return operations[rng.integers(len(operations))]()


def random_operations(_, backend, seed, array):
    rng = np.random.default_rng(seed)
    return tuple(random_operation(backend, array, rng) for _ in range(5))


def running_sums(backend, matrix):
    def add_row(r, state):
        rows, so_far = state
        so_far = so_far + rows[r, :]
        return backend.with_row(rows, r, so_far), so_far

    rows = backend.xp.asarray(matrix, copy=True)
    return backend.repeat(len(rows), add_row, (rows, backend.xp.zeros_like(rows[0, :])))[0]


@pytest.mark.parametrize("seed", range(60))
def test_random_operations_on_random_views(seed, machine, replays):
    rng = np.random.default_rng(seed)
    shape = rng.choice([1, 2, 3, 7, 8, 17, 33], rng.integers(1, 5))
    backend = KernelBackend(["float32", "float64"][seed % 2])
    replayed = player.Replayed(random_operations)
    for _ in range(2):  # the second call finds the first one's numbers in the buffers
        array = rng.uniform(0.5, 2, shape).astype(backend.precision)
        expected = random_operations(None, backend, seed, array)
        for found, wanted in zip(replayed(None, backend, seed, array), expected, strict=True):
            assert (found.shape, found.dtype) == (wanted.shape, wanted.dtype)
            np.testing.assert_allclose(found, wanted, rtol=500 * np.finfo(array.dtype).eps)
    assert replays == [True, True]


@pytest.mark.parametrize(
    "last_use",
    [
        lambda a: a * a,
        lambda a: a - a.mT,
        lambda a: a - a[0, 0],
        lambda a: a - a[:1, :],
        lambda a: a - a[:, :1],
        lambda a: a[:, 1:] - a[:, :-1],
        lambda a: (a + 1) * a,
    ],
)
def test_a_temporary_is_not_overwritten_before_it_has_been_read(last_use, machine, replays, rng):
    def function(_, array):
        return last_use(array + 1) * 2

    array = rng.random((37, 37))
    found = player.Replayed(function)(None, array)
    np.testing.assert_array_equal(found, function(None, array))
    assert replays == [True]


def product(_, left, right):
    return left @ right


@pytest.mark.parametrize("terms", [1, 7, 400])
@pytest.mark.parametrize("columns", [3, 7, 10, 37])
def test_a_product_of_any_width(terms, columns, machine, replays, rng):
    left, right = rng.random((21, terms)), rng.random((terms, columns))
    found = player.Replayed(product)(None, left, right)
    np.testing.assert_allclose(found, left @ right, rtol=1e-13)
    assert replays == [True]


@pytest.mark.parametrize(("layout", "is_replayed"), [("sparse", True), ("dense", False)])
def test_only_a_sparse_fit_may_copy_more_than_the_usual_limit(
    layout, is_replayed, replays, monkeypatch
):
    monkeypatch.setattr(player, "_MOST_COPIED", 0)
    bt.cp(counts((200, 200)), 1, layout=layout, method="jcomm", max_iter=2, fuse=True)
    assert set(replays) == {is_replayed}


def random_fit(seed):
    rng = np.random.default_rng(seed)
    model, shape = ["cp", "tucker"][seed % 2], tuple(rng.integers(5, 14, rng.integers(2, 5)))
    method = ["jcomm", "bcomm", "newton", "hals", "newton"][seed % 5]
    rank = int(rng.integers(1, 4 if model == "tucker" else 10))
    x = counts(shape, mean=2, seed=seed) + np.eye(1, np.prod(shape)).reshape(shape)
    options = {"method": method, "beta": 2, "layout": rng.choice(["dense", "sparse"])}
    options["init"] = start_for(model, shape, rank, seed)
    if method != "hals":
        options["beta"] = rng.choice([0.5, 1, 1, 1.3, 2])
        options["alpha"] = rng.choice([1, 1, 1, 0.7])
        if rng.random() < 0.4:
            options["mask"] = rng.random(shape) < 0.9
    if method.endswith("comm"):
        options["extrapolate"] = rng.choice(["auto", "auto", "none", "log", "bmme"])
    if rng.random() < 0.4:
        options[rng.choice(["l1", "ridge"])] = 0.05
    if rng.random() < 0.4:
        options["fixed"] = {1: True if rng.random() < 0.5 else [0]}
    return getattr(bt, model), x, rank, options


@pytest.mark.parametrize("seed", range(60))
def test_random_fits(seed, backend, replays):
    need_kernels(backend)
    decompose, x, rank, options = random_fit(seed)
    options |= {"max_iter": 9, "tol": 0, "backend": backend, "dtype": "float64"}
    replayed, plain = (decompose(x, rank, fuse=fuse, **options) for fuse in (True, False))
    assert set(replays) == {True}
    assert_same_fit(replayed, plain, rtol=1e-6)


@pytest.fixture
def cycled(monkeypatch):
    """The iterations that each call into machine code made."""
    need_kernels()
    original, counts = player.Player.cycle, []

    def spy(*arguments):
        if result := original(*arguments):
            counts.append(len(result[1]))
        return result

    monkeypatch.setattr(player.Player, "cycle", spy)
    return counts


@pytest.mark.parametrize("seed", range(40))
def test_iterations_in_one_call_are_those_that_python_chooses(seed, cycled):
    decompose, x, rank, options = random_fit(seed)
    dtype, tol = ["float64", "float64", "float32"][seed % 3], [1e-3, 1e-6, 0][seed // 3 % 3]
    options |= {"max_iter": 180, "tol": tol, "dtype": dtype, "fuse": True, "threads": 1}
    watched = decompose(x, rank, callback=lambda *_: None, **options)
    assert not cycled
    alone = decompose(x, rank, **options)
    assert cycled
    assert alone.stop_reason == watched.stop_reason
    np.testing.assert_array_equal(alone.history.loss, watched.history.loss)
    for found, expected in zip(alone.blocks, watched.blocks, strict=True):
        np.testing.assert_array_equal(found, expected)
    assert np.all(np.diff(alone.history.time) > 0)


def test_auto_turns_to_newton_at_the_same_iteration_either_way(cycled):
    x, options = counts((60, 50), mean=5), {"seed": 0, "max_iter": 250, "threads": 1, "fuse": True}
    early, alone = bt.cp(x, 24, **options | {"max_iter": 20}), bt.cp(x, 24, **options)
    assert (early.method, alone.method) == ("jcomm", "newton")
    assert max(cycled) > 1
    watched = bt.cp(x, 24, callback=lambda *_: None, **options)
    np.testing.assert_array_equal(alone.history.loss, watched.history.loss)


@pytest.mark.parametrize("method", ["jcomm", "bcomm", "newton", "hals"])
@pytest.mark.parametrize("form", [np.asarray, listed])
@pytest.mark.parametrize("l1", [0, 0.01])
def test_float32_stays_float32(model, method, form, l1, replays):
    options = {"beta": 2, "method": method, "seed": 0, "max_iter": 5, "dtype": "float32", "l1": l1}
    x = form(counts((9, 8, 7), mean=2))
    replayed, plain = (getattr(bt, model)(x, 2, fuse=fuse, **options) for fuse in (True, False))
    assert set(replays) == {True}
    assert {block.dtype for block in replayed.blocks} == {np.dtype("float32")}
    assert_same_fit(replayed, plain, rtol=1e-3)


@pytest.mark.parametrize("method", ["jcomm", "bcomm", "newton", "hals"])
def test_blocks_that_were_handed_out_never_change(model, method, backend, replays):
    need_kernels(backend)
    handed = []

    def keep(_number, _loss, blocks):
        handed.extend((block, oracle.host(block).copy()) for block in blocks)

    options = {"beta": 2, "method": method, "backend": backend, "fuse": True, "max_iter": 8}
    for seed in range(2):
        fit = getattr(bt, model)(positive(), 2, seed=seed, n_starts=2, callback=keep, **options)
        keep(0, 0, fit.blocks)
    assert set(replays) == {True}
    assert len(handed) > 50
    for block, then in handed:
        np.testing.assert_array_equal(oracle.host(block), then)


@pytest.mark.parametrize(
    "function",
    [
        lambda _, backend, a: a * 2 if backend.xp.sum(a) > 0 else a,
        lambda _, backend, a: (a[::-1] * 2)[::-1],
    ],
    ids=["a branch", "a reversed slice"],
)
def test_what_cannot_be_recorded_runs_as_array_operations(function, replays):
    backend, array = KernelBackend("float64"), positive()
    np.testing.assert_array_equal(player.Replayed(function)(None, backend, array), 2 * array)
    assert replays == [False]


@pytest.mark.parametrize(
    ("function", "error"),
    [
        (lambda _, backend, a: backend.xp.log1p(a), AttributeError),
        (lambda _, backend, a: np.log1p(a), TypeError),
    ],
)
def test_a_function_that_the_recorder_lacks_is_an_error(function, error):
    need_kernels()
    backend = KernelBackend("float64")
    with pytest.raises(error, match=r"log1p|ufunc"):
        player.Replayed(function)(None, backend, positive())


@pytest.mark.parametrize("method", ["jcomm", "bcomm", "hals", "newton"])
@pytest.mark.parametrize("layout", ["dense", "sparse"])
@pytest.mark.parametrize(
    "options",
    [{}, {"l1": 0.05}, {"ridge": 0.05}, {"fixed": {1: [0]}}, {"fixed": {1: True}, "l1": 0.05}],
    ids=["plain", "l1", "ridge", "a fixed column", "a fixed factor"],
)
def test_every_method_records(model, method, layout, options, monkeypatch):
    need_kernels()
    original, programs = player.program_for, []

    def spy(*arguments):
        programs.append(original(*arguments))
        return programs[-1]

    monkeypatch.setattr(player, "program_for", spy)
    x, beta = counts((9, 8, 7), mean=2), 2 if method == "hals" else 1
    options = options | {"init": start_for(model, x.shape, 2), "max_iter": 30, "tol": 0}
    getattr(bt, model)(x, 2, method=method, beta=beta, layout=layout, fuse=True, **options)
    assert None not in programs
    assert any(program.has_pass for program in programs)


@pytest.mark.parametrize(
    "reach", [(0, 65, 0, 64), (8, 16, 16, 64), (-8, 8, -8, 64), (900, 1000, 900, 1000)]
)
def test_an_operand_beyond_its_buffer_never_becomes_an_address(reach):
    arena = np.zeros(1024, np.uint8)
    inside = Reaches(*np.array([[8], [64], [0], [64]]))
    assert Memory().within(arena, inside, slack=256) == arena.ctypes.data + 8
    with pytest.raises(IndexError, match="beyond its buffer"):
        Memory().within(arena, Reaches(*np.array(reach)[:, None]), slack=256)

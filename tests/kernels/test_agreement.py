"""Fused and plain passes agree to rounding, on random problems in every kind of storage."""

import ctypes

import numpy as np
import oracle
import pytest
from cases import (
    MODELS,
    assert_same_fit,
    counts,
    listed,
    need_kernels,
    positive,
    start_for,
)

import betatensor as bt
from betatensor.model import Model
from betatensor.model.cut import possible_cuts

pytestmark = pytest.mark.filterwarnings("ignore:No cell is observed")

BETAS = [-1, 0, 0.3, 0.5, 1, 1, 1.2, 1.5, 2, 2, 3]
TYPES = ["f4", "f8", "f2", ">f8", ">i2", "u1", "i4", "u8", "i8", "?", "g"]


def stored(array, rng):
    """The same values with other strides."""
    way = rng.integers(5)
    if way == 0:
        return np.asfortranarray(array)
    if way == 1:
        return np.repeat(array, 2, axis=-1)[..., ::2]
    if way == 2:
        return np.flip(np.flip(array).copy())
    if way == 3:
        return np.concatenate([array, array], axis=-1)[..., : array.shape[-1]]
    return array


def broadcasting(shape, rng):
    return shape if rng.random() < 0.5 else [n if rng.random() < 0.6 else 1 for n in shape]


def random_case(seed):
    rng = np.random.default_rng(seed)
    subscripts = list(MODELS.values())[seed % len(MODELS)]
    inputs, modes = subscripts.split("->")
    shape = rng.integers(1, 3 + 60 // len(modes) ** 2, len(modes))
    shape[rng.integers(len(modes))] = rng.choice([5, 33, 70, 301])
    summed = sorted(set(inputs) - set(modes + ","))
    sizes = {i: int(rng.integers(1, 1 + [0, 40, 18, 6, 4][len(summed)])) for i in summed}
    options = {"beta": rng.choice(BETAS), "dtype": rng.choice(["float32", "float64"])}
    x = (rng.gamma(1, 3, shape) * (rng.random(shape) < 0.7)).astype(rng.choice(TYPES))
    x.flat[0] = 1
    if x.dtype.kind == "f" and x.itemsize > 2:
        x *= rng.choice([1, 1e-9, 1e9])
    if x.dtype.kind == "f" and rng.random() < 0.3:
        x.flat[1::5] = np.nan
    if rng.random() < 0.4:
        mask = rng.random(broadcasting(shape, rng)) < 0.8
        mask.flat[0] = True
        options["mask"] = stored(mask, rng)
    if rng.random() < 0.4:
        weights = rng.uniform(1, 4, broadcasting(shape, rng)).astype(rng.choice(TYPES))
        options["cell_weights"] = stored(weights, rng)
    if options["beta"] <= 0 or rng.random() < 0.2:
        options["floor"] = float(np.nanmax(x)) / 20
    options["layout"] = rng.choice(["dense", "sparse"])
    options["method"] = rng.choice(["jcomm", "bcomm"])
    options["threads"] = int(rng.integers(1, 4))
    return stored(x, rng), subscripts, sizes, options


def assert_paths_agree(x, subscripts, sizes, negligible_loss=0, **options):
    options = {"seed": 0, "max_iter": 2, "extrapolate": "none", "tol": 0} | options
    fused, plain = (bt.factorize(x, subscripts, sizes, fuse=f, **options) for f in (True, False))
    assert (fused._fused, plain._fused) == (True, False)
    rtol = 2e-4 if oracle.host(plain.blocks[0]).dtype == np.float32 else 1e-10
    atol = rtol * plain.history.loss[0] / 50 + negligible_loss
    np.testing.assert_allclose(fused.history.loss, plain.history.loss, rtol, atol)
    for found, expected in zip(*(map(oracle.host, f.blocks) for f in (fused, plain)), strict=True):
        np.testing.assert_allclose(found, expected, rtol, atol=rtol * expected.max())


@pytest.mark.parametrize("seed", range(96))
def test_random_problems(seed, backend, machine, monkeypatch):
    need_kernels(backend)
    x, subscripts, sizes, options = random_case(seed)
    assert_paths_agree(x, subscripts, sizes, backend=backend, **options)


@pytest.mark.parametrize(
    ("shape", "rank"),
    [
        ((9001, 3), 2),
        ((9001, 300), 3),
        ((3, 9001), 1),
        ((270, 2100), 70),
        ((1, 1), 1),
        ((64, 32), 8),
    ],
)
@pytest.mark.parametrize("threads", [1, 3])
def test_passes_of_several_calls_and_panels(shape, rank, threads, machine, monkeypatch):
    monkeypatch.setattr("betatensor.kernels.dense.runner._MOST_WORK", 2**21)
    monkeypatch.setattr("betatensor.kernels.dense.runner._FEWEST_CELLS", 1)
    monkeypatch.setattr("betatensor.kernels.dense.runner._MOST_ROWS", 200)
    monkeypatch.setattr("betatensor.kernels.listed.runner._MOST_WORK", 2**16)
    x = counts(shape) + np.eye(*shape)
    # A single cell is fitted exactly from the start, so its loss is rounding error.
    options = {"beta": 1.5, "threads": threads, "negligible_loss": 1e-14}
    for layout in ("dense", "sparse"):
        assert_paths_agree(x, "ir,jr->ij", {"r": rank}, layout=layout, **options)


@pytest.mark.parametrize("shape", [(50, 17, 9), (7, 9, 500), (30, 20, 101, 3), (31, 70, 40)])
@pytest.mark.parametrize("beta", [1, 1.5, 2])
def test_tucker_at_every_cut(shape, beta, backend, machine, monkeypatch):
    need_kernels(backend)
    subscripts = Model.tucker(shape, 1).subscripts
    sizes = dict(zip("abcd", (5, 6, 3, 2)[: len(shape)], strict=False))
    for cut in possible_cuts(Model.parse(subscripts, shape, sizes)):
        monkeypatch.setattr("betatensor.layouts.building.plan_cut", lambda *_, cut=cut: cut)
        assert_paths_agree(
            positive(shape), subscripts, sizes, beta=beta, backend=backend, threads=2
        )


@pytest.mark.parametrize("rank", [2, 17])
def test_tucker_with_the_core_as_a_table_of_its_own(rank, machine, rng):
    shape = (10**4,) * 3
    x = bt.SparseTensor(rng.integers(shape, size=(700, 3)), rng.gamma(2, 1, 700), shape)
    sizes = {"a": rank, "b": 3, "c": 5}
    assert_paths_agree(x, MODELS["tucker"], sizes)
    assert_paths_agree(x, MODELS["tucker"], sizes, mask=x, beta=0.5)


@pytest.mark.parametrize("shape", [(3, 300), (6, 300), (301, 290)])
def test_what_an_earlier_pass_left_in_the_tiles_does_not_matter(shape, machine, monkeypatch):
    from betatensor.kernels.dense.arguments import WalkBuilder

    original = WalkBuilder.walk

    def after_an_overflow(builder):
        walk, blocking = original(builder), builder._blocking
        for address in np.ravel(walk.tiles):
            ctypes.memset(int(address), 0xFF, blocking.band * blocking.tile_stride)  # NaN
        return walk

    monkeypatch.setattr(WalkBuilder, "walk", after_an_overflow)
    assert_paths_agree(positive(shape), "ir,jr->ij", {"r": 3}, beta=1.5, threads=3)


@pytest.mark.parametrize("alpha", [0.3, 0.5, 1, 2])
@pytest.mark.parametrize("beta", [0.4, 0.5, 1, 1.2])
def test_zeros_with_a_minus_sign(alpha, beta, machine):
    x = counts((9, 8, 41)).astype(np.float32)
    x[x == 0] = -0.0
    options = {"alpha": alpha, "beta": beta, "dtype": "float32", "layout": "dense"}
    assert_paths_agree(x, "ir,jr,kr->ijk", {"r": 2}, **options)


def test_a_mapped_file(tmp_path, machine):
    np.save(tmp_path / "x.npy", counts((40, 30, 20)).astype(np.uint16))
    x = np.load(tmp_path / "x.npy", mmap_mode="r")
    assert_paths_agree(x, "ir,jr,kr->ijk", {"r": 3})


def test_values_under_the_mask_do_not_matter(machine):
    x, mask = positive((9, 8, 41)), counts((9, 8, 41)) < 2
    options = {"mask": mask, "fuse": True, "seed": 0, "max_iter": 3, "layout": "dense"}
    first, *others = (
        bt.cp(np.where(mask, x, junk), 2, **options) for junk in (0, -1, 1e300, np.inf, np.nan)
    )
    for other in others:
        assert_same_fit(other, first, rtol=0)


@pytest.mark.parametrize("form", [np.asarray, listed])
def test_a_fit_repeats_bit_for_bit(form, machine):
    x = form(counts((50, 40, 30)))
    first, second = (bt.cp(x, 3, beta=0.5, fuse=True, threads=3, seed=0, max_iter=9) for _ in "ab")
    assert_same_fit(first, second, rtol=0)


@pytest.mark.parametrize("beta", [0.5, 1, 1.5, 3])
def test_a_loss_that_is_not_finite_is_an_error(beta, machine):
    start = [1e15 * block for block in start_for("cp")]
    with pytest.raises(FloatingPointError):
        bt.cp(positive(), 2, init=start, beta=beta, dtype="float32", fuse=True)

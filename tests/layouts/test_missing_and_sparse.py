import numpy as np
import oracle
import pytest
import scipy.sparse
import sparse
import tensorly.datasets
from cases import (
    SHAPE,
    assert_blocks,
    assert_same_fit,
    assert_sound,
    counts,
    listed,
    peak_bytes,
    positive,
    start_for,
)

import betatensor as bt
from betatensor.layouts import building, local

MASK = np.random.default_rng(4).random(SHAPE) < 0.75


@pytest.mark.parametrize("layout", ["dense", "sparse"])
def test_values_under_the_mask_do_not_matter(decompose, layout):
    x = positive().astype(np.float32)
    fits = [
        decompose(np.where(MASK, x, np.float32(junk)), mask=MASK, layout=layout, beta=0.5)
        for junk in (0, 1e30, -1, np.inf, np.nan)
    ]
    for fit in fits[1:]:
        assert_blocks(fit, fits[0].blocks, rtol=0)
    expected = oracle.loss(x, oracle.model_of(fits[0]), 0.5, MASK)
    assert fits[0].loss == pytest.approx(expected, rel=1e-5)
    assert fits[0].mean_loss == pytest.approx(expected / MASK.sum(), rel=1e-5)


@pytest.mark.parametrize(("beta", "floor"), [(0.5, None), (1, None), (2, None), (0, 0.1)])
def test_holes_in_a_tensor_too_large_for_a_mask(model, backend, beta, floor, monkeypatch):
    monkeypatch.setattr(building, "_mask_is_affordable", lambda target, stored: False)
    x = np.where(MASK, counts(), np.nan)
    x[:, 3] = np.nan
    options = {"beta": beta, "floor": floor, "seed": 0, "max_iter": 6, "backend": backend}
    with pytest.warns(UserWarning, match="slice 3 of mode 1"):
        fits = [getattr(bt, model)(data, 2, **options) for data in (listed(x), x)]
    assert_same_fit(*fits, rtol=1e-8)


def test_a_model_that_grows_in_the_holes_keeps_its_loss(rng):
    x = rng.poisson(rng.gamma(0.1, 3, (10, 9, 8))).astype(np.float32)
    x[rng.random(x.shape) < 0.7] = np.nan
    fit = bt.cp(listed(x), 4, beta=2, seed=1)
    assert fit.loss == pytest.approx(oracle.loss(x, oracle.model_of(fit), 2, x == x), rel=1e-4)


@pytest.mark.parametrize("beta", [1, 2])
def test_a_sparse_float32_loss_survives_an_outlier(beta, backend):
    x = counts((40, 40, 40), 0.02).astype(np.float32)
    x[0, 0, 0] = 1e5
    fit = bt.cp(listed(x), 3, beta=beta, seed=0, max_iter=50, backend=backend)
    assert fit.loss == pytest.approx(oracle.loss(x, oracle.model_of(fit), beta), rel=1e-5)


@pytest.mark.parametrize("beta", [0.5, 1, 2])
def test_every_way_to_mark_missing_cells_agrees(model, backend, beta):
    x = counts()
    holes = np.where(MASK, x, np.nan)
    ways = [
        (holes, {}),
        (np.ma.array(x, mask=~MASK), {}),
        (x, {"mask": MASK.astype(float)}),
        (x, {"cell_weights": MASK * 1.0}),
        (x, {"mask": listed(MASK)}),
        (listed(x), {"mask": listed(MASK)}),
        (listed(x), {"cell_weights": listed(MASK * 1.0)}),
        (listed(x), {"mask": MASK}),
        (listed(holes), {}),
        (sparse.COO.from_numpy(holes, fill_value=np.nan), {}),
    ]
    shared = {"beta": beta, "seed": 0, "max_iter": 8, "backend": backend}
    expected = getattr(bt, model)(x, 2, mask=MASK, **shared)
    for data, options in ways:
        fit = getattr(bt, model)(data, 2, **options, **shared)
        assert_same_fit(fit, expected)
        assert fit.n_observed == MASK.sum()


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, listed])
@pytest.mark.parametrize("shape", [SHAPE, (4,), (6, 1, 1), (6, 1, 4), ()])
@pytest.mark.parametrize("beta", [0.5, 1, 2])
def test_weights_enter_the_updates(form, shape, beta, backend):
    x, start, weights = counts(mean=2), start_for("tucker"), np.asarray(positive(shape, seed=6))
    options = {"init": start, "max_iter": 1, "beta": beta, "backend": backend}
    fit = bt.tucker(form(x), 2, mask=MASK, cell_weights=weights, **options)
    assert_blocks(fit, oracle.joint_sweeps(x, fit.subscripts, start, beta, 1, weights * MASK))
    assert fit.loss == pytest.approx(oracle.loss(x, oracle.model_of(fit), beta, weights * MASK))


@pytest.mark.parametrize("way", ["mask", "broadcast", "nan", "sparse nan", "sparse mask", "both"])
def test_an_unobserved_slice_is_named_and_its_row_is_zero(decompose, model, way):
    x, mask, start = counts(), np.ones(SHAPE, bool), start_for(model)
    mask[:, 3] = False
    data, options = {
        "mask": (x, {"mask": mask}),
        "broadcast": (listed(x), {"mask": mask[:1, :, :1]}),
        "nan": (np.where(mask, x, np.nan), {}),
        "sparse nan": (listed(np.where(mask, x, np.nan)), {}),
        "sparse mask": (x, {"mask": listed(mask)}),
        "both": (listed(x), {"mask": mask}),
    }[way]
    with pytest.warns(UserWarning, match="in slice 3 of mode 1[.]") as caught:
        fit = decompose(data, init=start, **options)
    assert caught[0].filename.endswith("conftest.py")
    assert_sound(fit)
    assert oracle.host(fit.factors[1]).any(axis=1).tolist() == [True, True, True, False, True]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mask": np.ones((6, 4), bool)}, r"mask has shape \(6, 4\).*\(6, 5, 4\)"),
        ({"mask": listed(np.ones((6, 5, 3)))}, r"mask has shape \(6, 5, 3\).*\(6, 5, 4\)"),
        ({"mask": np.full(SHAPE, 0.5)}, "cell_weights"),
        ({"cell_weights": -np.ones(4)}, "cell_weights must be.*nonnegative"),
        ({"cell_weights": 1e-50, "dtype": "float32"}, "cell_weights average 1e-50"),
        ({"cell_weights": np.full(4, np.nan)}, "cell_weights must be"),
    ],
)
def test_bad_masks_and_weights(options, message):
    with pytest.raises(ValueError, match=message):
        bt.cp(positive(), 2, **options)


@pytest.mark.parametrize("beta", [0.5, 1, 1.3, 2])
def test_sparse_and_dense_fits_agree(decompose, beta):
    x = counts(mean=0.4)
    assert_same_fit(decompose(listed(x), beta=beta), decompose(x, beta=beta, layout="dense"))


@pytest.mark.parametrize(
    "convert", [scipy.sparse.csr_matrix, scipy.sparse.coo_array, sparse.COO, sparse.GCXS]
)
def test_other_sparse_types_stay_sparse(convert, monkeypatch):
    x = counts((9, 8))
    expected = bt.cp(x, 2, seed=0, max_iter=5)
    monkeypatch.delattr(bt.SparseTensor, "to_dense")
    data = convert.from_numpy(x) if hasattr(convert, "from_numpy") else convert(x)
    assert_same_fit(bt.cp(data, 2, seed=0, max_iter=5), expected)


def test_auto_lists_an_array_only_if_it_is_mostly_zeros(monkeypatch):
    listings, original = [], local.listing_of
    monkeypatch.setattr(
        local, "listing_of", lambda *a, **k: listings.append(1) or original(*a, **k)
    )
    for mean, expected in ((1.0, 0), (0.002, 1)):
        bt.cp(counts((100, 100, 100), mean), 5, max_iter=1)
        assert len(listings) == expected


def scattered(count, shape):
    rng = np.random.default_rng(0)
    return bt.SparseTensor(rng.integers(shape, size=(count, len(shape))), np.ones(count) * 2, shape)


@pytest.mark.parametrize("x", [scattered(1000, (10**5,) * 3), scattered(10, (10**4,) * 5)])
@pytest.mark.parametrize(("beta", "dtype"), [(1, "float32"), (2, "float64")])
def test_huge_shapes_cost_only_their_nonzeros(decompose, x, beta, dtype):
    fit = decompose(x, beta=beta, max_iter=4, dtype=dtype)
    assert_sound(fit, rounding=1e-5)
    assert fit.loss < fit.history.loss[0] or beta == 2
    assert oracle.host(fit.predict(x.coords)).shape == (x.nnz,)
    with pytest.raises(ValueError, match="predict"):
        fit.reconstruct()
    with pytest.raises(ValueError, match=r"limit of 1e\+10.*beta=1 or beta=2"):
        decompose(x, beta=0.5)


def test_memory_follows_the_factors(model):
    x = scattered(1000, (10**5,) * 3)
    assert peak_bytes(lambda: getattr(bt, model)(x, 5, max_iter=3)) < 20 * (3 * 10**5 * 5 * 8)


@pytest.mark.filterwarnings("ignore:No cell is observed")
@pytest.mark.parametrize("beta", [0, 0.5])
def test_completion_takes_any_beta_at_any_size(beta, backend):
    x = scattered(300, (10**4,) * 5)
    fit = bt.cp(x, 2, mask=x, beta=beta, max_iter=5, seed=0, backend=backend)
    assert fit.loss == pytest.approx(
        oracle.loss(x.values, oracle.host(fit.predict(x.coords)), beta)
    )
    assert fit.loss < fit.history.loss[0] / 2


def test_repeats_add_up_and_explicit_zeros_are_zeros():
    x = bt.SparseTensor([[1, 2], [0, 0], [1, 2], [1, 0]], np.uint8([200, 3, 100, 0]), (2, 3))
    np.testing.assert_array_equal(x.to_dense(), [[3, 0, 0], [0, 0, 300]])
    assert_same_fit(*(bt.cp(data, 1, seed=0, max_iter=1) for data in (x, x.to_dense())))


@pytest.mark.parametrize("count", [1, 10, 1000])
def test_many_repeats_in_any_order(count, rng):
    coords, values = rng.integers(SHAPE, size=(count, 3)), rng.random(count)
    expected = np.zeros(SHAPE)
    for cell, value in zip(coords, values, strict=True):
        expected[tuple(cell)] += value
    x = bt.SparseTensor(coords, values, SHAPE)
    np.testing.assert_array_equal(x.coords, np.argwhere(expected))
    np.testing.assert_array_equal(x.to_dense(), expected)


def test_cells_stay_distinct_past_64_bits():
    x = bt.SparseTensor([[2**32, 0, 0], [0, 0, 0], [2**32, 0, 0]], [1, 2, 4], (2**33, 2**32, 2**32))
    assert (x.coords.tolist(), x.values.tolist()) == ([[0, 0, 0], [2**32, 0, 0]], [2, 5])


@pytest.mark.parametrize(("bad", "word"), [(-1, "negative"), (1.5, "fractional"), (3, "past")])
def test_bad_coordinates_are_named(bad, word):
    with pytest.raises(ValueError, match=rf"coords\[1\].*{bad} is {word}"):
        bt.SparseTensor([[0, 0], [1, bad]], [1, 1], (2, 3))


def test_a_mapped_file_and_its_mask_are_never_converted_whole(tmp_path, rng):
    np.save(tmp_path / "x.npy", rng.integers(1, 200, (60, 50, 60, 50), dtype=np.uint8))
    x = np.load(tmp_path / "x.npy", mmap_mode="r")
    for mask in (None, x > 20, rng.random((60, 1, 1, 50)) < 0.9):
        bt.cp(x, 3, mask=mask, max_iter=1, threads=1)  # what a process sets up once does not count
        assert peak_bytes(lambda m=mask: bt.cp(x, 3, mask=m, max_iter=1, threads=1)) < x.nbytes


def test_il2_fits_as_it_comes(backend):
    x = np.asarray(tensorly.datasets.load_IL2data().tensor)
    fit = bt.cp(x, 3, seed=0, max_iter=30, backend=backend)
    assert np.isnan(x).any()
    assert fit.loss == pytest.approx(oracle.loss(x, oracle.model_of(fit), 1, ~np.isnan(x)))
    assert fit.loss < fit.history.loss[0] / 10


def test_uber_gives_one_fit_on_both_layouts(public_data):
    x = bt.read(public_data / "uber.npz")
    fits = [bt.tucker(x, 3, seed=0, max_iter=3, layout=layout) for layout in ("dense", "sparse")]
    np.testing.assert_allclose(*(fit.history.loss for fit in fits), rtol=1e-9)

"""Fits that are given some of their components, or some entries."""

import warnings

import numpy as np
import oracle
import pandas as pd
import pytest
from cases import SHAPE, counts, listed, need_kernels, planted, positive, start_for
from oracle import host
from scipy.optimize import nnls

import betatensor as bt

KNOWN = np.array([[0, 1 / 3], [0.7, 0], [1e-25, 2.1], [3.3, 0.1], [0.9, 1e-7], [0.2, 0.6]])
NAMED = pd.DataFrame(KNOWN, list("uvwxyz"), ["a", "b"])
METHODS = [("jcomm", 1), ("bcomm", 0.5), ("hals", 2), ("newton", 1), ("auto", 1.5)]


def assert_held(fit, k, given, mask):
    block = host(fit.blocks[k])
    assert block[mask].tobytes() == given[mask].astype(block.dtype).tobytes()


def assert_descends(fit, rounding=1e-10):
    objective = fit.history.objective
    assert np.all(np.diff(objective) <= rounding * objective[:-1])
    assert objective[-1] < objective[0]


def assert_starts_with_known(fit):
    assert host(fit.factors[0])[:, :2].tobytes() == KNOWN.tobytes()


def fit_with_scattered_entries(model, x, **options):
    """Fix some entries of the first block and the last, zeros among them, and check the fit."""
    start, masks = start_for(model, rank=3), {}
    for key, k in (("core" if model == "tucker" else 0, 0), (2, -1)):
        positions = np.arange(start[k].size).reshape(start[k].shape)
        start[k][positions % 8 == 0] = 0
        start[k][positions == 4] = 1e-25  # below the floor of free entries
        masks[key] = positions % 4 == 0
    fit = getattr(bt, model)(x, 3, init=start, fixed=masks, max_iter=12, tol=0, **options)
    for k, mask in zip((0, -1), masks.values(), strict=True):
        assert_held(fit, k, start[k], mask)
        assert np.all(host(fit.blocks[k])[~mask] != start[k][~mask])
    is_single = options.get("dtype") == "float32"
    assert_descends(fit, 1e-5 if is_single else 1e-10)
    dense = x.to_dense() if isinstance(x, bt.SparseTensor) else x
    loss = oracle.loss(dense, oracle.model_of(fit), fit.beta, options.get("mask", 1.0))
    assert fit.loss == pytest.approx(loss, rel=1e-4 if is_single else 1e-8)


@pytest.mark.parametrize(("how", "beta"), METHODS)
@pytest.mark.parametrize("layout", ["dense", "sparse"])
@pytest.mark.parametrize("terms", [{}, {"l1": {1: 0.1}}], ids=["plain", "penalised"])
def test_fixed_entries_come_back_bit_for_bit(model, how, beta, layout, terms, backend):
    x = listed(counts()) if layout == "sparse" else counts()
    options = {"method": how, "beta": beta, "layout": layout, "backend": backend}
    fit_with_scattered_entries(model, x, **options, **terms)


@pytest.mark.parametrize(("how", "beta"), METHODS[:4])
@pytest.mark.parametrize("layout", ["dense", "sparse"])
def test_kernels_leave_fixed_entries_alone(how, beta, layout):
    need_kernels()
    fit_with_scattered_entries("cp", counts(), method=how, beta=beta, layout=layout, fuse=True)


@pytest.mark.parametrize("how", ["jcomm", "bcomm", "newton"])
@pytest.mark.parametrize(
    "options",
    [
        {"extrapolate": "none"},
        {"extrapolate": "bmme"},
        {"extrapolate": "log"},
        {"l1": 0.1, "ridge": 0.2},
        {"ridge": {0: 0.3}},
        {"dtype": "float32"},
        {"mask": positive() > 0.8},
    ],
    ids=lambda options: "-".join(options),
)
def test_no_option_moves_a_fixed_entry(model, how, options):
    fit_with_scattered_entries(model, counts(), method=how, **options)


@pytest.mark.parametrize(("how", "beta"), METHODS)
@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_several_starts_share_the_known_columns(how, beta, scale):
    options = {"method": how, "beta": beta, "seed": 0, "max_iter": 60, "n_starts": 3}
    fit = bt.cp(scale * counts(), 3, init={0: KNOWN}, fixed=0, race=scale == 1, **options)
    assert_starts_with_known(fit)
    assert_descends(fit)
    assert len(set(fit.start_losses)) == 3


@pytest.mark.parametrize("resample", [None, "counts", "halves"])
def test_an_ensemble_keeps_known_components_in_place(resample):
    options = {"init": {0: NAMED}, "fixed": 0, "n_starts": 4, "max_iter": 8, "seed": 0}
    for own in bt.ensemble(
        positive().round(), [2, 4], resample=resample, mode=1, **options
    ).values():
        for fit in (*own.fits, own.consensus):
            assert_starts_with_known(fit)
            assert fit.component_names[:2] == ["a", "b"]


@pytest.mark.parametrize("modes", [[0], [0, 1]])
def test_a_consensus_fits_the_data_where_samples_are_known(modes, rng):
    x, factors = planted((9, 8, 7), 2, rng)
    init = {mode: 5 * factors[mode][:, :1] for mode in modes}
    consensus = bt.ensemble(x, 2, init=init, fixed=modes, n_starts=3, seed=0)[2].consensus
    np.testing.assert_allclose(consensus.reconstruct(), x, rtol=1e-3)
    for mode in modes:
        np.testing.assert_array_equal(consensus.factors[mode][:, :1], init[mode])


def test_a_consensus_keeps_a_fixed_column_of_zeros():
    options = {"init": {1: np.zeros(5)}, "fixed": 1, "n_starts": 2, "max_iter": 3, "seed": 0}
    assert not bt.ensemble(positive(), 2, **options)[2].consensus.factors[1][:, 0].any()


def test_select_rank_holds_the_known_columns():
    seen = []
    options = {"max_iter": 5, "seed": 0, "callback": lambda _, __, blocks: seen.append(blocks[0])}
    bt.select_rank(positive(), [2, 3], init={0: KNOWN}, fixed=0, **options)
    assert {block.shape[1] for block in seen} == {2, 3}
    assert all(block[:, :2].tobytes() == KNOWN.tobytes() for block in seen)


@pytest.mark.parametrize("which", [[0, 1], ["b", "a"], [-3, "b"]])
def test_a_list_fixes_those_columns_alone(which):
    start = start_for("cp", rank=3)
    start[0] = pd.DataFrame(np.c_[KNOWN, np.ones(6)], columns=["a", "b", "c"])
    fit = bt.cp(positive(), 3, init=start, fixed={0: which}, max_iter=5)
    assert_starts_with_known(fit)
    assert np.ptp(fit.factors[0][:, 2]) > 0.01


def test_rows_are_lined_up_and_names_follow_their_components(tmp_path):
    x = pd.DataFrame(positive((6, 9)), NAMED.index)
    NAMED[::-1].to_csv(tmp_path / "known.csv")
    for table in (NAMED[::-1], bt.read(tmp_path / "known.csv")):
        fit = bt.cp(x, 3, init={0: table}, fixed=0, seed=0, max_iter=20)
        frames, normal = fit.to_frames(), fit.normalized()
        assert normal.component_names != fit.component_names == ["a", "b", "2"]
        for name, column in NAMED.items():
            np.testing.assert_allclose(normal.to_frames()["mode_0"][name], column / column.sum())
            part = np.outer(column, frames["mode_1"][name])
            np.testing.assert_allclose(normal.reconstruct(name), part)
        np.testing.assert_allclose(
            fit.reconstruct(["a", 1]) + fit.reconstruct(2), fit.reconstruct()
        )


def test_pruning_goes_by_the_share_of_a_slice_and_spares_fixed_entries():
    fit = bt.cp(counts(), 3, init={0: KNOWN}, fixed=0, seed=0, max_iter=30)
    pruned = fit.pruned(0.1)
    assert_starts_with_known(pruned)
    masses = np.einsum("ir,jr,kr->jr", *fit.factors)
    is_small = masses < 0.1 * masses.sum(axis=1, keepdims=True)
    assert is_small.any()
    np.testing.assert_array_equal(pruned.factors[1], np.where(is_small, 0, fit.factors[1]))


@pytest.mark.parametrize("beta", [0.5, 1, 2])
def test_a_planted_component_is_found_beside_three_known(beta, rng):
    x, factors = planted((30, 12, 10), 4, rng)
    noisy = x * rng.gamma(400, 1 / 400, x.shape)
    fit = bt.cp(noisy, 4, beta=beta, init={0: factors[0][:, :3]}, fixed=0, n_starts=3, seed=0)
    for found, true in zip(fit.factors, factors, strict=True):
        assert np.corrcoef(found[:, 3], true[:, 3])[0, 1] > 0.99


def test_genomes_are_refitted_to_a_catalogue(public_data):
    if not (path := public_data / "real/pcawg_breast.npz").exists():
        pytest.skip("BETATENSOR_DATA has no real/pcawg_breast.npz")
    with np.load(path) as data:
        x = pd.DataFrame(data["X"], data["types"], data["samples"])
        cosmic = pd.DataFrame(data["cosmic"], data["types"], data["cosmic_names"])
    fit = bt.cp(x, cosmic.shape[1], beta=2, init={0: cosmic[::-1]}, fixed=0, seed=0)
    exact = np.array([nnls(cosmic, x[sample])[0] for sample in x])
    assert fit.loss == pytest.approx(oracle.loss(x, cosmic.to_numpy() @ exact.T, 2), rel=1e-6)
    exposures = fit.pruned().to_frames()["mode_1"]
    assert (list(exposures.index), list(exposures)) == (list(x), list(cosmic))
    assert np.all(np.abs(exposures - exact).sum(axis=1) < 1e-3 * exact.sum(axis=1))
    assert np.mean((exposures == 0) == (exact == 0)) > 0.995


def test_a_larger_sample_gets_a_larger_row_in_an_unpenalised_mode():
    estimators = pytest.importorskip("betatensor.estimators", exc_type=ImportError)
    x = positive((20, 8))
    cp = estimators.CP(3, l1={1: 0.1}, random_state=0).fit(x)
    row, larger = cp.transform(x[:1]), cp.transform(100 * x[:1])
    np.testing.assert_allclose(larger, 100 * row, atol=1e-4 * larger.max())
    assert cp.inverse_transform(larger).sum() == pytest.approx(100 * x[0].sum())


def test_the_estimator_decomposes_a_spectrogram_as_librosa_asks(rng):
    estimators = pytest.importorskip("betatensor.estimators", exc_type=ImportError)
    spectrogram = rng.gamma(0.5, 1, (20, 3)) @ rng.gamma(0.5, 1, (3, 30))
    transformer = estimators.CP(3, random_state=0, max_iter=300)
    assert not hasattr(transformer, "components_")
    activations = transformer.fit_transform(spectrogram.T).T
    np.testing.assert_allclose(transformer.components_.T @ activations, spectrogram, atol=0.02)
    assert not hasattr(transformer.fit(positive()), "components_")


@pytest.mark.parametrize(
    ("init", "fixed", "message"),
    [
        (KNOWN[:5], 0, "5 rows, but that mode of x has length 6"),
        (KNOWN.T, 0, "transposed"),
        (NAMED.rename({"u": "t"}), 0, "different labels from x.*has 't' and lacks 'u'"),
        (NAMED[1:], 0, "lacks 'u'"),
        (np.ones((6, 4)), 0, "4 columns, but the rank is 3"),
        (-KNOWN, 0, "10 negative"),
        (NAMED.replace(0, np.nan), 0, "2 missing"),
        (np.ma.masked_equal(KNOWN, 0), 0, "2 missing"),
        (NAMED.set_axis(["a", "a"], axis=1), 0, "several components called 'a'"),
        (NAMED, {0: ["c"]}, "none of that name"),
        (KNOWN, {0: [3]}, "positions run from 0 to 2"),
        (KNOWN, {0: [2]}, "that init does not give"),
        (KNOWN, 1, "that init does not give"),
        (KNOWN, {0: KNOWN == 0}, r"shape \(6, 2\).*\(6, 3\)"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(init, fixed, message):
    x = pd.DataFrame(positive(SHAPE[:2]), NAMED.index)
    with pytest.raises(ValueError, match=message):
        bt.cp(x, 3, init={0: init}, fixed=fixed)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("free_rows", [0, 3])
@pytest.mark.parametrize(
    "how",
    [
        {},
        {"beta": 2},
        {"l1": {1: 0.1}},
        {"l1": 0.1, "ridge": 0.1},
        {"beta": 0.5, "method": "jcomm"},
        {"beta": 1.5, "method": "jcomm", "inner_sweeps": 2, "ridge": 0.1},
        {"beta": 1.5, "method": "bcomm", "extrapolate": "log"},
    ],
)
def test_a_component_that_is_fixed_at_zero_in_all_observed_rows_takes_no_part(
    rng, backend, how, free_rows, dtype
):
    x, start = rng.poisson(5, (12, 10)).astype(float), rng.random((12, 3))
    is_fixed = np.zeros((12, 3), bool)
    is_fixed[free_rows:, 2] = True
    x[:free_rows], start[is_fixed] = np.nan, 0
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No cell is observed")
        options = {"seed": 0, "dtype": dtype, "backend": backend, "max_iter": 200} | how
        fit = bt.cp(x, 3, init={0: start}, fixed={0: is_fixed}, **options)
    model = oracle.model_of(fit)[free_rows:]
    assert fit.loss == pytest.approx(oracle.loss(x[free_rows:], model, fit.beta), rel=1e-3)
    assert max(oracle.host(block).max() for block in fit.blocks) < 1e3


@pytest.mark.parametrize("whole_factor", [False, True])
def test_cells_under_fixed_zeros_do_not_end_the_fit_early(rng, whole_factor):
    x, start = rng.poisson(5, (12, 10)) + 1.0, rng.random((12, 3))
    start[:2] = 0
    options = {"beta": 0.5, "init": {0: start}, "fixed": 0 if whole_factor else {0: start == 0}}
    with pytest.warns(UserWarning, match="nearly zero at 20 positive cells"):
        fit = bt.cp(x, 3, seed=0, **options)
    rest = bt.cp(x[2:], 3, beta=0.5, init=[fit.factors[0][2:], fit.factors[1]], fixed=0)
    assert fit.loss == pytest.approx(oracle.loss(x[2:], oracle.model_of(fit)[2:], 0.5))
    assert fit.loss == pytest.approx(rest.loss, rel=1e-4)

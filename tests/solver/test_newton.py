"""Newton's method, against finite differences, other solvers and plain einsum."""

import numpy as np
import oracle
import pytest
import scipy.optimize
from cases import (
    assert_same_fit,
    assert_sound,
    counts,
    listed,
    need_kernels,
    planted,
    positive,
    start_for,
)
from oracle import host, model_of

import betatensor as bt
from betatensor.backends.numpy import NumpyBackend
from betatensor.divergence import Quadratic
from betatensor.inputs.source import Source
from betatensor.layouts.base import Request
from betatensor.model import Model, sampling
from betatensor.model.contraction import Memo
from betatensor.problem.dataset import Dataset
from betatensor.problem.problem import opened
from betatensor.settings import Settings

SUBSCRIPTS = {"cp": "ir,jr,kr->ijk", "tucker": "abc,ia,jb,kc->ijk"}


def noisy_counts(shape=(12, 10, 8), rank=3, seed=0):
    rng = np.random.default_rng(seed)
    return rng.poisson(5 * planted(shape, rank, rng)[0]).astype(float)


def gradients(x, fit, weights=1.0):
    """Of the loss, for each block."""
    inputs, modes = fit.subscripts.split("->")
    terms, blocks, y = inputs.split(","), [host(block) for block in fit.blocks], model_of(fit)
    slope = weights * y ** (fit.beta - 1) * (1 - (x / y) ** fit.alpha) / fit.alpha
    for k, term in enumerate(terms):
        others = [j for j in range(len(terms)) if j != k]
        subscripts = ",".join([modes, *(terms[j] for j in others)]) + "->" + term
        yield np.einsum(subscripts, slope, *(blocks[j] for j in others))


@pytest.mark.parametrize("beta", [0, 0.5, 1, 1.5, 2, 3])
@pytest.mark.parametrize("alpha", [0.5, 1, 2])
def test_a_cells_quadratic_has_the_slope_and_curvature_of_its_loss(alpha, beta, rng):
    x, y, weights = rng.uniform(0.2, 3, (3, 200))
    step = 1e-4
    below, here, above = (
        alpha * weights * oracle.alpha_cell_losses(x, y + d, alpha, beta) for d in (-step, 0, step)
    )
    quadratic = Quadratic(beta, NumpyBackend("float64"), alpha)
    linear, curvature, loss = quadratic.powered(x, y.copy(), weights, with_loss=True)
    expected = np.maximum((below - 2 * here + above) / step**2, 0)
    np.testing.assert_allclose(curvature, expected, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(curvature * y - linear, (above - below) / (2 * step), 1e-5, 1e-6)
    assert loss == pytest.approx(here.sum())


@pytest.mark.parametrize("fuse", [False, True])
@pytest.mark.parametrize("beta", [1, 1.5, 2])
@pytest.mark.parametrize("form", ["dense", "sparse", "a table for each block", "listed mask"])
@pytest.mark.parametrize("weighted", [None, "by slice", "by cell"])
def test_the_hessians_are_those_of_the_loss(model, form, weighted, beta, fuse, rng, monkeypatch):
    if fuse:
        need_kernels()
    x, blocks, ranks = counts(mean=1.2), start_for(model), 2
    weights = {None: None, "by slice": rng.uniform(0.5, 2, 4), "by cell": positive()}[weighted]
    mask = rng.random(x.shape) < (0.7 if form == "listed mask" else 2)
    if form == "a table for each block":
        monkeypatch.setattr(
            "betatensor.layouts.building.plan_sampling",
            lambda model, *_: sampling.Sampling.of(model, [(k,) for k in range(len(blocks))]),
        )
    source = Source.of(
        x if form == "dense" else listed(x),
        listed(mask) if form == "listed mask" else None,
        weights,
    )
    settings = Settings.of({"beta": beta, "fuse": fuse, "method": "newton"})

    def loss(k, move):
        moved = [block + move if j == k else block for j, block in enumerate(blocks)]
        y = np.einsum(SUBSCRIPTS[model], *moved)
        return oracle.loss(x, y, beta, mask * (1.0 if weights is None else weights))

    with opened(Dataset(source, settings), getattr(Model, model)(x.shape, ranks)) as problem:
        for k, block in enumerate(point := tuple(blocks)):
            memo, move = Memo(), 1e-4 * rng.standard_normal(block.shape)
            request = Request(point, point, point, (k,), with_loss=True, curved=True)
            products = problem.layout.make_pass(request, memo)

            def times(z, k=k, products=products, memo=memo):
                if k == problem.model.core_block:
                    return products.curvature(k, (z, *point[1:]), memo)
                return (products.curvature(k, point, memo) * z.T).sum(axis=1).T

            below, here, above = (loss(k, sign * move) for sign in (-1, 0, 1))
            gradient = times(block) - products.onto(k, point, None, memo)[0]
            assert float(products.loss) == pytest.approx(here)
            assert np.sum(gradient * move) == pytest.approx((above - below) / 2, rel=1e-5)
            assert np.sum(move * times(move)) == pytest.approx(below - 2 * here + above, rel=1e-4)


@pytest.mark.parametrize(("alpha", "beta"), [(1, 0), (1, 0.5), (1, 1), (1, 2), (0.5, 1), (2, 2)])
@pytest.mark.parametrize("penalty", [{}, {"l1": 0.3, "ridge": 0.2}])
def test_a_converged_fit_is_stationary(model, backend, alpha, beta, penalty, rng):
    x, weights = (
        noisy_counts() + 0.5,
        rng.uniform(0.5, 2, (12, 10, 8)) * (rng.random((12, 10, 8)) < 0.9),
    )
    fit = getattr(bt, model)(
        x, 2, method="newton", alpha=alpha, beta=beta, cell_weights=weights, seed=0, tol=1e-11,
        backend=backend, **penalty,
    )  # fmt: skip
    assert (fit.converged, fit.method) == (True, "newton")
    assert np.all(np.diff(fit.history.objective) <= 1e-12 * fit.objective)
    for block, gradient in zip(map(host, fit.blocks), gradients(x, fit, weights), strict=True):
        gradient = gradient + penalty.get("l1", 0) + penalty.get("ridge", 0) * block
        assert np.abs(block * gradient).max() < 1e-4 * fit.objective
        assert gradient.min() * block.max() > -1e-3 * fit.objective


def test_with_one_free_factor_it_solves_each_rows_least_squares(backend, rng):
    known, x = rng.gamma(0.7, size=(40, 6)), rng.normal(1, 2, (40, 15))
    mask = rng.random(x.shape) < 0.8
    fit = bt.cp(
        x, 6, beta=2, mask=mask, init=[known, np.ones((15, 6))], fixed=0, method="newton",
        tol=1e-14, backend=backend,
    )  # fmt: skip
    exact = [
        scipy.optimize.nnls(known[seen], y[seen])[0] for y, seen in zip(x.T, mask.T, strict=True)
    ]
    np.testing.assert_allclose(host(fit.factors[1]), exact, atol=1e-6)


@pytest.mark.parametrize("beta", [0.5, 1, 1.5])
def test_a_general_optimiser_finds_nothing_lower_nearby(model, beta):
    x = noisy_counts((6, 5, 4), 2) + 0.5
    fit = getattr(bt, model)(x, 2, beta=beta, method="newton", seed=0, tol=1e-10)
    edges = np.cumsum([block.size for block in fit.blocks])[:-1]

    def loss(entries):
        parts = zip(np.split(entries, edges), fit.blocks, strict=True)
        return oracle.loss(
            x, np.einsum(fit.subscripts, *(a.reshape(b.shape) for a, b in parts)), beta
        )

    start = 1.02 * np.concatenate([block.ravel() for block in fit.blocks]) + 1e-3
    found = scipy.optimize.minimize(loss, start, bounds=[(1e-12, None)] * len(start), tol=1e-13)
    assert fit.loss <= found.fun * (1 + 1e-6)
    assert fit.loss == pytest.approx(found.fun, rel=1e-3)


@pytest.mark.parametrize("beta", [0.5, 1, 2, 3])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("form", ["dense", "sparse", "holes"])
def test_awkward_data_gives_a_sound_fit(model, backend, form, dtype, beta):
    x = counts((9, 8, 7), mean=0.3)
    x[2], x[:, 3], x[0, 0, 0] = 0, 0, 300
    if form == "holes":
        x[4, :5] = np.nan
    fit = getattr(bt, model)(
        x if form == "dense" else listed(x), 4, beta=beta, method="newton", seed=0, max_iter=40,
        dtype=dtype, backend=backend,
    )  # fmt: skip
    assert_sound(fit, rounding=1e-10 if dtype == "float64" else 1e-4)
    assert fit.loss < 0.9 * fit.history.loss[0]
    expected = oracle.loss(x, model_of(fit) + 1e-30, beta, ~np.isnan(x))
    assert fit.loss == pytest.approx(
        expected, rel=1e-4, abs=5 * float(np.finfo(dtype).eps) * 300**beta
    )


@pytest.mark.parametrize("beta", [1, 2])
def test_holes_that_are_listed_give_the_masked_fit(model, beta, monkeypatch):
    monkeypatch.setattr("betatensor.layouts.building._mask_is_affordable", lambda *_: False)
    x = noisy_counts()
    x[3, :4], x[5, 2] = np.nan, np.nan
    common = {"beta": beta, "method": "newton", "seed": 0, "max_iter": 10}
    decompose = getattr(bt, model)
    assert_same_fit(decompose(listed(x), 2, **common), decompose(x, 2, **common), rtol=1e-6)


@pytest.mark.parametrize("beta", [0.5, 1, 2])
def test_chunks_give_the_same_fit(model, beta):
    dask = pytest.importorskip("dask.array")
    x = noisy_counts()
    x[:6, :5] = 0
    common = {"beta": beta, "method": "newton", "seed": 0, "max_iter": 5, "layout": "dense"}
    decompose = getattr(bt, model)
    chunked = decompose(dask.from_array(x, (6, 5, 8)), 2, **common)
    assert_same_fit(chunked, decompose(x, 2, **common))


@pytest.mark.parametrize("beta", [0.5, 1, 2])
@pytest.mark.parametrize("fuse", [False, True])
@pytest.mark.parametrize("form", [listed, np.asfortranarray])
def test_no_layout_changes_its_course(model, form, fuse, beta):
    if fuse:
        need_kernels()
    x, decompose = counts((3, 20, 4, 9)), getattr(bt, model)
    common = {"beta": beta, "method": "newton", "seed": 0, "max_iter": 12}
    expected = decompose(x, 2, fuse=False, **common)
    assert_same_fit(decompose(form(x), 2, fuse=fuse, **common), expected, rtol=1e-7)


def test_transform_takes_it_too():
    x = noisy_counts()
    fit = bt.cp(x, 3, seed=0, tol=1e-12)
    rows = fit.transform(x[:4], method="newton", tol=1e-12)
    np.testing.assert_allclose(rows, fit.factors[0][:4], atol=1e-4 * fit.factors[0].max())


def test_zeros_of_a_fixed_factor_under_counts_do_not_stall_it(rng):
    known = rng.gamma(0.7, size=(30, 4))
    x, known[:3] = rng.poisson(known @ rng.gamma(2, 5, (4, 9))) + 1.0, 0
    common = {"fixed": 0, "method": "newton", "tol": 1e-13}
    with pytest.warns(UserWarning, match="at 27 positive cells"):
        fit = bt.cp(x, 4, init=[known, np.ones((9, 4))], **common)
    without = bt.cp(x[3:], 4, init=[known[3:], np.ones((9, 4))], **common)
    np.testing.assert_allclose(fit.factors[1], without.factors[1], rtol=1e-3, atol=1e-3)
    assert fit.n_iter < 3 * without.n_iter


def test_other_models_are_refused():
    with pytest.raises(ValueError, match="needs a CP or Tucker model"):
        bt.factorize(positive(), "ia,ajb,bk->ijk", {"a": 2, "b": 2}, method="newton")


def test_auto_takes_newton_at_once_where_it_is_cheap():
    x = noisy_counts()
    auto = bt.cp(x, 3, seed=0, n_starts=1)
    assert_same_fit(auto, bt.cp(x, 3, seed=0, method="newton"), rtol=1e-14)


def test_auto_hands_over_when_j_comm_crawls(rng):
    x = rng.poisson(20 * rng.gamma(2, size=(150, 12)) @ rng.gamma(2, size=(12, 140)))
    auto = bt.cp(x, 12, seed=0, n_starts=1)
    joint = bt.cp(x, 12, seed=0, method="jcomm", max_iter=300)
    assert (auto.method, auto.converged) == ("newton", True)
    np.testing.assert_allclose(auto.history.loss[:20], joint.history.loss[:20], rtol=1e-9)
    assert auto.loss < joint.loss
    assert_sound(auto)


def test_auto_ends_a_tucker_fit_with_newton():
    x = noisy_counts()
    auto, joint = (bt.tucker(x, 2, seed=0, method=method) for method in ("auto", "jcomm"))
    assert (auto.method, auto.converged) == ("newton", True)
    assert auto.loss < joint.loss
    assert_sound(auto)


def test_auto_stays_with_j_comm_where_hessians_would_be_large(rng):
    x = bt.SparseTensor(rng.integers(40_000, size=(3000, 2)), np.ones(3000), (40_000, 40_000))
    assert bt.cp(x, 12, seed=0, max_iter=2).method == "jcomm"


def test_only_the_default_limit_warns(monkeypatch):
    monkeypatch.setattr("betatensor.settings.AMPLE_ITERATIONS", 6)
    with pytest.warns(UserWarning, match="not converged after 6 iterations") as caught:
        fit = bt.cp(noisy_counts(), 3, seed=0)
    assert (fit.stop_reason, caught[0].filename) == ("max_iter", __file__)
    assert bt.cp(noisy_counts(), 3, seed=0, max_iter=6).stop_reason == "max_iter"
    assert bt.cp(positive((3, 3)), 1, tol=0).n_iter == 500


@pytest.mark.parametrize("blocks", [2, 3])
@pytest.mark.parametrize("shape", [(5, 6), (4, 3, 5)])
@pytest.mark.parametrize("sparse", [False, True])
def test_nndsvd_pairs_tied_vectors_rightly(blocks, shape, sparse):
    diagonal = np.zeros((blocks,) * len(shape))
    np.fill_diagonal(diagonal, 1)
    x = np.kron(diagonal, np.ones(shape))
    fit = bt.cp(listed(x) if sparse else x, blocks, init="nndsvd", method="jcomm", max_iter=200)
    assert fit.loss < 1e-6


def test_converged_signatures_are_where_they_would_end(public_data):
    x = np.load(public_data / "real/breast21.npz")["X"]
    for seed in range(10):
        fit = bt.cp(x, 5, seed=seed)
        end = bt.cp(x, 5, init=fit, tol=0, max_iter=1000)
        cosines = (unit(fit.factors[0]) * unit(end.factors[0])).sum(axis=0)
        assert fit.converged
        assert cosines.min() > 0.99


@pytest.mark.parametrize(("least", "loss"), [(0, 9.41), (-np.inf, 11.19)])
def test_the_published_fluorophores_are_found(public_data, least, loss):
    file = np.load(public_data / "real/dom_eem.npz")
    x = np.maximum(file["X"], least)
    fit = bt.cp(x / np.nanstd(x, axis=(1, 2), keepdims=True), 6, beta=2, n_starts=8, seed=0)
    assert fit.loss == pytest.approx(loss, abs=0.01)
    emission, excitation = (
        unit(file[name]).T @ unit(factor)
        for name, factor in zip(("published_em", "published_ex"), fit.factors[1:], strict=True)
    )
    pairs = scipy.optimize.linear_sum_assignment(emission * excitation, maximize=True)
    assert min(emission[pairs].min(), excitation[pairs].min()) >= 0.95


def unit(factor):
    return factor / np.linalg.norm(factor, axis=0)

"""NNDSVD starts, races, and starts with zeros."""

import dask.array
import numpy as np
import oracle
import pytest
from cases import assert_blocks, counts, listed, peak_bytes, planted, positive

import betatensor as bt


def nndsvd_columns(x, mode, rank):
    """Boutsidis and Gallopoulos's columns of one unfolding, at length 1."""
    u, _, vt = np.linalg.svd(oracle.unfold(x, mode), full_matrices=False)
    columns = []
    for left, right in zip(u.T[:rank], vt, strict=False):
        parts = [(np.maximum(s * left, 0), np.maximum(s * right, 0)) for s in (1, -1)]
        column = max(parts, key=lambda p: np.linalg.norm(p[0]) * np.linalg.norm(p[1]))[0]
        columns.append(column / np.linalg.norm(column))
    return np.transpose(columns)


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, listed, dask.array.from_array])
def test_nndsvd_follows_the_singular_vectors(model, form, rng):
    x = rng.poisson(5 * planted((90, 12, 40), 3, rng)[0])
    start = getattr(bt, model)(form(x), 3, init="nndsvd", max_iter=0)
    assert all(block.min() > 0 for block in start.blocks)
    assert oracle.model_of(start).mean() == pytest.approx(x.mean())
    for mode, factor in enumerate(start.factors):
        cosines = np.sum(factor * nndsvd_columns(x, mode, 3), axis=0) / np.linalg.norm(
            factor, axis=0
        )
        assert cosines.min() > 0.998


def test_nndsvd_needs_no_seed_and_ignores_what_is_hidden(model, backend):
    x, mask = positive(), counts() < 2
    forms = [(np.where(mask, x, np.nan), None), (np.where(mask, x, 1e9), mask)]
    if backend == "numpy":
        forms.append((dask.array.from_array(x, chunks=3), mask))
    first, *others = (
        getattr(bt, model)(data, 2, mask=given, init="nndsvd", max_iter=0, backend=backend)
        for data, given in forms
    )
    for other in others:
        assert_blocks(other, first.blocks, rtol=1e-8)


def test_nndsvd_past_the_rank_of_the_data_gives_distinct_components():
    start = bt.cp(np.ones((3, 4, 2)), 5, init="nndsvd", max_iter=0)
    columns = np.einsum("ir,jr,kr->ijkr", *start.factors).reshape(-1, 5)
    assert np.linalg.matrix_rank(columns) == 5


@pytest.mark.parametrize("kind", ["holes", "long mode", "sparse", "completion"])
def test_nndsvd_takes_about_the_memory_of_a_fit(kind, rng):
    options = {"max_iter": 2, "threads": 1, "fuse": False}
    if kind == "holes":
        x = np.where(rng.random((200, 150, 100)) < 0.9, np.float32(1), np.float32("nan"))
    elif kind == "long mode":
        x = rng.random((10**5, 10, 10), dtype=np.float32)
    else:
        cells = np.tile(np.arange(10**5)[:, None], 3)
        absent = "missing" if kind == "completion" else "zero"
        x = bt.SparseTensor(
            rng.permuted(cells, axis=0), rng.random(10**5), (10**5,) * 3, absent=absent
        )
    usual = peak_bytes(lambda: bt.cp(x, 5, **options))
    assert peak_bytes(lambda: bt.cp(x, 5, init="nndsvd", **options)) < 3 * usual + 4e6


def test_bad_starts_are_named():
    with pytest.raises(ValueError, match="Did you mean 'nndsvd'"):
        bt.cp(positive(), 2, init="nnsvd")
    with pytest.raises(ValueError, match="needs a CP or Tucker model"):
        bt.factorize(positive(), "ia,ajb,bk->ijk", {"a": 2, "b": 2}, init="nndsvd")


def test_a_race_finishes_one_of_its_starts_and_cuts_the_others_short(backend):
    x, rng = counts((9, 8, 7), 3), np.random.default_rng(0)
    options = {"tol": 0, "max_iter": 120, "backend": backend}
    fit = bt.cp(x, 4, n_starts=5, race=True, seed=0, **options)
    histories = np.array([bt.cp(x, 4, seed=rng, **options).history.loss for _ in range(5)])
    ends = np.abs(histories - np.array(fit.start_losses)[:, None])
    np.testing.assert_allclose(ends.min(axis=1), 0, atol=1e-9)
    np.testing.assert_allclose(fit.history.loss, histories[np.argmin(fit.start_losses)])
    assert ends.argmin(axis=1).sum() < 0.6 * 5 * 120
    assert fit.stop_reason == "max_iter"


@pytest.mark.parametrize("stop", [{"max_time": 0}, {"callback": lambda n, *_: n == 30}])
def test_a_race_can_be_stopped(stop):
    fit = bt.cp(counts(), 3, n_starts=4, race=True, seed=0, tol=0, **stop)
    assert fit.stop_reason == next(iter(stop))
    assert fit.loss == fit.start_losses.min()


@pytest.mark.parametrize("beta", [0.5, 1, 2])
def test_a_start_with_zeros_is_finished_when_it_says_so(method, beta, rng):
    y, truth = planted((14, 12, 10), 3, rng)
    x, start = rng.poisson(20 * y), [f * (rng.random(f.shape) < 0.7) for f in truth]
    options = {"beta": beta, "method": method, "init": start}
    least = bt.cp(x, 3, tol=0, **options).loss
    for extrapolate in ("auto", "none", "log"):
        fit = bt.cp(x, 3, extrapolate=extrapolate, tol=1e-4, **options)
        assert fit.converged or extrapolate != "auto"
        assert fit.loss < 1.02 * least or not fit.converged, extrapolate


def test_an_old_fit_starts_on_data_whose_zeros_have_filled_in(backend, rng):
    truth = planted((14, 12, 10), 3, rng)[1]
    holes = [f * (rng.random(f.shape) < 0.6) for f in truth]
    before, now = (rng.poisson(20 * np.einsum("ir,jr,kr->ijk", *f)) for f in (holes, truth))
    fit = bt.cp(now, 3, init=bt.cp(before, 3, seed=0), backend=backend)
    assert fit.converged
    assert fit.loss < 1.001 * bt.cp(now, 3, init=truth, tol=0).loss


def test_an_explicit_eps_is_the_only_bound():
    x = np.zeros((6, 5, 4))
    x[:3, :2, :2] = x[3:, 2:, 2:] = 5
    held, free = (
        bt.cp(x, 2, method="jcomm", seed=0, max_iter=40, tol=0, eps=eps) for eps in (None, 1e-9)
    )
    shares = [fit.factors[0].min() / fit.factors[0].max() for fit in (held, free)]
    assert shares[0] > 1e-6
    assert shares[1] == pytest.approx(1e-9, rel=0.9)

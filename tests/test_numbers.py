"""Awkward numbers. Any warning from NumPy fails a test."""

import numpy as np
import oracle
import pytest
from cases import SHAPE, assert_sound, counts, listed, planted, positive, start_for

import betatensor as bt


@pytest.mark.parametrize(("dtype", "rtol"), [("float32", 2e-4), ("float64", 1e-9)])
@pytest.mark.parametrize("beta", [0, 0.5, 1, 3])
def test_the_fit_scales_with_the_data(decompose, dtype, rtol, beta):
    x = (counts() if beta else positive()).astype(dtype)
    base = decompose(x, beta=beta)
    expected = oracle.model_of(base)
    for c in (2.0**-40, 2.0**40):
        fit = decompose(x * c, beta=beta)
        np.testing.assert_allclose(fit.history.loss, base.history.loss * c**beta, rtol=rtol)
        np.testing.assert_allclose(oracle.model_of(fit) / c, expected, rtol=10 * rtol, atol=rtol)


@pytest.mark.parametrize(
    ("shape", "rank"),
    [((3, 3, 3), 3), ((2, 3, 4), 6), ((1, 5, 1, 4), 2), ((7, 6), 2), ((2, 3) * 4, 2)],
)
def test_unusual_shapes(decompose, shape, rank):
    x = positive(shape)
    fit = decompose(x, rank, beta=1.5)
    assert_sound(fit)
    assert fit.loss == pytest.approx(oracle.loss(x, oracle.model_of(fit), 1.5), abs=1e-9)


def awkward(kind, dtype):
    x = counts((12, 12, 12)).astype(dtype)
    if kind == "empty slices":
        x[0] = x[:, 3] = x[:, :, -1] = 0
    elif kind == "five nonzeros":
        x[:] = 0
        x[[0, 3, 5, 7, 11], [1, 2, 9, 4, 0], [5, 5, 2, 8, 10]] = [1e-3, 1e-1, 10, 1e3, 1e6]
    elif kind == "constant":
        x[:] = 3
    else:
        x += 1
        x[1, 2, 3] = np.finfo(dtype).smallest_subnormal
    return x


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("beta", [0.1, 0.5, 1, 2])
def test_awkward_data_stays_finite(decompose, dtype, beta):
    for kind in ("empty slices", "five nonzeros", "constant", "subnormal"):
        with np.errstate(all="warn"):
            fit = decompose(awkward(kind, dtype), beta=beta, max_iter=60, layout="dense")
        assert_sound(fit, rounding=1e-4 if dtype == "float32" else 1e-10)
        assert fit.loss < fit.history.loss[0]


def test_a_subnormal_cell_is_no_zero(decompose):
    assert_sound(decompose(awkward("subnormal", "float32"), beta=0), rounding=1e-4)


def test_empty_slices_in_every_mode_of_a_high_order():
    x = np.zeros((2,) * 8, np.float32)
    x[(0,) * 8] = 1
    assert_sound(bt.cp(x, 2, beta=0.2, seed=0, max_iter=5), rounding=1e-4)


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (np.zeros(SHAPE), {}, "all zeros"),
        (listed(np.zeros(SHAPE)), {}, "all zeros"),
        (np.ones((3, 0, 2)), {}, "no cells"),
        (np.full(SHAPE, np.nan), {}, "no observed cell"),
        (np.ones(SHAPE), {"mask": np.zeros(SHAPE, bool)}, "no observed cell"),
        (np.ones(SHAPE), {"mask": listed(np.zeros(SHAPE))}, "no observed cell"),
    ],
)
def test_nothing_to_fit(decompose, x, options, message):
    with pytest.raises(ValueError, match=message):
        decompose(x, **options)


@pytest.mark.parametrize("layout", ["dense", "sparse"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_start_at_the_truth_stops_promptly(decompose, model, dtype, layout):
    truth = start_for(model)
    x = np.einsum("ir,jr,kr->ijk" if model == "cp" else "abc,ia,jb,kc->ijk", *truth)
    fit = decompose(x, init=truth, dtype=dtype, layout=layout, tol=1e-6, max_iter=500)
    assert fit.converged
    assert fit.n_iter <= 10
    assert 0 <= fit.loss < 1e-10


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("near", "at"), [(1 + 1e-6, 1), (1 - 1e-6, 1), (1e-6, 0)])
def test_the_loss_is_continuous_in_beta(model, backend, dtype, near, at):
    x = counts() if at else positive()
    options = {"seed": 0, "max_iter": 5, "dtype": dtype, "backend": backend}
    first, second = (getattr(bt, model)(x, 2, beta=beta, **options) for beta in (near, at))
    np.testing.assert_allclose(first.history.loss, second.history.loss, rtol=2e-5)


@pytest.mark.parametrize("beta", [0, 0.3, 0.5, 1, 1.5, 2])
def test_a_float32_loss_is_accurate_near_a_perfect_fit(beta, backend, rng):
    y, truth = planted((40, 40, 40), 3, rng)
    x = (y * (1 + 1e-3 * rng.standard_normal(y.shape))).astype(np.float32)
    fit = bt.cp(x, 3, init=truth, beta=beta, max_iter=0, backend=backend)
    assert fit.loss == pytest.approx(oracle.loss(x, oracle.model_of(fit), beta), rel=1e-4)


@pytest.mark.parametrize("form", [np.asarray, listed])
@pytest.mark.parametrize("beta", [0, -1])
def test_zeros_need_a_remedy_when_beta_is_not_positive(decompose, form, beta):
    x = counts(mean=2)
    with pytest.raises(ValueError, match=rf"{np.sum(x == 0)} zero cells.*floor.*mask.*beta > 0"):
        decompose(form(x), beta=beta)
    floored, masked = (
        decompose(form(x), beta=beta, floor=0.1),
        decompose(form(x), beta=beta, mask=x > 0),
    )
    assert floored.loss == pytest.approx(
        oracle.loss(np.maximum(x, 0.1), oracle.model_of(floored), beta)
    )
    assert masked.loss == pytest.approx(oracle.loss(x, oracle.model_of(masked), beta, x > 0))


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, listed])
@pytest.mark.parametrize(("bad", "word"), [(-1, "negative"), (np.inf, "infinite"), (1j, "complex")])
def test_faulty_cells_are_counted_and_placed(form, bad, word, backend):
    x = positive((70, 60, 50)).astype(type(bad + 0.0))
    x[69, 0, 0] = x[3, 59, 49] = x[40, 2, 1] = bad
    with pytest.raises(ValueError, match=rf"3 {word} cells, the first at \(3, 59, 49\)"):
        bt.cp(form(x), 2, backend=backend)


def test_overflow_is_an_error(decompose, model):
    with pytest.raises(FloatingPointError, match="float64"):
        decompose(positive(), init=[1e10 * b for b in start_for(model)], beta=3, dtype="float32")
    with pytest.raises(FloatingPointError, match="Divide x"):
        decompose(positive() * 1e200, beta=2)


@pytest.mark.parametrize("beta", [-1, 0, 0.2, 0.5, 1, 1.5, 2, 2.5])
def test_beta_divergence(beta):
    x, y = positive((50, 40, 40)) * 1e-9, positive((50, 40, 40), seed=5) * 1e-9
    assert bt.beta_divergence(x, y, beta) == pytest.approx(
        oracle.loss(x, y, beta), rel=1e-11, abs=0
    )


@pytest.mark.parametrize(
    ("x", "y", "beta", "expected"),
    [
        ([0, 0], [0, 2], "kullback-leibler", 2),
        ([1], [0], 1, np.inf),
        ([0], [1], "itakura-saito", np.inf),
        ([3, np.nan], [0, 5], "frobenius", 4.5),
        (0, 4, 0.5, 4),
        ([1, 1e-40], [1, 1e-40], -5, 0),
        ([1], [1e-200], 2, 0.5),
    ],
)
def test_beta_divergence_at_zeros(x, y, beta, expected):
    assert bt.beta_divergence(x, y, beta) == pytest.approx(expected)


def test_beta_divergence_refuses_bad_input():
    with pytest.raises(ValueError, match="y has 1 negative cell"):
        bt.beta_divergence([1, 2], [1, -2], 1)
    with pytest.raises(ValueError, match=r"\(2,\).*\(3,\)"):
        bt.beta_divergence([1, 2], [1, 2, 3], 1)

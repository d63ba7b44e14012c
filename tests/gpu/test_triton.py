"""Fits by Triton's kernels, against plain mathematics and against NumPy."""

import numpy as np
import oracle
import pytest
from cases import assert_blocks, assert_same_fit, counts, listed, positive, start_for

import betatensor as bt
from betatensor.layouts import engines
from betatensor.model import Model
from betatensor.model.sampling import Sampling

pytestmark = [pytest.mark.only("torch"), pytest.mark.usefixtures("kernels")]

SHAPE = (7, 10, 37)  # cut either way, its tiles are ragged
ONE_STEP = {"method": "jcomm", "extrapolate": "none", "max_iter": 1, "tol": 0}
RTOL = {"float32": 1e-5, "float64": 1e-12}


def fused(decompose, x, rank, **options):
    fit = decompose(x, rank, backend="torch", fuse=True, **options)
    assert fit._fused
    return fit


def assert_as_numpy(x, rank, decompose=bt.cp, rtol=1e-9, **options):
    options = {"seed": 0, "max_iter": 3, "tol": 0} | options
    fit = fused(decompose, x, rank, **options)
    assert_same_fit(fit, decompose(x, rank, fuse=False, **options | {"dtype": "float64"}), rtol)


def gaps(kind):
    """The data, its options, and what each cell then weighs."""
    x, seen = positive(SHAPE), counts(SHAPE) < 2
    weights, shared = positive((7, 1, 37), seed=4), counts((1, 10, 37), seed=6) < 3
    return {
        "none": (x, {}, 1.0),
        "nan": (np.where(seen, x, np.nan), {}, seen),
        "mask": (np.where(seen, x, np.inf), {"mask": seen}, seen),
        "all": (
            np.where(seen, x, np.nan),
            {"mask": shared, "cell_weights": weights},
            seen * shared * weights,
        ),
        "listed": (x, {"mask": listed(seen), "cell_weights": weights}, seen * weights),
    }[kind]


@pytest.mark.parametrize("dtype", RTOL)
@pytest.mark.parametrize("kind", ["none", "nan", "mask", "all", "listed"])
@pytest.mark.parametrize("beta", [0, 0.3, 0.5, 1, 1.5, 2, 2.5])
def test_a_step_is_the_oracles(beta, kind, dtype):
    (x, options, weights), start = gaps(kind), start_for("cp", SHAPE, 3)
    fit = fused(bt.cp, x, 3, beta=beta, init=start, dtype=dtype, **ONE_STEP, **options)
    expected = oracle.joint_sweeps(positive(SHAPE), "ir,jr,kr->ijk", start, beta, 1, weights)
    assert_blocks(fit, expected, RTOL[dtype])
    models = (np.einsum("ir,jr,kr->ijk", *blocks) for blocks in (start, expected))
    losses = [oracle.loss(positive(SHAPE), y, beta, weights) for y in models]
    np.testing.assert_allclose(fit.history.loss, losses, RTOL[dtype])


@pytest.mark.parametrize("form", [np.asarray, listed])
@pytest.mark.parametrize(
    "options",
    [
        {"beta": 0.5, "method": "jcomm"},
        {"beta": 1, "method": "jcomm", "alpha": 0.5},
        {"beta": 1, "method": "bcomm", "extrapolate": "bmme"},
        {"beta": 0, "method": "jcomm", "floor": 0.5},
        {"beta": 2, "method": "jcomm", "inner_sweeps": 2},
        {"beta": 1, "method": "newton", "max_iter": 5},
        {"beta": 1.5, "method": "newton", "max_iter": 5, "ridge": 0.1, "init": start_for("cp")},
        {"beta": 2, "method": "hals"},
        {"beta": 2, "method": "newton", "huber": 0.5, "signed": 0},
    ],
    ids=lambda options: "-".join(map(str, list(options.values())[:2])),
)
def test_whole_fits(options, form):
    assert_as_numpy(form(counts()), 2, **options)


@pytest.mark.parametrize("method", ["jcomm", "newton"])
@pytest.mark.parametrize("form", [np.asarray, listed])
def test_tucker(method, form):
    assert_as_numpy(form(counts()), 2, bt.tucker, method=method, max_iter=4)


@pytest.mark.parametrize("method", ["jcomm", "newton"])
@pytest.mark.parametrize("beta", [1, 2])
def test_listed_cells_with_a_table_for_each_mode(method, beta, monkeypatch):
    apart = Sampling.of(Model.cp((6, 5, 4), 2), [(0,), (1,), (2,)])
    monkeypatch.setattr("betatensor.layouts.building.plan_sampling", lambda *_: apart)
    assert_as_numpy(listed(counts()), 2, beta=beta, method=method, max_iter=4)


def test_listed_rows_that_are_empty_or_of_several_pieces():
    x = counts((6, 400), mean=2.0)
    x[[0, 3, 5]] = x[:, 30:60] = 0
    assert_as_numpy(listed(x), 2, **ONE_STEP)


@pytest.mark.parametrize(("form", "rank"), [(np.asarray, 12), (listed, 17)])
def test_hessians_wider_than_one_program_takes(form, rank):
    assert_as_numpy(form(counts((20, 19), 3.0)), rank, method="newton", max_iter=4, rtol=1e-7)


def test_a_matrix_of_several_bands_and_parts():
    assert_as_numpy(positive((130, 270)), 17, dtype="float32", rtol=1e-5, beta=0.5, **ONE_STEP)


def test_a_model_too_wide_for_the_kernel_takes_array_operations():
    options = {"beta": 0.5, "seed": 0, "max_iter": 2, "method": "jcomm"}
    fit = bt.cp(positive((9, 8)), 70, backend="torch", fuse=True, **options)
    assert_same_fit(fit, bt.cp(positive((9, 8)), 70, **options), negligible_loss=1e-12)


@pytest.mark.parametrize("dtype", RTOL)
@pytest.mark.parametrize("stored", ["bool", "uint8", "uint16", "int64", "float16"])
def test_data_is_read_in_its_own_type_and_order(stored, dtype):
    x = np.asfortranarray(counts((6, 10, 4)).astype(stored))[:, ::2]
    assert_as_numpy(x, 2, dtype=dtype, rtol=10 * RTOL[dtype], **ONE_STEP)


@pytest.mark.parametrize("scale", [1e-42, 1e42])
def test_data_beyond_the_range_of_the_precision(scale):
    assert_as_numpy(scale * counts(), 2, beta=0.5, dtype="float32", rtol=1e-5, **ONE_STEP)


def test_fixed_entries_stay_in_a_sweep():
    known = {"init": {0: positive((6, 1))}, "fixed": {0: True}}
    assert_as_numpy(positive(), 3, beta=2, **known)


@pytest.mark.parametrize("form", [np.asarray, listed])
def test_a_fit_repeats_bit_for_bit(form):
    options = {"seed": 0, "max_iter": 4, "method": "newton", "dtype": "float32"}
    x = form(counts((20, 70), 2.0))
    assert_same_fit(fused(bt.cp, x, 2, **options), fused(bt.cp, x, 2, **options), rtol=0)


def test_auto_takes_newton_where_launches_cost_more_than_its_hessians(monkeypatch):
    monkeypatch.setattr("betatensor.problem.problem.device_costs", engines.device_costs)
    x, options = counts((60, 50), 2.0), {"seed": 0, "max_iter": 1}
    assert bt.cp(x, 20, **options).method == "jcomm"
    assert fused(bt.cp, x, 20, **options).method == "newton"
    assert bt.cp(x, 2, **options).method == "newton"
    assert bt.cp(x, 2, backend="torch", fuse=False, **options).method == "jcomm"


def test_measures_of_a_fit():
    x = counts()
    fit, expected = (bt.cp(x, 2, seed=0, max_iter=2, backend=b) for b in ("torch", "numpy"))
    np.testing.assert_allclose(fit.slice_losses(x, 1), expected.slice_losses(x, 1))
    assert fit.explained(x) == pytest.approx(expected.explained(x))
    assert bt.core_consistency(fit, x) == pytest.approx(bt.core_consistency(expected, x))


@pytest.mark.parametrize("beta", [0.5, 1, 3])
def test_a_loss_that_is_not_finite_is_an_error(beta):
    start = [1e15 * block for block in start_for("cp")]
    with pytest.raises(FloatingPointError):
        fused(bt.cp, positive(), 2, init=start, beta=beta, dtype="float32")


def _as_tf32(tensor):
    import torch

    return (tensor.view(torch.int32) & -(2**13)).view(torch.float32)


def _noisy(tensor):
    return tensor + 1e-6 * tensor.clone().uniform_()


FAULTS = {
    "coarse products": (np.asarray, "right", _as_tf32, "dense pass disagreed"),
    "a wrong stride": (np.asarray, "x", lambda x: (x[0], 0, 0), "dense pass disagreed"),
    "a race": (np.asarray, "right", _noisy, "two different results"),
    "wrong rows": (listed, "piece_rows", lambda rows: rows * 0, "listed pass disagreed"),
    "a sweep too few": (np.asarray, "turns", lambda turns: turns - 2, "sweeps disagreed"),
    "a compiler's error": (np.asarray, "left", lambda left: "text", "could not run a kernel"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_kernel_is_found_at_its_first_use(fault, monkeypatch):
    from betatensor.gpu import source

    (form, name, spoil, cause), launch = FAULTS[fault], source.launch

    def spoilt(kernel, grid, *arguments, **settings):
        named = zip(kernel.arg_names, arguments, strict=False)
        launch(kernel, grid, *(spoil(a) if n == name else a for n, a in named), **settings)

    monkeypatch.setattr(source, "launch", spoilt)
    x = form(counts())
    options = {"backend": "torch", "dtype": "float32", "method": "newton", "seed": 0, "max_iter": 5}
    with pytest.warns(UserWarning, match=f"{cause}.*array operations ran instead"):
        fit = bt.cp(x, 2, **options)
    assert_same_fit(fit, bt.cp(x, 2, fuse=False, **options), rtol=0)
    with pytest.raises(ValueError, match=f"fuse=True is not possible.*{cause}"):
        bt.cp(x, 2, fuse=True, **options)


@pytest.mark.parametrize("beta", [0, 1, 2])
def test_a_perfect_start_raises_no_false_alarm(beta):
    start = start_for("cp")
    x = np.einsum("ir,jr,kr->ijk", *start)
    options = {"method": "newton", "dtype": "float32", "max_iter": 4, "tol": 0}
    assert fused(bt.cp, x, 2, beta=beta, init=start, **options).loss < 1e-4

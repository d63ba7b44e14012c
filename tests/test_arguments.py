"""Starts, options, stopping, and the errors for bad arguments."""

import inspect
import itertools
import pickle
import re
import time

import numpy as np
import oracle
import pytest
import tensorly as tl
from cases import SHAPE, assert_blocks, assert_same_fit, assert_sound, counts, positive, start_for

import betatensor as bt


def test_a_random_start_is_positive_at_scale_and_private(decompose):
    x, before = counts() * 1e5, pickle.dumps(np.random.get_state())  # noqa: NPY002
    fit = decompose(x, max_iter=0, seed=None)
    assert all(oracle.host(block).min() > 0 for block in fit.blocks)
    assert oracle.model_of(fit).mean() == pytest.approx(x.mean())
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002


def test_one_seed_gives_one_start_on_every_backend(backend):
    expected = bt.cp(positive(), 2, seed=7, max_iter=0).blocks
    for seed in (7, np.random.default_rng(7)):
        assert_blocks(
            bt.cp(positive(), 2, seed=seed, max_iter=0, backend=backend), expected, rtol=0
        )
    assert not np.allclose(bt.cp(positive(), 2, seed=8, max_iter=0).blocks[0], expected[0])


def test_zeros_in_a_start_can_move(decompose, model):
    start = start_for(model)
    start[-1][0] = 0
    lifted = oracle.host(decompose(positive(), init=start, max_iter=0, eps=1e-8).blocks[-1])
    np.testing.assert_allclose(lifted[0], 1e-8 * start[-1].max())
    assert oracle.host(decompose(positive(), init=start).blocks[-1])[0].max() > 0.01


def test_eps_is_relative_to_the_block():
    x = positive() * 1e-20
    x[0] = 0
    factor = bt.cp(x, 2, eps=1e-3, seed=0, extrapolate="none").factors[0]
    assert 1e-4 < factor[0].max() / factor.max() < 1e-2


def test_tensorly_starts(backend):
    core, *factors = start_for("tucker", rank=3)
    starts = {
        bt.cp: tl.cp_tensor.CPTensor((np.array([1000, 1, 0.001]), factors)),
        bt.tucker: tl.tucker_tensor.TuckerTensor((core, factors)),
    }
    for decompose, start in starts.items():
        for init in (start, tuple(start)):
            fit = decompose(positive(), 3, init=init, max_iter=0, backend=backend)
            np.testing.assert_allclose(oracle.model_of(fit), start.to_tensor())


@pytest.mark.parametrize("beta", [0.5, 1])
def test_a_resumed_fit_equals_an_unbroken_one(decompose, beta):
    x, options = counts(), {"extrapolate": "none", "beta": beta}
    x[2] = 0
    halfway = decompose(x, max_iter=10, **options)
    resumed = decompose(x, init=halfway, max_iter=10, **options)
    assert_blocks(resumed, decompose(x, max_iter=20, **options).blocks, rtol=1e-12)


@pytest.mark.parametrize("layout", ["dense", "sparse"])
def test_inputs_may_be_read_only_and_stay_unchanged(decompose, model, layout):
    inputs = [counts(), counts(seed=9) < 2, positive(), *start_for(model)]
    copies = [array.copy() for array in inputs]
    for array in inputs:
        array.flags.writeable = False
    x, mask, weights, *start = inputs
    decompose(x, mask=mask, cell_weights=weights, init=start, layout=layout)
    decompose(x, init=start, layout=layout, beta=2)
    assert all(map(np.array_equal, inputs, copies))


@pytest.mark.filterwarnings("ignore:The fixed factors")
def test_fixed_blocks_come_back_bit_for_bit(decompose, model, backend):
    start, names = start_for(model), ["core"] * (model == "tucker") + [0, 1, 2]
    for block in start:
        block.flat[1], block.flat[2] = 0, 1e-200
    subsets = [s for n in range(1, 5) for s in itertools.combinations(range(len(start)), n)]
    for subset in subsets[:: -4 if backend == "jax" else 1]:
        fit = decompose(positive() * 1e9, init=start, fixed=[names[k] for k in subset])
        assert_sound(fit)
        same = [np.array_equal(oracle.host(a), b) for a, b in zip(fit.blocks, start, strict=True)]
        assert same == [k in subset for k in range(len(start))]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("beta", [0.5, 1])
def test_cells_that_fixed_zeros_rule_out_do_not_steer_the_fit(dtype, beta):
    start = start_for("cp")
    start[0][0] = 0
    options = {
        "beta": beta,
        "dtype": dtype,
        "fixed": 0,
        "max_iter": 5,
        "extrapolate": "none",
        "tol": 0,
    }
    with pytest.warns(UserWarning, match="at 20 positive cells.*leaves them out"):
        fit = bt.cp(positive(), 2, init=start, **options)
    others = bt.cp(positive()[1:], 2, init=[start[0][1:], *start[1:]], **options)
    np.testing.assert_allclose(fit.factors[1], others.factors[1], rtol=1e-4)


FORMS = {
    "int64": lambda x: x.astype(np.int64),
    "uint8": lambda x: x.astype(np.uint8),
    "bool": lambda x: x.astype(bool),
    "list": lambda x: x.tolist(),
    "fortran": np.asfortranarray,
    "permuted": lambda x: np.ascontiguousarray(x.transpose(1, 2, 0)).transpose(2, 0, 1),
    "strided": lambda x: np.repeat(x, 2, axis=2)[:, :, ::2],
    "reversed": lambda x: x[::-1].copy()[::-1],
    "big-endian": lambda x: x.astype(">f8"),
}


@pytest.mark.parametrize("form", FORMS)
def test_storage_does_not_matter(decompose, form):
    x = np.minimum(counts(), 1)
    assert_same_fit(decompose(FORMS[form](x)), decompose(x))


@pytest.mark.parametrize(
    ("given", "options", "expected"),
    [
        ("float16", {}, "float32"),
        ("float32", {"beta": np.float64(0.5)}, "float32"),
        ("int16", {}, "float64"),
        ("float64", {"dtype": np.float32}, "float32"),
        ("float32", {"dtype": "float64"}, "float64"),
    ],
)
def test_precision(given, options, expected, backend):
    x = counts().astype(given) * 2000
    fit = bt.cp(x, 2, max_iter=3, backend=backend, **options)
    assert oracle.host(fit.blocks[0]).dtype == expected
    assert fit.loss == pytest.approx(oracle.loss(x, oracle.model_of(fit), fit.beta), rel=1e-5)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"rank": 0}, ValueError, "rank must be an integer of at least 1, not 0"),
        ({"rank": 2.5}, TypeError, "rank must be an integer"),
        ({"rank": True}, TypeError, "rank must be an integer"),
        ({"max_iters": 5}, TypeError, "'max_iters'. Did you mean 'max_iter'"),
        ({"method": "jcom"}, ValueError, "method must be one of 'auto', 'jcomm', 'bcomm'"),
        ({"beta": "kl"}, ValueError, "beta.*'kullback-leibler'"),
        ({"beta": np.nan}, ValueError, "beta must be a finite number"),
        ({"extrapolate": True}, TypeError, "extrapolate must be one of"),
        ({"dtype": "int32"}, ValueError, "dtype must be one of 'float32', 'float64'"),
        ({"device": "cuda"}, ValueError, "device='cuda'.*backend='torch'"),
        ({"tol": -1}, ValueError, "tol must be"),
        ({"eps": 2}, ValueError, "eps must be above 0 and below 1"),
        ({"floor": 0}, ValueError, "floor must be above 0"),
        ({"threads": 0}, ValueError, "threads must be"),
        ({"seed": 1.5}, TypeError, "seed"),
        ({"callback": 3}, TypeError, "callback must be"),
        ({"method": "bcomm", "inner_sweeps": 2}, ValueError, "inner_sweeps"),
        ({"init": start_for("cp", rank=3)}, ValueError, r"init.*\(6, 3\).*\(6, 2\)"),
        ({"init": start_for("tucker")}, ValueError, "init has blocks of shapes"),
        ({"init": [-b for b in start_for("cp")]}, ValueError, "init's block 0 has 12 negative"),
        ({"init": "svd"}, ValueError, "init must be a list of blocks"),
        ({"init": start_for("cp"), "n_starts": 2}, ValueError, "n_starts.*init"),
        ({"fixed": [0]}, ValueError, "fixed.*init"),
        ({"fixed": [3], "init": start_for("cp")}, ValueError, "fixed must be a mode from 0 to 2"),
        ({"fixed": "core", "init": start_for("cp")}, ValueError, "fixed must be a mode"),
        ({"x": np.ones(5)}, ValueError, "at least 2 modes"),
        ({"x": "data.npy"}, TypeError, "betatensor.read"),
        ({"x": [[1, 2], [3]]}, ValueError, "x is not a rectangular array"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        bt.cp(**{"x": positive(), "rank": 2} | arguments)


@pytest.mark.parametrize(
    ("subscripts", "sizes", "message"),
    [
        ("ir,jr,kr", {"r": 2}, "no '->'"),
        ("ir,,kr->ijk", {"r": 2}, "empty term"),
        ("ir,jr,...r->ijk", {"r": 2}, "no letter"),
        ("irr,jr,kr->ijk", {"r": 2}, "repeats a letter"),
        ("ir,jr->ijk", {"r": 2}, "'k' in no block"),
        ("ir,jr->ij", {"r": 2}, r"2 modes, but x has shape \(6, 5, 4\)"),
        ("ir,jr,kr->ijk", {}, r"sizes lacks \['r'\]"),
        ("ir,jr,kr->ijk", {"r": 2, "s": 2}, "no block has it"),
        ("ir,jr,kr->ijk", {"r": 2, "i": 9}, "x has 6"),
    ],
)
def test_malformed_models(subscripts, sizes, message):
    with pytest.raises(ValueError, match=message):
        bt.factorize(positive(), subscripts, sizes)


def test_tucker_needs_a_rank_per_mode():
    with pytest.raises(ValueError, match=r"ranks has 2 entries.*\(6, 5, 4\)"):
        bt.tucker(positive(), (2, 2))


def test_options_show_in_each_signature():
    for function in (bt.cp, bt.tucker, bt.factorize):
        parameters = inspect.signature(function).parameters
        assert (parameters["max_iter"].default, parameters["tol"].default) == (None, 1e-6)


def test_help_lines_the_options_up_with_the_parameters():
    for function in (bt.cp, bt.tucker, bt.factorize):
        text = inspect.getdoc(function)
        assert re.search(r"^Parameters\n-+\nx\n {4}\S", text, re.MULTILINE)
        assert re.search(r"^Other Parameters\n-+\n\w+\n {4}\S", text, re.MULTILINE)


def test_the_callback_sees_each_iterate_and_can_stop(decompose):
    x, seen = positive(SHAPE) * 1e7, []

    def callback(number, loss, blocks):
        seen.append((number, loss, blocks))
        return number == 7 or number  # only True stops

    fit = decompose(x, callback=callback)
    assert (fit.n_iter, fit.stop_reason, fit.converged) == (7, "callback", False)
    assert [entry[:2] for entry in seen] == list(enumerate(fit.history.loss))[1:]
    for _, loss, blocks in seen:
        y = np.einsum(fit.subscripts, *map(oracle.host, blocks))
        assert loss == pytest.approx(oracle.loss(x, y, 1))


def test_stopping():
    x = positive()
    fit = bt.cp(x, 2, seed=0, tol=1e-3, extrapolate="none")
    decreases = -np.diff(fit.history.loss) / fit.history.loss[1:]
    assert (fit.stop_reason, fit.converged) == ("tol", True)
    assert decreases[-1] <= 1e-3 < decreases[:-1].min()
    assert len(fit.history.time) == fit.n_iter + 1
    assert np.all(np.diff(fit.history.time) > 0)
    assert fit.mean_loss == pytest.approx(fit.loss / x.size)
    assert bt.cp(x, 1, tol=0, max_iter=50).n_iter == 50
    hurried = bt.cp(x, 2, max_time=0, n_starts=3, threads=1)  # or two may begin at once
    assert (hurried.stop_reason, hurried.n_iter, len(hurried.start_losses)) == ("max_time", 1, 1)


def test_the_progress_bar_waits_a_second_and_uses_stderr(capsys):
    bt.cp(positive(), 2, progress=True, max_iter=2)
    assert "loss" not in capsys.readouterr().err
    bt.cp(positive(), 2, progress=True, max_iter=2, callback=lambda *_: time.sleep(1.05))
    output = capsys.readouterr()
    assert "loss" in output.err
    assert not output.out


def test_type_checkers_are_told_of_every_option():
    assert list(bt.options.Options.__annotations__) == list(inspect.signature(bt.cp).parameters)[2:]

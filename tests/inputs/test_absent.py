"""What the cells without an entry are, and what a tensor of few entries may cost."""

import pickle

import numpy as np
import oracle
import pytest
from cases import SHAPE, assert_same_fit, counts, peak_bytes, positive

import betatensor as bt
from betatensor.inputs.source import Source
from betatensor.layouts.local import LocalData

SEEN = counts(mean=1.5, seed=4) > 0
VAST = (10**12,) * 3


def measured(x, seen=SEEN):
    return bt.SparseTensor(np.argwhere(seen), x[seen], x.shape, absent="missing")


@pytest.mark.parametrize("layout", ["auto", "dense"])
def test_a_fit_leaves_out_the_missing_cells_but_not_stored_zeros(decompose, layout):
    x = counts(mean=2)
    fit = decompose(measured(x), layout=layout)
    assert_same_fit(fit, decompose(x, mask=SEEN, layout="dense"))
    assert fit.n_observed == SEEN.sum()


def test_score_transform_and_divergence():
    x, fit = counts(mean=2), bt.cp(positive(), 2, seed=0, max_iter=5)
    model = oracle.model_of(fit)
    losses, also = oracle.cell_losses(x, model, 1), positive() > 1
    assert fit.score(measured(x)) == pytest.approx(losses[SEEN].mean())
    assert fit.score(measured(x), also) == pytest.approx(losses[SEEN & also].mean())
    for y in (model, measured(model), np.where(SEEN, model, np.nan)):
        assert bt.beta_divergence(measured(x), y, 1) == pytest.approx(losses[SEEN].sum())
    with pytest.raises(ValueError, match="y has NaN cells where x is observed"):
        bt.beta_divergence(measured(x), measured(model, also), 1)
    found, expected = fit.transform(measured(x), tol=0), fit.transform(x, mask=SEEN, tol=0)
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9)


def test_select_rank_holds_out_only_measured_cells(rng):
    x = np.einsum("i,j,k->ijk", *rng.uniform(1, 2, (3, 12)))
    selection = bt.select_rank(measured(x, rng.random(x.shape) < 0.4), [1], beta=2, seed=0)
    assert selection.held_out_loss[0] < 1e-6


def test_masks_and_weights_hide_their_missing_cells():
    x, options = positive(), {"seed": 0, "max_iter": 5}
    expected = bt.cp(x, 2, mask=SEEN, **options)
    for layout in ("auto", "dense"):
        for given in ({"mask": measured(SEEN)}, {"cell_weights": measured(np.ones(SHAPE))}):
            assert_same_fit(bt.cp(x, 2, layout=layout, **given, **options), expected)


@pytest.mark.parametrize(("stored", "dense"), [(int, "f8"), (bool, "f8"), ("f4", "f4")])
def test_to_dense(stored, dense):
    x = counts().astype(stored)
    expected = np.where(SEEN, x, np.nan).astype(dense)
    np.testing.assert_array_equal(measured(x).to_dense(), expected, strict=True)


def test_pickles_with_and_without_the_attribute():
    tensor = measured(counts())
    assert pickle.loads(pickle.dumps(tensor)).absent == "missing"
    del tensor.__dict__["absent"]  # as version 0.1 wrote it
    old = pickle.loads(pickle.dumps(tensor))
    assert old.absent == "zero"
    np.testing.assert_array_equal(old.to_dense(), counts() * SEEN)


def test_a_bad_word_is_refused():
    with pytest.raises(ValueError, match="absent must be one of 'zero', 'missing'"):
        bt.SparseTensor([[0, 0]], [1], (2, 2), absent="nan")


@pytest.mark.parametrize(
    ("values", "total"),
    [
        (np.ones(5000, np.float16), 5000),
        (np.full(3, 60000, np.float16), 180000),
        (np.float32([2**24] + [1] * 5000), 2**24 + 5000),
    ],
)
def test_repeats_of_narrow_floats_add_up(values, total):
    assert bt.SparseTensor(np.zeros((len(values), 2), int), values, (1, 1)).values == [total]


@pytest.mark.parametrize(("absent", "observed"), [("zero", 10**36 - 1), ("missing", 1)])
def test_the_survey_costs_what_the_entries_cost(absent, observed):
    x = bt.SparseTensor([[5, 10**12 - 1, 7], [6, 6, 6]], [3, np.nan], VAST, absent=absent)
    surveys = []
    assert peak_bytes(lambda: surveys.append(LocalData(Source.of(x), "auto").survey)) < 10**6
    assert (surveys[0].observed, surveys[0].positive, surveys[0].total) == (observed, 1, 3)


def test_the_divergence_of_measurements_costs_what_they_cost():
    x, y = (bt.SparseTensor([[5, 6, 7]], [v], VAST, absent="missing") for v in (3, 1))
    assert bt.beta_divergence(x, y, 2) == pytest.approx(2)
    assert bt.beta_divergence(bt.SparseTensor([], [], VAST, absent="missing"), y, 2) == 0

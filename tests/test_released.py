"""What programs and files from the releases, commits 1d9b817 and 71aca76, rely on."""

import importlib
import json
import pickle
from pathlib import Path

import numpy as np
import oracle
import pytest
from interface import interface

import betatensor as bt

DATA = Path(__file__).parent / "data"
HOMES = {
    "api": ["cp", "factorize", "tucker"],
    "files.read": ["read"],
    "fit": ["Fit", "load"],
    "fit.measures": ["core_consistency"],
    "measures": ["beta_divergence", "match_score"],
    "options": ["Options"],
    "selection": ["RankSelection", "select_rank"],
    "sparse_tensor": ["SparseTensor"],
}


@pytest.mark.parametrize("module", HOMES)
def test_public_names_are_still_in_their_modules(module):
    for name in HOMES[module]:
        assert getattr(importlib.import_module(f"betatensor.{module}"), name) is getattr(bt, name)


def test_every_released_name_argument_and_flag_is_still_there():
    pytest.importorskip("sklearn")
    released, today = json.loads((DATA / "interface_71aca76.json").read_bytes()), interface()
    assert set(released) <= set(today)
    lost = {name: set(parts) - set(today[name]) for name, parts in released.items()}
    assert {name: parts for name, parts in lost.items() if parts} == {}


def test_the_pickles_of_1d9b817_open_and_work(tmp_path):
    x, fit, selection = pickle.loads((DATA / "released_0_1.pickle").read_bytes())
    dense = np.array([[1, 0, 0], [0, 0, 2], [0, 3, 4]])
    np.testing.assert_array_equal(x.to_dense(), dense)
    assert isinstance(fit.history, bt.fit.History)
    assert fit.loss == pytest.approx(oracle.loss(dense, oracle.model_of(fit), 1))
    assert (fit.alpha, fit.method, fit.objective) == (1, None, fit.loss)
    assert fit.pruned().normalized().component_names == ["0", "1"]
    assert np.isnan(selection.core_consistency).all()
    assert fit.score(x) == pytest.approx(fit.mean_loss)
    assert bt.cp(x, 2, init=fit).loss < fit.loss
    fit.save(tmp_path / "fit.npz")
    assert list(bt.load(tmp_path / "fit.npz").labels) == ["row", "column"]
    assert (selection.best_rank, selection.elbow_rank) == (2, 2)


@pytest.fixture
def pickled():
    """A labelled tensor, four fits to it and a selection, as commit 71aca76 made them."""
    return pickle.loads((DATA / "released_71aca76.pickle").read_bytes())


@pytest.mark.parametrize("name", ["jcomm", "bcomm", "hals", "tucker"])
def test_the_pickled_fits_of_71aca76_work(pickled, name, tmp_path):
    x, fit = pickled[0], pickled[1][name]
    dense = np.arange(60).reshape(3, 4, 5) ** 2 % 7
    np.testing.assert_array_equal(x.to_dense(), dense)
    assert fit.loss == pytest.approx(oracle.loss(dense, oracle.model_of(fit), fit.beta))
    assert fit.score(x) == pytest.approx(fit.mean_loss)
    fit.pruned().normalized().save(tmp_path / "fit.npz")
    saved = bt.load(tmp_path / "fit.npz")
    np.testing.assert_allclose(saved.reconstruct(), oracle.model_of(fit), atol=1e-4)
    assert list(saved.labels["site"]) == ["a", "b", "c"]


def test_the_pickled_selection_of_71aca76_works(pickled):
    selection = pickled[2]
    assert selection.best_rank == 1 + np.argmin(selection.held_out_loss)
    assert "best" in str(selection)


@pytest.mark.parametrize("method", ["jcomm", "bcomm", "hals"])
def test_a_method_by_name_gives_the_losses_of_71aca76(pickled, method):
    x, released = pickled[0], pickled[1][method]
    start = [np.linspace(1, 2, 2 * n).reshape(n, 2) ** (k + 1) for k, n in enumerate(x.shape)]
    options = {"beta": released.beta, "l1": {0: 0.1} if method == "jcomm" else 0}
    fit = bt.cp(x, 2, method=method, init=start, tol=0, max_iter=12, **options)
    np.testing.assert_allclose(fit.history.loss, released.history.loss, rtol=1e-7)

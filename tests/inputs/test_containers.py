"""Other libraries' containers give the fit that their numbers give."""

import subprocess
import sys

import numpy as np
import oracle
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from cases import SHAPE, assert_blocks, counts, positive, start_for

import betatensor as bt
from betatensor.inputs.source import Source

SHORT = {"seed": 0, "max_iter": 5, "tol": 0}


def assert_fits_like(container, array, **options):
    fit = bt.cp(container, 2, **SHORT)
    assert_blocks(fit, bt.cp(array, 2, **options, **SHORT).blocks)
    return fit


@pytest.fixture
def ttb():
    return pytest.importorskip("pyttb")


@pytest.fixture
def anndata():
    return pytest.importorskip("anndata")


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
        lambda frame: frame.convert_dtypes().astype(object),
        lambda frame: frame.astype("category"),
        lambda frame: frame.astype(pd.SparseDtype(float, 0)),
        lambda frame: frame.astype({0: bool}),
        lambda frame: frame.astype({0: "boolean", 1: "UInt8"}),
    ],
)
def test_column_types(convert):
    x = counts((6, 5), mean=3)
    x[:, 0], x[2, 3], x[:, 4] = x[:, 0] > 2, np.nan, x[:, 4] / 4
    assert assert_fits_like(convert(pd.DataFrame(x)), x).n_observed == 29


def test_nullable_float32_stays_single():
    frame = pd.DataFrame(positive((6, 5))).astype("Float32")
    assert bt.cp(frame, 2, **SHORT).factors[0].dtype == np.float32


def test_na_in_a_mask_or_a_weight_hides_the_cell():
    x = positive((6, 5))
    ones = pd.DataFrame(np.ones(x.shape)).convert_dtypes()
    ones.iloc[1, 2] = pd.NA
    expected = bt.cp(x, 2, mask=ones.notna().values, **SHORT).blocks
    assert_blocks(bt.cp(x, 2, mask=ones > 0, **SHORT), expected)
    assert_blocks(bt.cp(x, 2, cell_weights=ones, **SHORT), expected)


def test_lists_of_masked_arrays():
    x, hidden = positive(), counts() > 1
    masked = np.ma.masked_array(np.where(hidden, 1e6, x), hidden)
    assert_fits_like(list(masked), x, mask=~hidden)
    assert_fits_like([tuple(rows) for rows in masked], x, mask=~hidden)
    assert_fits_like([[list(row) for row in rows] for rows in masked], x, mask=~hidden)
    weights = list(np.ma.masked_array(np.ones(SHAPE), hidden))
    expected = bt.cp(x, 2, mask=~hidden, **SHORT).blocks
    assert_blocks(bt.cp(x, 2, cell_weights=weights, **SHORT), expected)
    hidden[0] = False
    assert_fits_like([x[0].tolist(), *masked[1:]], x, mask=~hidden)
    with pytest.raises(ValueError, match="not a rectangular array"):
        bt.cp([masked[0], masked[1, 1:]], 2)


def test_pyttb_data(ttb):
    x = counts()
    dense = ttb.tensor(x)
    assert_fits_like(dense, x)
    fit = assert_fits_like(dense.to_sptensor(), x)
    assert fit.score(ttb.sptensor(shape=SHAPE)) == pytest.approx(oracle.model_of(fit).mean())
    assert fit.score(x, dense.to_sptensor()) == pytest.approx(fit.score(x, x > 0))


def test_pyttb_models(ttb):
    factors, (core, *sides) = start_for("cp"), start_for("tucker")
    ktensor = ttb.ktensor(factors, np.array([2.0, 3.0]))
    ttensor = ttb.ttensor(ttb.tensor(core), sides)
    for decompose, start in [(bt.cp, ktensor), (bt.tucker, ttensor)]:
        fit = decompose(positive(), 2, init=start, max_iter=0)
        np.testing.assert_allclose(oracle.model_of(fit), start.full().data)
    assert bt.match_score(ktensor, factors) == pytest.approx(1)
    with pytest.raises(TypeError, match=r"x is a ktensor.*full\(\)"):
        bt.cp(ktensor, 2)
    with pytest.raises(TypeError, match="not tenmat"):
        bt.cp(ktensor.full().to_tenmat(np.array([0])), 2)


@pytest.mark.parametrize("store", [np.array, scipy.sparse.csr_matrix])
@pytest.mark.filterwarnings("ignore:::anndata")
def test_anndata(anndata, store, tmp_path):
    x, genes = counts((6, 5), mean=2), list("vwxyz")
    cells = anndata.AnnData(store(x))
    cells.obs_names, cells.var_names = (pd.Index(n, object) for n in (list("abcdef"), genes))
    fit = assert_fits_like(cells, x)
    assert fit.to_frames()["var"].index.tolist() == genes
    assert fit.score(cells[::-1, genes[::-1]]) == pytest.approx(fit.mean_loss)
    cells.write_h5ad(tmp_path / "cells.h5ad")
    backed = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    assert_fits_like(backed, x)
    backed.file.close()
    with pytest.raises(ValueError, match="AnnData without X"):
        bt.cp(anndata.AnnData(shape=(3, 3)), 1)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ({"a": [1, 2]}, "not dict"),
        (None, "not NoneType"),
        ((row for row in [[1]]), "not generator"),
        ([["a", "b"]], "not list of <U1"),
        (np.ones((2, 2), object), "not ndarray of object"),
        (xr.Dataset({"rain": ("day", [1, 2])}), r"Dataset.*\['rain'\]"),
        (pd.DataFrame({"site": ["1", "2"], "n": [1, 2]}), "DataFrame.*'site'.*set_index"),
        (pd.DataFrame({"day": pd.to_datetime(["2024-01-01"]), "n": 1}), r"'day' \(datetime64"),
    ],
)
def test_what_is_refused_is_named(x, message):
    with pytest.raises(TypeError, match=message):
        bt.cp(x, 1)


def test_no_library_is_imported_to_recognise_its_containers():
    program = (
        "import sys, betatensor as bt; fit = bt.cp([[1, 2], [3, 4]], 1); bt.match_score(fit, fit); "
        "assert not {'pandas', 'xarray', 'pyttb', 'anndata', 'tensorly'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_dead_component_matches_nothing():
    factors = start_for("cp")
    dead = [factors[0] * [1, 0], *factors[1:]]
    assert bt.match_score(factors, [0 * factors[0], *factors[1:]]) == 0
    assert bt.match_score(factors, dead) == pytest.approx(0.5)
    assert bt.match_score(dead, [f[:, 1:] for f in factors]) < 0.9
    assert bt.match_score(dead, [f[:, :1] for f in factors]) == pytest.approx(1)
    assert bt.match_score((np.array([1, 0]), factors), factors) == pytest.approx(0.5)
    fit = bt.cp(positive(), 2, init=dead, fixed=0, max_iter=0)
    assert bt.match_score(fit.normalized(), factors) == pytest.approx(0.5)


def test_init_and_match_score_read_a_pair_alike():
    factors, weights = start_for("cp"), np.array([2.0, 3.0])
    nested = [factor.tolist() for factor in factors]
    expected = np.einsum("r,ir,jr,kr->ijk", weights, *factors)
    for pair in [(weights, factors), [weights, tuple(factors)], (weights, nested)]:
        assert bt.match_score(pair, factors) == pytest.approx(1)
        np.testing.assert_allclose(
            oracle.model_of(bt.cp(expected, 2, init=pair, max_iter=0)), expected
        )
    assert bt.match_score(tuple(nested[:2]), factors[:2]) == pytest.approx(1)


@pytest.mark.parametrize("fuse", [False, None])
@pytest.mark.parametrize("state", ["sorted", "unsorted", "repeated"])
@pytest.mark.parametrize("form", ["csr", "csc"])
def test_a_compressed_matrix_in_any_state_gives_the_dense_fit_and_is_left_alone(form, state, fuse):
    columns = {"sorted": [0, 2, 1, 2, 3], "unsorted": [2, 0, 1, 3, 2], "repeated": [0, 0, 1, 2, 3]}
    parts = np.arange(1.0, 6), np.array(columns[state], np.int32), np.array([0, 2, 2, 5], np.int32)
    matrix = scipy.sparse.csr_array(tuple(map(np.copy, parts)), shape=(3, 4))
    dense = np.zeros((3, 4))
    np.add.at(dense, ([0, 0, 2, 2, 2], parts[1]), parts[0])
    if form == "csc":
        matrix, dense = matrix.T, dense.T
    fit = bt.cp(matrix, 1, seed=0, fuse=fuse)
    np.testing.assert_allclose(
        fit.reconstruct(), np.outer(dense.sum(1), dense.sum(0)) / dense.sum(), atol=1e-6
    )
    for own, given in zip((matrix.data, matrix.indices, matrix.indptr), parts, strict=True):
        np.testing.assert_array_equal(own, given)
        assert own.flags.writeable


def test_a_csc_matrix_is_taken_in_at_eight_bytes_of_coordinates_a_nonzero():
    dense = np.random.default_rng(0).poisson(0.3, (40, 50)).astype(float)
    taken = Source.of(scipy.sparse.csc_array(dense)).values
    np.testing.assert_array_equal(taken.coords, np.argwhere(dense))
    np.testing.assert_array_equal(taken.values, dense[dense > 0])
    assert taken.coords.nbytes == 8 * taken.nnz


@pytest.mark.parametrize("stray", [-1, 2**30])
def test_a_csc_matrix_with_a_stray_index_is_refused(stray):
    matrix = scipy.sparse.csc_array(np.ones((3, 4)))
    matrix.indices[5] = stray
    with pytest.raises(ValueError, match="index"):
        bt.cp(matrix, 1)


def test_a_sorted_csr_matrix_is_taken_in_at_eight_bytes_a_nonzero():
    matrix = scipy.sparse.csr_array(np.random.default_rng(0).poisson(0.3, (40, 50)).astype(float))
    taken = Source.of(matrix).values
    assert np.shares_memory(taken.values, matrix.data)
    assert taken.coords.nbytes == 8 * matrix.nnz

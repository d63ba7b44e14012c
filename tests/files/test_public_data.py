"""Files that other programs wrote, which are not part of this project."""

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from betatensor.files.read import read


def test_aminoacids(public_data):
    x = read(public_data / "toolbox/aminoacids.mat")
    assert (x.shape, np.count_nonzero(x < 0)) == ((5, 201, 61), 881)
    assert (x.sum(), x[1, 2, 3]) == pytest.approx((6896373.007, 1.29))


def test_uber(public_data):
    x = read(public_data / "uber.npz")
    assert (x.shape, np.count_nonzero(x)) == ((27, 24, 7, 100, 100), 284_731)


@pytest.mark.parametrize(("name", "base"), [("sptensor", None), ("sptensor_0_based", 0)])
def test_sptensor(public_data, name, base):
    rows = np.loadtxt(public_data / "toolbox/sptensor.tns", skiprows=4)
    expected = np.zeros((5, 4, 3))
    expected[tuple(rows[:, :3].astype(int).T - 1)] = rows[:, 3]
    x = read(public_data / f"toolbox/{name}.tns", index_base=base)
    assert_array_equal(x.to_dense(), expected)


def test_symmetric_matrix_market(public_data):
    path = public_data / "public/ds33.mtx"
    x = read(path).to_dense()
    assert_array_equal(x, scipy.io.mmread(path, spmatrix=False).toarray())
    assert x.tolist() == [[0, 1, 3], [1, 2, 0], [3, 0, 0]]


def test_parti(public_data):
    rows = np.loadtxt(path := public_data / "public/3d_7.tns", skiprows=2)
    expected = np.zeros((4, 4, 3))
    expected[tuple(rows[:, :3].astype(int).T - 1)] = rows[:, 3]
    assert_array_equal(read(path).to_dense(), expected)


def test_dense(public_data):
    x = read(public_data / "toolbox/tensor.tns")
    assert (x.shape, x[1, 0, 0], x[0, 1, 0]) == ((3, 3, 3), 2, 4)
    matrix = read(public_data / "toolbox/matrix.tns", order="rows")
    assert matrix.tolist() == [[1, 5], [2, 6], [3, 7], [4, 8]]


@pytest.mark.parametrize(
    ("name", "pattern"),
    [
        ("invalid_dims", "line 3"),
        ("invalid_type", "line 1"),
        ("ktensor", "a model"),
        ("matrix", "Set order"),
        ("sptensor_0_based", "line 5.*index_base"),
    ],
)
def test_refusals(public_data, refused, name, pattern):
    refused(public_data / f"toolbox/{name}.tns", pattern)

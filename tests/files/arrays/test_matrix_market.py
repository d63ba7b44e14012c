import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from betatensor.files.read import read

SYMMETRIC = np.array([[1, 0, 2e30], [0, 0, 0.5], [2e30, 0.5, 0]])
TEXT = "%%MatrixMarket matrix coordinate real general\n% note\n2 3 2\n1 1 1.5\n2 3 4\n"


@pytest.mark.parametrize("matrix", [SYMMETRIC, SYMMETRIC[:2], np.eye(40, dtype=int)])
def test_what_scipy_writes(tmp_path, matrix):
    scipy.io.mmwrite(path := tmp_path / "x.mtx", matrix)
    assert_array_equal(read(path), matrix)
    scipy.io.mmwrite(path, scipy.sparse.coo_array(matrix))
    assert_array_equal(read(path).to_dense(), matrix)
    scipy.io.mmwrite(path, scipy.sparse.coo_array(matrix), field="pattern")
    assert_array_equal(read(path).to_dense(), matrix != 0)


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-16"),
        "\ufeff\n" + TEXT.upper().strip(),
        TEXT.replace("\n", "\r"),
        TEXT.replace(" 4", "\t+0.4E+01 \n\n% end"),
    ],
)
def test_forms(write, content):
    assert read(write(content, "x.txt")).to_dense().tolist() == [[1.5, 0, 0], [0, 0, 4]]


def test_absent_and_aggregate(write):
    x = read(write(TEXT.replace("2 3 4", "1 1 2.5")), absent="missing", aggregate="mean")
    assert (x.values.tolist(), x.absent) == ([2], "missing")


@pytest.mark.parametrize(
    ("old", "new", "pattern"),
    [
        ("1.5", "1,5", "line 4: .*decimal point"),
        ("real", "integer", "line 4: .*fix the banner"),
        ("2 3 4", "2 3 4 5", "line 5: .*3 plain numbers"),
        ("2 3 4", "3 3 4", "Line 5.*out of bounds"),
        ("2 3 4\n", "", "has 1 values, but needs 2"),
        ("2 3 2", f"2 3 {10**12}", "has 2 values"),
        ("2 3 2", f"{10**13} 3 {10**12}", "has 2 values"),
        ("%%", "%", "Start with a banner"),
    ],
)
def test_refusals(write, refused, old, new, pattern):
    refused(write(TEXT.replace(old, new), "x.mtx"), pattern)


@pytest.mark.parametrize(("symmetry", "count"), [("symmetric", 6), ("skew-symmetric", 3)])
def test_a_cut_symmetric_array(write, refused, symmetry, count):
    top = f"%%MatrixMarket matrix array real {symmetry}\n% a note\n3 3\n"
    assert read(write(top + "7\n" * count, "x.mtx"))[2, 1] == 7
    refused(write(top + "7\n" * (count - 1), "x.mtx"), f"has {count - 1} values.*needs {count}")

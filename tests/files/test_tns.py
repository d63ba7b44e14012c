import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from betatensor.files import text
from betatensor.files.read import read

ROWS = "2 3 1 4.5\n1 1 1 1\n1 2 2 -2e-1\n"
ZERO_BASED = "1 2 0 4.5\n0 0 0 1\n0 1 1 -2e-1\n"
EXPECTED = np.array([[[1, 0], [0, -0.2], [0, 0]], [[0, 0], [0, 0], [4.5, 0]]])
MATRIX = "matrix\n2\n2 3\n1\n2\n3\n4\n5\n6\n"


@pytest.fixture(autouse=True, params=["as installed", "core only, in tiny chunks"])
def _parser(request, monkeypatch):
    if request.param != "as installed":
        monkeypatch.setitem(sys.modules, "pyarrow", None)
        monkeypatch.setitem(sys.modules, "pandas", None)
        monkeypatch.setattr(text, "_BLOCK_BYTES", 12)


FORMS = {
    "plain": ROWS,
    "tabs": ROWS.replace(" ", "\t"),
    "padded": ROWS.replace(" ", " \t ").replace("\n", " \n  "),
    "trailing space": ROWS.replace("\n", " \n"),
    "crlf": ROWS.replace("\n", "\r\n"),
    "cr": ROWS.replace("\n", "\r"),
    "no last newline": ROWS.strip(),
    "bom": "\ufeff" + ROWS,
    "utf-16": ROWS.encode("utf-16"),
    "comments": "# a\n\n" + ROWS.replace("\n", "\n; 1 1 1 1\n  // b\n\n#\n"),
    "code page comment": ("# café\n" + ROWS).encode("cp1252"),
    "float indices": ROWS.replace("2 3 1", "2.0e+00 3.0 1."),
    "repeats": ROWS.replace("4.5", "4\n2 3 1 0.5"),
    "extended": "3 3\n2 3 2\n" + ROWS,
    "parti": "3\n2 3 2\n" + ROWS,
    "taco": "%%MatrixMarket tensor coordinate real general\n% a\n2 3 2 3\n" + ROWS,
    "toolbox": "sptensor\n3 \n2 3 2 \n3 \n" + ROWS,
    "genten": "sptensor indices-start-at-zero\n3\n2 3 2\n3\n" + ZERO_BASED,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", ["data.tns", "download"])
def test_sparse_forms(write, form, name):
    is_named = name == "data.tns" or form in ("extended", "parti", "taco", "toolbox", "genten")
    x = read(write(FORMS[form], name), index_base=None if is_named else 1)
    assert_array_equal(x.to_dense(), EXPECTED)


def test_rows_are_positions_only_if_something_says_so(write):
    path = write("3 1 4 1\n5 9 2 6\n5 3 5 8\n", "x.txt")
    with pytest.raises((ValueError, ImportError), match=r"index_base|\[tables\]"):
        read(path)
    assert read(path, index_base=1).shape == read(path, shape=(5, 9, 5)).shape == (5, 9, 5)


def test_absent_and_aggregate(write):
    x = read(write("1 1 7\n2 2 0\n1 1 8\n"), absent="missing", aggregate="mean")
    assert_array_equal(x.to_dense(), [[7.5, np.nan], [np.nan, 0]])


def test_index_base_zero(write):
    assert_array_equal(read(write(ZERO_BASED), index_base=0).to_dense(), EXPECTED)


def test_shape_comes_from_header_or_option(write):
    assert read(write("3 3\n4 5 6\n" + ROWS)).shape == (4, 5, 6)
    assert read(write(ROWS), shape=[4, 5, 6]).shape == (4, 5, 6)
    assert read(write("3 0\n4 5 6\n")).nnz == 0


def test_more_cells_than_an_integer_can_count(write):
    assert read(write(f"{2**40} {2**40} 1 7\n")).coords.tolist() == [[2**40 - 1, 2**40 - 1, 0]]


def test_values_are_exact(write):
    values = np.random.default_rng(0).lognormal(0, 20, 50).tolist()
    text = "".join(f"{i} 1 {value!r}\n" for i, value in enumerate(values, 1))
    assert read(write(text)).values.tolist() == values


def test_dense_has_first_index_fastest(write):
    x = read(write("tensor\n3\n2 1 3\n1\n2\n# more\n3 4\n5\n6\n"))
    assert x.tolist() == [[[1, 3, 5]], [[2, 4, 6]]]


def test_matrix_order(write):
    assert read(write(MATRIX), order="rows").tolist() == [[1, 2, 3], [4, 5, 6]]
    assert read(write(MATRIX), order="columns").tolist() == [[1, 3, 5], [2, 4, 6]]


@pytest.mark.parametrize(
    ("content", "options", "pattern"),
    [
        ("# c\n\n" + ROWS + "# c\n1 0 1 1\n", {}, "line 7: .*'1 0 1 1'.*index_base to 0"),
        ("3 3\n2 3 2\n" + ROWS, {"index_base": 0}, "line 3: .*index_base to 1"),
        (ROWS + "1 1 1\n" + ROWS, {}, "line 4: .*3 indices and a value"),
        (ROWS + "1 1 1 1 1\n", {}, "line 4: .*3 indices and a value"),
        (ROWS + "1 1", {}, "line 4: .*complete"),
        (ROWS + "1 1.5 1 1\n", {}, "line 4: .*whole"),
        (ROWS + "1 -1 1 1\n", {}, "line 4: .*column 2 takes 1"),
        (ROWS + f"1 {10**30} 1 1\n", {}, "line 4: .*below"),
        (ROWS + "1 1 1 1,5\n", {}, "line 4: .*decimal point"),
        (ROWS + "1 1 1 1;5\n", {}, "line 4: .*3 indices"),
        (ROWS, {"shape": (2, 2, 2)}, "line 1: .*column 2 takes 1 to 2"),
        (ROWS, {"shape": (2, 3)}, "one length per mode"),
        ("3 3\n2 3 2\n" + ROWS, {"shape": (9, 9, 9)}, "header declares shape"),
        (FORMS["genten"], {"index_base": 1}, "header declares index_base 0"),
        ("3 4\n2 3 2\n" + ROWS, {}, "after 3 rows.*for 4"),
        ("3 2\n2 3 2\n" + ROWS, {}, "after 3 rows.*for 2"),
        ("tensor\n2\n2 2\n1\n2\n3\n", {}, "after 3 values.*for 4"),
        ("tensor\n2\n1 2\n1\nx\n", {}, "line 5: .*a number"),
        ("sptensor\n3\n", {}, "line 2: .*the file ends"),
        ("tensor\n2\n4 2 1\n1\n", {}, "line 3: .*2 sizes"),
        ("tensor\n0\n1\n1\n", {}, "line 3: .*0 sizes"),
        ("tensor\n2\n9999 9999\n1\n", {}, "after 1 values"),
        (f"3 {10**15}\n2 3 2\n" + ROWS, {}, "after 3 rows"),
        (f"2 1\n{2**64} 2\n1 1 1\n", {}, "line 2: .*impossible size"),
        ("ktensor\n3\n2 3 2\n", {}, "a model, not data"),
        ("i j value\n1 1 1\n", {}, "line 1: .*ending .csv"),
        (MATRIX, {}, "order to 'columns' if MATLAB.*'rows' if pyttb"),
        (MATRIX, {"order": "rows", "shape": (2, 3)}, "shape does not apply"),
        (ROWS, {"order": "rows"}, "order does not apply"),
        ("3\n2 3 2\n", {}, "after 0 rows"),
        ("3\n2 2 2\n" + ROWS, {}, "line 3: .*column 2 takes 1 to 2"),
        (FORMS["taco"].replace("general", "symmetric"), {}, "line 3: .*expected the sizes"),
        ("# nothing\n", {}, "before any data"),
    ],
)
def test_refusals(write, refused, content, options, pattern):
    refused(write(content), pattern, **options)

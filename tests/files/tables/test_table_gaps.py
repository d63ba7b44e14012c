"""Cells with no row, several rows or no value, in every kind of table."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import betatensor as bt

pd = pytest.importorskip("pandas")
pytest.importorskip("pyarrow")


@pytest.fixture(params=["frame", "csv", "parquet", "xlsx"])
def table(request, tmp_path):
    """Build a tensor from rows of a, b and v, with " / " between them."""

    def build(rows, **options):
        text = "a,b,v\n" + rows.replace(" / ", "\n")
        frame, path = pd.read_csv(io.StringIO(text)), tmp_path / f"x.{request.param}"
        if request.param == "frame":
            return bt.from_table(frame, ["a", "b"], "v", **options)
        if request.param == "csv":
            path.write_text(text)
        elif request.param == "parquet":
            frame.to_parquet(path)
        else:
            pytest.importorskip("openpyxl")
            frame.to_excel(path, index=False)
        return bt.read(path, modes=["a", "b"], value="v", **options)

    return build


@pytest.mark.parametrize("nothing", ["NA", "", "#N/A", "NULL"])
def test_no_value_is_unobserved(table, nothing):
    x = table(f"A,x,1 / B,x,{nothing} / B,y,2")
    assert_array_equal(x.to_dense(), [[1, 0], [np.nan, 2]])


@pytest.mark.parametrize(("aggregate", "expected"), [("sum", 3), ("mean", 1.5)])
def test_no_value_beside_values_is_skipped(table, aggregate, expected):
    x = table("A,x,1 / A,x,NA / A,x,2 / B,y,NA / B,y,NA", absent="missing", aggregate=aggregate)
    assert_array_equal(x.to_dense(), [[expected, np.nan], [np.nan, np.nan]])


def test_rows_without_a_label_are_refused_or_leave_no_trace(table):
    rows = "A,x,1 / ,z,5 / C,,NA / B,y,2"
    with pytest.raises(ValueError, match=r"(line 3|row 1): .*empty label.*drop_unlabelled"):
        table(rows)
    x = table(rows, drop_unlabelled=True)
    assert x.to_dense().tolist() == [[1, 0], [0, 2]]
    assert [a.tolist() for a in x.labels.values()] == [["A", "B"], ["x", "y"]]


@pytest.mark.parametrize("values", [(7.1, 7.3, 6.8), (3750, 3800, 3250), (7, 7.5, 8)])
def test_measurements_need_aggregate_and_absent(table, values):
    rows = "A,1,{} / A,1,{} / B,2,{}".format(*values)
    for options, lacking in [
        ({}, "aggregate.*absent"),
        ({"absent": "zero"}, "aggregate"),
        ({"aggregate": "sum"}, "absent"),
    ]:
        with pytest.raises(ValueError, match=f"measurements.*{lacking}"):
            table(rows, **options)
    x = table(rows, absent="missing", aggregate="mean")
    assert_allclose(x.to_dense(), [[np.mean(values[:2]), np.nan], [np.nan, values[2]]])
    x = table(rows, absent="zero", aggregate="sum")
    assert_allclose(x.to_dense(), [[sum(values[:2]), 0], [0, values[2]]])


def test_counts_and_complete_measurements_need_no_option(table):
    assert table("A,x,700.0 / A,x,2 / B,y,690").to_dense().tolist() == [[702, 0], [0, 690]]
    assert table("A,x,7.1 / B,x,6.8").to_dense().tolist() == [[7.1], [6.8]]


@pytest.mark.parametrize(
    "totals",
    [
        "Total,,10",
        "Total,Total,10",
        "Total,x,4 / Total,y,6",
        "A,All,3 / B,All,7 / All,x,4 / All,y,6 / All,All,10",
        "Sum,x,1 / Sum,x,3",
    ],
)
def test_totals_are_left_out(table, totals):
    x = table(f"A,x,1 / A,y,2 / B,x,3 / B,y,4 / {totals}")
    assert x.to_dense().tolist() == [[1, 2], [3, 4]]
    assert [a.tolist() for a in x.labels.values()] == [["A", "B"], ["x", "y"]]


def test_subtotals_are_left_out(table):
    x = table("A,x,1 / A,y,2 / A Total,,3 / B,x,3 / B,y,4 / B Total,,7 / Grand Total,,10")
    assert x.to_dense().tolist() == [[1, 2], [3, 4]]


def test_a_total_that_is_no_sum_is_data(table):
    x = table("BP,x,1 / BP,y,2 / Shell,x,3 / Shell,y,4 / Total,x,4 / Total,y,5")
    assert x.to_dense().tolist() == [[1, 2], [3, 4], [4, 5]]

import datetime
import re
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from betatensor.files.read import read

pd = pytest.importorskip("pandas")
pytest.importorskip("pyarrow")
pytest.importorskip("python_calamine")
openpyxl = pytest.importorskip("openpyxl")

LONG = [
    ["Sales"],
    [],
    [None, "day", "agent", "v"],
    [None, datetime.datetime(2024, 2, 1), "007", 1.234],
    [None, datetime.datetime(2024, 1, 2), "NA", "#DIV/0!"],
    [None, datetime.datetime(2024, 1, 2), "007", 3],
]
HEAD, COLUMNS = ["a", "b", "v"], {"modes": ["a", "b"], "value": "v"}
WIDE = [[None, 2020, 2021], ["Thun", 1, 2], ["Bern", 3, 4]]


@pytest.fixture
def workbook(tmp_path):
    def save(**sheets):
        book = openpyxl.Workbook()  # with an empty first sheet
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "x.xlsx")
        return tmp_path / "x.xlsx"

    return save


def test_long_table(workbook):
    x = read(workbook(sales=LONG), modes=["day", "agent"], value="v", absent="missing")
    assert_array_equal(x.to_dense(), [[3, np.nan], [1.234, np.nan]])
    assert [a.tolist() for a in x.labels.values()] == [["2024-01-02", "2024-02-01"], ["007", "NA"]]


def test_key_names_the_sheet(workbook, refused):
    path = workbook(sales=LONG, towns=WIDE)
    x = read(path, key="towns")
    assert x.to_dense().tolist() == [[1, 2], [3, 4]]
    assert [a.tolist() for a in x.labels.values()] == [["Thun", "Bern"], [2020, 2021]]
    refused(path, "Set key.*'sales'.*'towns'")
    refused(path, "Did you mean 'towns'", key="town")


def test_a_sheet_of_notes_is_passed_over(workbook):
    notes = [["Measured by the lake survey"], ["Year", 2024], ["Unit", "mg"]]
    assert read(workbook(notes=notes, towns=WIDE)).to_dense().tolist() == [[1, 2], [3, 4]]
    path = workbook(towns=WIDE, long=[HEAD, ["A", "x", 3]], notes=notes)
    assert read(path, **COLUMNS).values.tolist() == [3]


def test_open_document(tmp_path):
    pytest.importorskip("odf")
    frame = pd.DataFrame([[1.5, 2], [3, 4]], ["Thun", "Bern"], ["a", "b"])
    frame.to_excel(tmp_path / "x.ods")
    assert_array_equal(read(tmp_path / "x.ods").to_dense(), frame)


def test_refusals(workbook, refused):
    path = workbook(sales=[*LONG, [None, "Monday", "007", "few"]])
    refused(path, "line 7: .*'few'", modes=["day", "agent"], value="v")
    refused(workbook(), "empty")


def test_a_matrix_that_starts_in_column_b(workbook):
    x = read(workbook(towns=[[], *([None, *row] for row in WIDE)]))
    assert x.to_dense().tolist() == [[1, 2], [3, 4]]
    assert [a.tolist() for a in x.labels.values()] == [["Thun", "Bern"], [2020, 2021]]


def test_a_stored_number_is_never_parsed_as_text(workbook):
    x = read(workbook(s=[HEAD, [0.5, "x", 1.234], [1.5, "x", "2,5"]]), **COLUMNS)
    assert (x.values.tolist(), x.labels["a"].tolist()) == ([1.234, 2.5], [0.5, 1.5])
    x = read(workbook(s=[["", "x", "y"], ["A", 1.234, "2,5"], ["B", 0, "1.000,5"]]))
    assert x.to_dense().tolist() == [[1.234, 2.5], [0, 1000.5]]


def test_decimal_settles_text(workbook, refused):
    path = workbook(s=[HEAD, ["A", "x", "1,234"], ["B", "x", 0.5]])
    refused(path, "line 2: .*Set decimal", **COLUMNS)
    assert read(path, decimal=",", **COLUMNS).values.tolist() == [1.234, 0.5]
    assert read(path, decimal=".", **COLUMNS).values.tolist() == [1234, 0.5]


@pytest.mark.parametrize(("saved", "is_computed"), [("", False), ("0", False), ("6", True)])
def test_a_formula_needs_its_result(workbook, refused, tmp_path, saved, is_computed):
    written, path = workbook(s=[HEAD, ["A", "x", 3], ["B", "x", "=C2*2"]]), tmp_path / "y.xlsx"
    with zipfile.ZipFile(written) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(
                name, re.sub("</f><v.*?</c>", f"</f><v>{saved}</v></c>", old.read(name).decode())
            )
    assert read(path, modes=["a", "b"]).values.tolist() == [1, 1]
    if is_computed:
        assert read(path, **COLUMNS).values.tolist() == [3, 6]
    else:
        refused(path, "line 3: The cell C3 holds a formula with no saved result", **COLUMNS)


def test_a_date_beside_its_serial_number(workbook, refused):
    path = workbook(s=[HEAD, [datetime.datetime(2024, 1, 2), "x", 1], [45293, "x", 2]])
    refused(path, "line 3: .*45293 among dates.*Format it", **COLUMNS)


def test_durations_are_in_order(workbook):
    rows = [[datetime.timedelta(hours=hours), "x", hours] for hours in (120, 2, 26.5, 10)]
    x = read(workbook(s=[HEAD, *rows]), **COLUMNS)
    assert x.labels["a"].tolist() == ["2:00:00", "10:00:00", "26:30:00", "120:00:00"]
    assert x.values.tolist() == [2, 10, 26.5, 120]


def test_merged_labels_as_pandas_writes_them(tmp_path):
    index = pd.MultiIndex.from_product([["A", "B"], ["x", "y"]], names=["a", "b"])
    frame = pd.DataFrame({"v": [1, 2, 3, 4], "w": [5, 6, 7, 8]}, index)
    frame.to_excel(path := tmp_path / "x.xlsx")
    assert read(path, **COLUMNS).to_dense().tolist() == [[1, 2], [3, 4]]
    assert_array_equal(read(path).to_dense(), frame)
    book = openpyxl.load_workbook(path)
    book.active.merge_cells("C2:C3")
    book.save(path)
    assert_array_equal(read(path, absent="missing", **COLUMNS).to_dense(), [[1, np.nan], [3, 4]])


def test_merged_numbers_are_labels_only_under_index(workbook):
    path = workbook(s=[["v", "w", "year"], [5, 1, 2020], [None, 2, None], [0, 3, 2021]])
    book = openpyxl.load_workbook(path)
    for cells in ("A2:A3", "C2:C3"):
        book["s"].merge_cells(cells)
    book.save(path)
    assert read(path, index="year", aggregate="sum").to_dense().tolist() == [[5, 3], [0, 3]]
    assert_array_equal(read(path, index=False).to_dense()[:, 0], [5, np.nan, 0])


def test_line_breaks_in_cells(workbook, refused):
    rows = [HEAD, ["A,1,2\nB,3,4", "x", 1], ["C", "x", 2]]
    assert read(workbook(s=rows), **COLUMNS).labels["a"].tolist() == ["A,1,2\nB,3,4", "C"]
    refused(workbook(s=[*rows, ["D", "x", "1\n2"]]), "line 4: .*not a number", **COLUMNS)

"""Tables that are read without modes."""

import csv

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from betatensor.files.read import read

pd = pytest.importorskip("pandas")
pytest.importorskip("pyarrow")

WIDE = "city,low,high\nThun,1.5,0\nBern,3,4\n"
FORMS = {
    "clean": (WIDE, "city"),
    "title": ("Sales, 2024\n\n" + WIDE, "city"),
    "padded title": ("Sales,,\n" + WIDE, "city"),
    "semicolons": (WIDE.replace(",", ";").replace(".", ","), "city"),
    "empty corner": (WIDE.removeprefix("city"), "row"),
    "empty columns": ("".join(f",{line},\n" for line in WIDE.splitlines()), "city"),
    "delimiter after each row": ("city,low,high\nThun,1.5,0,\nBern,3,4,\n", "city"),
    "write.table": ('"low" "high"\n"Thun" 1.5 0\n"Bern" 3 4\n', "row"),
    "write.table without quotes": ("low\thigh\nThun\t1.5\t0\nBern\t3\t4\n", "row"),
    "empty corner in column B": (",,low,high\n,Thun,1.5,0\n,Bern,3,4\n", "row"),
    "lined up": ("city   low  high \nThun   1.5     0 \nBern     3     4 \n", "city"),
    "lined up without a corner": ('       low  high\n"Thun" 1.5     0\nBern     3     4\n', "row"),
    "write.csv with a column of names": (
        '"","city","low","high"\n"1","Thun",1.5,0\n"7","Bern",3,4\n',
        "city",
    ),
}


@pytest.fixture(params=["csv", "xlsx"])
def save(request, write, tmp_path):
    """Save CSV text as it is, or as a workbook."""

    def save_table(text):
        if request.param == "csv":
            return write(text, "x.csv")
        book = pytest.importorskip("openpyxl").Workbook()
        for row in csv.reader(text.splitlines()):
            book.active.append([int(entry) if entry.isdigit() else entry or None for entry in row])
        book.save(tmp_path / "x.xlsx")
        return tmp_path / "x.xlsx"

    return save_table


def labels_of(x):
    return {mode: labels.tolist() for mode, labels in x.labels.items()}


@pytest.mark.parametrize("form", FORMS)
def test_forms_keep_the_order_of_the_file(write, form):
    text, row_mode = FORMS[form]
    x = read(write(text, "x.csv"))
    assert x.to_dense().tolist() == [[1.5, 0], [3, 4]]
    assert labels_of(x) == {row_mode: ["Thun", "Bern"], "column": ["low", "high"]}


def test_numbers_as_labels(write):
    assert read(write(",1,2\nA,3,4,\n", "x.csv")).labels["column"].tolist() == [1, 2]
    x = read(write("nm,2020,2021\n250.5,1,2\n251,3,4\n", "x.csv"))
    assert labels_of(x) == {"nm": [250.5, 251], "column": [2020, 2021]}
    assert labels_of(read(write(",3,1\n7,1,2\n5,3,4\n", "x.csv"))) == {
        "row": [7, 5],
        "column": [3, 1],
    }


def rows_of(text):
    return text.replace(" / ", "\n") + "\n"


@pytest.mark.parametrize(("name", "delimiter"), [("x.csv", ","), ("x.txt", " "), ("x.txt", "\t")])
@pytest.mark.parametrize("comments", ["", "# "])
@pytest.mark.parametrize("header", ["abcd", [250, 260, 270, 280]])
def test_what_savetxt_writes(tmp_path, rng, refused, name, delimiter, comments, header):
    matrix, path = np.column_stack([[7.25, 1.5, 4.75], rng.random((3, 3))]), tmp_path / name
    top = delimiter.join(map(str, header))
    np.savetxt(path, matrix, delimiter=delimiter, header=top, comments=comments)
    is_marked = comments or header == "abcd"
    x = read(path, header=None if is_marked else True)
    assert_array_equal(x.to_dense(), matrix)
    assert x.labels["column"].tolist() == list(header)
    np.savetxt(path, np.arange(1, 10).reshape(3, 3), "%d", delimiter)
    refused(path, "line 1: .*Set header to False.*index_base")


@pytest.mark.parametrize(
    ("corner", "first"),
    [
        ("wavelength (nm)", [400, 410]),
        ("Time [h]", [0, 0.5, 2, 24]),
        ("x", [250, 260, 270]),
        ("x", [1.0, 1.5, 2.0, 2.5, 3.0]),
        ("patient", [1042, 1007, 1311]),
        ("#OTU ID", [7, 3, 9]),
    ],
)
def test_wavelengths_times_and_identifiers_are_labels(save, rng, corner, first):
    frame = pd.DataFrame(rng.integers(9, size=(len(first), 2)), pd.Index(first, name=corner))
    x = read(save(frame.set_axis(["a", "b"], axis=1).to_csv()))
    assert_array_equal(x.to_dense(), frame)
    assert labels_of(x) == {corner: first, "column": ["a", "b"]}


@pytest.mark.parametrize("top", ["a,b,c", "day 1,day 2,day 3", "sample_1,sample_2,sample_3"])
def test_numbers_in_no_order_are_data(save, top):
    x = read(save(rows_of(f"{top} / 7,2.5,3 / 1,5,6 / 4,8,9")))
    assert x.to_dense().tolist() == [[7, 2.5, 3], [1, 5, 6], [4, 8, 9]]


@pytest.mark.parametrize(
    "first", [[1, 4, 7], [9.5, 4, 3], [1042, 1007, 1311], [1.5, "<LOD", 2], ["<0.1", "<0.2", "5%"]]
)
def test_a_first_column_that_could_be_either_needs_index(save, refused, first):
    path = save(rows_of("a,b,c / {},2,3 / {},5,6 / {},8,9".format(*first)))
    refused(path, "Set index to 0.*False")
    assert read(path, index=0).to_dense().tolist() == [[2, 3], [5, 6], [8, 9]]


@pytest.mark.parametrize(
    "text",
    [
        "s1,s2,gene / 15,2,A / 4,5,B",
        "gene,Entrez_Gene_Id,s1,s2 / A,7157,15,2 / B,60,4,5",
        "gene,Chr,Start,End,Strand,Length,s1,s2 / A,1,1,90,+,90,15,2 / B,X;X,5;9,7;20,-,15,4,5",
        "gene,s1,s2 / A,15,2 / B,4,5 / Total,19,7",
        "gene,s1,s2,total / All,19,7,26 / A,15,2,17 / B,4,5,9",
        "gene,s1,s2 / A,15,2 / Subtotal,15,2 / B,4,5 / Subtotal,4,5 / Grand Total,19,7",
        "gene,s1,s2,taxonomy / A,15,2,k__Bacteria; p__x / B,4,5,NA",
        "gene,s1,s2,, / A,15,2,, / B,4,5,,checked",
    ],
)
def test_totals_and_annotations_are_no_samples(save, text):
    x = read(save(rows_of(text)))
    assert x.to_dense().tolist() == [[15, 2], [4, 5]]
    assert labels_of(x) == {"gene": ["A", "B"], "column": ["s1", "s2"]}


@pytest.mark.parametrize("top", ["g,a,Total", "g,length,width", "g,start,end", "g,CA,ID"])
def test_other_names_of_that_kind_are_samples(save, top):
    x = read(save(rows_of(f"{top} / A,1,2 / B,3,4 / Total,4,7")))
    assert x.to_dense().tolist() == [[1, 2], [3, 4], [4, 7]]


def test_a_total_of_rounded_shares(save):
    x = read(save(rows_of("g,a,b / A,33.3,50 / B,33.3,25 / C,33.3,25 / Total,100,100")))
    assert x.labels["g"].tolist() == ["A", "B", "C"]


@pytest.mark.parametrize("entry", ["<0.1", "10%", "2 mg", "$5", "1.5 ± 0.2", "n.d."])
def test_a_column_of_quantities_is_refused(save, refused, entry):
    refused(save(rows_of(f"g,a,b,c / A,1,{entry},2 / B,3,{entry},4")), "line 2: .*not a number")


def test_rows_of_notes_and_rows_without_a_label(save, refused):
    refused(save(rows_of("g,a,b / unit,mg,mg / A,0,2")), "line 2: .*not a number")
    path = save(rows_of("g,a,b / measured in May,, / A,0,2"))
    refused(path, "line 2: .*note.*absent")
    assert read(path, absent="zero").to_dense().tolist() == [[0, 0], [0, 2]]
    path = save(rows_of("g,a,b / A,0,2 / ,3,4"))
    refused(path, "line 3: .*empty label.*drop_unlabelled")
    assert read(path, drop_unlabelled=True).to_dense().tolist() == [[0, 2]]


def test_a_long_comment_is_no_header(write):
    x = read(write("# measured on the old instrument\nnm a b\nA 1 2\nB 3 4\n", "x.txt"))
    assert labels_of(x) == {"nm": ["A", "B"], "column": ["a", "b"]}


@pytest.mark.parametrize("top", ["gene,1042,1007,1311", "A,1,5,9", "A,5.5,NA,3.1"])
def test_a_first_row_of_numbers_needs_header(save, refused, top):
    path = save(rows_of(f"{top} / B,9,8,2"))
    refused(path, "line 1: .*Set header")
    assert read(path, header=True).to_dense().tolist() == [[9, 8, 2]]
    x = read(path, header=False, absent="missing")
    assert_array_equal(x.to_dense(), [np.genfromtxt(top.split(",")[1:]), [9, 8, 2]])


@pytest.mark.parametrize("names", [[400, 410, 420], [2019, 2020], [1, 2, 3, 5, 8, 13, 21, 34]])
def test_a_first_row_of_wavelengths_or_years_is_the_header(save, rng, names):
    frame = pd.DataFrame(rng.integers(9, size=(3, len(names))), list("ABC"), names)
    x = read(save(frame.assign(Total=frame.sum(axis=1)).to_csv(index_label="place")))
    assert_array_equal(x.to_dense(), frame)
    assert x.labels["column"].tolist() == names


def test_without_a_header_gaps_lose_no_row_or_column(write):
    x = read(write("Title\nA,,,1,NA\nB,2,,,NA\nC,3,,4,NA\n", "x.csv"), header=False, absent="zero")
    assert x.to_dense().tolist() == [[0, 0, 1, 0], [2, 0, 0, 0], [3, 0, 4, 0]]


@pytest.mark.parametrize("title", ["", "Title,,\n,,\n", "# Title,,\n"])
def test_without_a_header_a_first_row_of_gaps_is_kept(save, title):
    x = read(save(title + "7,,\n1,2,3\n4,5,6\n"), header=False, absent="zero")
    assert x.to_dense().tolist() == [[7, 0, 0], [1, 2, 3], [4, 5, 6]]


def test_a_plain_matrix(write):
    for name in ("x.csv", "x.txt"):
        x = read(write("1 2 3\n4 5 6\n", name), header=False)
        assert x.to_dense().tolist() == [[1, 2, 3], [4, 5, 6]]


CATALOGUE = "Type,Subtype,s1,s2\nC>A,ACA,1,2\nC>A,ACC,3,4\nC>G,ACA,5,6\n"


@pytest.mark.parametrize("index", [None, ["Type", "subtype"], (0, 1), [-4, "Subtype"]])
def test_several_columns_are_joined_into_one_label(save, index):
    x = read(save(CATALOGUE), index=index)
    assert x.to_dense().tolist() == [[1, 2], [3, 4], [5, 6]]
    assert labels_of(x) == {
        "Type Subtype": ["C>A ACA", "C>A ACC", "C>G ACA"],
        "column": ["s1", "s2"],
    }


def test_index_chooses_among_columns_of_text(save):
    x = read(save(CATALOGUE), index="Subtype", aggregate="sum")
    assert (x.to_dense().tolist(), x.labels["Subtype"].tolist()) == (
        [[6, 8], [3, 4]],
        ["ACA", "ACC"],
    )


@pytest.mark.parametrize(
    "top",
    ["\t400\t410", "400\t410\t420", "#OTU ID\t400\t410", "# From a biom file\n#OTU ID\ta\tb"],
)
def test_a_table_of_numbers_under_any_name(write, top):
    text = top + "\n7\t1\t2\n9\t3\t4\n"
    if top.startswith("400"):
        text = text.replace("2\n9", "2\t5\n9").replace("\t4\n", "\t4\t6\n")
    x = read(write(text, "x.txt"))
    assert x.to_dense()[:, :2].tolist() == [[1, 2], [3, 4]]
    assert labels_of(x) == labels_of(read(write(text, "x.tsv")))


@pytest.mark.parametrize(("zero", "decimal"), [("%d", "."), ("%.3f", "."), ("%.3f", ",")])
def test_mostly_zeros_are_not_stored(write, rng, monkeypatch, zero, decimal):
    monkeypatch.setattr("betatensor.files.tables.delimited._BLOCK_BYTES", 1)
    counts = rng.poisson(0.1, (3000, 6))
    frame = pd.DataFrame(counts, columns=list("abcdef"), dtype=float)
    path = write(frame.to_csv(sep="\t", float_format=zero, decimal=decimal), "x.tsv")
    x = read(path)
    assert (x.nnz, x.labels["row"].tolist()) == (np.count_nonzero(counts), list(range(3000)))
    assert_array_equal(x.to_dense(), counts)
    assert_array_equal(read(path, absent="missing").to_dense(), counts)


def test_zeros_count_in_a_mean_and_beside_a_gap(save):
    path = save("gene,a,b,c\nA,0,NA,0\nA,4,0,0\nB,0,0,0\n")
    for aggregate, first in {"mean": 2, "sum": 4}.items():
        x = read(path, aggregate=aggregate)
        assert x.to_dense().tolist() == [[first, 0, 0], [0, 0, 0]]


@pytest.mark.parametrize(
    ("options", "error", "pattern"),
    [
        ({"header": 0}, TypeError, "header must be True or False"),
        ({"index": True}, TypeError, "index must be"),
        ({"index": [1.5]}, TypeError, "index must be"),
        ({"index": "town"}, ValueError, "No column is named 'town'"),
        ({"index": 3}, ValueError, "No column is named 3"),
        ({"index": [0, "city"]}, ValueError, "used twice"),
        ({"index": [0, 1, 2]}, ValueError, "no column of numbers"),
        ({"header": False}, ValueError, "line 1: .*'low' under column 1 is not a number"),
        ({"index": 0, "modes": ["city"]}, ValueError, "index does not apply"),
    ],
)
def test_bad_options(write, options, error, pattern):
    with pytest.raises(error, match=pattern):
        read(write(WIDE, "x.csv"), **options)


def test_empty_cells_are_missing_unless_they_may_be_a_pivot_tables_zeros(save, refused):
    for value in (0, 1.5):
        x = read(save(f"city,a,b\nThun,,{value}\nBern,2,NA\n"))
        assert_array_equal(x.to_dense(), [[np.nan, value], [2, np.nan]])
    path = save("city,a,b\nThun,,1\nBern,2,NA\n")
    refused(path, "pivot table.*Set absent")
    assert_array_equal(read(path, absent="missing").to_dense(), [[np.nan, 1], [2, np.nan]])
    assert_array_equal(read(path, absent="zero").to_dense(), [[0, 1], [2, 0]])


def test_repeated_rows_need_aggregate(write, refused):
    path = write(WIDE + "Thun,2.5,1\n", "x.csv")
    refused(path, "'Thun' is repeated.*aggregate.*index.*Set modes")
    assert read(path, aggregate="mean").to_dense().tolist() == [[2, 0.5], [3, 4]]


@pytest.mark.parametrize(
    ("text", "pattern"),
    [
        (WIDE + "Chur,1,few\n", "'few' under 'high' is not a number.*set modes"),
        ("city,a,a\nThun,1,2\n", "'a' need a distinct name"),
        ("city,a,\nThun,1,2\nBern,3,4\n", "line 2: .*header"),
        ("gene,chr,a,b\nA,1,2,3\nB,X,4,5\n", "line 3: 'X' under 'chr'.*add it to index"),
        ("city\nThun\n", "only one column"),
        ("city,a,b\n", "no rows"),
        ("1,2,3\n4,5,6\n", "line 1: .*where the header should be"),
        ("a,b,v\nA,x,1\nB,y,2\n", "Only 'v' holds numbers.*Set modes"),
        ("A,,1\nB,2,\nC,3,4\nD,5,6\n", "Set header"),
    ],
)
def test_refusals(write, refused, text, pattern):
    refused(write(text, "x.csv"), pattern)


def test_value_needs_modes(write, refused):
    refused(write(WIDE, "x.csv"), "Set modes", value="low")


@pytest.mark.parametrize("index", ["named", "unnamed", "none"])
def test_parquet(write, tmp_path, index):
    frame = pd.read_csv(write(WIDE, "x.csv"), index_col=None if index == "none" else 0)
    (frame.rename_axis(None) if index == "unnamed" else frame).to_parquet(tmp_path / "x.parquet")
    x = read(tmp_path / "x.parquet")
    assert x.to_dense().tolist() == [[1.5, 0], [3, 4]]
    assert list(labels_of(x).values()) == [["Thun", "Bern"], ["low", "high"]]


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([7, 3, 5]),
        pd.RangeIndex(400, 430, 10),
        pd.RangeIndex(3, name="nm"),
        pd.Index([1, 2, 3]),
    ],
)
def test_a_parquet_index_of_integers_gives_the_labels(tmp_path, index):
    frame = pd.DataFrame({"a": [1, 2, 3], "b": [4, 5, 6]}, index)
    frame.to_parquet(tmp_path / "x.parquet")
    x = read(tmp_path / "x.parquet")
    assert_array_equal(x.to_dense(), frame)
    assert labels_of(x) == {index.name or "row": list(index), "column": ["a", "b"]}
    frame.rename_axis("nm").to_parquet(tmp_path / "x.parquet")
    assert read(tmp_path / "x.parquet", modes=["nm", "a"]).labels["nm"].tolist() == sorted(index)


def test_parquet_with_columns_of_text(write, tmp_path):
    frame = pd.read_csv(write(CATALOGUE, "x.csv"))
    for stored in (frame, frame.set_axis([9, 2, 4]), frame.set_index(["Type", "Subtype"])):
        stored.to_parquet(tmp_path / "x.parquet")
        x = read(tmp_path / "x.parquet")
        assert_array_equal(x.to_dense(), frame[["s1", "s2"]])
        assert x.labels["Type Subtype"].tolist() == list(frame.Type + " " + frame.Subtype)


def test_parquet_without_an_index(tmp_path, refused):
    pd.DataFrame([[1, 2], [3, 4]]).to_parquet(path := tmp_path / "x.parquet")
    refused(path, "Set index")
    assert read(path, index=False).to_dense().tolist() == [[1, 2], [3, 4]]

import numpy as np
import pytest

from betatensor.files.read import read

pd = pytest.importorskip("pandas")
pytest.importorskip("pyarrow")

CLEAN = "city,start hour,amount\nZürich,10,1.5\nBern,9,1200\nZürich,10,2\nBern,10,-0.25\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
WRITE_TABLE = """"city" "start hour" "amount"
"1" "Zürich" 10 1.5
"2" "Bern" 9 1200
"3" "Zürich" 10 2
"4" "Bern" 10 -0.25
"""
NOTES = """city,start hour,amount,note
Zürich,10,1.5,"Bought:
eggs, milk, tea, jam"
Bern,9,1200,
Zürich,10,2,5" disk
Bern,10,-0.25,
"""
COLUMNS = {"modes": ["city", "start hour"], "value": "amount", "absent": "zero", "aggregate": "sum"}
FORMS = {
    "clean": CLEAN,
    "no last line end": CLEAN.strip(),
    "line break in the header": CLEAN.replace("start hour", '"start\nhour"'),
    "title with an open quotation": '"Sales\n' + CLEAN,
    "delimiter after each row": CLEAN.replace("\n", ",\n").replace("amount,", "amount"),
    "delimiter after the header": CLEAN.replace("amount", "amount,"),
    "write.table": WRITE_TABLE,
    "write.table with tabs": WRITE_TABLE.replace(" ", "\t").replace("t\th", "t h"),
    "write.table with commas": WRITE_TABLE.replace(" ", ",").replace("t,h", "t h"),
    "write.csv": '"",' + WRITE_TABLE.replace(" ", ",").replace("t,h", "t h"),
    "notes of several lines": NOTES,
    "tabs": CLEAN.replace(",", "\t"),
    "bom and crlf": "\ufeff" + CLEAN.replace("\n", "\r\n"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "semicolons": SEMICOLONS,
    "sep line": "sep=;\n" + SEMICOLONS,
    "grouped": SEMICOLONS.replace("1200", "1.200"),
    "grouped and quoted": CLEAN.replace("1200", '"1,200.00"'),
    "title": "Sales by city, 2024\namount,,\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n \n,\n"),
    "column names": CLEAN.replace("city,start hour", " CITY ,Start_Hour"),
    "spaces": CLEAN.replace(",", " , "),
    "quotes": CLEAN.replace("Bern", '"Bern"').replace(",9", ', "9"'),
    "empty columns": CLEAN.replace("\n", ",,\n"),
    "decomposed accent": CLEAN.replace("ü", "u\u0308", 1),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(write, form):
    x = read(write(FORMS[form], "x.csv"), **COLUMNS)
    assert x.to_dense().tolist() == [[1200, -0.25], [0, 3.5]]
    labels = {mode: entries.tolist() for mode, entries in x.labels.items()}
    assert labels == {"city": ["Bern", "Zürich"], "start hour": [9, 10]}


def test_rows_are_counted_and_modes_mark_a_table(write):
    x = read(write(CLEAN, "events.txt"), modes=["start hour", "city"])
    assert x.to_dense().tolist() == [[1, 0], [1, 2]]


def test_code_page(write, refused):
    path = write(CLEAN.encode("cp1252"), "x.csv")
    refused(path, "line 2: .*0xfc.*set encoding", **COLUMNS)
    refused(path, "unknown", encoding="windows", **COLUMNS)
    assert read(path, encoding="cp1252", **COLUMNS).labels["city"][1] == "Zürich"
    path = write(CLEAN.encode("utf-16-be"), "x.csv")  # without a byte-order mark
    refused(path, "set encoding", **COLUMNS)
    assert read(path, encoding="utf-16-be", **COLUMNS).labels["city"][1] == "Zürich"


@pytest.mark.parametrize(("mark", "other"), [".,", ",."])
def test_ambiguous_mark(write, refused, mark, other):
    path = write(f"a;b;v\n1;1;7\n1;2;1{mark}250\n", "x.csv")
    columns = {"modes": ["a", "b"], "value": "v"}
    refused(path, "line 3: .*Set decimal", **columns)
    assert read(path, decimal=mark, **columns).values.tolist() == [7, 1.25]
    assert read(path, decimal=other, **columns).values.tolist() == [7, 1250]


@pytest.mark.parametrize(
    ("written", "labels"),
    [
        (["NA", "=1+1", "007", "7"], ["007", "7", "=1+1", "NA"]),
        (["10", "9", "-1"], [-1, 9, 10]),
        (["10", "0.5", "1e-05"], [1e-5, 0.5, 10.0]),
        (["10", "9", "007"], ["007", "9", "10"]),
        (["1.10", "1.1"], ["1.1", "1.10"]),
        (["12E3", "5"], ["5", "12E3"]),
        ([str(2**70), "3"], ["3", str(2**70)]),
        (["nan", "inf"], ["inf", "nan"]),
        (["369", "A39", "04G"], ["04G", "369", "A39"]),
        (["10", "20+", "2"], ["2", "10", "20+"]),
        (["10", "NA", "2"], ["2", "10", "NA"]),
        (["1.2.10", "1.10.11"], ["1.10.11", "1.2.10"]),
        (["May", "Anna", "June"], ["Anna", "June", "May"]),
    ],
)
def test_labels(write, written, labels):
    text = "a,b,v\n" + "".join(f"{label},x,{row}\n" for row, label in enumerate(written))
    x = read(write(text, "x.csv"), modes=["a", "b"], value="v")
    assert x.labels["a"].tolist() == labels
    assert [type(labels[0])(written[int(row)]) for row in x.values] == labels


@pytest.mark.parametrize(
    ("written", "option", "outcomes"),
    [
        (["Erie", "ERIE"], "merge_labels", {True: ["Erie"], False: ["ERIE", "Erie"]}),
        (["Bern.", "Bern"], "merge_labels", {True: ["Bern"]}),
        (["9.0", "9", "10"], "merge_labels", {True: [9, 10], False: ["9", "9.0", "10"]}),
        (["Bern", "Be\u200brn"], "merge_labels", {True: ["Bern"]}),
        (['"0,5"', '"10,5"', "2"], "decimal", {",": [0.5, 2, 10.5], ".": ["0,5", "10,5", "2"]}),
        (
            ["1/3/24", "2/1/24"],
            "dayfirst",
            {True: ["2/1/24", "1/3/24"], False: ["1/3/24", "2/1/24"]},
        ),
        (["01.03.2024", "02.01.2024"], "dayfirst", {True: ["02.01.2024", "01.03.2024"]}),
    ],
)
def test_doubtful_labels_need_an_option(write, refused, written, option, outcomes):
    path = write("a,b\n" + "".join(f"{label},x\n" for label in written), "x.csv")
    refused(path, f"Set {option}", modes=["a", "b"])
    for setting, labels in outcomes.items():
        x = read(path, modes=["a", "b"], **{option: setting})
        assert (x.labels["a"].tolist(), x.values.sum()) == (labels, len(written))


@pytest.mark.parametrize(
    "labels",
    [
        ["2/1/24", "10/1/24", "10/13/24", "1/5/25"],
        ["31/01/2024", "01/02/2024"],
        ["01/01/2024", "01/02/2024", "01/10/2024"],
        ["Feb", "Apr", "Grand Total"],
        ["31.12.23", "01.02.24"],
        ["31-Jan-24", "2-Feb-24", "1-Apr-24", "NA"],
        ["Jan 1 2000", "Feb 1 2000", "Jan 1 2001"],
        ["Friday, March 1, 2024", "Monday, April 1, 2024", "Friday, April 5, 2024"],
        ["2024/2/9", "2024/2/10", "2024/10/1"],
        ["Dec-23", "Jan-24", "Apr-24"],
        ["Jan 30", "Feb 29", "Apr 10"],
        ["Sept 2023", "April 2024"],
        ["9:00", "9:30", "10:00", "24:00"],
        ["12:30 AM", "9 am", "12:00 PM", "1:00 PM"],
        ["1/13/24", "1/13/24 9:00", "1/13/24 10:00"],
        ["2024-01-13 9:00", "2024-01-13 10:00"],
        ["January", "February", "May", "December"],
        ["Mon", "Tues", "THU", "Sunday"],
    ],
    ids=lambda labels: labels[0],
)
def test_times_are_in_order_and_spelt_as_written(write, labels):
    rows = [f"{label}\tx\t{rank}\n" for rank, label in enumerate(labels)]
    x = read(write("a\tb\tv\n" + "".join(rows[::-1]), "x.tsv"), modes=["a", "b"], value="v")
    assert x.labels["a"].tolist() == labels
    assert x.values.tolist() == list(range(len(labels)))


def test_rows_that_span_blocks(write, monkeypatch):
    monkeypatch.setattr("betatensor.files.tables.delimited._BLOCK_BYTES", 1)
    rng = np.random.default_rng(0)
    a = rng.choice(["two\nlines", 'a "b"', "c,d", "é"], 20_000)
    frame = pd.DataFrame({"a": a, "b": np.arange(20_000) // 999, "v": rng.integers(0, 9, 20_000)})
    x = read(write(frame.to_csv(index=False), "x.csv"), modes=["a", "b"], value="v")
    assert x.to_dense().tolist() == frame.groupby(["a", "b"]).v.sum().unstack().values.tolist()


@pytest.mark.parametrize("above", ["B,y,2\n", "B,y,2\n\n", "B,y,2\nTitle\n"])
def test_data_above_the_header_is_refused(write, refused, above):
    columns, table = {"modes": ["a", "b"], "value": "v"}, "a,b,v\nA,x,1\n"
    refused(write(above + table, "x.csv"), "line 1 looks like data.*with #", **columns)
    assert read(write(f"# {above}{table}", "x.csv"), **columns).to_dense().tolist() == [[1]]


def test_labels_follow_the_decimal_comma(write):
    x = read(write("a;b;v\n10,5;x;0,5\n9;x;1\n", "x.csv"), modes=["a", "b"], value="v")
    assert x.labels["a"].tolist() == [9, 10.5]
    x = read(write("a;b;v\n10,5;x;3\n2;x;2\n0,5;x;1\n", "x.csv"), modes=["a", "b"], value="v")
    assert (x.labels["a"].tolist(), x.values.tolist()) == ([0.5, 2, 10.5], [1, 2, 3])


def test_invisible_characters_around_a_label_are_dropped(write):
    x = read(write("a,b\nBern,x\nBern\u200b,x\n\ufeffBern,x\n", "x.csv"), modes=["a", "b"])
    assert (x.labels["a"].tolist(), x.values.tolist()) == (["Bern"], [3])


@pytest.mark.parametrize(
    ("content", "pattern"),
    [
        ("Title\n" + CLEAN + '\n,,\n"Two\nlines",9,1\nBern,9,?\n', "line 11: .*not a number"),
        (CLEAN + "Bern,9,few\nBern,9,5 kg\n", "line 6: .*'few'.*not a number, nor are 1 more"),
        (CLEAN + '"Bern,9,1\nThun,9,1\nChur",9,1\n', "line 6: .*joins the rows up to line 8"),
        (CLEAN.replace(",", "\t") + 'A\t"9\t1\nB\t9\t1\nC\t9"\t1\n', "line 6: .*joins"),
        ("city,start hour,amount\nBern,9,1,5\nThun,9,2,5\n", "line 2: Found 4 columns"),
        ("city,start hour,amount\n" + "Bern,9,1,\n" * 300 + "Bern,9,1,5\n", "line 302: Found 4"),
        ("city,start hour,amount\n,9,1\n", "line 2: .*empty label.*drop_unlabelled"),
        (CLEAN.replace("\n", "\n(name),(h),\n", 1), "line 2: .*a note"),
        (CLEAN + "Source: a survey,,\n", "line 6: .*empty label"),
        (CLEAN + "Bern,9,1,5\n", "line 6: Found 4 columns"),
        (CLEAN + "Bern,9,inf\n", "line 6: .*not a number"),
        (CLEAN + "Bern,9", "line 6: Found 2 columns"),
        (CLEAN + 'Bern,9,"1\nBern,9,1\n', "line 6: A quotation mark"),
        (CLEAN + CLEAN, "line 6: The header is repeated"),
        (SEMICOLONS + "Bern;9;0.5\n", "line 6: .*one decimal mark"),
        (CLEAN.replace("amount", "amounts"), "Did you mean 'amounts'"),
        ("city,city,start hour,amount\na,b,1,1\n", "2 columns are named 'city'"),
        ("city,start hour,amount\n", "no rows"),
        (CLEAN + "Bern,9,1\n" * 50 + "Bern\0,9,1\n", "line 56: .*NUL"),
        ("", "empty"),
    ],
)
def test_refusals(write, refused, content, pattern):
    refused(write(content, "x.csv"), pattern, **COLUMNS)


def test_without_modes_the_columns_are_listed(write, refused):
    refused(write("Title\n" + SEMICOLONS, "x.csv"), "Set modes.*'city', 'start hour', 'amount'")

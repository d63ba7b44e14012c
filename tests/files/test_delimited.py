import gzip

import pytest

from betatensor.files.read import read

pytest.importorskip("pandas")
pytest.importorskip("pyarrow")

CLEAN = "city,start hour,amount\nZürich,10,1.5\nBern,9,1200\nZürich,10,2\nBern,10,-0.25\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
COLUMNS = {"modes": ["city", "start hour"], "value": "amount"}
FORMS = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    "tabs": CLEAN.replace(",", "\t"),
    "bom and crlf": "\ufeff" + CLEAN.replace("\n", "\r\n"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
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
    refused(path, "line 2: .*0xfc.*Set encoding", **COLUMNS)
    refused(path, "unknown", encoding="windows", **COLUMNS)
    assert read(path, encoding="cp1252", **COLUMNS).labels["city"][1] == "Zürich"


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
    ],
)
def test_labels(write, written, labels):
    text = "a,b,v\n" + "".join(f"{label},x,{row}\n" for row, label in enumerate(written))
    x = read(write(text, "x.csv"), modes=["a", "b"], value="v")
    assert x.labels["a"].tolist() == labels
    assert [type(labels[0])(written[int(row)]) for row in x.values] == labels


@pytest.mark.parametrize(
    ("labels", "pattern"),
    [
        (["BERN", "Bern"], "look alike"),
        (["Bern", "Bern."], "look alike"),
        (["01/02/2024", "31/01/2024"], "sort as text"),
        (["15 Mar 2024", "2 Jan 2024"], "sort as text"),
    ],
)
def test_doubtful_labels_are_kept_with_a_warning(write, labels, pattern):
    path = write("a,b\n" + "".join(f"{label},x\n" for label in labels), "x.csv")
    with pytest.warns(UserWarning, match=pattern):
        assert read(path, modes=["a", "b"]).labels["a"].tolist() == labels


def test_labels_follow_the_decimal_comma(write):
    x = read(write("a;b;v\n10,5;x;0,5\n9;x;1\n", "x.csv"), modes=["a", "b"], value="v")
    assert x.labels["a"].tolist() == [9, 10.5]


@pytest.mark.parametrize(
    ("content", "pattern"),
    [
        ("Title\n" + CLEAN + "\n,,\n ,9,1\nBern,9,\n", "line 9, 10: 2 rows .*'city', 'amount'"),
        (CLEAN + '"Two\nlines",9,1\nTotal,,5\n', "line 8: 1 row has"),
        (CLEAN + "Bern,9,NA\nBern,9,5 kg\n", "line 6: .*'NA'.*not a number, nor are 1 more"),
        (CLEAN + "Bern,9,1,5\n", "line 6: Found 4 fields"),
        (CLEAN + "Bern,9", "line 6: Found 2 fields"),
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

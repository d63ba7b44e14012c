import datetime
from decimal import Decimal

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from betatensor import from_table
from betatensor.files.read import read

pd = pytest.importorskip("pandas")


@pytest.fixture
def events():
    rng = np.random.default_rng(0)
    columns = {"a": rng.choice([30, 4, 100], 40), "b": rng.choice(list("zyxw"), 40)}
    return pd.DataFrame({**columns, "v": rng.integers(1, 9, 40)})


def test_matches_crosstab(events):
    before = events.copy()
    counts = pd.crosstab(events.a, events.b)
    x = from_table(events, ["a", "b"])
    assert_array_equal(x.to_dense(), counts)
    assert [a.tolist() for a in x.labels.values()] == [list(counts.index), list(counts.columns)]
    sums = pd.crosstab(events.b, events.a, events.v, aggfunc="sum").fillna(0)
    assert_array_equal(from_table(events, ["b", "a"], "v").to_dense(), sums)
    assert_array_equal(from_table(events.set_index(["a", "b"]), ["b", "a"], "v").to_dense(), sums)
    assert events.equals(before)


DAYS = np.array(["2024-01-02", "2024-02-01"], "datetime64[D]")


@pytest.mark.parametrize(
    ("column", "labels"),
    [
        (pd.to_datetime(DAYS[::-1]), DAYS),
        (pd.to_datetime(DAYS[::-1], utc=True), DAYS),
        ([datetime.date(2024, 2, 1), datetime.date(2024, 1, 2)], DAYS),
        (pd.PeriodIndex(DAYS[::-1], freq="M"), ["2024-01", "2024-02"]),
        (pd.Categorical(["high", "low"], ["low", "high"], ordered=True), ["low", "high"]),
        (pd.Categorical(["b", "a"], ["b", "unused", "a"]), ["a", "b"]),
        (pd.cut([15, 7], [5, 10, 20]), ["(5, 10]", "(10, 20]"]),
        (pd.array([10, 9], "Int64"), [9, 10]),
        (["10", "9"], [9, 10]),
        (["NA", 7], ["7", "NA"]),
        ([True, False], [False, True]),
    ],
)
def test_labels_keep_their_kind_and_order(column, labels):
    x = from_table(pd.DataFrame({"a": column, "b": 0, "v": [2, 1]}), ["a", "b"], "v")
    assert x.labels["a"].dtype.kind == np.asarray(labels).dtype.kind
    assert_array_equal(x.labels["a"], labels)
    assert x.values.tolist() == [1, 2]


@pytest.mark.parametrize("values", [pd.array([1, 2], "Int8"), [Decimal(1), Decimal(2)], ["1", "2"]])
def test_kinds_of_values(values):
    frame = pd.DataFrame({"a": 0, "b": 0, "v": values})
    assert from_table(frame, ["a", "b"], "v").values.tolist() == [3]


def test_float32_with_gaps_stays_float32():
    frame = pd.DataFrame({"a": 0, "b": [0, 1], "v": np.float32([1, np.nan])})
    assert from_table(frame, ["a", "b"], "v").dtype == np.float32


@pytest.mark.parametrize("aggregate", ["sum", "mean"])
def test_float16_does_not_saturate(aggregate):
    frame = pd.DataFrame({"a": np.float16(0.5), "b": 0, "v": np.ones(5000, np.float16)})
    x = from_table(frame, ["a", "b"], "v", aggregate=aggregate)
    assert x.values.tolist() == [5000 if aggregate == "sum" else 1]


@pytest.mark.parametrize(
    "values", [[1, np.nan], pd.array([1, None], "Int8"), ["1", "NA"], [Decimal(1), None]]
)
def test_kinds_of_empty_values(values):
    x = from_table(
        pd.DataFrame({"a": 0, "b": [0, 1], "v": values}), ["a", "b"], "v", absent="missing"
    )
    assert_array_equal(x.to_dense(), [[1, np.nan]])


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"absent": "nan"}, "absent must be one of"),
        ({"aggregate": "max"}, "aggregate must be one of"),
        ({"aggregate": "mean"}, "needs value"),
    ],
)
def test_bad_options(events, options, pattern):
    with pytest.raises(ValueError, match=pattern):
        from_table(events, ["a", "b"], **options)


@pytest.mark.parametrize(
    ("modes", "value", "error", "pattern"),
    [
        ("ab", None, TypeError, "list of column names"),
        ([], None, ValueError, "modes is empty"),
        (None, None, ValueError, "modes is empty"),
        (["a", "c"], None, ValueError, "Choose from 'a', 'b', 'v'"),
        (["a", "v"], "v", ValueError, "used twice"),
        (["a", "v"], "b", ValueError, "row 0: .*not a number"),
    ],
)
def test_bad_columns(events, modes, value, error, pattern):
    with pytest.raises(error, match=pattern):
        from_table(events, modes, value)


def test_not_a_frame():
    with pytest.raises(TypeError, match=r"bt\.read"):
        from_table("events.csv", ["a", "b"])


@pytest.mark.parametrize("index", [[], ["a"]])
def test_parquet(events, tmp_path, write, refused, index):
    pytest.importorskip("pyarrow")
    events["b"] = pd.Categorical(events.b, list("zyxw"), ordered=True)
    (events.set_index(index) if index else events).to_parquet(path := tmp_path / "x.parquet")
    x = read(path, modes=["A", "b"])
    assert_array_equal(x.to_dense(), pd.crosstab(events.a, events.b))
    assert x.labels["b"].tolist() == list("zyxw")
    refused(path, "Set modes.*'b', 'v'")
    refused(path, "encoding does not apply", modes=["a", "b"], encoding="utf-8")
    refused(write(path.read_bytes()[:-9], "cut.parquet"), "not a readable", modes=["a", "b"])


@pytest.mark.parametrize("partitions", [["a"], ["a", "b"]])
def test_partitioned_parquet(events, tmp_path, partitions):
    pytest.importorskip("pyarrow")
    events["b"] = events.b.map({"z": "007", "y": "008", "x": "010", "w": "011"})
    events.to_parquet(tmp_path, partition_cols=partitions)
    x = read(tmp_path, modes=["a", "b"], value="v")
    expected = events.groupby(["a", "b"]).v.sum().unstack(fill_value=0)
    assert_array_equal(x.to_dense(), expected)
    assert [a.tolist() for a in x.labels.values()] == [list(axis) for axis in expected.axes]


def test_parquet_parts_of_different_types(events, tmp_path, refused):
    pytest.importorskip("pyarrow")
    events[:20].to_parquet(tmp_path / "part-0.parquet")
    events[20:].astype({"v": float}).to_parquet(tmp_path / "part-1.parquet")
    (tmp_path / "_SUCCESS").touch()
    (tmp_path / "README.txt").write_text("Events")
    x = read(tmp_path, modes=["a", "b"], value="v")
    assert_array_equal(x.to_dense(), events.groupby(["a", "b"]).v.sum().unstack(fill_value=0))
    (tmp_path / "part-2.parquet").touch()
    refused(tmp_path, "not a readable", modes=["a", "b"])


@pytest.mark.parametrize("kind", [object, "category"])
def test_parquet_text_that_is_stored_as_bytes(tmp_path, kind):
    pytest.importorskip("pyarrow")
    lakes = pd.Series(["Zürich".encode(), b"Erie"], dtype=kind)
    pd.DataFrame({"lake": lakes, "year": [1, 2], "v": [3, 4]}).to_parquet(path := tmp_path / "x")
    assert read(path, modes=["lake", "year"]).labels["lake"].tolist() == ["Erie", "Zürich"]
    assert read(path).labels["lake"].tolist() == ["Zürich", "Erie"]

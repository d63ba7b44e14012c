import csv

import pytest

from betatensor.files.results.export import write_frames

pd = pytest.importorskip("pandas")


def rows(path):
    with path.open(encoding="utf-8-sig", newline="") as stream:
        return list(csv.reader(stream))


def test_risky_labels_stay_text(tmp_path):
    risky = ["007", "NA", "=1+1", "+1", "-x", "@a", "\t=1", "TRUE", "SEPT2", "1/2", "'quoted"]
    safe = ["Zürich", "May", 'a;=1,"b"']
    frame = pd.DataFrame({"c1": 0.5}, index=risky + safe)
    (path,) = write_frames({"=mode": frame}, tmp_path / "new" / "folder")
    header, *body = rows(path)
    assert header == ["'=mode", "c1"]
    assert [row[0] for row in body] == [f"'{label}" for label in risky] + safe
    restored = pd.read_csv(path, index_col=0).index.str.removeprefix("'")
    assert list(restored) == list(frame.index) == risky + safe


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_numbers_are_exact_and_bare(tmp_path, dtype):
    frame = pd.DataFrame({0: [1 / 3, 1e-30]}, index=[-1, 7], dtype=dtype)
    (path,) = write_frames({"hour": frame}, tmp_path)
    _, *body = rows(path)
    assert [row[0] for row in body] == ["-1", "7"]
    assert [frame[0].dtype.type(row[1]) for row in body] == list(frame[0].to_numpy())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
@pytest.mark.parametrize(
    "content",
    ["station,v\nA,1\n", '"station",2023,2024\n"A",1,2\n', " ", ",0,1\n0,1,2\n", '"a","b"\n'],
)
def test_other_files_are_not_replaced(tmp_path, content, encoding):
    (data := tmp_path / "station.csv").write_text(content, encoding)
    frame = pd.DataFrame([[1.0]])
    with pytest.raises(ValueError, match=r"station\.csv exists.*another folder"):
        write_frames({"hour": frame, "station": frame}, tmp_path)
    assert (list(tmp_path.iterdir()), data.read_text(encoding)) == ([data], content)


def test_a_failure_leaves_the_earlier_export(tmp_path):
    class Unwritable:
        def __str__(self):
            raise OSError("No space left on device")

    old, new = pd.DataFrame([[1.0, 2.0]]), pd.DataFrame([[3.0]])
    paths = write_frames({"a": old, 'b,"\n': old}, tmp_path)
    before = {path: path.read_bytes() for path in paths}
    with pytest.raises(OSError, match="No space"):
        write_frames({"a": new, 'b,"\n': pd.DataFrame([[Unwritable()]])}, tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    write_frames({"a": new, 'b,"\n': new}, tmp_path)
    assert [rows(path)[1] for path in paths] == [["0", "3.0"]] * 2


def test_named_components_are_known_by_the_weights_beside_them(tmp_path):
    names = pd.Index(['a,"\n', "007"], name="component")
    frames = {
        "site": pd.DataFrame([[1.0, 2.0]], columns=names),
        "weights": pd.DataFrame({"weight": [3.0, 4.0]}, names),
    }
    assert write_frames(frames, tmp_path) == write_frames(frames, tmp_path)
    (tmp_path / "weights.csv").unlink()
    with pytest.raises(ValueError, match="not an earlier export"):
        write_frames(frames, tmp_path)


def test_file_names_are_safe_and_distinct(tmp_path):
    modes = ["Day", "day", "day_2", "../up", "a/b", "a:b", "CON", "", "x" * 300]
    frames = {mode: pd.DataFrame({"c": [number]}) for number, mode in enumerate(modes)}
    paths = write_frames(frames, tmp_path)
    stems = ["Day", "day_2", "day_2_2", "up", "a_b", "a_b_2", "CON_", "mode", "x" * 60]
    assert paths == [tmp_path / f"{stem}.csv" for stem in stems]
    assert [int(rows(path)[1][1]) for path in paths] == list(range(len(modes)))

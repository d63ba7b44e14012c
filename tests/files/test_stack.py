"""A folder or a list of files as one tensor."""

import gzip

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import betatensor as bt

pd = pytest.importorskip("pandas")
pytest.importorskip("pyarrow")


@pytest.fixture
def spectra(rng):
    emission, excitation = pd.Index([300, 310, 320], name="nm"), [250, 260]
    return [pd.DataFrame(rng.integers(0, 9, (3, 2)), emission, excitation) for _ in range(3)]


def table(frame):
    return frame.rename_axis(None).to_csv()


def test_a_folder_is_lined_up_by_label(tmp_path, write, spectra):
    write(table(spectra[0]), "s2.csv")
    write(gzip.compress(table(spectra[1].iloc[::-1, ::-1]).encode()), "s10.csv.gz")
    write(table(spectra[2]), "t1.5.csv")
    for name in ("README.md", ".DS_Store", "~$s2.xlsx"):
        write("Not data", name)
    x = bt.read(tmp_path)
    assert_array_equal(x.to_dense(), spectra)
    assert {mode: labels.tolist() for mode, labels in x.labels.items()} == {
        "file": ["s2", "s10", "t1.5"],
        "row": [300, 310, 320],
        "column": [250, 260],
    }
    assert bt.cp(x, 1, max_iter=2).to_frames()["file"].index.tolist() == ["s2", "s10", "t1.5"]


def test_a_list_keeps_its_order_and_may_mix_formats(tmp_path, write):
    dense = np.array([[[1, np.nan], [0, 4]]])
    np.save(tmp_path / "b.npy", dense)
    x = bt.read([tmp_path / "b.npy", str(write("1 2 2 7\n", "a.tns"))])
    assert_array_equal(x.to_dense(), [dense, [[[0, 0], [0, 7]]]])
    assert x.labels["file"].tolist() == ["b", "a"]
    assert bt.read([tmp_path / "b.npy"]).shape == (1, 1, 2, 2)


def test_named_modes_are_lined_up(tmp_path, rng):
    xr = pytest.importorskip("xarray")
    rain = xr.DataArray(rng.random((3, 3)), dims=("lat", "lon"), name="rain")
    rain.to_netcdf(tmp_path / "a.nc", engine="scipy")
    rain.T.to_netcdf(tmp_path / "b.nc", engine="scipy")
    x = bt.read(tmp_path)
    assert list(x.labels) == ["file", "lat", "lon"]
    assert_array_equal(x.to_dense(), [rain, rain])


def test_options_apply_to_every_file_and_long_tables_unite_their_labels(tmp_path, write):
    write("a,b,v\nB,9,1\nA,10,2\n", "one.csv")
    write("a,b,v\nC,9,3\n", "two.csv")
    x = bt.read(tmp_path, modes=["a", "b"], value="v", absent="missing")
    expected = np.full((2, 3, 2), np.nan)
    expected[0, 1, 0], expected[0, 0, 1], expected[1, 2, 0] = 1, 2, 3
    assert_array_equal(x.to_dense(), expected)
    assert [a.tolist() for a in x.labels.values()] == [["one", "two"], ["A", "B", "C"], [9, 10]]


@pytest.mark.parametrize("header", ["", "gene\tcount\n", "gene\t{}\n"])
@pytest.mark.parametrize("second", ["TP53\t7\nACTB\t0\n", "TP53\t7\n"])
def test_one_file_of_counts_for_each_sample(tmp_path, write, header, second):
    write(header.format("liver") + "ACTB\t5\nTP53\t2\n", "liver.txt")
    write(header.format("lung") + second + "ZZZ3\t1\n" * ("ACTB" not in second), "lung.txt")
    x = bt.read(tmp_path)
    assert x.to_dense()[:, :2].tolist() == [[5, 2], [0, 7]]
    assert [a.tolist()[:2] for a in x.labels.values()] == [["liver", "lung"], ["ACTB", "TP53"]]


def test_files_of_one_name_are_told_apart_by_their_paths(tmp_path):
    paths = [tmp_path / sample / "x.npy" for sample in "ab"]
    for path in paths:
        path.parent.mkdir()
        np.save(path, np.eye(2))
    assert bt.read(paths).labels["file"].tolist() == [path.as_posix() for path in paths]


@pytest.mark.parametrize(
    ("change", "pattern"),
    [
        (lambda frame: frame.rename(index={310: 315}), "has '315' and lacks '310'"),
        (lambda frame: frame.iloc[:2], "lacks '320'"),
        (lambda frame: frame.assign(extra=1), "also has 'extra'"),
    ],
)
def test_a_file_that_does_not_line_up_is_named(tmp_path, write, spectra, change, pattern):
    for name, frame in zip("abc", [spectra[0], change(spectra[1]), spectra[2]], strict=True):
        write(table(frame), f"{name}.csv")
    with pytest.raises(ValueError, match=f"b.csv: This does not line up with a.csv: .*{pattern}"):
        bt.read(tmp_path)


def test_refusals(tmp_path):
    np.save(first := tmp_path / "a.npy", np.eye(2))
    np.save(tmp_path / "b.npy", np.eye(3))
    with pytest.raises(ValueError, match=r"b.npy: .*shape \(3, 3\), not \(2, 2\)"):
        bt.read(tmp_path)
    with pytest.raises(ValueError, match="listed twice"):
        bt.read([first, first])
    with pytest.raises(ValueError, match="empty list"):
        bt.read([])
    with pytest.raises(TypeError, match="PathLike"):
        bt.read([first, 3])

import gzip
import io
import json
import pickle
import sys
import zipfile

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

from betatensor.files.arrays import numpy_files
from betatensor.files.read import read

X = np.arange(-1, 23, dtype=np.float32).reshape(2, 3, 4)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("A pickle was loaded.",)


def npy_bytes(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def header_only(shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(buffer := io.BytesIO(), header)
    return buffer.getvalue()


@pytest.mark.parametrize("array", [X, np.asfortranarray(X), X.astype(">i2"), X > 3])
def test_npy_whatever_its_name(write, array):
    x = read(write(npy_bytes(array), "x.bin"))
    assert type(x) is np.ndarray
    assert_array_equal(x, array, strict=True)


def test_large_npy_is_mapped(write, monkeypatch):
    monkeypatch.setattr(numpy_files, "MAP_ABOVE_BYTES", 100)
    x = read(write(npy_bytes(X), "x.npy"))
    assert isinstance(x, np.memmap)
    assert not x.flags.writeable
    assert_array_equal(x, X)


@pytest.mark.parametrize(
    ("content", "pattern"),
    [
        (npy_bytes(np.array([[Trap()]])), "pickle"),
        (pickle.dumps(Trap()), "not a readable"),
        (npy_bytes(np.array([["a"]])), "type <U1"),
        (npy_bytes(X)[:-1], "cut short"),
        (header_only((10**9, 10**9)), "declares shape"),
        (header_only((-2, 3)), "declares shape"),
        (gzip.compress(npy_bytes(X)), "not a readable"),
        (b"", "not a readable"),
    ],
    ids=lambda part: part if isinstance(part, str) else "",
)
def test_bad_npy(write, refused, content, pattern):
    refused(write(content, "x.npy"), pattern)


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_npz_gives_its_only_tensor(tmp_path, save):
    save(tmp_path / "x.npz", times=np.arange(4), names=np.array([["a"]]), x=X)
    assert_array_equal(read(tmp_path / "x.npz"), X, strict=True)


def test_npz_key(tmp_path, refused):
    np.savez(path := tmp_path / "x.npz", counts=X, mask=X > 0)
    refused(path, r"Set key.*'counts': float32 \(2, 3, 4\), 'mask'")
    refused(path, "Did you mean 'counts'", key="count")
    np.savez(capitals := path.with_name("capitals.npz"), EEM=X)
    refused(capitals, "Did you mean 'EEM'", key="eem")
    assert_array_equal(read(path, key="mask"), X > 0)


@pytest.mark.parametrize(
    ("arrays", "key", "pattern"),
    [
        ({"x": X, "extra": np.array([Trap()])}, None, "'extra' is a pickle"),
        ({"x": np.array([[Trap()]])}, "x", "pickle"),
        ({"x": X, "betatensor_format": 1}, "x", r"saved fit.*bt\.load"),
        ({"coords": np.ones((5, 3), int), "data": np.ones(5)}, None, "SparseTensor"),
        ({"v": np.ones(3)}, None, "no tables or tensors.*'v'"),
    ],
)
def test_bad_npz(tmp_path, refused, arrays, key, pattern):
    np.savez(tmp_path / "x.npz", **arrays)
    refused(tmp_path / "x.npz", pattern, key=key)


def test_damaged_npz(tmp_path, write, refused):
    with zipfile.ZipFile(path := tmp_path / "x.npz", "w") as archive:
        archive.writestr("x.npy", header_only((10**9, 10**9)))
    refused(path, "declares shape")
    refused(write(path.read_bytes()[:-9], "cut.npz"), "not a readable")


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
@pytest.mark.parametrize("kind", [scipy.sparse.coo_array, scipy.sparse.coo_matrix])
def test_scipy_sparse_npz(tmp_path, layout, kind):
    dense = np.triu(X[1])
    scipy.sparse.save_npz(path := tmp_path / "x.npz", kind(dense).asformat(layout))
    assert_array_equal(read(path).to_dense(), dense, strict=True)
    assert read(path, absent="missing").absent == "missing"


def test_scipy_sparse_npz_with_a_stray_index(tmp_path, refused):
    parts = {"format": b"csr", "shape": [1, 2], "data": [1.0], "indices": [9], "indptr": [0, 1]}
    np.savez(tmp_path / "x.npz", **parts)
    refused(tmp_path / "x.npz", "not a readable SciPy")


def test_lack_of_memory_is_not_called_damage(write, refused, monkeypatch):
    monkeypatch.setattr(np, "load", lambda *_, **__: np.empty(2**60, np.uint8))
    refused(write(npy_bytes(X), "x.npy"), "^: The data needs more memory")


def test_zarr_is_lazy(tmp_path, refused):
    zarr, dask_array = pytest.importorskip("zarr"), pytest.importorskip("dask.array")
    zarr.create_array(path := tmp_path / "x.zarr", data=X, chunks=(1, 3, 4))
    x = read(path)
    assert isinstance(x, dask_array.Array)
    assert x.chunksize == (1, 3, 4)
    assert_array_equal(x.compute(scheduler="synchronous"), X)
    refused(path, "key does not apply", key="x")


def test_zarr_group(tmp_path, refused):
    group = pytest.importorskip("zarr").open_group(path := tmp_path / "x.zarr")
    pytest.importorskip("dask.array")
    group["times"] = np.arange(4)
    group["run/x"] = X
    assert_array_equal(read(path), X)
    group["y"] = 2 * X
    refused(path, "Set key.*'run/x'.*'y'")
    assert_array_equal(read(path, key="y"), 2 * X)
    group["y"].attrs["scale_factor"] = 0.25
    assert_array_equal(read(path, key="y"), X / 2)


@pytest.mark.filterwarnings("ignore:The Pickle codec is deprecated")
@pytest.mark.parametrize(
    ("version", "change", "cause"),
    [
        (2, {"compressor": {"id": "pickle"}}, "pickle"),
        (2, {"dtype": "|O", "filters": [{"id": "pickle"}]}, "pickle"),
        (2, {"dtype": "|O", "filters": [{"id": "vlen-utf8"}, {"id": "pickle"}]}, "never loaded"),
        (2, {"compressor": {"id": "jpegxl"}}, "jpegxl"),
        (3, {"codecs": [{"name": "jpegxl"}]}, "jpegxl"),
        (3, {"data_type": "posit16"}, "posit16"),
    ],
)
def test_zarr_array_of_an_odd_codec_or_type(tmp_path, refused, version, change, cause):
    zarr, path = pytest.importorskip("zarr"), tmp_path / "x.zarr"
    pytest.importorskip("dask.array")
    zarr.create_array(path, shape=(2, 2), dtype="f8", zarr_format=version)
    metadata = path / {2: ".zarray", 3: "zarr.json"}[version]
    metadata.write_text(json.dumps(json.loads(metadata.read_text()) | change))
    refused(path, cause)
    metadata.write_text(metadata.read_text()[:-9])
    refused(path, "not a readable Zarr store")


@pytest.mark.parametrize("name", ["x.npy", "x.mat", "x.tns", "x.csv", "x.zarr"])
def test_missing_file(tmp_path, name):
    with pytest.raises(FileNotFoundError, match=name):
        read(tmp_path / name)


@pytest.mark.parametrize(
    "option",
    [{"key": "x"}, {"index_base": 0}, {"modes": ["a"]}, {"absent": "zero"}, {"aggregate": "sum"}],
)
def test_option_of_another_format(write, refused, option):
    refused(write(npy_bytes(X), "x.npy"), f"{next(iter(option))} does not apply", **option)


@pytest.mark.parametrize(
    "option",
    [
        {"index_base": 2},
        {"shape": 3},
        {"order": "F"},
        {"decimal": ";"},
        {"key": 0},
        {"absent": "nan"},
        {"aggregate": "max"},
    ],
)
def test_bad_option(write, option):
    with pytest.raises((TypeError, ValueError), match=f"^{next(iter(option))} must"):
        read(write("1 1 1\n"), **option)


def test_missing_extra_is_named(write, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match=r"betatensor\[tables\]"):
        read(write("a,b\n1,2\n", "x.csv"), modes=["a", "b"])

import re
import struct

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from betatensor.files.read import read

X = np.arange(-1.0, 23).reshape(2, 3, 4)
SPARSE = scipy.sparse.csc_array([[0, 2.0, 0], [3, 0, 0]])


class Instance:
    def __init__(self, classname, **fields):
        self.classname = classname
        self.fields = {name: np.array(field, float, ndmin=2) for name, field in fields.items()}


def as_classic(variable):
    """A dict stands for a struct, a list for a cell array, and a tuple for an array of structs."""
    if isinstance(variable, dict):
        return {field: as_classic(part) for field, part in variable.items()}
    if isinstance(variable, list):
        cells = np.empty((1, len(variable)), object)
        for number, element in enumerate(variable):
            cells[0, number] = as_classic(element)
        return cells
    if isinstance(variable, tuple):
        rows = [tuple(element.values()) for element in variable]
        return np.array([rows], [(field, object) for field in variable[0]])
    if not isinstance(variable, Instance):
        return variable
    record = np.empty((1, 1), [(name, object) for name in variable.fields])
    record[0, 0] = tuple(variable.fields.values())
    return scipy.io.matlab.MatlabObject(record, variable.classname)


def put_hdf5(group, name, variable):
    """Store a variable in the layout of MATLAB's -v7.3."""
    kind = "double"
    if isinstance(variable, Instance):
        node, kind = group.create_group(name), variable.classname
        for field, array in variable.fields.items():
            put_hdf5(node, field, array)
    elif isinstance(variable, dict):
        node, kind = group.create_group(name), "struct"
        for field, part in variable.items():
            put_hdf5(node, field, part)
    elif isinstance(variable, list):
        node, kind = put_references(group, name, variable), "cell"
    elif isinstance(variable, tuple):
        node, kind = group.create_group(name), "struct"
        for field in variable[0]:
            put_references(node, field, [element[field] for element in variable])
    elif scipy.sparse.issparse(variable):
        node = group.create_group(name)
        node.attrs["MATLAB_sparse"] = np.uint64(variable.shape[0])
        node["jc"] = variable.indptr.astype(np.uint64)
        if variable.nnz:
            node["data"], node["ir"] = variable.data, variable.indices.astype(np.uint64)
    elif isinstance(variable, str):
        node, kind = group.create_dataset(name, data=[[ord(c)] * 2 for c in variable]), "char"
    elif variable.size == 0:
        node = group.create_dataset(name, data=np.array(variable.shape, np.uint64))
        node.attrs["MATLAB_empty"] = np.uint8(1)
    elif variable.dtype == bool:
        node, kind = group.create_dataset(name, data=variable.T.astype(np.uint8)), "logical"
    elif variable.dtype == complex:
        node = group.create_dataset(name, data=variable.view("f8,f8").T)
    else:
        node = group.create_dataset(name, data=variable.T)
    node.attrs["MATLAB_class"] = np.bytes_(kind)


def put_references(group, name, elements):
    store, references = group.file["#refs#"], []
    for element in elements:
        put_hdf5(store, place := str(len(store)), element)
        references.append([store[place].ref])
    return group.create_dataset(name, data=references, dtype=pytest.importorskip("h5py").ref_dtype)


def save_hdf5(path, variables):
    with pytest.importorskip("h5py").File(path, "w", userblock_size=512) as file:
        file.create_group("#refs#")
        for name, variable in variables.items():
            put_hdf5(file, name, variable)
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.fixture(params=["6", "7", "7.3"])
def save(request, tmp_path):
    def save_variables(**variables):
        path = tmp_path / "x.mat"
        if request.param == "7.3":
            save_hdf5(path, variables)
        else:
            classic = {name: as_classic(variable) for name, variable in variables.items()}
            scipy.io.savemat(path, classic, do_compression=request.param == "7")
        return path

    return save_variables


@pytest.mark.parametrize("array", [X, X[:, :1], X[:1, :1], X > 4])
def test_the_only_tensor_among_vectors_and_text(save, array):
    path = save(x=array, times=np.ones((1, 4)), n=np.ones((1, 1)), note="hello")
    assert_array_equal(read(path), array, strict=True)


def test_key(save, refused):
    path = save(a=X, b=Instance("tensor", data=2 * X, size=X.shape), note="hello")
    refused(path, "Set key.*'a': an array, 'b': tensor")
    refused(path, "class char", key="note")
    assert_array_equal(read(path, key="b"), 2 * X)


@pytest.mark.parametrize("matrix", [SPARSE, scipy.sparse.csc_array((2, 3))])
def test_sparse_matrix(save, matrix):
    assert_array_equal(read(save(s=matrix)).to_dense(), matrix.toarray())


@pytest.mark.parametrize(
    ("holder", "key"),
    [
        ({"X": X, "note": "hello", "spectrum": X[0, :1] + 1j}, "EEM.X"),
        ({"raw": {"X": X}}, "EEM.raw.X"),
        ({"X": Instance("tensor", data=X, size=X.shape)}, "EEM.X"),
        (Instance("dataset", data=X), "EEM.data"),
        (["hello", X], "EEM{2}"),
        (({"X": X[0, :1]}, {"X": X}), "EEM(2).X"),
    ],
)
def test_parts_are_candidates(save, refused, holder, key):
    assert_array_equal(read(save(EEM=holder)), X, strict=True)
    path = save(EEM=holder, y=np.ones((2, 5)))
    refused(path, f"Set key.*{re.escape(repr(key))}.*'y'")
    assert_array_equal(read(path, key=key), X, strict=True)
    assert_array_equal(read(path, key="EEM"), X, strict=True)
    assert_array_equal(read(path, key="y"), np.ones((2, 5)))


def test_factors_in_a_struct_are_no_rivals(save, refused):
    path = save(x=X, truth={"A": X[0], "S": SPARSE, "Z": X[0] + 1j})
    assert_array_equal(read(path), X)
    assert_array_equal(read(path, key="truth.S").to_dense(), SPARSE.toarray())
    refused(path, "complex", key="truth.Z")
    refused(path, "Nothing is named 'truth.B'.*'truth.A'", key="truth.B")


def test_unfolded_tensor(save, refused):
    unfolded = np.hstack([X[:, :, k] for k in range(4)])
    variables = {"X": unfolded, "DimX": np.array([[2.0, 3, 4]])}
    assert_array_equal(read(save(**variables)), X)
    assert_array_equal(read(save(s=variables), key="s.X"), X)
    path = save(X=unfolded, DimX=np.array([[3.0, 2, 4]]))
    refused(path, "DimX.*set key")
    assert_array_equal(read(path, key="X"), unfolded)


def test_tensor_keeps_trailing_modes_of_length_one(save):
    x = read(save(x=Instance("tensor", data=X, size=[2, 3, 4, 1])))
    assert_array_equal(x, X[..., None], strict=True)


def test_sptensor(save):
    x = read(save(x=Instance("sptensor", subs=[[2, 1, 3]], vals=[[7]], size=[2, 1, 4])))
    assert x.to_dense().tolist() == [[[0, 0, 0, 0]], [[0, 0, 7, 0]]]
    x = read(save(x=Instance("sptensor", subs=[], vals=[], size=[2, 1, 4])))
    assert (x.shape, x.nnz) == ((2, 1, 4), 0)


@pytest.mark.parametrize(
    ("variable", "pattern"),
    [
        (Instance("ktensor", u=X[0]), "a model, not data"),
        (Instance("tensor", data=X, size=[1e9, 1e9]), "tensor of size"),
        (Instance("tensor", data=X), "'x.size'"),
        (Instance("sptensor", subs=[[1, 1]], vals=[1], size=[1e30, 2]), "sptensor of size"),
        (Instance("sptensor", subs=[[0, 1]], vals=[1], size=[2, 2]), "sptensor of size"),
        (X + 1j, "complex"),
    ],
)
def test_refusals(save, refused, variable, pattern):
    refused(save(x=variable), pattern)


def test_truncated(save, write, refused):
    refused(write(save(x=X).read_bytes()[:-30], "cut.mat"), "not a readable MATLAB file")


def test_a_file_that_is_cut_inside_its_struct(save, write, refused):
    content = save(y=X[0], EEM={"X": X}).read_bytes()
    refused(write(content[:-30], "cut.mat"), "not a readable MATLAB file")


def test_version_4(tmp_path):
    scipy.io.savemat(tmp_path / "x.mat", {"x": X[0]}, format="4")
    assert_array_equal(read(tmp_path / "x.mat"), X[0])


def test_hdf5_under_an_older_banner(tmp_path, write):
    save_hdf5(path := tmp_path / "x.mat", {"x": X})
    assert_array_equal(read(write(path.read_bytes().replace(b"7.3", b"7.0", 1), "x")), X)


def test_doubles_stored_as_bytes_come_back_as_doubles(tmp_path, write):
    scipy.io.savemat(tmp_path / "x.mat", {"x": np.eye(2, dtype=np.uint8)})
    content = bytearray((tmp_path / "x.mat").read_bytes())
    content[144] = 6  # the class of the first variable: double
    assert_array_equal(read(write(bytes(content), "x.mat")), np.eye(2), strict=True)


@pytest.mark.parametrize("array", [X, X > 0])
def test_impossible_size(tmp_path, write, refused, array):
    scipy.io.savemat(tmp_path / "x.mat", {"x": array})
    sizes, huge = struct.pack("=3i", *X.shape), struct.pack("=3i", *[10**9] * 3)
    content = (tmp_path / "x.mat").read_bytes().replace(sizes, huge)
    refused(write(content, "x.mat"), "declares shape|not a readable|more memory")


def test_impossible_size_in_hdf5(tmp_path, refused):
    save_hdf5(path := tmp_path / "x.mat", {})
    with pytest.importorskip("h5py").File(path, "r+") as file:
        dataset = file.create_dataset("x", (10**6,) * 3, "f8", chunks=(8, 8, 8))
        dataset.attrs["MATLAB_class"] = np.bytes_("double")
    refused(path, "this process can have")


def test_key_reaches_the_array_beside_an_unreadable_struct(tmp_path, refused):
    path, x = tmp_path / "x.mat", np.arange(24.0).reshape(2, 3, 4)
    scipy.io.savemat(path, {"X": x, "notes": {"dose": np.ones(1)}})
    content = bytearray(path.read_bytes())
    field = content.index(b"\x0e\0\0\0", content.index(b"dose"))
    content[field] = 0x05  # the field's tag no longer says that an array follows
    path.write_bytes(content)
    refused(path, "not a readable")
    np.testing.assert_array_equal(read(path, key="X"), x)
    with pytest.raises(ValueError, match="MATLAB file"):
        read(path, key="notes.dose")

"""AnnData and 10x Genomics."""

import gzip
import io
import warnings

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

import betatensor as bt

h5py = pytest.importorskip("h5py")

COUNTS = np.array([[0, 2, 0, 9], [1, 0, 0, 8], [0, 3, 4, 7]])
CELLS, GENES = ["AAAC-1", "AAAG-1", "AACT-1"], ["TP53", "007", "NA", "CD3"]
IDS = [f"ENSG{number}" for number in range(4)]


def assert_read(x, counts, labels):
    if isinstance(x, bt.SparseTensor):
        found, dense = x.labels, x.to_dense()
    else:
        found, dense = {mode: x[mode].values for mode in x.dims}, x.values
    assert_array_equal(dense, counts)
    assert {mode: entries.tolist() for mode, entries in found.items()} == labels


@pytest.fixture(params=["h5ad", "zarr"])
def annotated(request, tmp_path):
    anndata = pytest.importorskip("anndata")

    def save(x, **parts):
        data = anndata.AnnData(x, obsm={"spatial": np.ones((3, 2))}, **parts)
        data.obs_names, data.var_names = CELLS, GENES
        path = tmp_path / f"x.{request.param}"
        with warnings.catch_warnings(action="ignore"):  # about defaults that will change
            getattr(data, f"write_{request.param}")(path)
        return path

    return save


@pytest.mark.parametrize("store", [np.array, scipy.sparse.csr_matrix, scipy.sparse.csc_matrix])
def test_anndata(annotated, refused, store):
    path, labels = (
        annotated(store(COUNTS), layers={"twice": store(2 * COUNTS)}),
        {"obs": CELLS, "var": GENES},
    )
    x = bt.read(path)
    assert isinstance(x, bt.SparseTensor) == (store is not np.array)
    assert_read(x, COUNTS, labels)
    assert_read(bt.read(path, key="twice"), 2 * COUNTS, labels)
    assert_array_equal(bt.read(path, key="obsm/spatial"), np.ones((3, 2)))
    refused(path, "Did you mean 'twice'", key="twise")


def test_anndata_without_x(annotated, refused):
    path = annotated(None, layers={"counts": COUNTS}, shape=COUNTS.shape)
    refused(path, "Nothing is named 'X'. Set key to one of 'counts'")


def test_raw_has_its_own_genes(tmp_path):
    data = pytest.importorskip("anndata").AnnData(scipy.sparse.csr_matrix(COUNTS))
    data.obs_names, data.var_names = CELLS, GENES
    data.raw = data
    data[:, :2].copy().write_h5ad(tmp_path / "x.h5ad")
    assert_read(bt.read(tmp_path / "x.h5ad", key="raw"), COUNTS, {"obs": CELLS, "var": GENES})


def test_a_layer_named_raw_beside_raw(annotated):
    raw = pytest.importorskip("anndata").AnnData(scipy.sparse.csr_matrix(3 * COUNTS))
    path = annotated(COUNTS, layers={"raw": 2 * COUNTS}, raw=raw)
    assert_array_equal(bt.read(path, key="raw"), 2 * COUNTS)
    assert_array_equal(bt.read(path, key="raw/X").to_dense(), 3 * COUNTS)


def assert_read_as_by_anndata(path):
    with warnings.catch_warnings(action="ignore"):  # about old versions
        data = pytest.importorskip("anndata").read_h5ad(path)
    assert_read(bt.read(path), COUNTS, {"obs": list(data.obs_names), "var": GENES})


@pytest.mark.parametrize("is_sparse", [False, True])
def test_anndata_from_before_version_0_7(tmp_path, is_sparse):
    with h5py.File(tmp_path / "x.h5ad", "w") as file:
        for name, labels in {"obs": CELLS, "var": GENES}.items():
            file[name] = np.array([(label, 1) for label in labels], [("index", "S9"), ("n", "i4")])
        file["uns/colors"] = np.ones((2, 3))
        if is_sparse:
            for part in ("data", "indices", "indptr"):
                file[f"X/{part}"] = getattr(scipy.sparse.csr_array(COUNTS), part)
            file["X"].attrs.update({"h5sparse_format": "csr", "h5sparse_shape": COUNTS.shape})
        else:
            file["X"] = COUNTS
    assert_read_as_by_anndata(tmp_path / "x.h5ad")


@pytest.mark.parametrize("annotated", ["h5ad"], indirect=True)
def test_anndata_with_attributes_of_a_fixed_length(annotated):
    def as_from_julia(_, node):
        texts = {name: text for name, text in node.attrs.items() if isinstance(text, str)}
        node.attrs.update({name: np.bytes_(text) for name, text in texts.items()})

    with h5py.File(path := annotated(scipy.sparse.csr_matrix(COUNTS)), "r+") as file:
        as_from_julia("", file)
        file.visititems(as_from_julia)
    assert_read_as_by_anndata(path)


@pytest.fixture(params=["h5", "folder"])
def tenx(request, tmp_path):
    """Save genes by cells, as Cell Ranger 3 does or, without types, as version 2 does."""

    def save_hdf5(genes, types):
        matrix = scipy.sparse.csc_array(COUNTS.T)
        texts = {"genes": IDS, "gene_names": genes}
        if types:
            texts = {"features/id": IDS, "features/name": genes, "features/feature_type": types}
        with h5py.File(tmp_path / "x.h5", "w") as file:
            group = file.create_group("matrix" if types else "GRCh38")
            for name in ("data", "indices", "indptr", "shape"):
                group[name] = getattr(matrix, name)
            for name, entries in (texts | {"barcodes": CELLS}).items():
                group[name] = np.array(entries, bytes)
        return tmp_path / "x.h5"

    def save_folder(genes, types):
        scipy.io.mmwrite(matrix := io.BytesIO(), scipy.sparse.coo_array(COUNTS.T))
        features = zip(IDS, genes, *([types] if types else []), strict=False)
        files = {
            "matrix.mtx": matrix.getvalue(),
            "barcodes.tsv": "\n".join(CELLS).encode(),
            "features.tsv" if types else "genes.tsv": "\n".join(map("\t".join, features)).encode(),
        }
        for name, content in files.items():
            if types:
                name, content = f"GSM1_{name}.gz", gzip.compress(content)
            (tmp_path / name).write_bytes(content)
        return tmp_path

    return save_hdf5 if request.param == "h5" else save_folder


@pytest.mark.parametrize("types", [None, ["Gene Expression"] * 4])
def test_tenx(tenx, types):
    x = bt.read(tenx(GENES, types))
    assert x.nnz == np.count_nonzero(COUNTS)
    assert_read(x, COUNTS, {"cell": CELLS, "gene": GENES})


def test_types_of_features_are_kept_apart(tenx):
    path = tenx(["A", "B", "A", "B"], ["Gene Expression"] * 3 + ["Antibody Capture"])
    x = bt.read(path)
    assert_read(x, COUNTS[:, :3], {"cell": CELLS, "gene": ["A ENSG0", "B", "A ENSG2"]})
    assert_read(
        bt.read(path, key="Antibody Capture"), COUNTS[:, 3:], {"cell": CELLS, "gene": ["B"]}
    )


def test_too_few_names(tenx, refused):
    refused(tenx(GENES[:3], None), "4 features, but .* 3 names")


@pytest.mark.parametrize("tenx", ["folder"], indirect=True)
def test_a_tenx_folder_that_lacks_a_file(tenx, refused):
    folder = tenx(GENES, None)
    (folder / "barcodes.tsv").unlink()
    refused(folder, "needs one barcodes.tsv")


@pytest.mark.parametrize("tenx", ["folder"], indirect=True)
@pytest.mark.parametrize(
    ("name", "header", "row", "label"),
    [
        ("peaks.bed", "", "chr1\t{}\t900\n", "chr1:{}-900"),
        ("motifs.tsv", "", "MA000{0}.1\tArnt{0}\n", "Arnt{}"),
        ("genes.tsv", "gene_id\tgene_name\tchromosome\n", "E{0}\tG{0}\tchr{0}\n", "G{}"),
    ],
)
def test_other_lists_of_features(tenx, name, header, row, label):
    folder = tenx(GENES, None)
    (folder / "genes.tsv").unlink()
    (folder / name).write_text(header + "".join(map(row.format, range(4))))
    assert_read(bt.read(folder), COUNTS, {"cell": CELLS, "gene": list(map(label.format, range(4)))})

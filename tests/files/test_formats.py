"""Telling formats apart, and compression."""

import bz2
import gzip
import io
import json
import lzma
import tarfile
import zipfile

import pytest

from betatensor.files import text
from betatensor.files.read import read

pd = pytest.importorskip("pandas")

FRAME = pd.DataFrame({"a": ["A", "B"], "b": ["x", "y"], "v": [1, 2]})
COLUMNS = {"modes": ["a", "b"], "value": "v"}
TEXTS = {
    "x.csv": (b"a,b,v\nA,x,1\nB,y,2\n", COLUMNS),
    "x.tns": (b"1 1 1\n2 2 2\n", {}),
    "matrix": (b"%%MatrixMarket matrix coordinate real general\n2 2 2\n1 1 1\n2 2 2\n", {}),
    "wide.txt": (b"a\tx\ty\nA\t1\t0\nB\t0\t2\n", {}),
}
EXPECTED = [[1, 0], [0, 2]]


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


PACKERS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zip": lambda content: zipped({"data": content}),
}


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize("ending", PACKERS)
def test_compressed_text(write, refused, name, ending):
    content, options = TEXTS[name]
    packed = PACKERS[ending](content)
    assert read(write(packed, f"{name}.{ending}"), **options).to_dense().tolist() == EXPECTED
    refused(write(packed[:-9], f"{name}.{ending}"), "Download or save it again", **options)


def test_a_zip_is_read_if_it_holds_one_file_of_data(write, refused):
    members = {"d/": "", "d/x.tns": TEXTS["x.tns"][0], "__MACOSX/d/._x.tns": "", "README.md": ""}
    assert read(write(zipped(members), "x.zip")).to_dense().tolist() == EXPECTED
    refused(write(zipped(members | {"y.tns": ""}), "x.zip"), r"2 files \(d/x.tns, y.tns\).*Unpack")


def test_a_table_is_not_a_licence(write, refused):
    members = {"licenses_2023.csv": TEXTS["x.csv"][0], "LICENSE-MIT": ""}
    assert read(write(zipped(members), "x.zip"), **COLUMNS).to_dense().tolist() == EXPECTED
    refused(write(zipped(members | {"y.csv": ""}), "x.zip"), "2 files .licenses_2023.csv, y.csv")


@pytest.mark.parametrize("ending", PACKERS)
def test_expansion_is_limited(write, refused, monkeypatch, rng, ending):
    monkeypatch.setattr(text, "ALWAYS_UNPACKED_BYTES", 2**16)
    name = f"x.tns.{ending}"
    refused(write(PACKERS[ending](b"1 1 1\n" * 10**5), name), "more than 200 times.*Unpack")
    values = rng.integers(1000, size=20_000)
    content = "".join(f"1 1 {value}\n" for value in values).encode()
    assert read(write(PACKERS[ending](content), name)).values.tolist() == [values.sum()]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_blocks_may_end_anywhere(write, monkeypatch, encoding):
    monkeypatch.setattr(text, "_BLOCK_BYTES", 3)
    lines = text.text_lines(write("é,東\r\na\rb\r".encode(encoding)))
    assert list(lines) == ["é,東\n", "a\n", "b\n"]
    with pytest.raises(ValueError, match="line 4: The byte 0xe9"):
        list(text.text_lines(write(b"a\nbb\nccc\nd\xe9d\n")))


@pytest.mark.parametrize("partitions", [None, ["a"]])
def test_parquet_folder(tmp_path, partitions):
    FRAME.to_parquet(tmp_path if partitions else tmp_path / "part-0", partition_cols=partitions)
    (tmp_path / "_SUCCESS").touch()
    assert read(tmp_path, **COLUMNS).to_dense().tolist() == EXPECTED


def test_a_delta_table_is_read_only_if_no_part_was_replaced(tmp_path, refused):
    (log := tmp_path / "_delta_log").mkdir()
    FRAME.to_parquet(tmp_path / "part-0.parquet")
    (log / "0.json").write_text('{"add": {"path": "part-0.parquet"}}')
    assert read(tmp_path, **COLUMNS).to_dense().tolist() == EXPECTED
    FRAME.to_parquet(tmp_path / "part-1.parquet")
    (log / "1.json").write_text(
        '{"remove": {"path": "part-0.parquet"}}\n{"add": {"path": "part-1.parquet"}}'
    )
    refused(tmp_path, "Delta table.*count twice", **COLUMNS)


def test_an_iceberg_table_is_read_only_if_no_part_was_replaced(tmp_path, refused):
    for name in ("data", "metadata"):
        (tmp_path / name).mkdir()

    def overwrite(number):
        FRAME.to_parquet(tmp_path / f"data/{number}.parquet")
        snapshots = [{"snapshot-id": number, "summary": {"total-data-files": "1"}}]
        state = {"last-updated-ms": number, "current-snapshot-id": number, "snapshots": snapshots}
        (tmp_path / f"metadata/v{number}.metadata.json").write_text(json.dumps(state))

    overwrite(1)
    assert read(tmp_path, **COLUMNS).to_dense().tolist() == EXPECTED
    overwrite(2)
    refused(tmp_path, "Iceberg.*count twice", **COLUMNS)


def test_workbook_whatever_its_name(tmp_path):
    pytest.importorskip("openpyxl")
    FRAME.to_excel(tmp_path / "x.xlsx", sheet_name="counts", index=False)
    path = (tmp_path / "x.xlsx").rename(tmp_path / "x.csv")
    assert read(path, key="counts", **COLUMNS).to_dense().tolist() == EXPECTED


@pytest.mark.parametrize(
    ("content", "name", "pattern"),
    [
        ("# Created by Octave 9.2.0\n# name: x\n1 2\n", "x.mat", "not a readable MATLAB file"),
        ("version https://git-lfs.github.com/spec/v1\n", "x.npz", "not a readable .npz"),
        ('[{"a": 1}]', "x.json", r"A \.json file is not read"),
        (gzip.compress(b"RDX3\nX\n"), "x.rda", r"A \.rda file is not read"),
        (b"\x28\xb5\x2f\xfd", "x.csv.zst", "Unpack"),
        (zipped({"x/data.pkl": ""}), "x.pt", r"A \.pt file is not read"),
        (zipped({"zarr.json": "", "c/0": ""}), "x.zip", "Unpack"),
        (gzip.compress(b"a,b\n"), "x.csv", "compressed or binary.*ending"),
        (b"\x01\x02\0\0" * 9, "x.bin", "not text"),
    ],
    ids=lambda part: str(part)[:12],
)
def test_other_formats_are_refused(write, refused, content, name, pattern):
    refused(write(content, name), pattern)


def test_an_empty_folder_and_a_tar_archive(tmp_path, write, refused):
    refused(tmp_path, "holds no data")
    with tarfile.open(tmp_path / "x.tar.gz", "w:gz") as archive:
        archive.add(write("1 1 1\n"))
    refused(tmp_path / "x.tar.gz", r"A \.tar file.*Unpack")


@pytest.mark.parametrize("column", ["BZh9", "CDF", "PAR1", "PK", "[a]", "GRIB", "matrix"])
def test_a_header_is_not_a_signature(write, column):
    x = read(write(f"{column},b\nA,x\n", "x.csv"), modes=[column, "b"])
    assert x.to_dense().tolist() == [[1]]

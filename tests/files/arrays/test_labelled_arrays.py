"""NetCDF, HDF5, and Zarr as xarray writes it."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from betatensor.files.read import read

xr, h5py = pytest.importorskip("xarray"), pytest.importorskip("h5py")

RAIN = np.array([[0, 1.5, np.nan], [2, 0.5, 7]])
DAYS = np.array(["2024-01-31", "2024-02-01"], "datetime64[ns]")


def weather():
    variables = {
        "rain": (("day", "site"), RAIN, {"units": "days"}),
        "day_bounds": (("day", "side"), np.ones((2, 2))),
    }
    coords = {"day": DAYS, "site": np.array(["b", "Zürich", "a"], object)}
    data = xr.Dataset(variables, coords | {"height": (("day", "site"), np.ones((2, 3)))})
    data["day"].attrs["bounds"] = "day_bounds"
    data["day"].encoding["units"] = "days since 2024-01-01"
    return data


@pytest.fixture(params=["scipy", "h5netcdf", 2, 3])
def save(request, tmp_path):
    def save_dataset(data, **options):
        path = tmp_path / "data"
        if isinstance(request.param, str):
            pytest.importorskip(request.param)
            data.to_netcdf(path, engine=request.param, **options)
        else:
            pytest.importorskip("zarr")
            data.to_zarr(path, zarr_format=request.param, consolidated=False, **options)
        return path

    return save_dataset


@pytest.mark.parametrize(
    "encoding",
    [
        {},
        {"_FillValue": 1e20},
        {"_FillValue": 1e20, "dtype": "float32"},
        {"_FillValue": -999, "dtype": "int16", "scale_factor": 0.5, "add_offset": 1.0},
        {"missing_value": -1.0, "_FillValue": None},
    ],
)
def test_values_and_labels(save, encoding):
    x = read(path := save(weather(), encoding={"rain": encoding}))
    assert (x.dims, x["site"].values.tolist()) == (("day", "site"), ["b", "Zürich", "a"])
    assert (x.chunks is not None) == path.is_dir()
    assert_array_equal(x["day"].values, DAYS)
    assert_array_equal(x.values, RAIN)


def test_key(save, refused):
    path = save(weather().assign(snow=lambda data: 2 * data["rain"]))
    refused(path, "Set key.*'rain'.*'snow'|Set key.*'snow'.*'rain'")
    assert_array_equal(read(path, key="snow").values, 2 * RAIN)


def test_times_that_are_not_dates_stay_numbers(save):
    month = ("month", [0.5, 1.5], {"units": "months since 1960-01-01"})
    x = read(save(xr.Dataset({"rain": (("month", "site"), RAIN)}, {"month": month})))
    assert x["month"].values.tolist() == [0.5, 1.5]


@pytest.mark.parametrize("save", ["h5netcdf", 2, 3], indirect=True)
def test_a_group_has_the_labels_above_it(save):
    save(xr.Dataset(coords={"day": DAYS}))
    x = read(save(xr.Dataset({"rain": (("day", "site"), RAIN)}), group="run", mode="a"))
    assert_array_equal(x["day"].values, DAYS)


@pytest.mark.parametrize("save", ["scipy", "h5netcdf"], indirect=True)
def test_cells_that_were_never_written(save, write, refused):
    stored = np.nan_to_num(RAIN, nan=9.969209968386869e36).astype("f4")
    path = save(xr.Dataset({"rain": (("a", "b"), stored)}), encoding={"rain": {"_FillValue": None}})
    assert_array_equal(read(path).values, RAIN)
    refused(write(path.read_bytes()[:-9], "cut.nc"), "not a readable")


@pytest.mark.parametrize("save", ["scipy", "h5netcdf"], indirect=True)
@pytest.mark.parametrize(("dtype", "mark"), [("i2", -32767), ("i4", -2147483647)])
def test_integers_that_were_never_written(save, dtype, mark):
    counts = xr.DataArray(np.array([[1, mark], [3, 4]], dtype), dims=("a", "b"))
    assert_array_equal(read(save(counts.to_dataset(name="n"))), [[1, np.nan], [3, 4]])
    packed = counts.assign_attrs(scale_factor=0.5).to_dataset(name="n")
    assert_array_equal(read(save(packed)), [[0.5, np.nan], [1.5, 2]])
    marked = counts.assign_attrs(_FillValue=4).to_dataset(name="n")
    assert_array_equal(read(save(marked)), [[1, mark], [3, np.nan]])


@pytest.mark.parametrize("save", ["scipy", "h5netcdf", 2], indirect=True)
def test_labels_of_characters_are_text(save):
    sites = np.array([site.encode() for site in ("Bern  ", "Zürich", "Thun")])
    x = read(save(xr.Dataset({"rain": (("day", "site"), RAIN)}, {"site": sites})))
    assert x["site"].values.tolist() == ["Bern", "Zürich", "Thun"]


@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        (np.int32([[1, 65535]]), {"valid_range": [0, 1000]}, 1),
        (np.int16([[1, -5]]), {"valid_min": 0}, 1),
        (np.float32([[0.1, 9]]), {"valid_max": 0.1}, np.float32(0.1)),
        (np.int16([[100, 101]]), {"valid_range": [0, 100], "scale_factor": 2.0}, 200),
        (np.int16([[100, 101]]), {"valid_range": [0.0, 50.0], "scale_factor": 0.5}, 50),
        (np.int16([[-3, -1]]), {"valid_range": [0, -2], "_Unsigned": "true"}, 65533),
    ],
)
def test_values_outside_the_valid_range_are_missing(save, stored, attributes, expected):
    x = read(save(xr.Dataset({"n": (("a", "b"), stored, attributes)})))
    assert_array_equal(x.values, [[expected, np.nan]])


def test_the_default_fill_of_zarr_is_data(tmp_path):
    group = pytest.importorskip("zarr").open_group(tmp_path, zarr_format=2)
    names = {"_ARRAY_DIMENSIONS": ["a", "b"]}
    group.create_array("x", shape=(2, 2), dtype="f8", fill_value=0, attributes=names)[:] = np.eye(2)
    group["unnamed"] = np.ones(3)
    assert_array_equal(read(tmp_path).values, np.eye(2))


@pytest.mark.parametrize("block", [None, 512])
def test_plain_hdf5(tmp_path, refused, block):
    with h5py.File(path := tmp_path / "data", "w", userblock_size=block) as file:
        file["run/x"], file["times"], file["note"] = np.eye(2, dtype="i2"), [1, 2], "hello"
    assert type(read(path)) is np.ndarray
    assert_array_equal(read(path, key="/run/x"), np.eye(2, dtype="i2"), strict=True)
    with h5py.File(path, "r+") as file:
        file["run/x"].attrs.update({"_FillValue": [0], "scale_factor": [0.5]})
    assert_array_equal(read(path), [[0.5, np.nan], [np.nan, 0.5]])
    with h5py.File(path, "r+") as file:
        file.attrs["encoding-type"] = "MuData"
        file.create_dataset("huge", (10**6,) * 3, "f8", chunks=(8, 8, 8))
    refused(path, "MuData")
    refused(path, "this process can have", key="huge")

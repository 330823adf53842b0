"""NetCDF, Zarr and HDF5."""

import json

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

import dcur

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type")

PICKLE = {"id": "pickle"}


@pytest.fixture
def field(cube):
    coords = {
        "time": pd.date_range("2001-01-01", periods=6),
        "station": np.array(["a", "Zürich", "007", "", "NA", "f", "g"], object),
        "depth": ("depth", np.arange(5.0), {"units": "m"}),
        "height": (("station", "depth"), cube[0]),
        "member": 3,
    }
    cube[1, 2, 3] = np.nan
    return xr.DataArray(cube, coords, ("time", "station", "depth"), "heat", {"units": "K"})


def to_netcdf(data, path, **options):
    # The oldest xarray cannot write what pandas 3 makes of text.
    with pd.option_context("future.infer_string", False):
        data.to_netcdf(path, **options)


WRITERS = {
    "classic.nc": lambda data, path, **kw: data.to_netcdf(path, format="NETCDF3_CLASSIC", **kw),
    "four.nc": to_netcdf,
    "four.h5": lambda data, path, **kw: to_netcdf(data, path, engine="h5netcdf", **kw),
    "two.zarr": lambda data, path, **kw: data.to_dataset().to_zarr(path, zarr_format=2, **kw),
    "three.zarr": lambda data, path, **kw: data.to_dataset().to_zarr(path, zarr_format=3, **kw),
}


@pytest.mark.parametrize("name", WRITERS)
def test_what_xarray_wrote_comes_back(tmp_path, field, name):
    WRITERS[name](field, tmp_path / name)
    opened = dcur.open(tmp_path / name, chunks=3).compute()
    xr.testing.assert_equal(opened, field)
    assert (opened.name, opened.attrs, opened.encoding) == ("heat", {"units": "K"}, {})


@pytest.mark.parametrize("name", WRITERS)
def test_packed_integers_are_unpacked_as_xarray_does(tmp_path, field, name):
    packing = {"dtype": "int16", "scale_factor": 0.001, "add_offset": 2.0, "_FillValue": -32768}
    WRITERS[name](field, tmp_path / name, encoding={"heat": packing})
    opened = dcur.open(tmp_path / name, chunks=4)
    with xr.open_dataarray(tmp_path / name) as expected:
        assert_array_equal(opened.values, expected.values, strict=True)
    assert np.isnan(opened.values).sum() == 1
    assert opened.attrs == {"units": "K"}


@pytest.mark.parametrize("name", ["four.nc", "four.h5", "three.zarr"])
@pytest.mark.parametrize("dtype", [bool, np.uint8, np.float32, complex])
def test_dtypes_survive(tmp_path, cube, name, dtype):
    data = xr.DataArray((np.abs(cube) * 3 // 1 * (1 + 1j if dtype is complex else 1)).astype(dtype))
    extra = {"auto_complex": True} if name == "four.nc" else {}
    WRITERS[name](data.rename("v"), tmp_path / name, **extra)
    opened = dcur.open(tmp_path / name)
    assert_array_equal(opened.values, data.values, strict=True)
    assert opened.attrs == {}


def test_fill_values_of_every_kind_become_nan(tmp_path):
    with netCDF4.Dataset(tmp_path / "f.nc", "w") as root:
        root.createDimension("y", 2)
        root.createDimension("x", 2)
        root.createVariable("unwritten", "f4", ("y", "x"))[0] = [1, 2]
        wide = root.createVariable("wide_marker", "f4", ("y", "x"))
        wide[:] = [[1, 2], [1e20, -999]]
        wide.setncatts({"missing_value": np.array([1e20, -999])})
        unsigned = root.createVariable("unsigned", "i1", ("y", "x"), fill_value=-1)
        unsigned[:] = [[1, -56], [-1, -1]]
        unsigned.setncatts({"_Unsigned": "true"})
        scaled = root.createVariable("scaled", "i2", ("y", "x"))
        scaled[:] = [[1, 30000], [2, 3]]
        scaled.setncatts({"scale_factor": np.int16(10)})
    gap = [np.nan, np.nan]
    assert_array_equal(dcur.open(tmp_path / "f.nc", "unwritten"), [[1, 2], gap])
    assert_array_equal(dcur.open(tmp_path / "f.nc", "wide_marker"), [[1, 2], gap])
    assert_array_equal(dcur.open(tmp_path / "f.nc", "unsigned"), [[1, 200], gap])
    assert_array_equal(dcur.open(tmp_path / "f.nc", "scaled"), [[10, 300000], [20, 30]])


def test_bounds_and_grid_mappings_are_not_data(tmp_path, cube, refusal):
    data = xr.Dataset(
        {
            "rain": (("y", "x"), cube[0], {"grid_mapping": "crs", "cell_measures": "area: area"}),
            "area": (("y", "x"), cube[1]),
            "y_edges": (("y", "side"), np.zeros((7, 2))),
            "crs": 0,
        },
        {"y": ("y", np.arange(7), {"bounds": "y_edges"})},
    )
    data.to_netcdf(tmp_path / "one.nc")
    assert dcur.open(tmp_path / "one.nc").name == "rain"
    assert dcur.open(tmp_path / "one.nc", "area").name == "area"
    data.assign(snow=data.rain).to_netcdf(tmp_path / "two.nc")
    assert "rain (7 x 5), snow (7 x 5). Choose one with var= (--var)" in refusal(
        tmp_path / "two.nc"
    )
    assert "or several, as in rain,snow." in refusal(tmp_path / "two.nc")
    assert "no variable 'hail'" in refusal(tmp_path / "two.nc", "hail")


@pytest.mark.parametrize("name", ["tree.nc", "tree.zarr"])
def test_a_group_inherits_coordinates(tmp_path, cube, name):
    root = xr.Dataset(coords={"x": [10, 20, 30, 40, 50]})
    tree = xr.DataTree.from_dict({"/": root, "/a/b": xr.Dataset({"v": (("y", "x"), cube[0])})})
    (tree.to_netcdf if name.endswith("nc") else tree.to_zarr)(tmp_path / name)
    for var in (None, "a/b/v", "/a/b/v"):
        xr.testing.assert_equal(dcur.open(tmp_path / name, var), tree["a/b/v"])


def test_calendars(tmp_path, cube):
    days = xr.date_range("2001-02-27", periods=7, calendar="360_day", use_cftime=True)
    months = ("month", np.arange(5), {"units": "months since 2000-01-01"})
    xr.Dataset({"v": (("day", "month"), cube[0])}, {"day": days, "month": months}).to_netcdf(
        tmp_path / "t.nc"
    )
    opened = dcur.open(tmp_path / "t.nc")
    assert list(opened.day.values) == list(days)
    assert opened.month.values.tolist() == [0, 1, 2, 3, 4]
    assert opened.month.attrs["units"] == "months since 2000-01-01"


def test_a_dimension_used_twice_gets_a_second_name(tmp_path):
    with netCDF4.Dataset(tmp_path / "c.nc", "w") as root:
        root.createDimension("site", 2)
        root.createVariable("site", "i4", ("site",))[:] = [7, 9]
        root.createVariable("covariance", "f8", ("site", "site"))[:] = [[1, 2], [3, 4]]
    assert dcur.open(tmp_path / "c.nc").sel(site=7, site_1=9).compute() == 2


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("records", [None, 3])
@pytest.mark.parametrize("names", ["a", "ab"])
def test_netcdf3_is_refused_wherever_it_is_cut(tmp_path, write, refusal, form, records, names):
    values = np.arange(1, 10).reshape(3, 3)
    with netCDF4.Dataset(tmp_path / "whole.nc", "w", format=form) as root:
        root.title = "odd"
        root.createDimension("t", records)
        root.createDimension("x", 3)
        for name in names:
            root.createVariable(name, "i2", ("t", "x"))[:] = values
    assert_array_equal(dcur.open(tmp_path / "whole.nc", "a"), values)
    content = (tmp_path / "whole.nc").read_bytes()
    # The last two bytes may be padding.
    for length in range(len(content) - 3, 4, -5):
        message = refusal(write("cut.nc", content[:length]), "a")
        assert "cut.nc" in message
        assert "truncated" in message


@pytest.mark.parametrize("name", ["four.nc", "four.h5"])
def test_truncated_hdf5_is_refused(tmp_path, field, write, refusal, name):
    WRITERS[name](field, tmp_path / name)
    message = refusal(write(f"cut_{name}", (tmp_path / name).read_bytes()[:-100]))
    assert f"cut_{name}" in message
    assert "truncated" in message


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_without_names_keeps_its_zeros(tmp_path, version):
    values = np.arange(12.0).reshape(3, 4).astype(">f4")
    if version == 3 and zarr.__version__.startswith("3.0."):
        values = values.astype("f4")  # That Zarr writes no big-endian type in its format 3.
    group = zarr.open_group(tmp_path / "g", zarr_format=version)
    group.create_array("inner/a", shape=values.shape, dtype=values.dtype, chunks=(2, 2))[:] = values
    for path in (tmp_path / "g", tmp_path / "g/inner/a"):
        opened = dcur.open(path)
        assert opened.dims == ("dim_0", "dim_1")
        assert_array_equal(opened.values, values.astype("f4"), strict=True)


def test_zarr_default_fill_of_zero_is_not_missing(tmp_path):
    array = zarr.create_array(tmp_path / "a.zarr", data=np.eye(2), zarr_format=2, fill_value=0)
    array.attrs["_ARRAY_DIMENSIONS"] = ["y", "x"]
    assert_array_equal(dcur.open(tmp_path / "a.zarr"), np.eye(2))


def test_zipped_zarr(tmp_path, cube):
    with zarr.storage.ZipStore(tmp_path / "a.zarr.zip", mode="w") as store:
        zarr.create_array(store, data=cube)
    assert_array_equal(dcur.open(tmp_path / "a.zarr.zip"), cube)


def test_a_broken_zarr_chunk_names_the_store_and_the_place(tmp_path, cube):
    zarr.create_array(tmp_path / "a.zarr", data=cube[0], chunks=(4, 5))
    chunk = tmp_path / "a.zarr/c/1/0"
    chunk.write_bytes(chunk.read_bytes()[:20])
    with pytest.raises(dcur.InputError, match=r"a\.zarr.*\[4:7, 0:5\].*truncated"):
        dcur.open(tmp_path / "a.zarr", chunks=(4, 5)).compute()


@pytest.mark.parametrize("codecs", [{"filters": [PICKLE]}, {"compressor": PICKLE}])
def test_the_pickle_codec_is_refused(tmp_path, refusal, codecs):
    zarr.create_array(tmp_path / "a.zarr", data=np.eye(2), zarr_format=2, compressors=None)
    metadata = json.loads((tmp_path / "a.zarr/.zarray").read_text())
    (tmp_path / "a.zarr/.zarray").write_text(json.dumps(metadata | codecs))
    assert "pickle" in refusal(tmp_path / "a.zarr").partition("a.zarr")[2]


def test_a_saved_result_points_to_load(tmp_path, cube, refusal):
    group = zarr.open_group(tmp_path / "fit.zarr", attributes={"dcur_format": 1})
    group.create_array("C", shape=cube.shape, dtype=cube.dtype)[:] = cube
    assert "dcur.load" in refusal(tmp_path / "fit.zarr")
    assert_array_equal(dcur.open(tmp_path / "fit.zarr", "C"), cube)


def test_plain_hdf5(tmp_path, cube, refusal):
    with h5py.File(tmp_path / "a.H5", "w") as root:
        root.create_dataset("scan/values", data=cube.astype(">f8"), chunks=(2, 7, 5))
        root["scan/names"] = [b"a", b"b", b"c", b"d", "é".encode()]
        root["scan/loop"] = root["scan"]
        root["dangling"] = h5py.SoftLink("/nowhere")
    opened = dcur.open(tmp_path / "a.H5", labels={"channel": "names"})
    assert opened.dims == ("dim_0", "dim_1", "channel")
    assert opened.channel.values.tolist() == ["a", "b", "c", "d", "é"]
    assert_array_equal(opened.values, cube, strict=True)
    assert "not numbers" in refusal(tmp_path / "a.H5", "scan/names")


def test_cell_ranger_matrix(tmp_path, dense):
    counts = scipy.sparse.csc_array([[0, 2, 0], [1, 0, 5]])
    with h5py.File(tmp_path / "10x.h5", "w") as root:
        for part in ("data", "indices", "indptr", "shape"):
            root[f"matrix/{part}"] = getattr(counts, part)
        root["matrix/barcodes"] = np.array([b"AA", b"AC", b"AG"])
        root["matrix/features/name"] = np.array([b"TP53", b"MARCH1"])
    opened = dcur.open(tmp_path / "10x.h5")
    assert_array_equal(dense(opened), counts.toarray())
    assert opened.gene.values.tolist() == ["TP53", "MARCH1"]
    assert opened.cell.values.tolist() == ["AA", "AC", "AG"]

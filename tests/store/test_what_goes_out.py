"""Each format's own reader finds in an export what was in memory, however that came about."""

import os
import subprocess
import sys
import warnings

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import dcur
from dcur.store import drafts

INTEGER_TYPES = ["u1", "i1", "u2", "i2", "u4", "i4"]
ONES = np.ones((4, 3))


def draw_array(rng):
    """Return an array of any type, order and laziness, with the values that readers mistake."""
    dtype = np.dtype(rng.choice([*INTEGER_TYPES, "i8", "f4", "f8"]))
    values = rng.integers(0, 100, (3, 4, 5)).astype(dtype)
    values[0, 0, 0] = 0
    if dtype.kind == "f":
        values[rng.random(values.shape) < 0.2] = np.nan
    elif dtype.itemsize < 8 and rng.random() < 0.7:
        values[2, 3, 4] = netCDF4.default_fillvals[dtype.str[1:]]
    values = values.astype(
        dtype.newbyteorder(rng.choice(["<", ">", "="])), order=rng.choice([*"CF"])
    )
    array = xr.DataArray(values, dims=("a", "b", "c"), name="v")
    array = array.isel(b=slice(None, None, rng.choice([1, -1]))).transpose(
        *rng.permutation([*"abc"])
    )
    return array.chunk(a=2) if rng.random() < 0.5 else array


@pytest.mark.filterwarnings("error:.*endian")
@pytest.mark.parametrize("seed", range(24))
def test_netcdf4_and_zarr_read_the_values(tmp_path, seed):
    array = draw_array(np.random.default_rng(seed))
    dcur.export(array, tmp_path / "out.nc")
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert file["v"].dimensions == array.dims
        assert_array_equal(file["v"][:].astype(float).filled(np.nan), array)
    dcur.export(array, tmp_path / "out.zarr")
    stored = zarr.open_array(tmp_path / "out.zarr/v", mode="r")
    assert_array_equal(stored[:], array)
    assert not (stored[:] == stored.fill_value).any()
    assert sorted(os.listdir(tmp_path)) == ["out.nc", "out.zarr"]


@pytest.mark.filterwarnings("error:.*endian")
def test_zarr_data_keeps_its_type_in_netcdf(tmp_path):
    labels = {"a": np.arange(4.0), "b": np.arange(3)}
    dcur.export(xr.DataArray(ONES.astype("u2"), labels, name="v"), tmp_path / "in.zarr")
    dcur.export(dcur.open(tmp_path / "in.zarr"), tmp_path / "out.nc")
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert_array_equal(file["v"][:].data, ONES.astype("u2"), strict=True)


def test_parquet_takes_any_byte_order(tmp_path):
    labels = {"a": np.arange(4).astype(">f8"), "b": list("xyz")}
    dcur.export(xr.DataArray(ONES.astype(">f4"), labels), tmp_path / "out.parquet")
    found = pd.read_parquet(tmp_path / "out.parquet")
    assert_array_equal(found, ONES)
    assert_array_equal(found.index, labels["a"])


TIMES = {
    "days": pd.date_range("1969-12-30", periods=4),
    "hours": pd.date_range("2021-03-28", periods=4, freq="h", tz="Europe/Paris"),
    "minutes": pd.DatetimeIndex(["2020-01-01 00:30", None, "2020-01-02", "2020-01-03"]),
    "milliseconds": pd.date_range("2020-01-01", periods=4, freq="250ms"),
}


@pytest.mark.filterwarnings("ignore:invalid value encountered in cast")  # of cftime's mask
@pytest.mark.parametrize("unit", TIMES)
def test_cftime_and_xarray_read_the_times(tmp_path, unit):
    times = TIMES[unit]
    utc = times.tz_convert(None) if times.tz else times
    for name in ("out.nc", "out.zarr"):
        dcur.export(xr.DataArray(ONES, {"time": times}, ("time", "site")), tmp_path / name)
        with xr.open_dataset(tmp_path / name) as found:
            assert found.time.encoding["units"] == f"{unit} since 1970-01-01"
            assert_array_equal(found.time, utc)
        assert_array_equal(dcur.open(tmp_path / name).time, utc)
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        time = file["time"]
        dates = netCDF4.num2date(time[:], time.units, time.calendar, False)
    assert list(np.ma.compressed(dates)) == list(utc.dropna())


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
@pytest.mark.parametrize("zone", [None, "Asia/Kolkata", "Europe/Paris"])
def test_times_in_text_go_out_as_times(tmp_path, zone, name):
    times = pd.date_range("2021-03-28", periods=4, freq="h", tz=zone)
    texts = times.astype(str).tolist()
    codes = ["1203-04", "1203-05", "1877-01"]
    dcur.export(xr.DataArray(ONES, [("time", texts), ("site", codes)]), tmp_path / name)
    with xr.open_dataset(tmp_path / name) as found:
        assert_array_equal(found.time, times.tz_convert(None) if zone else times)
        assert found.site.values.tolist() == codes
        if zone == "Europe/Paris":
            assert found.time_local.values.tolist() == texts
        elif zone:
            assert found.time.attrs["time_zone"] == "UTC+05:30"


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_calendars_durations_and_times_as_data(tmp_path, name):
    days = xr.date_range("2001-02-28", periods=4, calendar="360_day", use_cftime=True)
    lead = pd.to_timedelta([0, 6, 12], "h")
    data = xr.Dataset({"v": (("time", "lead"), ONES)}, {"time": days, "lead": lead})
    data["issued"] = "lead", TIMES["days"][:3]
    dcur.export(data, tmp_path / name)
    with xr.open_dataset(tmp_path / name, decode_timedelta=True) as found:
        xr.testing.assert_equal(found, data)
        assert found.time.encoding["units"] == found.issued.encoding["units"]
        assert found.lead.encoding["units"] == "hours"


def test_a_scale_is_applied_once(tmp_path):
    counts = np.array([[1, 2, -1], [4, 5, 6]], "i2")
    attrs = {"scale_factor": 0.5, "add_offset": 10.0, "_FillValue": -1}
    packed = xr.DataArray(counts, dims=("a", "b"), attrs=attrs)
    wanted = np.where(counts < 0, np.nan, counts / 2 + 10)
    dcur.export(packed, tmp_path / "packed.csv")
    assert_array_equal(pd.read_csv(tmp_path / "packed.csv", header=None), wanted)
    dcur.cx(packed[:, :2], 2).save(tmp_path / "fit.zarr")
    dcur.export(dcur.load(tmp_path / "fit.zarr").reconstruct(), tmp_path / "rebuilt.nc")
    assert_allclose(xr.load_dataarray(tmp_path / "rebuilt.nc"), wanted[:, :2], rtol=1e-5)
    by_hand = (packed[:, :2] / 2 + 10).assign_attrs(attrs)
    with pytest.warns(UserWarning, match="scale_factor=0.5 .* written as they are"):
        dcur.export(dcur.cx(by_hand, 2).reconstruct(), tmp_path / "by_hand.nc")
    assert_allclose(xr.load_dataarray(tmp_path / "by_hand.nc"), wanted[:, :2])


@pytest.mark.parametrize("from_file", [False, True])
def test_anndata_reads_the_types_of_annotations(tmp_path, from_file):
    anndata = pytest.importorskip("anndata")
    columns = {
        "dose": pd.Categorical([10, 5, None, 5], [10, 5, 0], ordered=True),
        "level": pd.Categorical([0.1, 2.5, 0.1, 1e-7]),
        "treated": pd.Categorical([True, False, False, True]),
        "cluster": pd.Categorical(["1", "0", "1", "2"]),
        "age": pd.array([3, None, 5, 6], "Int32"),
        "alive": pd.array([True, None, False, True], "boolean"),
    }
    cells = anndata.AnnData(ONES, pd.DataFrame(columns, list("abcd")))
    cells.write_h5ad(tmp_path / "in.h5ad")
    data = dcur.open(tmp_path / "in.h5ad") if from_file else cells
    dcur.cx(data, 1).save(tmp_path / "fit.zarr")
    dcur.export(dcur.load(tmp_path / "fit.zarr").reconstruct()[::-1], tmp_path / "out.h5ad")
    found = anndata.read_h5ad(tmp_path / "out.h5ad").obs
    pd.testing.assert_frame_equal(found, cells.obs[::-1], check_like=True, check_index_type=False)


def test_a_draft_that_may_be_in_use_is_named_and_kept(tmp_path):
    running = f"{drafts._machine()}-{os.getppid()}-{'a' * 12}.partial"
    for ending in (running, f"{'0' * 8}-1-{'a' * 12}.partial", f"{'a' * 12}.old"):
        left = tmp_path / f".out.csv.{ending}"
        left.write_text("half")
        with pytest.warns(UserWarning, match=f"{ending} is the .* delete it"):
            dcur.export(ONES, tmp_path / "out.csv", overwrite=True)
        assert left.read_text() == "half"
        left.unlink()


def test_a_draft_of_this_process_is_left_in_peace(tmp_path):
    with drafts.draft_of(tmp_path / "out.csv") as draft:
        draft.write_text("half")
        with warnings.catch_warnings(action="error", category=UserWarning):
            dcur.export(ONES, tmp_path / "out.csv")
        assert draft.read_text() == "half"


@pytest.mark.end_to_end
@pytest.mark.skipif(os.name != "posix", reason="asks whether a process has ended")
def test_the_draft_of_a_killed_run_is_removed(tmp_path):
    script = """if True:
        import os, dask.array as da, numpy as np, dcur
        dying = da.ones((4, 3)).map_blocks(lambda chunk: os._exit(9), meta=np.ones((0, 0)))
        dcur.export(dying, "out.zarr")
    """
    subprocess.run([sys.executable, "-Bc", script], cwd=tmp_path)
    assert len(list(tmp_path.glob(".out.zarr.*.partial"))) == 1
    dcur.export(ONES, tmp_path / "out.zarr")
    assert os.listdir(tmp_path) == ["out.zarr"]


@pytest.mark.end_to_end
@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")
@pytest.mark.parametrize("suffix", [".nc", ".zarr", ".tif", ".csv", ".parquet", ".h5ad"])
def test_a_full_disk_is_a_short_message(tmp_path, suffix):
    if suffix == ".h5ad":
        pytest.importorskip("anndata")
    script = f"""if True:
        import resource, dask.array as da, numpy as np, dcur
        values = np.random.default_rng(0).random((200, 100))
        for limit in (100, 30_000):
            resource.setrlimit(resource.RLIMIT_FSIZE, (limit, -1))
            for data in (values, da.from_array(values, 100)):
                try:
                    dcur.export(data, "out{suffix}")
                except OSError as error:
                    print(error)
    """
    done = subprocess.run(
        [sys.executable, "-Bc", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.returncode, "Traceback" in done.stderr) == (0, False), done.stderr[-2000:]
    assert done.stdout.count(f"out{suffix} could not be written: file too large. Make room") == 4
    assert not os.listdir(tmp_path)

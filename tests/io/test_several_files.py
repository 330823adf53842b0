import dask
import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr
from numpy.testing import assert_array_equal

import dcur


@pytest.fixture
def series(cube):
    coords = {"time": pd.date_range("2001-01-01", periods=6), "y": np.arange(7)[::-1]}
    return xr.DataArray(cube, coords, ("time", "y", "x"), "heat", {"units": "K"})


def save(folder, **pieces):
    for name, piece in pieces.items():
        piece.to_netcdf(folder / f"{name}.nc")
    return [folder / f"{name}.nc" for name in pieces]


def test_files_are_joined_in_the_order_of_time(tmp_path, series, reads):
    paths = save(tmp_path, apr=series[4:], feb=series[1:4], jan=series[:1])
    joined = dcur.open(tmp_path / "*.nc", dim="time")
    assert not reads
    assert joined.data.npartitions == 1
    xr.testing.assert_identical(joined.compute(), series)
    xr.testing.assert_identical(dcur.open(paths, chunks=2).compute(), series)
    assert_array_equal(dcur.open(paths, concat="time"), series[[4, 5, 1, 2, 3, 0]])


def test_chunks_end_where_files_do(tmp_path, series):
    paths = save(tmp_path, a=series[:2], b=series[2:3], c=series[3:5], d=series[5:])
    with dask.config.set({"dcur.blocks.smallest": 7 * 5 * 8}):
        assert dcur.open(paths).chunks[0] == (3, 3)


def test_other_ways_to_continue(tmp_path, series):
    xr.testing.assert_equal(dcur.open(save(tmp_path, a=series[:, 3:], b=series[:, :3])), series)
    xr.testing.assert_equal(dcur.open(save(tmp_path, a=series[1], b=series[0])), series[:2])
    members = dcur.open(save(tmp_path, a=series, b=-series), concat="member")
    assert_array_equal(members.sel(member="b.nc"), -series)


def test_each_file_is_unpacked_by_its_own_scale(tmp_path, series):
    for name, piece, scale in [("a", series[:3], 0.001), ("b", series[3:], 0.002)]:
        packing = {"dtype": "i2", "scale_factor": scale, "_FillValue": -32768}
        piece.to_netcdf(tmp_path / f"{name}.nc", encoding={"heat": packing})
    xr.testing.assert_allclose(dcur.open(tmp_path / "?.nc"), series, atol=0.001)


def test_files_that_do_not_continue_one_another(tmp_path, series, refusal):
    early, late = series[:3], series[3:]
    for other, cause in [
        (series[2:], "overlaps"),
        (late[:, :, 1:], "'x' has length 4, not 5"),
        (late.assign_coords(y=late.y + 1), "differ along time and y"),
        (late.assign_attrs(units="degC"), "units are degC, not K"),
        (late.rename("cold"), "no variable 'heat'"),
        (late.convert_calendar("noleap"), "another calendar"),
    ]:
        assert cause in refusal(save(tmp_path, a=early, b=other))
    assert "no file matches" in refusal(tmp_path / "*.nc4")
    assert "empty" in refusal([])


def test_frames_are_stacked_in_natural_order(tmp_path, cube):
    folder = tmp_path / "run [1]"
    folder.mkdir()
    for number, frame in zip([1, 2, 9, 10, 11, 100], cube, strict=True):
        tifffile.imwrite(folder / f"frame{number}.tif", frame)
    stack = dcur.open(folder / "frame*.tif", chunks=4)
    assert stack.dims == ("file", "y", "x")
    assert stack.file.values[3] == "frame10.tif"
    assert_array_equal(stack, cube)
    assert_array_equal(dcur.open(folder / "frame9.tif"), cube[2])


def test_parts_of_arrays_tables_and_sparse_matrices(tmp_path, cube, write, dense, refusal):
    np.save(tmp_path / "a.npy", cube[:2].astype("f4"))
    np.save(tmp_path / "b.npy", cube[2:])
    assert "--concat" in refusal(tmp_path / "*.npy")
    assert_array_equal(dcur.open(tmp_path / "*.npy", concat=0)[2:], cube[2:], strict=True)

    tables = [write("a.csv", "k,p,q\nx,1,2\n"), write("b.csv", "k,p,q\ny,3,4\n")]
    assert dcur.open(tables).to_pandas().to_dict() == {"p": {"x": 1, "y": 3}, "q": {"x": 2, "y": 4}}
    assert_array_equal(dcur.open([tables[0], write("c.csv", "k,q,p\ny,4,3\n")]), [[1, 2], [3, 4]])
    assert "'dim_1' differs" in refusal([tables[0], write("d.csv", "k,q,r\ny,3,4\n")])

    matrices = [write("a.svm", "1 2:5\n"), write("b.svm", "2 1:6\n3 2:7\n")]
    assert_array_equal(dense(dcur.open(matrices, chunks=(2, -1))), [[0, 5], [6, 0], [0, 7]])


def test_spellings_of_one_unit_are_joined(tmp_path, series, refusal):
    early = series[:3].assign_coords(y=series.y.assign_attrs(units="m"))
    late = series[3:].assign_coords(y=series.y.assign_attrs(units="metres"))
    joined = dcur.open(save(tmp_path, a=early, b=late.assign_attrs(units="kelvin")))
    assert_array_equal(joined, series)
    assert (joined.units, joined.y.units) == ("K", "m")
    late.y.attrs["units"] = "km"
    assert "'y' has other units: km, not m" in refusal(save(tmp_path, a=early, b=late))


def test_times_that_stay_numbers_share_an_origin_and_a_calendar(tmp_path, series, refusal):
    def months(first, since="2001-01-01", calendar="noleap"):
        attrs = {"units": f"months since {since}", "calendar": calendar}
        return series[:3].assign_coords(time=("time", first + np.arange(3), attrs))

    assert len(dcur.open(save(tmp_path, a=months(0), b=months(3, calendar="365_day")))) == 6
    for other in ("360_day", "julian"):
        assert "another calendar" in refusal(
            save(tmp_path, a=months(0), b=months(3, calendar=other))
        )
    assert "other units" in refusal(save(tmp_path, a=months(0), b=months(3, "2002-01-01")))


def test_envi_files_share_their_scale_factor(write, refusal):
    def scene(name, field):
        write(f"{name}.img", bytes(4))
        layout = "ENVI\nsamples=2\nlines=1\nbands=2\ndata type=1\ninterleave=bip\n"
        return write(f"{name}.hdr", layout + field)

    first = scene("a", "reflectance scale factor = 100")
    same = scene("b", "reflectance scale factor = 1e2\ndata gain values = {1, 1}")
    assert dcur.open([first, same]).reflectance_scale_factor == "100"
    for field in ("reflectance scale factor = 255", ""):
        assert "scale factors" in refusal([first, scene("c", field)])
    shifted = scene("c", "data reflectance offset values = {0, 0.1}")
    assert "scale factors" in refusal([scene("d", ""), shifted])

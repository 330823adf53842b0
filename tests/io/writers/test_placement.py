"""GDAL finds every exported pixel with its own value and at its own place on the map."""

import numpy as np
import pyproj
import pytest
import rasterio
import rioxarray
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.control import GroundControlPoint
from rasterio.rpc import RPC
from rasterio.transform import GCPTransformer, RPCTransformer

import dcur
from tests.rasters import GROUND, UTM, as_gdal_reads, bands_first, write_raster

pytestmark = pytest.mark.filterwarnings(
    "ignore::rasterio.errors.NotGeoreferencedWarning",
    "ignore::PendingDeprecationWarning:(?!dcur)",
    "ignore:.* differ across bands",
)
NAMES = ("blue", "green", "red")
CUBE = np.random.default_rng(0).integers(1, 100, (3, 8, 10))
OPENERS = [
    dcur.open,
    rioxarray.open_rasterio,
    lambda path: rioxarray.open_rasterio(path, masked=True),
    lambda path: rioxarray.open_rasterio(path, mask_and_scale=True),
]
SLICES = [slice(None), slice(None, None, -1), slice(1, None, 2), slice(6, 0, -3)]


@pytest.mark.parametrize("seed", range(32))
def test_values_and_places(tmp_path, seed):
    rng = np.random.default_rng(seed)
    values = CUBE.astype(rng.choice(["u1", "u2", "i2", "i4", "f4"]))
    values[:, 2:4, 3:5] = 0
    options = {"nodata": [None, 0][rng.integers(2)], "interleave": rng.choice(["pixel", "band"])}
    path = write_raster(tmp_path / "in.tif", values, NAMES, **options)
    with rasterio.open(path, "r+") as file:
        # rioxarray does not apply scales that differ by band, even when it is asked to.
        scales = [(1, 1, 1), (0.5, 0.5, 0.5), (0.5, 2, 4)][rng.integers(2 if seed % 4 == 3 else 3)]
        file.scales = scales
        file.offsets = [0 if scales[0] == 1 else -3] * 3
    scene = OPENERS[seed % 4](path)
    rows, columns = (SLICES[number] for number in rng.integers(4, size=2))
    bands = [[0, 1, 2], [2, 0]][rng.integers(2)]
    band_dim = next(dim for dim in scene.dims if dim not in ("y", "x"))
    part = scene.isel({band_dim: bands, "y": rows, "x": columns})
    part = part.transpose(*rng.permutation(part.dims).tolist())
    if rng.random() < 0.5:
        part = dcur.cx(part, 2, dim=band_dim).pick(part)
        bands = (part["band"].values - 1).tolist()
    wanted = as_gdal_reads(path)
    count = len(range(8)[rows]) * len(range(10)[columns])
    for name in ("out.tif", "out.nc"):
        dcur.export(part, tmp_path / name)
        found = as_gdal_reads(tmp_path / name)
        assert found[0].size == count
        with rasterio.open(tmp_path / name) as file:
            assert file.crs == UTM
            centres = np.indices(file.shape)[::-1] + 0.5
            column, row = np.array(~GROUND["transform"] * (file.transform * centres)) - 0.5
            if name == "out.tif":
                assert file.descriptions == tuple(NAMES[band] for band in bands)
        assert_allclose([row, column], np.round([row, column]), atol=1e-6)
        assert_array_equal(
            found, wanted[bands][:, row.round().astype(int), column.round().astype(int)]
        )


@pytest.mark.parametrize("dtype", ["i2", "f4", "?"])
def test_differences_keep_their_signs_and_zeros(tmp_path, dtype):
    scene = dcur.open(write_raster(tmp_path / "in.tif", CUBE.astype("u2"), nodata=0))
    difference = scene.copy(data=(scene.data // 10 - 5).astype(dtype))
    dcur.export(difference, tmp_path / "out.tif")
    assert_array_equal(as_gdal_reads(tmp_path / "out.tif"), bands_first(difference))


def test_a_fill_value_from_before_arithmetic_is_not_applied_in_silence(tmp_path):
    scene = rioxarray.open_rasterio(write_raster(tmp_path / "in.tif", CUBE.astype("u2"), nodata=0))
    difference = (scene.astype("i2") // 10 - 5).assign_attrs(scene.attrs)
    with pytest.warns(UserWarning, match="Every 0 is written as a gap"):
        dcur.export(difference, tmp_path / "out.tif")
    del difference.attrs["_FillValue"]
    dcur.export(difference, tmp_path / "out.tif", overwrite=True)
    assert_array_equal(as_gdal_reads(tmp_path / "out.tif"), CUBE // 10 - 5)


@pytest.mark.filterwarnings("error:Every")
@pytest.mark.parametrize("chunks", [None, 4])
@pytest.mark.parametrize("dtype", ["i2", "f4"])
def test_zeros_from_arithmetic_in_one_type_are_not_lost_in_silence(tmp_path, dtype, chunks):
    path = write_raster(tmp_path / "in.tif", CUBE.astype(dtype), nodata=0)
    scene = rioxarray.open_rasterio(path, chunks=chunks)
    dcur.export(scene[:, ::2], tmp_path / "slice.tif")
    difference = (scene // 10 - 5).assign_attrs(scene.attrs)
    with pytest.warns(UserWarning, match=r"is written as a gap.*del data.attrs\['_FillValue'\]"):
        dcur.export(difference, tmp_path / "out.nc")
    del difference.attrs["_FillValue"]
    dcur.export(difference, tmp_path / "out.tif")
    assert_array_equal(as_gdal_reads(tmp_path / "out.tif"), CUBE // 10 - 5)
    if chunks is None:  # no value is lost
        dcur.export((scene + 1).assign_attrs(scene.attrs), tmp_path / "sum.tif")


@pytest.mark.parametrize("name", ["out.nc", "out.tif", "out.zarr"])
def test_a_grid_mapping_among_the_data_variables(tmp_path, name):
    scene = rioxarray.open_rasterio(write_raster(tmp_path / "in.tif", CUBE.astype("f4")))
    scene.rename("v").to_netcdf(tmp_path / "in.nc")
    part = xr.load_dataset(tmp_path / "in.nc").isel(y=slice(2, None, 2))
    dcur.export(part, tmp_path / name)
    if name != "out.tif":
        assert set(xr.load_dataset(tmp_path / name).data_vars) == {"v", "spatial_ref"}
    dcur.export(dcur.open(tmp_path / name), tmp_path / "again.tif")
    for written in ["again.tif"] if name == "out.zarr" else [name, "again.tif"]:
        with rasterio.open(tmp_path / written) as file:
            assert (file.crs, file.xy(1, 0)) == (UTM, (500_015, 4_000_000 - 30 * 4.5))


def control_points_scene(path):
    corners = [(0, 0), (0, 10), (8, 0), (8, 10)]
    points = [GroundControlPoint(r, c, 5e5 + 9 * c + r, 4e6 - 7 * r) for r, c in corners]
    one, longitude, latitude = np.eye(20)[:3].tolist()
    coefficients = RPC(0, 1, 45, 1, one, latitude, 4, 4, 7, 1, one, longitude, 5, 5)
    return write_raster(path, CUBE.astype("u1"), transform=None, gcps=points, rpcs=coefficients)


def places(path):
    """Return the x and y of every pixel by the control points, and then by the RPC."""
    with rasterio.open(path) as file:
        rows, columns = np.indices(file.shape).reshape(2, -1)
        with GCPTransformer(file.gcps[0]) as points, RPCTransformer(file.rpcs) as rational:
            found = [*points.xy(rows, columns), *rational.xy(rows, columns)]
        return np.reshape(found, (4, *file.shape))


@pytest.mark.parametrize("rows", SLICES)
def test_control_points_and_rpc_follow_slices(tmp_path, rows):
    path = control_points_scene(tmp_path / "in.tif")
    part = dcur.open(path).isel(y=rows, x=slice(8, 1, -2)).transpose("x", ...)
    dcur.export(dcur.cx(part, 2, dim="band").reconstruct(), tmp_path / "between.nc")
    dcur.export(dcur.open(tmp_path / "between.nc").isel(x=slice(1, None)), tmp_path / "out.tif")
    assert_allclose(places(tmp_path / "out.tif"), places(path)[:, rows, 6:1:-2], rtol=0, atol=1e-6)


def test_control_points_that_cannot_be_followed(tmp_path):
    path = control_points_scene(tmp_path / "in.tif")
    with pytest.warns(UserWarning, match="no place on the map"):
        dcur.export(dcur.open(path).isel(x=[0, 1, 7]), tmp_path / "uneven.tif")
    with pytest.warns(UserWarning, match="written as they were read"):
        dcur.export(rioxarray.open_rasterio(path), tmp_path / "whole.tif")
    with (
        rasterio.open(tmp_path / "uneven.tif") as uneven,
        rasterio.open(tmp_path / "whole.tif") as whole,
    ):
        assert (uneven.gcps[0], uneven.rpcs) == ([], None)
        assert ([point.col for point in whole.gcps[0]], whole.gcps[1]) == ([0, 10, 0, 10], UTM)


HEIGHT = 35_786_023.0
CONIC = pyproj.CRS("+proj=lcc +lat_1=30 +lat_2=60 +lat_0=40 +lon_0=10 +x_0=400000 +ellps=WGS84")
SATELLITE = pyproj.CRS(f"+proj=geos +h={HEIGHT} +lon_0=-75 +sweep=x +ellps=WGS84")


def field_in(unit, size, mapping):
    """Return a field whose first pixel is at x = 600 km and y = 900 km, in a unit of ``size`` m."""
    y = "y", (9e5 - 2e3 * np.arange(8)) / size, {"units": unit}
    x = "x", (6e5 + 2e3 * np.arange(10)) / size, {"units": unit}
    return xr.DataArray(CUBE, {"y": y, "x": x, "crs": ((), 0, mapping)}, ("time", "y", "x"))


@pytest.mark.parametrize("has_wkt", [False, True])
@pytest.mark.parametrize(
    ("crs", "unit", "size"),
    [
        (CONIC, "kilometres", 1e3),
        (CONIC, "100 km", 1e5),
        (CONIC, "US_survey_foot", 1200 / 3937),
        (SATELLITE, "rad", HEIGHT),
        (SATELLITE, "microradian", HEIGHT / 1e6),
        (SATELLITE, "m", 1),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_coordinates_are_converted_to_the_unit_of_the_crs(tmp_path, crs, unit, size, has_wkt):
    mapping = crs.to_cf()
    mapping["false_easting"] /= size
    if not has_wkt:
        del mapping["crs_wkt"]
    dcur.export(field_in(unit, size, mapping), tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as file:
        found = pyproj.Proj(file.crs.to_wkt())(*file.xy(1, 2), inverse=True)
    assert_allclose(found, pyproj.Proj(crs)(604e3, 898e3, inverse=True), atol=1e-7)


@pytest.mark.parametrize("unit", ["degrees_east", "rad", "league"])
def test_a_unit_that_is_no_length_gives_no_false_place(tmp_path, unit):
    with pytest.warns(UserWarning, match=f"no place on the map, since coordinates in '{unit}'"):
        dcur.export(field_in(unit, 1e5, CONIC.to_cf()), tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as file:
        assert file.crs is None

"""What GDAL finds in the rasters that dcur writes."""

import json
import subprocess
import sys

import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.control import GroundControlPoint
from rasterio.transform import Affine

import dcur
from dcur.engine import streaming
from tests.rasters import GROUND, UTM, as_gdal_reads, bands_first, write_raster

pytestmark = pytest.mark.filterwarnings(
    "ignore::rasterio.errors.NotGeoreferencedWarning", "ignore::PendingDeprecationWarning"
)
NAMES = ("blue", "green", "red", "infrared")
CUBE = np.random.default_rng(0).integers(1, 200, (4, 20, 35)).astype("u2")
CUBE[:, :3, :5] = 0


@pytest.fixture(params=["pixel", "band"])
def path(tmp_path, request):
    return write_raster(tmp_path / "in.tif", CUBE, NAMES, nodata=0, interleave=request.param)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.tif"


def ground_of(path):
    with rasterio.open(path) as file:
        return {"crs": file.crs, "transform": file.transform}


def test_a_saved_fit_goes_back_to_its_place(path, out, tmp_path, monkeypatch):
    monkeypatch.setattr(streaming, "_BATCH_BYTES", 2000)
    dcur.cur(dcur.open(path, chunks=11), 2).save(tmp_path / "fit.zarr")
    rebuilt = dcur.load(tmp_path / "fit.zarr").reconstruct()
    dcur.export(rebuilt, out)
    assert ground_of(out) == GROUND
    with rasterio.open(out) as file:
        assert (file.nodata, file.descriptions) == (0, NAMES)
        assert_array_equal(file.read_masks() == 0, CUBE == 0)
    assert_array_equal(as_gdal_reads(out), bands_first(rebuilt))
    assert dcur.open(out).dims == rebuilt.dims


@pytest.mark.parametrize("opener", [dcur.open, lambda p: rioxarray.open_rasterio(p, masked=True)])
def test_rioxarray_writes_a_reconstruction(path, out, tmp_path, opener):
    dcur.cur(opener(path), 2, dim="band").save(tmp_path / "fit.zarr")
    rebuilt = dcur.load(tmp_path / "fit.zarr").reconstruct().transpose(..., "y", "x")
    rebuilt.rio.to_raster(out)
    dcur.export(rebuilt, tmp_path / "ours.tif")
    for written in (out, tmp_path / "ours.tif"):
        assert ground_of(written) == GROUND
        assert_array_equal(as_gdal_reads(written), rebuilt)
        with rasterio.open(written) as file:
            assert (file.nodata, file.descriptions) == (0, NAMES)


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_netcdf_and_zarr_keep_the_place(tmp_path, name):
    scene = dcur.open(write_raster(tmp_path / "in.tif", CUBE, interleave="band"))
    dcur.export(scene, tmp_path / name)
    with xr.open_dataset(tmp_path / name, decode_coords="all") as found:
        assert (found.rio.crs, found.rio.transform()) == tuple(GROUND.values())
    if name == "out.nc":
        variable = f"netcdf:{tmp_path / name}:reconstruction"
        assert ground_of(variable) == GROUND
        assert_array_equal(as_gdal_reads(variable), CUBE)


def test_some_bands_keep_their_integers_until_they_are_changed(path, out):
    few = dcur.open(path).isel(sample=[1, 3])
    dcur.export(few, out)
    with rasterio.open(out) as file:
        assert_array_equal(file.read(), CUBE[[1, 3]], strict=True)
        assert (file.descriptions, file.tags(2)["band"]) == (NAMES[1::2], "4")
    for changed in (few.data / 7, few.data + 70_000, few.data * 0):
        dcur.export(few.copy(data=changed), out, overwrite=True)
        assert_allclose(as_gdal_reads(out), bands_first(few.copy(data=changed)), atol=1e-30)


def test_a_value_equal_to_the_nodata_value_is_no_gap(tmp_path, out):
    scene = dcur.open(write_raster(tmp_path / "in.tif", CUBE.astype("f4"), nodata=-9999))
    dcur.export(scene.copy(data=np.full(scene.shape, -9999, "f4")), out)
    assert_allclose(as_gdal_reads(out), -9999, rtol=2e-6)


def test_scales_are_not_applied_twice_and_a_mask_stays(tmp_path, out):
    path = write_raster(tmp_path / "in.tif", CUBE)
    with rasterio.open(path, "r+") as file:
        file.scales, file.units = [0.1, 0.2, 0.3, 0.4], ["K"] * 4
        file.write_mask(CUBE[0] > 0)
        file.update_tags(valid_range="1 200", scale_factor=0.1, sensor="OLI")
    dcur.export(dcur.open(path), out)
    assert_array_equal(as_gdal_reads(out), as_gdal_reads(path))
    with rasterio.open(out) as file:
        assert_array_equal(file.read_masks() > 0, CUBE > 0)
        assert file.tags() == {"AREA_OR_POINT": "Area", "sensor": "OLI", "units": "K"}
        assert file.units == ("K",) * 4


@pytest.mark.parametrize("angle", [0, 25])
def test_a_slice_has_its_own_transform(tmp_path, out, angle):
    transform = GROUND["transform"] * Affine.rotation(angle)
    scene = dcur.open(write_raster(tmp_path / "in.tif", CUBE, transform=transform))
    dcur.export(dcur.cx(scene.isel(y=slice(4, None), x=slice(1, None, 3)), 2).reconstruct(), out)
    expected = transform * Affine.translation(0, 4) * Affine.scale(3, 1)
    assert_allclose(ground_of(out)["transform"], expected, atol=1e-6)


def test_uneven_pixels_get_no_false_place(path, out):
    with pytest.warns(UserWarning, match="no place on the map"):
        dcur.export(dcur.open(path).isel(x=[0, 1, 7]), out)
    assert ground_of(out) == {"crs": None, "transform": Affine.identity()}


def test_control_points(tmp_path, out):
    points = [GroundControlPoint(r, c, 5e5 + c, 4e6 - r) for r, c in [(0, 0), (0, 9), (9, 0)]]
    dcur.export(
        dcur.open(write_raster(tmp_path / "in.tif", CUBE, transform=None, gcps=points)), out
    )
    with rasterio.open(out) as file:
        found, crs = file.gcps
    assert (crs, [(p.row, p.x) for p in found]) == (UTM, [(p.row, p.x) for p in points])


def test_a_cf_field_with_time_in_the_middle(out):
    days = np.arange("2020-01-01", "2020-01-05", dtype="M8[D]").astype("M8[ns]")
    coords = {"lon": np.arange(35) / 2, "time": days, "lat": 50.0 - np.arange(20)}
    field = xr.DataArray(CUBE.transpose(2, 0, 1).astype("u1"), coords)
    field.coords["crs"] = (), 0, {"grid_mapping_name": "latitude_longitude"}
    dcur.export(field, out)
    with rasterio.open(out) as file:
        assert file.crs.is_geographic
        assert (file.xy(1, 2), file.descriptions[1]) == ((1, 49), "2020-01-02")
    assert_array_equal(as_gdal_reads(out), CUBE)


def test_envi_wavelengths(tmp_path, write, out):
    write("a.img", bytes(range(6)))
    header = "ENVI\nsamples = 2\nlines = 1\nbands = 3\ndata type = 1\ninterleave = bip\n"
    header += "wavelength = {400, 512.5, 600}\nwavelength units = nm\n"
    dcur.export(dcur.open(write("a.hdr", header)).isel(band=[1, 2]), out)
    wavelength = dcur.open(out).wavelength
    assert (wavelength.values.tolist(), wavelength.units) == ([512.5, 600], "nm")


@pytest.mark.parametrize("dtype", ["?", "i1", "i8", "f2", "f8", "c8"])
@pytest.mark.parametrize("shape", [(5, 6), (5, 6, 3), (5, 6, 1)])
def test_plain_arrays(out, dtype, shape):
    values = np.random.default_rng(0).integers(0, 9, shape).astype(dtype)
    dcur.export(values, out)
    with rasterio.open(out) as file:
        assert_array_equal(file.read().transpose(1, 2, 0), np.atleast_3d(values))


def test_refusals(out, write):
    with pytest.raises(dcur.InputError, match=r"\.zarr or \.nc"):
        dcur.export(np.ones((2, 3, 4, 5)), out)
    write("out.tif.msk", "an earlier mask")
    with pytest.raises(dcur.InputError, match="earlier image"):
        dcur.export(np.ones((2, 3)), out)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_full_disk_leaves_the_old_file(tmp_path):
    script = """if True:
        import json, pathlib, resource, numpy as np, dcur, dcur.io.writers.geotiff
        resource.setrlimit(resource.RLIMIT_FSIZE, (48**2 * 3 * 8, -1))
        pathlib.Path("out.tif").write_text("old")
        for shape in [(48, 48, 3), (300, 300, 3)]:
            try:
                dcur.export(np.ones(shape), "out.tif", overwrite=True)
            except OSError:
                pass
        print(json.dumps({path.name: path.stat().st_size for path in pathlib.Path().iterdir()}))
    """
    done = subprocess.run([sys.executable, "-Bc", script], cwd=tmp_path, capture_output=True)
    assert json.loads(done.stdout) == {"out.tif": 3}

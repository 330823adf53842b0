"""Rasters written with rasterio, and compared with what it reads back."""

import sys
import warnings

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.transform import Affine

import dcur
from tests.rasters import GROUND, UTM, as_gdal_reads, bands_first, write_raster

pytestmark = pytest.mark.filterwarnings(
    "ignore::rasterio.errors.NotGeoreferencedWarning", "ignore::PendingDeprecationWarning"
)
CUBE = np.random.default_rng(0).integers(1, 200, (4, 20, 24)).astype("u2")


def random_raster(path, rng):
    def pick(*choices):
        return choices[rng.integers(len(choices))]

    dtype = np.dtype(pick("u1", "i1", "u2", "i2", "u4", "i4", "f4", "f4", "f8"))
    count = pick(1, 2, 3, 4, 7)
    values = rng.integers(1, 100, (count, 37, 45)).astype(dtype)
    limits = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    gaps = pick("none", "nodata", "nodata", "mask", "msk", "alpha", "absent tiles")
    options = pick({}, {"tiled": True, "blockxsize": 16, "blockysize": 32}, {"blockysize": 5})
    options |= {"interleave": pick("pixel", "band"), "photometric": "minisblack"}
    options |= {"compress": pick("none", "deflate", "lzw", "zstd", "lerc", "packbits")}
    options |= {"bigtiff": pick("yes", "no"), "endianness": pick("little", "little", "big")}
    options |= pick(GROUND, GROUND, {})
    if options["compress"] == "lerc":
        options["endianness"] = "little"  # libtiff swaps these bytes twice
    if gaps in ("nodata", "absent tiles"):
        options["nodata"] = pick(0, limits.max, limits.min, np.nan if dtype.kind == "f" else 7)
        values[rng.random(values.shape) < 0.1] = options["nodata"]
    elif dtype.kind == "f":
        values[rng.random(values.shape) < pick(0, 0.1)] = np.nan
    if gaps == "alpha":
        options["alpha"] = "yes"
        values[-1, :9] = 0
    rows = 16 if gaps == "absent tiles" else 37
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=gaps == "mask"),
        rasterio.open(
            path, "w", "GTiff", 45, 37, count, dtype=dtype, sparse_ok=True, **options
        ) as file,
    ):
        file.write(values[:, :rows], window=((0, rows), (0, 45)))
        if gaps in ("mask", "msk"):
            file.write_mask(rng.random((37, 45)) < 0.8)
        if pick(False, False, True):
            file.scales, file.offsets = rng.random(count), rng.normal(size=count)
        if pick(False, False, True) and gaps != "absent tiles":
            file.build_overviews(pick([2], [2, 4], [8]))


@pytest.mark.parametrize("seed", range(60))
def test_any_geotiff_and_its_vrt(tmp_path, seed):
    random_raster(tmp_path / "a.tif", np.random.default_rng(seed))
    rasterio.shutil.copy(tmp_path / "a.tif", tmp_path / "a.vrt", driver="VRT")
    for path in (tmp_path / "a.tif", tmp_path / "a.vrt"):
        opened = dcur.open(path, chunks=25)
        assert_allclose(bands_first(opened), as_gdal_reads(path), rtol=1e-12)


@pytest.mark.parametrize("seed", range(24))
def test_without_rasterio_a_geotiff_is_read_alike_or_refused(tmp_path, monkeypatch, seed):
    random_raster(tmp_path / "a.tif", np.random.default_rng(seed))
    expected, dims = as_gdal_reads(tmp_path / "a.tif"), dcur.open(tmp_path / "a.tif").dims
    monkeypatch.setitem(sys.modules, "rasterio", None)
    try:
        with warnings.catch_warnings(action="ignore"):
            opened = dcur.open(tmp_path / "a.tif")
    except dcur.InputError as error:
        refusal = str(error)
    else:
        refusal = None
        assert opened.dims == dims
        assert_array_equal(bands_first(opened), expected)
    assert refusal is None or "dcur[raster]" in refusal


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.tif", {"driver": "COG", "blocksize": 16}),
        ("a.jp2", {"driver": "JP2OpenJPEG", "reversible": True, "quality": 100}),
        *(("a.img", {"driver": "ENVI", "interleave": order}) for order in ("bsq", "bil", "bip")),
    ],
    ids=str,
)
@pytest.mark.parametrize("extra", ["plain", "nodata", "scales", "mask"])
def test_other_formats(tmp_path, name, options, extra):
    source = write_raster(tmp_path / "source.tif", CUBE, nodata=7 if extra == "nodata" else None)
    with rasterio.open(source, "r+") as file:
        if extra == "scales":
            file.scales, file.offsets = (0.5, 1, 2, 1e-4), (0, -1, 3, 0)
        if extra == "mask":
            file.write_mask(CUBE[0] > 50)
    rasterio.shutil.copy(source, tmp_path / name, **options)
    opened = dcur.open(tmp_path / name, chunks=15)
    assert_allclose(bands_first(opened), as_gdal_reads(tmp_path / name))
    assert rasterio.CRS.from_wkt(opened.spatial_ref.crs_wkt) == UTM
    assert (opened.easting[0], opened.northing[1]) == (500_015, 3_999_955)
    assert (
        dcur.cx(opened.fillna(0).drop_encoding(), 2, dim="band").dim == opened.encoding["dcur_dim"]
    )


@pytest.mark.parametrize("text", ["-3.402823e+38", "-3.40282e+38", "-9999.0001", "-9999,5", "nan"])
@pytest.mark.parametrize("has_rasterio", [True, False])
def test_a_rounded_nodata_value(tmp_path, monkeypatch, text, has_rasterio):
    values = np.array([[np.finfo("f4").min, -9999, -9999.5, -9998, 1]] * 2, "f4")
    tifffile.imwrite(tmp_path / "a.tif", values, extratags=[(42113, "s", 0, text)])
    expected = as_gdal_reads(tmp_path / "a.tif")
    if not has_rasterio:
        monkeypatch.setitem(sys.modules, "rasterio", None)
    assert_array_equal(dcur.open(tmp_path / "a.tif"), expected[0])


@pytest.mark.parametrize(
    ("interleave", "dims"), [("pixel", ("y", "x", "sample")), ("band", ("sample", "y", "x"))]
)
def test_bands_are_the_default_and_positions_still_select(tmp_path, interleave, dims):
    names = ["blue", "green", "red", "near infrared"]
    path = write_raster(tmp_path / "a.tif", CUBE, names, interleave=interleave)
    scene = dcur.open(path)
    assert (scene.dims, scene.dtype) == (dims, CUBE.dtype)
    assert scene.band.values.tolist() == [1, 2, 3, 4]
    assert scene.band_name.values.tolist() == names
    assert_array_equal(scene.sel(sample=0, y=2), CUBE[0, 2])
    fit = dcur.cur(scene, 2)
    assert fit.dim == dcur.cur(scene, 2, dim="band").dim == "sample"
    assert_array_equal(fit.selected["sample"], fit.indices["sample"])
    east, north = GROUND["transform"] * (fit.indices["x"][0] + 0.5, fit.indices["y"][0] + 0.5)
    for words in (f"{east:.0f}", f"{north:.0f}", names[fit.indices["sample"][0]]):
        assert words in repr(fit)
    assert dcur.open(path, dims=[name.replace("sample", "band") for name in dims]).band[0] == 0


def test_a_rotated_scene_has_each_pixels_place(tmp_path):
    transform = GROUND["transform"] * Affine.rotation(20)
    scene = dcur.open(write_raster(tmp_path / "a.tif", CUBE, transform=transform))
    assert_allclose([scene.easting[3, 5], scene.northing[3, 5]], transform * (5.5, 3.5))


def test_a_palette_is_warned_of(tmp_path):
    path = write_raster(tmp_path / "a.tif", CUBE[:1].astype("u1"), photometric="palette")
    with rasterio.open(path, "r+") as file:
        file.write_colormap(1, {number: (number, 0, 0, 255) for number in range(256)})
    rasterio.shutil.copy(path, tmp_path / "a.vrt", driver="VRT")
    for name in ("a.tif", "a.vrt"):
        with pytest.warns(UserWarning, match="palette image"):
            assert_array_equal(dcur.open(tmp_path / name), CUBE[0])


@pytest.mark.parametrize(
    "other",
    [
        {"transform": GROUND["transform"] * Affine.translation(0.5, 0)},
        {"transform": GROUND["transform"] * Affine.scale(2)},
        {"transform": GROUND["transform"] * Affine.translation(0, 20) * Affine.scale(1, -1)},
        {"crs": "EPSG:32611"},
        {"crs": None, "transform": None},
    ],
    ids=["shifted", "coarser", "flipped", "other zone", "nowhere"],
)
@pytest.mark.parametrize("driver", ["GTiff", "ENVI"])
def test_scenes_of_other_ground_are_refused(tmp_path, refusal, other, driver):
    suffix = ".tif" if driver == "GTiff" else ".img"
    first = write_raster(tmp_path / f"a{suffix}", CUBE, driver=driver)
    second = write_raster(tmp_path / f"b{suffix}", CUBE, driver=driver, **other)
    assert "other ground" in refusal([first, second])


def test_one_file_for_each_band_on_a_rounded_grid(tmp_path):
    for number, band in enumerate(CUBE):
        transform = GROUND["transform"] * Affine.translation(1e-7 * number, 0)
        write_raster(tmp_path / f"b{number}.tif", band[None], transform=transform)
    stack = dcur.open(tmp_path / "b*.tif")
    assert_array_equal(stack, CUBE)
    assert dcur.cx(stack, 2).dim == "file"


def test_tiles_side_by_side(tmp_path):
    write_raster(tmp_path / "a.tif", CUBE[..., :10])
    east = GROUND["transform"] * Affine.translation(10, 0)
    write_raster(tmp_path / "b.tif", CUBE[..., 10:], transform=east)
    joined = dcur.open(tmp_path / "*.tif", concat="x")
    assert_array_equal(bands_first(joined), CUBE)
    assert_array_equal(np.diff(joined.easting), 30)


def test_a_url_with_a_mask_beside_it(tmp_path):
    path = write_raster(tmp_path / "a.tif", CUBE)
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False), rasterio.open(path, "r+") as file:
        file.write_mask(CUBE[0] > 50)
    opened = dcur.open(f"local://{path}", chunks=10)
    assert_array_equal(bands_first(opened), np.where(CUBE[0] > 50, CUBE, np.nan))


def test_nothing_is_read_on_opening_and_a_cut_file_is_refused(tmp_path, write, reads, refusal):
    path = write_raster(tmp_path / "a.tif", CUBE, nodata=7)
    dcur.open(path)
    assert all(len(shape) == 2 for shape in reads)  # only the map coordinates
    assert "truncated" in refusal(write("cut.tif", path.read_bytes()[:-500]))


def test_scenes_interleaved_and_ordered_differently_are_stacked_by_band_name(tmp_path):
    names = ("blue", "green", "red", "infrared")
    for interleave, order in [("band", slice(None)), ("pixel", slice(None, None, -1))]:
        path = write_raster(tmp_path / f"{interleave}.tif", CUBE[order], interleave=interleave)
        with rasterio.open(path, "r+") as file:
            file.descriptions = names[order]
    stack = dcur.open(tmp_path / "*.tif")
    assert_array_equal(stack, [CUBE, CUBE])
    assert (tuple(stack.band_name.values), list(stack.band)) == (names, [1, 2, 3, 4])


def test_a_mosaic_of_absurd_size_is_refused(write, refusal):
    size = 'rasterXSize="2000000000" rasterYSize="2000000000"'
    band = '<GeoTransform>0,1,0,0,0,-1</GeoTransform><VRTRasterBand dataType="Byte" band="1"/>'
    assert "limit" in refusal(write("a.vrt", f"<VRTDataset {size}>{band}</VRTDataset>"))

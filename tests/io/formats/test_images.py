"""ENVI and TIFF."""

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from spectral.io import envi

import dcur

HEADER = "ENVI\nsamples = 2\nlines = 1\nbands = 3\ndata type = 1\ninterleave = bip\n"
STACK = np.random.default_rng(0).integers(0, 250, (5, 37, 45)).astype("u2")


@pytest.mark.parametrize("interleave", ["bil", "bip", "bsq"])
@pytest.mark.parametrize("byteorder", [0, 1])
@pytest.mark.parametrize("dtype", ["i2", "f4", "c16"])
def test_envi_written_by_spectral_python(tmp_path, cube, interleave, byteorder, dtype):
    values = (cube * 100).astype(dtype)
    metadata = {"wavelength": [400, 500.5, 600, 700, 800], "wavelength units": "nm"}
    header = str(tmp_path / "a.hdr")
    envi.save_image(header, values, interleave=interleave, byteorder=byteorder, metadata=metadata)
    for name in ("a.hdr", "a.img"):
        opened = dcur.open(tmp_path / name, chunks=(4, 3, 2))
        assert opened.dims == ("y", "x", "band")
        assert_array_equal(opened.values, values, strict=True)
        assert opened.band.values.tolist() == metadata["wavelength"]
        assert opened.band.attrs == {"units": "nm"}


@pytest.mark.parametrize(
    ("header", "data"),
    [("a.hdr", "a"), ("a.dat.hdr", "a.dat"), ("A.HDR", "A.IMG"), ("a.v1.hdr", "a.v1")],
)
def test_envi_by_either_name(write, header, data):
    extra = "; a = comment\nHeader Offset = 2\ndata ignore value = 9\nband names = {r,\n g, b}\n"
    paths = write(header, (HEADER + extra).replace("\n", "\r\n")), write(data, b"II\1\2\3\4\x09\6")
    for path in paths:
        opened = dcur.open(path)
        assert_array_equal(opened, [[[1, 2, 3], [4, np.nan, 6]]])
        assert opened.band.values.tolist() == ["r", "g", "b"]


def test_envi_ignore_value_matches_in_single_precision(write):
    write("a.img", np.array([1, 2, 3, 4, 5, -3.4028235e38], "<f4").tobytes())
    text = HEADER.replace("type = 1", "type = 4") + "data ignore value = -3.40282347e+038\n"
    assert_array_equal(dcur.open(write("a.hdr", text)), [[[1, 2, 3], [4, 5, np.nan]]])


def test_envi_values_that_look_like_another_format(write):
    write("a.hdr", HEADER)
    assert_array_equal(dcur.open(write("a.img", b"II*\0\1\2")), [[[73, 73, 42], [0, 1, 2]]])


def test_envi_spectral_library(tmp_path, cube):
    header = {"wavelength": [1, 2, 3, 4, 5], "spectra names": list("abcdefg")}
    envi.SpectralLibrary(cube[0], header).save(str(tmp_path / "lib"))
    opened = dcur.open(tmp_path / "lib.sli")
    assert opened.sel(spectrum="b", band=3).compute() == np.float32(cube[0, 1, 2])


@pytest.mark.parametrize(
    ("header", "size", "cause"),
    [
        (HEADER, 5, "has 5 bytes, but a.hdr describes 6"),
        (HEADER, 12, "has 12 bytes, but a.hdr describes 6"),
        (HEADER.replace("lines = 1", "lines = 99999999999999"), 6, "header is wrong"),
        (HEADER.replace("lines = 1", "lines = one"), 6, "'lines' is 'one'"),
        (HEADER.replace("interleave = bip", ""), 6, "'interleave' is missing"),
        (HEADER.replace("type = 1", "type = 7"), 6, "'data type' is '7'"),
        (HEADER + "wavelength = {1, 2}", 6, "lists 2 values where 3"),
        (HEADER + "wavelength = {1, two, 3}", 6, "'two'"),
        (HEADER + "wavelength = {1, 2", 6, "line 7 is never closed"),
        (HEADER[5:], 6, "no ENVI header"),
    ],
)
def test_bad_envi(write, refusal, header, size, cause):
    write("a.img", bytes(size))
    assert cause in refusal(write("a.hdr", header))


def test_envi_without_its_other_half(write, refusal):
    assert "no data file" in refusal(write("a.hdr", HEADER))
    assert "no ENVI header beside" in refusal(write("b.bil", bytes(6)))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"byteorder": ">", "bigtiff": True},
        {"imagej": True},
        {"imagej": True, "truncate": True},
        {"ome": True, "compression": "zlib"},
        {"compression": "zlib", "rowsperstrip": 8, "predictor": True},
        {"compression": "lzw", "metadata": None},
        {"tile": (16, 32)},
        {"tile": (2, 16, 16), "volumetric": True},
        {"planarconfig": "separate", "compression": "zlib"},
        {"planarconfig": "contig", "tile": (16, 16)},
    ],
    ids=str,
)
def test_tiff_layouts(tmp_path, reads, options):
    tifffile.imwrite(tmp_path / "a.tif", STACK, **options)
    opened = dcur.open(tmp_path / "a.tif", chunks=(2, 20, 25))
    assert not reads
    assert_array_equal(opened.values, STACK, strict=True)


def test_tiff_axes_are_named(tmp_path):
    values = STACK[:4].reshape(2, 2, 37, 45)
    options = {"imagej": True, "metadata": {"axes": "TCYX"}, "compression": "zlib"}
    tifffile.imwrite(tmp_path / "a.tif", values, **options)
    opened = dcur.open(tmp_path / "a.tif", chunks=(1, 1, -1, -1))
    assert opened.dims == ("time", "channel", "y", "x")
    assert_array_equal(opened, values)


def test_tiff_frames_written_one_by_one_are_a_stack(tmp_path):
    for frame in STACK:
        tifffile.imwrite(tmp_path / "a.tif", frame, append=True)
    opened = dcur.open(tmp_path / "a.tif")
    assert opened.dims == ("frame", "y", "x")
    assert_array_equal(opened, STACK)


def test_tiff_with_several_series(tmp_path, refusal):
    tifffile.imwrite(tmp_path / "a.tif", STACK)
    tifffile.imwrite(tmp_path / "a.tif", STACK[0, :9], append=True, compression="zlib")
    assert "series_0 (5 x 37 x 45), series_1 (9 x 45)" in refusal(tmp_path / "a.tif")
    assert_array_equal(dcur.open(tmp_path / "a.tif", "series_1"), STACK[0, :9])


def test_geotiff_nodata(tmp_path):
    values = np.array([[1, -9999], [3, 4]], "i2")
    tifffile.imwrite(tmp_path / "a.tif", values, extratags=[(42113, "s", 0, "-9999", True)])
    assert_array_equal(dcur.open(tmp_path / "a.tif"), [[1, np.nan], [3, 4]])


@pytest.mark.parametrize(
    "options",
    [{}, {"metadata": None}, {"compression": "zlib"}, {"imagej": True, "truncate": True}],
    ids=str,
)
@pytest.mark.parametrize("kept", [0.001, 0.3, 0.6, 0.95])
def test_a_truncated_tiff_is_not_a_shorter_stack(tmp_path, write, refusal, options, kept):
    tifffile.imwrite(tmp_path / "a.tif", STACK, **options)
    content = (tmp_path / "a.tif").read_bytes()
    message = refusal(write("cut.tif", content[: int(len(content) * kept)]))
    assert "cut.tif" in message
    assert "truncated" in message

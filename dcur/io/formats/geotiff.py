"""Which TIFF files are rasters, and whether GDAL or tifffile has to read their values."""

import re
from collections.abc import Callable
from typing import Any

from dcur.errors import require
from dcur.io.contents import FileContents, FileVariable
from dcur.io.formats import bands, gdal
from dcur.io.location import Location
from dcur.io.raw import check_not_truncated
from dcur.labels.georeference import NODATA

LERC = 34887  # a value of the TIFF tag Compression
_GDAL_METADATA = 42112
_GDAL_NODATA = 42113
# These tags hold the pixel size, tie points, transform, CRS keys, their numbers and the RPC.
_GEOREFERENCING_TAGS = (33550, 33922, 34264, 34735, 34736, 50844)
# These are values of the TIFF tag PhotometricInterpretation.
_GREY = (0, 1)
_RGB = 2
PALETTE = 3
_YCBCR = 6
_SCALE = re.compile(r'role="(scale|offset)"[^>]*>([^<]*)<')
_ALPHA = ((1,), (2,))  # the tag ExtraSamples marks associated and unassociated alpha so
_NEUTRAL = {"scale": 1, "offset": 0}
_WORLD_FILE_BYTES = 1024  # a world file has only six numbers


def nodata(page: Any) -> float | None:
    """Return the no-data value that GDAL recorded in a TIFF page, if there is one."""
    tag = page.tags.get(_GDAL_NODATA)
    return float(tag.value.replace(",", ".")) if tag and tag.value.strip() else None


def images(tiff: Any) -> list[Any]:
    """Return the series that are neither masks nor overviews."""
    full = [s for s in tiff.series if not (s.keyframe.is_mask or s.keyframe.is_reduced)]
    return full or tiff.series


def read(
    location: Location, tiff: Any, series: Any, by_tifffile: Callable[[], FileVariable]
) -> FileContents | None:
    """Open a series as a raster, or return None if it is a microscope's stack or a plain array.

    ``by_tifffile`` loads the series without GDAL.
    """
    page = series.keyframe
    is_one_page = len(series) == 1 and series.shape == page.shape and set(series.axes) <= {*"YXS"}
    is_single_image = is_one_page and page.index == 0 and len(images(tiff)) == 1
    is_tagged = any(
        code in page.tags for code in (*_GEOREFERENCING_TAGS, _GDAL_METADATA, _GDAL_NODATA)
    )
    beside = bands.sidecars(location, world_files=True) if is_one_page else []
    if not (is_tagged or beside or (is_single_image and series.kind in ("generic", "uniform"))):
        return None
    feature = _feature_needing_gdal(tiff, page, beside)
    # GDAL would turn CMYK and Lab into RGBA.
    can_decode = is_single_image and page.photometric in (*_GREY, _RGB, PALETTE, _YCBCR)
    prefers_gdal = can_decode and (feature or ((is_tagged or beside) and bands.has_rasterio()))
    if prefers_gdal:
        require("rasterio", extra="raster", purpose=f"Reading {location}, which has {feature},")
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
        check_not_truncated(location, max(ends))
        dims = tuple({"Y": "y", "X": "x", "S": "sample"}[letter] for letter in series.axes)
        return gdal.contents(location, "GTiff", dims)
    if feature:
        raise location.error(
            f"it has {feature}, which dcur applies only to a file with one image in grey or RGB "
            "bands. Convert it with gdal_translate."
        )
    return FileContents.single(_labelled(by_tifffile(), page, beside))


def _feature_needing_gdal(tiff: Any, page: Any, beside: list[Location]) -> str | None:
    """Return the name of a feature that tifffile would read wrongly, if the file has one."""
    metadata = page.tags.valueof(_GDAL_METADATA, "")
    terms = [(role, float(number)) for role, number in _SCALE.findall(metadata)]
    has_alpha = page.samplesperpixel in (2, 4) and page.extrasamples[-1:] in _ALPHA
    reasons = {
        "a mask": any(s.keyframe.is_mask for s in tiff.series) or "NODATA_VALUES" in metadata,
        "an alpha band": has_alpha and page.dtype.char in "BH" and nodata(page) is None,
        "LERC compression": page.compression == LERC and page.dtype.kind == "f",
        "a scale or offset": any(number != _NEUTRAL[role] for role, number in terms),
        **{f"{file.name} beside it": bands.changes_values(file) for file in beside},
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def _labelled(variable: FileVariable, page: Any, beside: list[Location]) -> FileVariable:
    """Add band numbers, no-data and georeferencing to a raster that tifffile reads."""
    location = variable.blocks.location
    georeferencing = [page.tags.valueof(code) for code in _GEOREFERENCING_TAGS]
    georeferencing += [
        file.head(_WORLD_FILE_BYTES).split() for file in beside if not file.name.endswith(".xml")
    ]
    is_georeferenced = any(part is not None for part in georeferencing)
    variable.record_dim = variable.record_dim or "file"
    if is_georeferenced:
        variable.band_axis = -3
    if "sample" in variable.dims:
        gdal.number_bands(variable, "sample")
    if (marker := nodata(page)) is not None:
        variable.attrs[NODATA] = marker
    if is_georeferenced and bands.has_rasterio() and page.index == 0:
        with gdal.opened(location, "GTiff") as dataset:
            gdal.locate_pixels(variable, dataset)
    elif is_georeferenced:
        bands.note_unread_georeferencing(variable, repr(georeferencing))
    return variable

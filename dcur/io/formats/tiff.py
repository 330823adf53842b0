"""TIFF stacks through tifffile, read a strip or tile at a time. Rasters go on to GDAL."""

import itertools
import math
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dcur.errors import require
from dcur.io.blocks import Blocks, Box, MemoryBlocks, box_shape, ceil_divide, check_read_size
from dcur.io.contents import FileContents, FileVariable
from dcur.io.formats import bands, gdal, geotiff, ome
from dcur.io.location import Location
from dcur.io.options import ReadOptions
from dcur.io.raw import RawBlocks, check_not_truncated

_DIMS = {"X": "x", "Y": "y", "Z": "z", "T": "time", "C": "channel", "S": "sample"}
# tifffile decodes these without imagecodecs: none, Deflate (two codes), LZMA and PackBits.
_BUILT_IN_COMPRESSIONS = (1, 8, 32946, 34925, 32773)
_HORIZONTAL_PREDICTOR = 2  # the predictors beyond it, for floats, need imagecodecs
_PAGE_NDIM = 5  # a page is (separate samples, depth, length, width, interleaved samples)


@contextmanager
def _file(location: Location) -> Iterator[Any]:
    tifffile = require("tifffile", extra="io", purpose="Reading TIFF")
    with location.open() as file, tifffile.TiffFile(file, name=location.name) as tiff:
        yield tiff


def read(location: Location, options: ReadOptions) -> FileContents:
    """List the images of a TIFF file, as one stack, one raster or several series."""
    with _file(location) as tiff:
        _check_last_page(location, tiff)
        series = tiff.series
        _check_imagej_count(location, tiff)
        first = series[0]
        if first.keyframe.photometric == geotiff.PALETTE and not tiff.is_imagej:
            gdal.warn_of_palette(location)
        # Frames written one call at a time each become a series of their own.
        if len(series) > 1 and all(len(s) == 1 and _is_like_frame(s, first) for s in series):
            pages = [one[0] for one in series]
            blocks = _by_segment(location, pages, (len(series), *first.shape))
            frames = _file_variable(blocks, "I" + first.axes, first.keyframe)
            return geotiff.read(location, tiff, first, lambda: frames) or FileContents.single(
                frames
            )
        images = geotiff.images(tiff)
        contents = FileContents({})
        for number, one in enumerate(series):
            load = partial(_series, location, tiff, one)
            is_image = any(one is image for image in images)
            found = geotiff.read(location, tiff, one, load) if is_image else None
            found = found or FileContents.single(load())
            if is_image and len(images) == 1:
                contents.entries |= found.entries
                contents.default = ""
            if len(series) > 1:
                is_choice = is_image and len(images) > 1
                contents.entries[f"series_{number}"] = replace(found.entries[""], is_data=is_choice)
    return contents


def _series(location: Location, tiff: Any, series: Any) -> FileVariable:
    """Return one series, with the names of its axes and channels."""
    variable = _file_variable(_blocks(location, tiff, series), series.axes, series.keyframe)
    ome.label_tiff_channels(variable, tiff, series)
    return variable


def _is_like_frame(series: Any, first: Any) -> bool:
    """Return whether a series is one page with the shape and encoding of the first."""
    return series.shape == first.keyframe.shape and series.keyframe.hash == first.keyframe.hash


def _check_last_page(location: Location, tiff: Any) -> None:
    """Refuse a broken link between pages, at which tifffile only logs and stops."""
    count = len(tiff.pages)
    link = b""
    if count:
        tiff.filehandle.seek(tiff.pages.next_page_offset)
        link = tiff.filehandle.read(tiff.tiff.offsetsize)
    is_whole = (
        len(link) == tiff.tiff.offsetsize and not struct.unpack(tiff.tiff.offsetformat, link)[0]
    )
    # ScanImage leaves the last link pointing at the end of the file.
    if not is_whole and not (count and tiff.is_scanimage):
        raise location.error(
            f"it breaks off after page {count:,}. The file is truncated; copy it again."
        )


def _check_imagej_count(location: Location, tiff: Any) -> None:
    """Refuse a stack that lacks planes that ImageJ declares. tifffile would give the first."""
    declared = (tiff.imagej_metadata or {}).get("images", 0)
    found = sum(
        math.prod(s.shape) // (s.keyframe.size // s.keyframe.shaped[0]) for s in tiff.series
    )
    if found < declared and tiff.series[0].kind != "imagej":
        raise location.error(
            f"its ImageJ header declares {declared:,} images, but it holds {found:,}. "
            "The file is truncated; copy it again."
        )


def _file_variable(blocks: Blocks, axes: str, keyframe: Any) -> FileVariable:
    """Name the dimensions after tifffile's letters for the axes, and apply any no-data value."""
    dims: list[str] = []
    for axis, letter in enumerate(axes):
        name = _DIMS.get(letter, "frame")
        dims.append(f"{name}_{axis}" if name in dims else name)
    if (nodata := geotiff.nodata(keyframe)) is not None:
        blocks = bands.UnpackedBands(blocks, nodata)
    return FileVariable(
        blocks, tuple(dims), record_dim=dims[0] if dims[0] in ("frame", "time") else None
    )


def _blocks(location: Location, tiff: Any, series: Any) -> Blocks:
    """Return the values of a series: as one contiguous run, by segment, or else read whole."""
    if series.dataoffset is not None:
        dtype = series.dtype.newbyteorder(tiff.byteorder)
        raw = RawBlocks(location, series.shape, dtype, series.dataoffset)
        check_not_truncated(location, raw.end)
        return raw
    pages = list(series)
    if any(page is None or page.parent is not tiff for page in pages):
        raise location.error(
            "some planes that its metadata lists are missing or in other files. "
            "Export the stack as one file."
        )
    if _page_axes(series.shape, len(pages), series.keyframe.shaped) is not None:
        return _by_segment(location, pages, series.shape)
    check_read_size(location, series.nbytes, "a stack whose pages do not follow its axes")
    return MemoryBlocks(location, series.asarray())


def _page_axes(shape: Sequence[int], pages: int, shaped: Sequence[int]) -> dict[int, int] | None:
    """Map each axis of a page that is longer than 1 to the axis of the stack that it is.

    ``shape`` is the stack's and ``shaped`` a page's. Return None if the pages do not fit the stack.
    """
    within = [axis for axis, size in enumerate(shaped) if size > 1]
    longer = [axis for axis, size in enumerate(shape) if size > 1]
    axes = dict(zip(within[::-1], longer[::-1], strict=False))
    fits = all(axis in axes and shape[axes[axis]] == shaped[axis] for axis in within)
    return axes if fits and math.prod(shape) == pages * math.prod(shaped) else None


def _by_segment(location: Location, pages: list[Any], shape: tuple[int, ...]) -> Blocks:
    """Return pages to be read by strip or tile, after checking the file's size and codec."""
    blocks = SegmentBlocks(location, pages, shape)
    check_not_truncated(location, int((blocks.offsets + blocks.counts).max()))
    keyframe = pages[0].keyframe
    tifffile = require("tifffile", extra="io", purpose="Reading TIFF")
    is_packed = keyframe.bitspersample not in (1, 8, 16, 32, 64, 128)
    is_built_in = keyframe.compression in _BUILT_IN_COMPRESSIONS
    if not is_built_in or keyframe.predictor > _HORIZONTAL_PREDICTOR or is_packed:
        name = tifffile.COMPRESSION(keyframe.compression).name
        require("imagecodecs", extra="io", purpose=f"Reading {location} ({name} compression)")
    return blocks


class SegmentBlocks(Blocks):
    """A stack of pages that is read by segment, which is TIFF's word for a strip or tile.

    ``offsets`` and ``counts`` keep every segment's place and size in the file, so that no chunk
    walks the pages again. Their axes are those that count pages, then the five of a page.
    """

    def __init__(self, location: Location, pages: list[Any], shape: tuple[int, ...]) -> None:
        keyframe = pages[0].keyframe
        self.page_shape = keyframe.shaped
        if keyframe.is_tiled:
            extent = (keyframe.tiledepth, keyframe.tilelength, keyframe.tilewidth)
        else:
            extent = (1, keyframe.rowsperstrip, self.page_shape[3])
        self.segment = (1, *extent, self.page_shape[4])
        self.axes = _page_axes(shape, len(pages), self.page_shape) or {}
        file_chunks = [1] * len(shape)
        for inner, axis in self.axes.items():
            file_chunks[axis] = self.segment[inner]
        super().__init__(location, shape, keyframe.dtype, file_chunks)
        check_read_size(location, math.prod(self.segment) * self.dtype.itemsize, "a strip or tile")
        self.outer = [axis for axis in range(self.ndim) if axis not in self.axes.values()]
        grid = [shape[axis] for axis in self.outer]
        grid += [
            ceil_divide(size, step)
            for size, step in zip(self.page_shape, self.segment, strict=True)
        ]
        self.offsets = np.array([page.dataoffsets for page in pages], np.int64).reshape(grid)
        self.counts = np.array([page.databytecounts for page in pages], np.int64).reshape(grid)
        self.keyframe_index = keyframe.index
        with np.errstate(all="ignore"):
            self.absent = np.array(geotiff.nodata(keyframe) or 0).astype(self.dtype)

    def read(self, box: Box) -> np.ndarray:
        outer = [box[axis] for axis in self.outer]
        inner = [box[self.axes[i]] if i in self.axes else slice(0, 1) for i in range(_PAGE_NDIM)]
        wanted = (*outer, *inner)
        steps = (*[1] * len(outer), *self.segment)
        values = np.empty(box_shape(wanted), self.dtype)
        touched = [
            range(part.start // step, ceil_divide(part.stop, step))
            for part, step in zip(wanted, steps, strict=True)
        ]
        with _file(self.location) as tiff:
            keyframe = tiff.pages[self.keyframe_index]
            for index in itertools.product(*touched):
                source = []
                target = []
                for place, step, part in zip(index, steps, wanted, strict=True):
                    low = max(part.start, place * step)
                    high = min(part.stop, (place + 1) * step)
                    source.append(slice(low - place * step, high - place * step))
                    target.append(slice(low - part.start, high - part.start))
                segment = self._decode(tiff, keyframe, index)
                # A decoded segment has the last four axes of a page.
                values[*target] = self.absent if segment is None else segment[*source[-4:]]
        return values.reshape(box_shape(box))

    def _decode(self, tiff: Any, keyframe: Any, index: tuple[int, ...]) -> np.ndarray | None:
        """Return one segment's values, or None if it was never written."""
        if not self.counts[index]:
            return None
        tiff.filehandle.seek(int(self.offsets[index]))
        data = tiff.filehandle.read(int(self.counts[index]))
        if keyframe.compression == geotiff.LERC and self.dtype.kind == "f":
            _check_no_lerc_gaps(self.location, data)
        number = int(np.ravel_multi_index(index[-_PAGE_NDIM:], self.offsets.shape[-_PAGE_NDIM:]))
        return keyframe.decode(data, number, jpegtables=keyframe.jpegtables)[0]


def _check_no_lerc_gaps(location: Location, data: bytes) -> None:
    """Refuse a LERC segment with gaps. LERC keeps them in a mask, which tifffile leaves out."""
    codecs = require("imagecodecs", extra="io", purpose="Reading LERC")
    valid = codecs.lerc_decode(data, masks=True)[1]
    if valid is not None and not valid.all():
        raise location.error(
            "it is a stack with gaps under LERC compression, which would be read as zeros. "
            "Compress it another way, such as with Deflate."
        )

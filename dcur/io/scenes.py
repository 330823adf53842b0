"""The checks and renaming that rasters need when they are joined or relabelled.

A *scene* is the raster in one file, and its *footprint* is the area that it covers on the map.
"""

import itertools
import math
from collections.abc import Iterable
from typing import Any

import xarray as xr

from dcur.errors import require
from dcur.io.contents import FileVariable
from dcur.io.options import option
from dcur.labels.georeference import NODATA, recorded_transform, same_ground

MAPPING = "spatial_ref"
# The coordinates that the raster readers add, each with its name for when the first is taken.
_FALLBACK_NAMES = {
    "band": "band_number",
    "band_number": "band_number_2",
    "band_name": "band_description",
    "wavelength": "band_wavelength",
    "easting": "map_x",
    "northing": "map_y",
    "lon": "map_x",
    "lat": "map_y",
}
_POSITIONS = ("easting", "northing", "lon", "lat")


def free_dim_names(variable: FileVariable, names: Any) -> None:
    """Rename a raster's own coordinates where the user wants their names for dimensions."""
    if variable.band_axis is None:
        return
    for name in names if isinstance(names, list | tuple) else [names]:
        is_added = isinstance(name, str) and name in _FALLBACK_NAMES
        if is_added and name in variable.coords and name not in variable.dims:
            variable.coords[_FALLBACK_NAMES[name]] = variable.coords.pop(name)


def aligned_rasters(
    files: Iterable[FileVariable], concat: str | int | None
) -> Iterable[FileVariable]:
    """Return the files to be joined, with rasters sharing one georeferencing.

    Rasters must have the same footprint, unless they are tiles joined along y or x.
    """
    files = iter(files)
    first = next(files)
    if first.band_axis is None:
        return itertools.chain([first], files)
    scenes = [first, *files]
    if str(concat).removeprefix("-").isdecimal():
        axis = int(str(concat))
        concat = first.dims[axis] if -len(first.dims) <= axis < len(first.dims) else None
    are_tiles = concat in ("y", "x")
    for scene in scenes[1:]:
        if scene.dims != first.dims:
            return scenes
        if difference := _footprint_difference(first, scene, are_tiles):
            raise scene.blocks.location.error(
                f"it covers other ground than {first.blocks.location}: {difference}. Warp the "
                "scenes to one grid, or make a mosaic with gdalbuildvrt and open the .vrt. For "
                f"tiles in one row or column, give {option('concat', 'x')} or 'y'."
            )
        shared = [MAPPING] if are_tiles else [MAPPING, *_POSITIONS]
        if are_tiles or _height_and_width(scene) == _height_and_width(first):
            scene.coords |= {name: first.coords[name] for name in shared if name in first.coords}
    _agree_on_bands(scenes, concat)
    markers = {str(scene.attrs.get(NODATA)) for scene in scenes}
    for scene in scenes:
        if len(markers) > 1:
            scene.attrs[NODATA] = math.nan
        free_dim_names(scene, concat)
    return scenes


def _height_and_width(scene: FileVariable) -> tuple[int, ...]:
    sizes = dict(zip(scene.dims, scene.blocks.shape, strict=True))
    return sizes.get("y", 1), sizes.get("x", 1)


def _footprint_difference(first: FileVariable, scene: FileVariable, are_tiles: bool) -> str | None:
    """Return how the georeferencing of two scenes differs, or None if it agrees."""
    no_mapping = xr.Variable((), 0)
    ours, theirs = (one.coords.get(MAPPING, no_mapping).attrs for one in (scene, first))
    if bool(ours) != bool(theirs):
        return "only one of them is georeferenced"
    if not _same_crs(ours.get("crs_wkt"), theirs.get("crs_wkt")):
        return "its coordinate reference system differs"
    if are_tiles:
        return None
    here = recorded_transform(ours)
    there = recorded_transform(theirs)
    if here and there and not same_ground(here, there, _height_and_width(first)):
        return f"its transform is {here}, not {there}"
    others_differ = any(ours.get(key) != theirs.get(key) for key in ("gcps", "rpcs", "unread"))
    if bool(here) != bool(there) or others_differ:
        return "its georeferencing differs"
    return None


def _same_crs(first: str | None, second: str | None) -> bool:
    """Return whether two WKT strings describe the same coordinate reference system."""
    if first == second or first is None or second is None:
        return first == second
    crs = require("rasterio.crs", extra="raster", purpose="Comparing two CRS").CRS
    return crs.from_wkt(first) == crs.from_wkt(second)


def _agree_on_bands(scenes: list[FileVariable], concat: str | int | None) -> None:
    """Drop the names of the bands if some scene lacks them, or if the scenes share none.

    Names such as "red 2020" and "red 2021" say nothing of which band matches which.
    """
    names = [scene.coords.get("band_name") for scene in scenes]
    known = [name for name in names if name is not None]
    if not known:
        return
    sets = [set(name.values.ravel()) for name in known]
    is_across = known[0].dims == ("sample",) and concat != "sample"
    is_unrelated = is_across and any(not (other & sets[0]) for other in sets)
    if len(known) < len(scenes) or is_unrelated:
        for scene in scenes:
            scene.coords.pop("band_name", None)

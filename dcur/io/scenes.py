"""Rasters among the files that are joined or relabelled."""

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
_ADDED = {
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
    """Leave the names that a user gives to dimensions free, so that positions still label them."""
    if variable.band_axis is None:
        return
    for name in names if isinstance(names, list | tuple) else [names]:
        if isinstance(name, str) and name in _ADDED.keys() & variable.coords.keys() - {
            *variable.dims
        }:
            variable.coords[_ADDED[name]] = variable.coords.pop(name)


def aligned_rasters(
    files: Iterable[FileVariable], concat: str | int | None
) -> Iterable[FileVariable]:
    """The files to be joined. Rasters must cover the same ground, unless joined side by side."""
    files = iter(files)
    first = next(files)
    if first.band_axis is None:
        return itertools.chain([first], files)
    scenes = [first, *files]
    if str(concat).removeprefix("-").isdecimal():
        concat = dict(enumerate(first.dims * 2, -len(first.dims))).get(int(str(concat)))
    for scene in scenes[1:]:
        if scene.dims != first.dims:
            return scenes
        if difference := _footprint_difference(first, scene, side_by_side=concat in ("y", "x")):
            raise scene.blocks.location.error(
                f"it covers other ground than {first.blocks.location}: {difference}. Warp the "
                "scenes to one grid, or make a mosaic with gdalbuildvrt and open the .vrt. For "
                f"tiles in one row or column, give {option('concat', 'x')} or 'y'."
            )
        shared = [MAPPING] if concat in ("y", "x") else [MAPPING, *_POSITIONS]
        if concat in ("y", "x") or _plane(scene) == _plane(first):
            scene.coords |= {name: first.coords[name] for name in shared if name in first.coords}
    _agree_on_bands(scenes, concat)
    markers = {str(scene.attrs.get(NODATA)) for scene in scenes}
    for scene in scenes:
        if len(markers) > 1:
            scene.attrs[NODATA] = math.nan
        free_dim_names(scene, concat)
    return scenes


def _plane(scene: FileVariable) -> tuple[int, ...]:
    sizes = dict(zip(scene.dims, scene.blocks.shape, strict=True))
    return sizes.get("y", 1), sizes.get("x", 1)


def _footprint_difference(
    first: FileVariable, scene: FileVariable, side_by_side: bool
) -> str | None:
    nowhere = xr.Variable((), 0)
    ours, theirs = (one.coords.get(MAPPING, nowhere).attrs for one in (scene, first))
    if bool(ours) != bool(theirs):
        return "only one of them is georeferenced"
    if not _same_crs(ours.get("crs_wkt"), theirs.get("crs_wkt")):
        return "its coordinate reference system differs"
    if side_by_side:
        return None
    here = recorded_transform(ours)
    there = recorded_transform(theirs)
    if here and there and not same_ground(here, there, _plane(first)):
        return f"its transform is {here}, not {there}"
    if bool(here) != bool(there) or any(
        ours.get(key) != theirs.get(key) for key in ("gcps", "rpcs", "unread")
    ):
        return "its georeferencing differs"
    return None


def _same_crs(first: str | None, second: str | None) -> bool:
    if first == second or first is None or second is None:
        return first == second
    crs = require("rasterio.crs", extra="raster", purpose="Comparing two CRS").CRS
    return crs.from_wkt(first) == crs.from_wkt(second)


def _agree_on_bands(scenes: list[FileVariable], concat: str | int | None) -> None:
    """Names such as "red 2020" and "red 2021" say nothing of which band matches which."""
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

"""The CF conventions for a tree of groups: packing, fill values, coordinates and calendars.

xarray decodes the calendars. It does not open the files: it needs named dimensions, refuses a file
for one odd variable or time unit, and knows neither valid ranges nor default fills.
"""

import math
import posixpath
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dcur.io.blocks import (
    NUMERIC_KINDS,
    Blocks,
    BooleanBlocks,
    MemoryBlocks,
    UnpackedBlocks,
    UnreadableBlocks,
)
from dcur.io.contents import (
    FileContents,
    FileVariable,
    VariableEntry,
    as_labels,
    default_dims,
    refusal_for,
)
from dcur.io.tree import GroupTree, TreeArray, join
from dcur.labels.packing import MARKERS, RANGES, SCALING, Packing, unpacked_attrs

# Attributes that name the variables describing a grid.
_GRID_LINKS = ("bounds", "climatology", "grid_mapping", "cell_measures", "coordinates")
_QUICK_READ_BYTES = 2**20  # bytes that take about as long to read as a file takes to open


def contents(tree: GroupTree) -> FileContents:
    """List the arrays and sparse matrices of a tree, telling data from descriptions of the grid."""
    grid = _grid_variables(tree)
    matrices = {group for group in tree.groups if tree.is_sparse_matrix(group)}
    entries = {group: tree.sparse_entry(group, partial(_load, tree, group)) for group in matrices}
    for path, array in tree.arrays.items():
        shape = array.blocks.shape
        is_data = path not in grid and path.rpartition("/")[0] not in matrices
        refusal = refusal_for(shape, array.blocks.dtype)
        entries[path] = VariableEntry(partial(_load, tree, path), shape, refusal, is_data)
    is_named = any(array.dims for array in tree.arrays.values())
    return FileContents(entries, "" if "" in entries else None, has_named_dims=is_named)


def _grid_variables(tree: GroupTree) -> set[str]:
    """Return the paths of the arrays that are coordinates, bounds or grid mappings."""
    found = {path for path, array in tree.arrays.items() if _is_index(path, array)}
    holders = [(path.rpartition("/")[0], array.attrs) for path, array in tree.arrays.items()]
    for group, attrs in [*holders, *tree.groups.items()]:
        for link in _GRID_LINKS:
            found.update(_linked(tree, group, attrs, link))
    return found


def _is_index(path: str, array: TreeArray) -> bool:
    """Return whether an array is a CF coordinate variable, named after its only dimension."""
    return array.dims == (path.rpartition("/")[2],)


def _linked(tree: GroupTree, group: str, attrs: dict[str, Any], link: str) -> Iterator[str]:
    """Yield the paths of the arrays that the attribute ``link`` names."""
    words = str(attrs.get(link, "")).split()
    if link == "cell_measures":
        words = [word for word in words if not word.endswith(":")]
    for word in words:
        if path := _nearest(tree, group, word.rstrip(":")):
            yield path


def _nearest(tree: GroupTree, group: str, name: str) -> str | None:
    """Return the path of an array, looked up in ``group`` and then in each enclosing group."""
    if name.startswith("/"):
        group = ""
        name = name[1:]
    # A relative path may have steps such as "..", by section 2.7.1 of the conventions.
    while (path := posixpath.normpath(join(group, name))) not in tree.arrays:
        if not group:
            return None
        group = group.rpartition("/")[0]
    return path


def _load(tree: GroupTree, path: str) -> FileVariable:
    """Return the variable at a path, unpacked and with its coordinates."""
    group, _, name = path.rpartition("/")
    if path in tree.arrays:
        array = tree.arrays[path]
        dims = _distinct(array.dims) if array.dims else default_dims(array.blocks.ndim)
        variable = FileVariable(
            _unpacked(array, path), dims, _coordinates(tree, path, dims), _attrs(array)
        )
        variable.record_dim = next((dim for dim in dims if dim in tree.unlimited), None)
    else:
        variable = tree.plain(path)
    variable.name = name or None
    for other, array in tree.arrays.items():
        if array.blocks.ndim == 1:
            read = partial(_labels, array, other)
            variable.label_readers.setdefault(other, read)
            if other.startswith(f"{group}/"):
                # A name means the list beside the variable before one at the root.
                variable.label_readers[other.removeprefix(f"{group}/")] = read
    return variable


def _labels(array: TreeArray, path: str) -> np.ndarray:
    """Read a one-dimensional array as labels, unpacked if it is packed."""
    is_packed = any(key in array.attrs for key in (*SCALING, "_Unsigned"))
    return replace(array, blocks=_unpacked(array, path)).labels() if is_packed else array.labels()


def _distinct(dims: tuple[str, ...]) -> tuple[str, ...]:
    """Rename repeated dimensions, such as (station, station), which xarray cannot hold."""
    return tuple(f"{dim}_{axis}" if dim in dims[:axis] else dim for axis, dim in enumerate(dims))


def _attrs(array: TreeArray) -> dict[str, Any]:
    """Return the attributes that still hold once the array is unpacked and labelled."""
    dropped = {"coordinates", "bounds", "climatology", *(["dtype"] if _is_logical(array) else [])}
    return {key: value for key, value in unpacked_attrs(array.attrs).items() if key not in dropped}


def _coordinates(tree: GroupTree, path: str, dims: tuple[str, ...]) -> dict[str, xr.Variable]:
    """Read the coordinates that an array or its group names, if they fit its dimensions."""
    array = tree.arrays[path]
    group = path.rpartition("/")[0]
    sizes = dict(zip(dims, array.blocks.shape, strict=True))
    paths = [
        *(_nearest(tree, group, dim) for dim in array.dims or ()),
        *_linked(tree, group, array.attrs, "coordinates"),
        *_linked(tree, group, array.attrs, "grid_mapping"),
        *_linked(tree, group, tree.groups.get(group, {}), "coordinates"),
    ]
    coords = {}
    for other in dict.fromkeys(other for other in paths if other and other != path):
        source = tree.arrays[other]
        if isinstance(source.blocks, UnreadableBlocks):
            warnings.warn(f"A coordinate is left out. {source.blocks.problem}", stacklevel=2)
            continue
        source_axes = list(zip(source.dims or (), source.blocks.shape, strict=False))
        if _is_character_array(source) and source_axes and source_axes[-1][0] not in sizes:
            source_axes.pop()
        elif len(source_axes) != source.blocks.ndim:
            continue
        name = other.rpartition("/")[2]
        source_dims = [dim for dim, _ in source_axes]
        if name in sizes and name not in source_dims:
            # It has a dimension's name but does not run along it, so it cannot label it.
            name = f"{name}_value"
        if all(sizes.get(dim) == size for dim, size in source_axes):
            coords[name] = _coordinate(source, other, source_dims)
    for dim, stored_dim in zip(dims, array.dims or dims, strict=True):
        if dim != stored_dim and stored_dim in coords:
            coords[dim] = xr.Variable(dim, coords[stored_dim].data, coords[stored_dim].attrs)
    return coords


def _is_character_array(array: TreeArray) -> bool:
    """Return whether an array holds text one character at a time, as NetCDF 3 stores it."""
    return array.blocks.dtype == np.dtype("S1")


def _coordinate(array: TreeArray, path: str, dims: list[str]) -> xr.Variable:
    """Read one coordinate whole, with its packing, text and times decoded."""
    stored = MemoryBlocks(
        array.blocks.location, np.asarray(array.blocks.read_whole("a coordinate"))
    )
    unpacked = _unpacked(replace(array, blocks=stored), path, max_read_bytes=math.inf)
    values = np.asarray(unpacked.read_whole())
    if values.ndim > len(dims):
        values = np.char.rstrip(np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0])
    attrs = {key: value for key, value in _attrs(array).items() if key != "_Encoding"}
    coord = xr.Variable(dims, as_labels(values), attrs)
    return _with_times_decoded(coord) if {"units", "dtype"} & attrs.keys() else coord


def _with_times_decoded(coord: xr.Variable) -> xr.Variable:
    """Return the coordinate as dates or durations, where its units allow that without loss."""
    try:
        with warnings.catch_warnings(action="ignore"):
            decoded = xr.decode_cf(xr.Dataset({"_": coord}), decode_coords=False)["_"].variable
            # Other calendars have no NaT, so a missing time would become the reference date.
            if decoded.dtype == object and coord.dtype.kind == "f" and np.isnan(coord.values).any():
                return coord
            return xr.Variable(coord.dims, decoded.values, decoded.attrs)
    except (ValueError, OverflowError):
        # Units such as "months since" have no dates: the numbers and their units stay.
        return coord


def _unpacked(array: TreeArray, path: str, max_read_bytes: float = _QUICK_READ_BYTES) -> Blocks:
    """Return an array's values with its CF packing and missing values applied lazily.

    An integer array of up to ``max_read_bytes`` may be read, to see whether it can stay integer.
    """
    blocks = array.blocks
    if blocks.dtype.kind not in NUMERIC_KINDS:
        return blocks
    if _is_logical(array):
        return BooleanBlocks(blocks)
    # A position along an axis cannot be missing, whatever range its writer thought of.
    ignored = RANGES if _is_index(path, array) else ()
    attrs = {key: value for key, value in array.attrs.items() if key not in ignored}
    name = f"{path or 'the array'!r} in {blocks.location}"
    packing = Packing.of(attrs, blocks.dtype, name, array.default_fill)
    # Integers that declare no marker stay integers, if a quick read finds no gaps.
    is_plain = blocks.dtype.kind in "iu" and not any(key in attrs for key in (*MARKERS, *SCALING))
    is_small = 0 < math.prod(blocks.shape) * blocks.dtype.itemsize <= max_read_bytes
    if packing.masks and is_plain and is_small and not packing.gaps(blocks.read_whole()).any():
        packing = Packing(packing.view)
    is_changed = packing.masks or packing.scales or packing.view != blocks.dtype
    return UnpackedBlocks(blocks, packing) if is_changed else blocks


def _is_logical(array: TreeArray) -> bool:
    """Return whether xarray marked an array as boolean, a type that NetCDF lacks."""
    return str(array.attrs.get("dtype")) == "bool"

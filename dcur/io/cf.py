"""The CF conventions over a tree: packing, fill values, coordinates and calendars.

xarray decodes the calendars. It does not open the files: it needs named dimensions, refuses a file
for one odd variable or time unit, and knows neither valid ranges nor default fills.
"""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dcur.io.blocks import NUMERIC_KINDS, Blocks, Logical, MemoryBlocks, Unpacked, Unreadable
from dcur.io.contents import Contents, Entry, Stored, as_labels, default_dims, refusal_for
from dcur.io.tree import Node, Tree, join
from dcur.labels.packing import MARKERS, RANGES, SCALING, Packing, unpacked_attrs

# Attributes that name the variables describing a grid.
_GRID_LINKS = ("bounds", "climatology", "grid_mapping", "cell_measures", "coordinates")
_QUICK_LOOK = 2**20  # bytes that take about as long to read as a file takes to open


def contents(tree: Tree) -> Contents:
    grid = _grid_variables(tree)
    matrices = {group for group in tree.groups if tree.is_sparse_matrix(group)}
    entries = {group: tree.sparse_entry(group, partial(_load, tree, group)) for group in matrices}
    for path, node in tree.arrays.items():
        shape = node.blocks.shape
        is_data = path not in grid and path.rpartition("/")[0] not in matrices
        refusal = refusal_for(shape, node.blocks.dtype)
        entries[path] = Entry(partial(_load, tree, path), shape, refusal, is_data)
    is_named = any(node.dims for node in tree.arrays.values())
    return Contents(entries, "" if "" in entries else None, has_named_dims=is_named)


def _grid_variables(tree: Tree) -> set[str]:
    found = {path for path, node in tree.arrays.items() if _is_index(path, node)}
    holders = [(path.rpartition("/")[0], node.attrs) for path, node in tree.arrays.items()]
    for group, attrs in [*holders, *tree.groups.items()]:
        for link in _GRID_LINKS:
            found.update(_linked(tree, group, attrs, link))
    return found


def _is_index(path: str, node: Node) -> bool:
    return node.dims == (path.rpartition("/")[2],)


def _linked(tree: Tree, group: str, attrs: dict[str, Any], link: str) -> Iterator[str]:
    words = str(attrs.get(link, "")).split()
    if link == "cell_measures":
        words = [word for word in words if not word.endswith(":")]
    for word in words:
        if path := _nearest(tree, group, word.rstrip(":")):
            yield path


def _nearest(tree: Tree, group: str, name: str) -> str | None:
    """A name is looked up in its own group first, then in the groups around it."""
    if name.startswith("/"):
        group, name = "", name[1:]
    while join(group, name) not in tree.arrays:
        if not group:
            return None
        group = group.rpartition("/")[0]
    return join(group, name)


def _load(tree: Tree, path: str) -> Stored:
    group, _, name = path.rpartition("/")
    if path in tree.arrays:
        node = tree.arrays[path]
        dims = _distinct(node.dims) if node.dims else default_dims(node.blocks.ndim)
        stored = Stored(_unpacked(node, path), dims, _coordinates(tree, path, dims), _attrs(node))
        stored.record_dim = next((dim for dim in dims if dim in tree.unlimited), None)
    else:
        stored = tree.plain(path)
    stored.name = name or None
    for other, node in tree.arrays.items():
        if node.blocks.ndim == 1:
            read = partial(_labels, node, other)
            stored.label_readers.setdefault(other, read)
            if other.startswith(f"{group}/"):
                # A name means the list beside the variable before one at the root.
                stored.label_readers[other.removeprefix(f"{group}/")] = read
    return stored


def _labels(node: Node, path: str) -> np.ndarray:
    is_packed = any(key in node.attrs for key in (*SCALING, "_Unsigned"))
    return replace(node, blocks=_unpacked(node, path)).labels() if is_packed else node.labels()


def _distinct(dims: tuple[str, ...]) -> tuple[str, ...]:
    """A covariance over (station, station) needs two names in xarray."""
    return tuple(f"{dim}_{axis}" if dim in dims[:axis] else dim for axis, dim in enumerate(dims))


def _attrs(node: Node) -> dict[str, Any]:
    dropped = {"coordinates", "bounds", "climatology", *(["dtype"] if _is_logical(node) else [])}
    return {key: value for key, value in unpacked_attrs(node.attrs).items() if key not in dropped}


def _coordinates(tree: Tree, path: str, dims: tuple[str, ...]) -> dict[str, xr.Variable]:
    node = tree.arrays[path]
    group = path.rpartition("/")[0]
    sizes = dict(zip(dims, node.blocks.shape, strict=True))
    paths = [
        *(_nearest(tree, group, dim) for dim in node.dims or ()),
        *_linked(tree, group, node.attrs, "coordinates"),
        *_linked(tree, group, node.attrs, "grid_mapping"),
        *_linked(tree, group, tree.groups.get(group, {}), "coordinates"),
    ]
    coords = {}
    for other in dict.fromkeys(other for other in paths if other and other != path):
        source = tree.arrays[other]
        if isinstance(source.blocks, Unreadable):
            warnings.warn(f"A coordinate is left out. {source.blocks.problem}", stacklevel=2)
            continue
        over = list(zip(source.dims or (), source.blocks.shape, strict=False))
        if _is_spelled_out(source) and over and over[-1][0] not in sizes:
            over.pop()
        elif len(over) != source.blocks.ndim:
            continue
        if all(sizes.get(dim) == size for dim, size in over):
            coords[other.rpartition("/")[2]] = _coordinate(source, other, [dim for dim, _ in over])
    for dim, stored_dim in zip(dims, node.dims or dims, strict=True):
        if dim != stored_dim and stored_dim in coords:
            coords[dim] = xr.Variable(dim, coords[stored_dim].data, coords[stored_dim].attrs)
    return coords


def _is_spelled_out(node: Node) -> bool:
    """NetCDF 3 stores text as an array of characters."""
    return node.blocks.dtype == np.dtype("S1")


def _coordinate(node: Node, path: str, dims: list[str]) -> xr.Variable:
    stored = MemoryBlocks(node.blocks.location, np.asarray(node.blocks.whole("a coordinate")))
    values = np.asarray(_unpacked(replace(node, blocks=stored), path, math.inf).whole())
    if values.ndim > len(dims):
        values = np.char.rstrip(np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0])
    attrs = {key: value for key, value in _attrs(node).items() if key != "_Encoding"}
    variable = xr.Variable(dims, as_labels(values), attrs)
    if not {"units", "dtype"} & attrs.keys():
        return variable
    try:
        with warnings.catch_warnings(action="ignore"):
            decoded = xr.decode_cf(xr.Dataset({"_": variable}), decode_coords=False)["_"].variable
            # Other calendars have no NaT, so a missing time would become the reference date.
            loses_gaps = (
                decoded.dtype == object and values.dtype.kind == "f" and np.isnan(values).any()
            )
            return variable if loses_gaps else xr.Variable(dims, decoded.values, decoded.attrs)
    except (ValueError, OverflowError):
        # Units such as "months since" have no dates: the numbers and their units stay.
        return variable


def _unpacked(node: Node, path: str, looks_up_to: float = _QUICK_LOOK) -> Blocks:
    blocks = node.blocks
    if blocks.dtype.kind not in NUMERIC_KINDS:
        return blocks
    if _is_logical(node):
        return Logical(blocks)
    # A position along an axis cannot be missing, whatever range its writer thought of.
    ignored = RANGES if _is_index(path, node) else ()
    attrs = {key: value for key, value in node.attrs.items() if key not in ignored}
    name = f"{path or 'the array'!r} in {blocks.location}"
    packing = Packing.of(attrs, blocks.dtype, name, node.default_fill)
    # Integers that declare no marker stay integers, if a look shows that they have no gaps.
    is_plain = blocks.dtype.kind in "iu" and not any(key in attrs for key in (*MARKERS, *SCALING))
    is_small = 0 < math.prod(blocks.shape) * blocks.dtype.itemsize <= looks_up_to
    if packing.masks and is_plain and is_small and not packing.gaps(blocks.whole()).any():
        packing = Packing(packing.view)
    is_changed = packing.masks or packing.scales or packing.view != blocks.dtype
    return Unpacked(blocks, packing) if is_changed else blocks


def _is_logical(node: Node) -> bool:
    """NetCDF has no truth values, so xarray marks them with an attribute."""
    return str(node.attrs.get("dtype")) == "bool"

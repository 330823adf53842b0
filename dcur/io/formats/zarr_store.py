"""Zarr 2 and 3: a bare array, a tree of groups, xarray's layout or AnnData's."""

import base64
import struct
import warnings
from typing import Any

import numpy as np
import zarr

from dcur.engine.cluster.visibility import is_visible
from dcur.io import cf
from dcur.io.blocks import Blocks, Box
from dcur.io.contents import Contents
from dcur.io.formats import anndata
from dcur.io.location import Location
from dcur.io.options import Options, option
from dcur.io.tree import Node, Tree
from dcur.labels.packing import SCALING


def read(location: Location, options: Options) -> Contents:
    tree = Tree(location)
    # Zarr warns of stray files, such as .DS_Store, and of data types that it reads well.
    with warnings.catch_warnings(action="ignore"):
        root = _open_root(location)
        members = root.members(max_depth=None) if isinstance(root, zarr.Group) else ()
        for path, member in [("", root), *sorted(members, key=lambda pair: pair[0])]:
            if isinstance(member, zarr.Group):
                tree.groups[path] = dict(member.attrs)
            else:
                tree.arrays[path] = _node(location, member)
    contents = anndata.contents(tree) if anndata.is_anndata(tree) else cf.contents(tree)
    if "dcur_format" in tree.groups.get("", {}):
        contents.advice = (
            "this is a result saved by dcur, not data. Open it with dcur.load or dcur info, "
            f"or name one of its arrays with {option('var')}."
        )
    return contents


def _open_root(location: Location) -> Any:
    if not location.is_local:
        return zarr.open(location.url, mode="r", storage_options=dict(location.storage_options))
    if location.is_file():
        return zarr.open(zarr.storage.ZipStore(location.url, mode="r"), mode="r")
    return zarr.open(zarr.storage.LocalStore(location.url, read_only=True), mode="r")


def _node(location: Location, array: Any) -> Node:
    attrs = dict(array.attrs)
    names = attrs.pop("_ARRAY_DIMENSIONS", None) or getattr(array.metadata, "dimension_names", None)
    dims = None
    if names is not None and len(names) == array.ndim:
        dims = tuple(name or f"dim_{axis}" for axis, name in enumerate(names))
    if array.metadata.zarr_format == 2:
        # Only xarray's layout gives the fill value the meaning "missing". Zero is also what
        # Zarr writes when none is asked for, so it counts only for packed values.
        is_packed = any(key in attrs for key in SCALING)
        if dims is not None and array.fill_value is not None and (array.fill_value or is_packed):
            attrs.setdefault("_FillValue", array.fill_value)
    elif "_FillValue" in attrs and array.dtype.kind in "fc":
        attrs["_FillValue"] = _decoded_fill(attrs["_FillValue"])
    return Node(ZarrBlocks(location, array), dims, attrs)


def _decoded_fill(fill: Any) -> Any:
    """JSON has no NaN, so xarray writes a double in base 64, or two for a complex number."""
    if isinstance(fill, list) and len(fill) == 2 and all(isinstance(part, str) for part in fill):
        return complex(*map(_decoded_fill, fill))
    is_coded = isinstance(fill, str) and len(fill) == 12 and fill.endswith("=")
    return struct.unpack("<d", base64.b64decode(fill))[0] if is_coded else fill


def _names_pickle(metadata: Any) -> bool:
    if isinstance(metadata, dict):
        return any(_names_pickle(item) for item in metadata.values())
    if isinstance(metadata, list | tuple):
        return any(_names_pickle(item) for item in metadata)
    return isinstance(metadata, str) and metadata.endswith("pickle")


class ZarrBlocks(Blocks):
    reads_afresh = True

    def __init__(self, location: Location, array: Any) -> None:
        super().__init__(location, array.shape, array.dtype, array.chunks)
        metadata = array.metadata.to_dict()
        if _names_pickle([metadata.get(key) for key in ("filters", "compressor", "codecs")]):
            raise location.error(
                f"the array {array.path!r} is stored with the pickle codec, and dcur never "
                "unpickles. Write it again with an ordinary compressor."
            )
        self.array = array

    def read(self, box: Box) -> np.ndarray:
        values = np.asarray(self.array[box])
        # Zarr gives the fill value for a store that is gone, or that this machine does not have.
        if not is_visible(self.array.store_path, self.array.metadata.zarr_format):
            raise FileNotFoundError
        return values

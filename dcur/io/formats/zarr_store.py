"""Zarr 2 and 3: a bare array, a tree of groups, or the layout of xarray, AnnData or OME."""

import json
import re
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from dcur.engine.cluster.visibility import is_visible
from dcur.engine.internals import on_zarr_loop
from dcur.engine.reading.layers import local_folders
from dcur.engine.reading.zarr_direct import DirectArray
from dcur.errors import InputError
from dcur.io import cf
from dcur.io.blocks import Blocks, Box, UnreadableBlocks
from dcur.io.contents import FileContents
from dcur.io.formats import anndata, ome
from dcur.io.location import Location
from dcur.io.options import ReadOptions, option
from dcur.io.tree import GroupTree, TreeArray, join
from dcur.labels.packing import SCALING, decoded_fill


def read(location: Location, options: ReadOptions) -> FileContents:
    """List the arrays of a store, as AnnData if it is that, or else by the CF conventions."""
    tree = GroupTree(location)
    # Zarr warns of data types that it reads well.
    with warnings.catch_warnings(action="ignore"):
        # That may be a stray file, such as .DS_Store, or in Zarr 3.0 an array with a new codec.
        warnings.filterwarnings("error", "Object at .* is not recognized")
        try:
            _add_all(tree, _open_root(location))
        except (ValueError, TypeError, KeyError, UserWarning):
            # Zarr lists a group's members all or none.
            root = _open_root(location, use_consolidated=False)
            if not isinstance(root, zarr.Group):
                raise
            tree = GroupTree(location)
            _add_each(tree, root, "")
    contents = anndata.contents(tree) if anndata.is_anndata(tree) else cf.contents(tree)
    ome.label_zarr_images(tree, contents)
    if "dcur_format" in tree.groups.get("", {}):
        contents.advice = (
            "this is a result saved by dcur, not data. Open it with dcur.load or dcur info, "
            f"or name one of its arrays with {option('var')}."
        )
    return contents


def _open_root(location: Location, **options: Any) -> Any:
    """Open the root of a local, zipped or remote store for reading."""
    store: Any = location.url
    if not location.is_local:
        options["storage_options"] = dict(location.storage_options)
    elif location.is_file():
        store = zarr.storage.ZipStore(location.url, mode="r")
    else:
        store = zarr.storage.LocalStore(location.url, read_only=True)
    root = zarr.open(store, mode="r", **options)
    if isinstance(root.store, zarr.storage.FsspecStore):
        # Zarr has a file system of its own, which remembers the arrays that a group once had.
        root.store.fs.invalidate_cache()
    return root


def _add_all(tree: GroupTree, root: Any) -> None:
    """Add every group and array to the tree from one listing."""
    members = root.members(max_depth=None) if isinstance(root, zarr.Group) else ()
    for path, member in [("", root), *sorted(members, key=lambda pair: pair[0])]:
        if isinstance(member, zarr.Group):
            tree.groups[path] = dict(member.attrs)
        else:
            tree.arrays[path] = _tree_array(tree.location, member)


def _add_each(tree: GroupTree, group: Any, path: str) -> None:
    """Add a group's members one at a time, so that one unreadable array spoils no other."""
    tree.groups[path] = dict(group.attrs)
    for name in sorted(on_zarr_loop(_names(group))):
        child = join(path, name)
        if not (metadata := on_zarr_loop(_metadata(group.store_path / name))):
            continue
        try:
            with tree.location.reading(f"the array {child!r}"):
                member = group[name]
                if not isinstance(member, zarr.Group):
                    tree.arrays[child] = _tree_array(tree.location, member)
                    continue
        except InputError as error:
            tree.arrays[child] = _unreadable(tree.location, str(error), metadata)
        else:
            _add_each(tree, member, child)


async def _names(group: Any) -> list[str]:
    """List the names in a group's folder, without its metadata and hidden files."""
    names = [name async for name in group.store.list_dir(group.path)]
    return [name for name in names if name != "zarr.json" and not name.startswith(".")]


async def _metadata(place: Any) -> bytes | None:
    """Return the metadata document of a group or array, or None for anything else."""
    for name in ("zarr.json", ".zarray", ".zgroup"):
        if (found := await (place / name).get()) is not None:
            return found.to_bytes()
    return None


def _unreadable(location: Location, problem: str, metadata: bytes) -> TreeArray:
    """Describe an unreadable array from its metadata, so that no other is opened in its place."""
    try:
        fields = json.loads(metadata)
        kind = fields.get("data_type", fields.get("dtype"))
        is_numeric = isinstance(kind, str) and re.search(r"int|float|^.[iufcb]\d", kind)
        blocks = UnreadableBlocks(
            location, problem, fields["shape"], float if is_numeric else object
        )
    except (ValueError, TypeError, KeyError, AttributeError):
        raise InputError(problem) from None
    return TreeArray(blocks)


def _tree_array(location: Location, array: Any) -> TreeArray:
    """Return an array with its dimension names, and its fill value where that means "missing"."""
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
        attrs["_FillValue"] = decoded_fill(attrs["_FillValue"])
    return TreeArray(ZarrBlocks(location, array), dims, attrs)


class ZarrBlocks(Blocks):
    """A Zarr array, read through the engine's direct decoder."""

    returns_new_array = True

    def __init__(self, location: Location, array: Any) -> None:
        super().__init__(location, array.shape, array.dtype, array.chunks)
        metadata = array.metadata.to_dict()
        # Codecs are nested dictionaries or objects, by the version of Zarr.
        codecs = repr([metadata.get(key) for key in ("filters", "compressor", "codecs")])
        if "pickle" in codecs.lower():
            raise location.error(
                f"the array {array.path!r} is stored with the pickle codec, and dcur never "
                "unpickles. Write it again with an ordinary compressor."
            )
        self.array = DirectArray(array, partial(_require_store, array))

    def local_paths(self) -> list[Path]:
        return local_folders(self.array.array) or super().local_paths()

    def read(self, box: Box) -> np.ndarray:
        return np.asarray(self.array[box])


def _require_store(array: Any) -> None:
    # Zarr gives the fill value for a store that is gone, or that this machine does not have.
    if not is_visible(array.store_path, array.metadata.zarr_format):
        raise FileNotFoundError

"""HDF5 through h5py: plain arrays, dimension scales, AnnData and Cell Ranger matrices."""

import importlib.util
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dcur.errors import InputError, require
from dcur.io import cf
from dcur.io.blocks import Blocks, Box, UnreadableBlocks, as_complex
from dcur.io.contents import FileContents, abbreviated
from dcur.io.formats import anndata, cell_ranger, foreign
from dcur.io.formats.hdf5_chunks import StoredChunks
from dcur.io.location import Location
from dcur.io.options import ReadOptions, option
from dcur.io.tree import GroupTree, TreeArray, netcdf_default_fill, plain_attribute

_BOOKKEEPING = ("CLASS", "NAME", "DIMENSION_", "REFERENCE_LIST", "_Netcdf4")
_COMPLEX_FIELDS = ("real", "imag")
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


def read(location: Location, options: ReadOptions) -> FileContents:
    """List an HDF5 file as AnnData if it is that, or else by the CF conventions."""
    tree = read_tree(location)
    if anndata.is_anndata(tree):
        return anndata.contents(tree)
    contents = cf.contents(tree)
    for group, entry in contents.entries.items():
        if tree.is_sparse_matrix(group) and f"{group}/barcodes" in tree.arrays:
            entry.load = partial(cell_ranger.load_group, tree, group)
    is_loom = {"row_attrs", "col_attrs"} <= tree.groups.keys() and "matrix" in tree.arrays
    if is_loom and len(names := contents.candidates()) > 1:
        contents.advice = (
            f"this is loom, with several arrays: {abbreviated(names)}. Choose one with "
            f"{option('var')}, and name lists such as row_attrs/Gene with {option('labels')}. "
            f"{foreign.LOOM.remedy(location)}"
        )
    return contents


def _h5py() -> Any:
    return require("h5py", extra="io", purpose="Reading HDF5")


@contextmanager
def open_file(location: Location) -> Iterator[Any]:
    """Open a local or remote file with h5py, and yield its root group."""
    if location.is_local:
        with _h5py().File(location.url, "r") as root:
            yield root
    else:
        with location.open() as file, _h5py().File(file, "r") as root:
            yield root


def read_tree(location: Location, skipped: tuple[str, ...] = ()) -> GroupTree:
    """List every group and array, except the groups at the root that ``skipped`` names."""
    tree = GroupTree(location)
    with open_file(location) as root:
        _walk(tree, root, "", [], skipped)
    return tree


def _walk(
    tree: GroupTree, group: Any, path: str, above: list[Any], skipped: tuple[str, ...]
) -> None:
    """Add a group and all below it to the tree. ``above`` holds the groups that enclose it."""
    tree.groups[path] = _attrs(group)
    above = [*above, group]
    for name in group:
        member = None if name in skipped else _linked(group, name)
        child = f"{path}/{name}".lstrip("/")
        # A link to a group above would never end.
        if isinstance(member, _h5py().Group) and member not in above:
            _walk(tree, member, child, above, ())
        elif isinstance(member, _h5py().Dataset) and _has_values(member):
            tree.arrays[child] = _tree_array(tree, child, member)


def _linked(group: Any, name: str) -> Any:
    """Return a member of a group, or None for a link that dangles or leads back to itself."""
    try:
        return group.get(name)
    except RuntimeError:
        if isinstance(group.get(name, getlink=True), _h5py().HardLink):
            raise
        return None


def _missing_source(location: Location, dataset: Any) -> str | None:
    """Return the name of a file that a virtual array needs and that is gone, if any.

    HDF5 would silently give the fill value in its place.
    """
    if not dataset.is_virtual or os.environ.get("HDF5_VDS_PREFIX"):
        return None
    for name in {source.file_name for source in dataset.virtual_sources()} - {"."}:
        beside = [os.path.join(os.path.dirname(location.url), n) for n in (name, Path(name).name)]
        if "%" not in name and not any(map(os.path.exists, [name, *beside])):
            return name
    return None


def _tree_array(tree: GroupTree, path: str, dataset: Any) -> TreeArray:
    """Return a dataset with its dimensions and attributes, or a record of why it is unreadable."""
    try:
        with tree.location.reading(f"the array {path!r}"):
            blocks = Hdf5Blocks(tree.location, path, dataset)
    except InputError as error:
        return TreeArray(UnreadableBlocks(tree.location, str(error), dataset.shape, object))
    if lost := _missing_source(tree.location, dataset):
        problem = (
            f"{path!r} takes its values from {lost}, which is missing. Put both in one folder."
        )
        error_text = str(tree.location.error(problem))
        return TreeArray(UnreadableBlocks(tree.location, error_text, dataset.shape, blocks.dtype))
    is_netcdf = "_NCProperties" in tree.groups[""] or "_Netcdf4Coordinates" in dataset.attrs
    fill = netcdf_default_fill(blocks.dtype) if is_netcdf else None
    return TreeArray(blocks, _dims(dataset), _attrs(dataset), fill)


def _has_values(dataset: Any) -> bool:
    """Return whether a dataset is an array, and not null or a bare NetCDF dimension."""
    name = str(plain_attribute(dataset.attrs.get("NAME")))
    return dataset.shape is not None and not name.startswith(_BARE_DIMENSION)


def _dims(dataset: Any) -> tuple[str, ...] | None:
    """Return the names of a dataset's dimensions from its scales or labels, if it has any."""
    if dataset.is_scale and dataset.ndim == 1:
        return (dataset.name.rpartition("/")[2],)
    if not {"DIMENSION_LIST", "DIMENSION_LABELS"} & set(dataset.attrs):
        return None
    return tuple(
        dim[0].name.rpartition("/")[2] if len(dim) else dim.label or f"dim_{axis}"
        for axis, dim in enumerate(dataset.dims)
    )


def _attrs(holder: Any) -> dict[str, Any]:
    """Return the attributes of a group or dataset as plain values, without HDF5's own."""
    attrs = {}
    for name in holder.attrs:
        if name.startswith(_BOOKKEEPING):
            continue
        # Some writers use attribute types that h5py cannot convert.
        with suppress(OSError, TypeError):
            value = plain_attribute(holder.attrs[name])
            if not isinstance(value, _h5py().Reference | _h5py().Empty):
                attrs[name] = value
    return attrs


class Hdf5Blocks(Blocks):
    """An HDF5 dataset. Each read opens the file, and decodes outside the library if it can."""

    returns_new_array = True

    def __init__(self, location: Location, path: str, dataset: Any) -> None:
        dtype = dataset.dtype
        if dtype.names == _COMPLEX_FIELDS:
            dtype = np.promote_types(dtype[0], np.complex64)
        # h5py's own dtypes carry metadata that does not pickle.
        super().__init__(location, dataset.shape, _without_metadata(dtype), dataset.chunks)
        self.path = path

    def read(self, box: Box) -> np.ndarray:
        with open_file(self.location) as root:
            chunks = StoredChunks.of(root[self.path], box)
            values = None if chunks else _read_with_h5py(root[self.path], box)
        if chunks and (values := chunks.decoded()) is None:
            with open_file(self.location) as root:
                values = _read_with_h5py(root[self.path], box)
        assert values is not None
        return as_complex(values, self.dtype) if values.dtype.names == _COMPLEX_FIELDS else values


def _read_with_h5py(dataset: Any, box: Box) -> np.ndarray:
    """Read a box through the library, and retry with hdf5plugin's filters if that fails."""
    try:
        return np.asarray(dataset[box])
    except OSError:
        if importlib.util.find_spec("hdf5plugin") is None:
            raise
    # Importing it registers Blosc, LZ4 and other filters.
    importlib.import_module("hdf5plugin")
    return np.asarray(dataset[box])


def _without_metadata(dtype: np.dtype) -> np.dtype:
    if dtype.names:
        return np.dtype([(name, dtype[name].base.str, dtype[name].shape) for name in dtype.names])
    return np.dtype(dtype.str)

"""HDF5 through h5py: plain arrays, dimension scales, AnnData and Cell Ranger matrices."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dcur.errors import require
from dcur.io import cf
from dcur.io.blocks import Blocks, Box, as_complex
from dcur.io.contents import Contents, Stored
from dcur.io.formats import anndata
from dcur.io.location import Location
from dcur.io.options import Options
from dcur.io.tree import Node, Tree, netcdf_default_fill, plain_attribute

_BOOKKEEPING = ("CLASS", "NAME", "DIMENSION_", "REFERENCE_LIST", "_Netcdf4")
_PARTS = ("real", "imag")
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


def read(location: Location, options: Options) -> Contents:
    tree = read_tree(location)
    if anndata.is_anndata(tree):
        return anndata.contents(tree)
    contents = cf.contents(tree)
    if tree.is_sparse_matrix("matrix") and "matrix/barcodes" in tree.arrays:
        contents.entries["matrix"].load = partial(_cell_ranger, tree)
    return contents


def _cell_ranger(tree: Tree) -> Stored:
    stored = Stored(tree.sparse_matrix("matrix"), ("gene", "cell"), name="matrix")
    stored.coords["cell"] = xr.Variable("cell", tree.arrays["matrix/barcodes"].labels())
    for path, node in tree.arrays.items():
        if path.startswith("matrix/features/"):
            stored.label_readers[path.removeprefix("matrix/features/")] = node.labels
    stored.coords["gene"] = xr.Variable("gene", stored.label_readers["name"]())
    return stored


def _h5py() -> Any:
    return require("h5py", extra="io", purpose="Reading HDF5")


@contextmanager
def open_file(location: Location) -> Iterator[Any]:
    if location.is_local:
        with _h5py().File(location.url, "r") as root:
            yield root
    else:
        with location.open() as file, _h5py().File(file, "r") as root:
            yield root


def read_tree(location: Location, skipped: tuple[str, ...] = ()) -> Tree:
    """Every group and array, but for the groups at the root that are named in ``skipped``."""
    tree = Tree(location)
    with open_file(location) as root:
        _walk(tree, root, "", [], skipped)
    return tree


def _walk(tree: Tree, group: Any, path: str, above: list[Any], skipped: tuple[str, ...]) -> None:
    tree.groups[path] = _attrs(group)
    above = [*above, group]
    for name in group:
        # A dangling link gives None, and a link to a group above would never end.
        member = None if name in skipped else group.get(name)
        child = f"{path}/{name}".lstrip("/")
        if isinstance(member, _h5py().Group) and member not in above:
            _walk(tree, member, child, above, ())
        elif isinstance(member, _h5py().Dataset) and _has_values(member):
            blocks = Hdf5Blocks(tree.location, child, member)
            is_netcdf = "_NCProperties" in tree.groups[""] or "_Netcdf4Coordinates" in member.attrs
            fill = netcdf_default_fill(blocks.dtype) if is_netcdf else None
            tree.arrays[child] = Node(blocks, _dims(member), _attrs(member), fill)


def _has_values(dataset: Any) -> bool:
    name = str(plain_attribute(dataset.attrs.get("NAME")))
    return dataset.shape is not None and not name.startswith(_BARE_DIMENSION)


def _dims(dataset: Any) -> tuple[str, ...] | None:
    if dataset.is_scale and dataset.ndim == 1:
        return (dataset.name.rpartition("/")[2],)
    if not {"DIMENSION_LIST", "DIMENSION_LABELS"} & set(dataset.attrs):
        return None
    return tuple(
        dim[0].name.rpartition("/")[2] if len(dim) else dim.label or f"dim_{axis}"
        for axis, dim in enumerate(dataset.dims)
    )


def _attrs(holder: Any) -> dict[str, Any]:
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
    reads_afresh = True

    def __init__(self, location: Location, path: str, dataset: Any) -> None:
        dtype = dataset.dtype
        if dtype.names == _PARTS:
            dtype = np.promote_types(dtype[0], np.complex64)
        # h5py's own dtypes carry metadata that does not pickle.
        super().__init__(location, dataset.shape, _plain(dtype), dataset.chunks)
        self.path = path

    def read(self, box: Box) -> np.ndarray:
        with open_file(self.location) as root:
            values = np.asarray(root[self.path][box])
        return as_complex(values, self.dtype) if values.dtype.names == _PARTS else values


def _plain(dtype: np.dtype) -> np.dtype:
    if dtype.names:
        return np.dtype([(name, dtype[name].base.str, dtype[name].shape) for name in dtype.names])
    return np.dtype(dtype.str)

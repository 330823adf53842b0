"""Groups of arrays with attributes: the structure that NetCDF, HDF5 and Zarr have in common."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dcur.io.blocks import Blocks
from dcur.io.contents import FileVariable, VariableEntry, as_labels, as_text, refusal_for
from dcur.io.location import Location
from dcur.io.sparse_blocks import CompressedBlocks

_SPARSE_PARTS = ("data", "indices", "indptr")


@dataclass
class TreeArray:
    """An array as stored, not yet unpacked. ``dims`` is None if the file names none."""

    blocks: Blocks
    dims: tuple[str, ...] | None = None
    attrs: dict[str, Any] = field(default_factory=dict)
    # What entries that were never written hold, unless the attributes declare a fill value.
    default_fill: Any = None

    def labels(self) -> np.ndarray:
        """Read the whole array as labels."""
        return as_labels(self.blocks.read_whole("a list of labels"))


@dataclass
class GroupTree:
    """Arrays, and the attributes of groups, by path.

    The root's path is ``""``. ``unlimited`` holds the names of NetCDF's record dimensions.
    """

    location: Location
    arrays: dict[str, TreeArray] = field(default_factory=dict)
    groups: dict[str, dict[str, Any]] = field(default_factory=dict)
    unlimited: set[str] = field(default_factory=set)

    def is_sparse_matrix(self, group: str) -> bool:
        """Return whether a group holds CSR or CSC arrays, as AnnData and Cell Ranger write."""
        attrs = self.groups.get(group, {})
        has_shape = "shape" in attrs or "h5sparse_shape" in attrs or f"{group}/shape" in self.arrays
        return has_shape and all(f"{group}/{part}" in self.arrays for part in _SPARSE_PARTS)

    def sparse_shape(self, group: str) -> tuple[int, ...]:
        """Return the shape of a sparse matrix, from an attribute or an array of its group."""
        attrs = self.groups[group]
        shape = attrs.get("shape", attrs.get("h5sparse_shape"))
        if shape is None:
            shape = self.arrays[f"{group}/shape"].blocks.read_whole()
        return tuple(int(size) for size in shape)

    def sparse_matrix(self, group: str) -> CompressedBlocks:
        """Return the sparse matrix in a group, with its values left in the file."""
        attrs = self.groups[group]
        # Cell Ranger names no layout and always writes CSC.
        layout = attrs.get("encoding-type", attrs.get("h5sparse_format", "csc"))
        values, indices, pointers = (self.arrays[f"{group}/{p}"].blocks for p in _SPARSE_PARTS)
        major = int(layout.startswith("csc"))
        return CompressedBlocks(self.sparse_shape(group), values, indices, pointers, major)

    def sparse_entry(self, group: str, load: Any) -> VariableEntry:
        """Return the listing of the sparse matrix in a group."""
        shape = self.sparse_shape(group)
        return VariableEntry(
            load, shape, refusal_for(shape, self.arrays[f"{group}/data"].blocks.dtype)
        )

    def plain(self, path: str) -> FileVariable:
        """Return the dense or sparse array at a path, with no labels."""
        return FileVariable(
            self.arrays[path].blocks if path in self.arrays else self.sparse_matrix(path)
        )


def netcdf_default_fill(dtype: np.dtype) -> Any:
    """Return NetCDF's fill value for a type. Bytes have none, being too few to spare one."""
    import netCDF4

    if dtype.kind in "iuf" and dtype.itemsize > 1:
        return netCDF4.default_fillvals.get(dtype.str[1:])
    return None


def plain_attribute(value: Any) -> Any:
    """Return an attribute as netCDF4 does, with text decoded and a one-item array unwrapped."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.ravel()[0]
    if isinstance(value, np.ndarray) and value.dtype.kind in "SUO":
        return as_labels(value).tolist()
    return as_text(value)


def join(group: str, name: str) -> str:
    return f"{group}/{name}" if group else name

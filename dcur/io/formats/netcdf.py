"""NetCDF 3 and 4, through netCDF4, or h5netcdf for NetCDF 4 behind a URL."""

import importlib.util
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import netCDF4
import numpy as np

from dcur.errors import require
from dcur.io import cf
from dcur.io.blocks import Blocks, Box, MemoryBlocks, as_complex, check_read_size
from dcur.io.contents import FileContents
from dcur.io.formats import hdf5
from dcur.io.formats.hdf5_chunks import StoredChunks
from dcur.io.formats.netcdf3_size import declared_size
from dcur.io.internals import netcdf_lock
from dcur.io.location import Location
from dcur.io.options import ReadOptions
from dcur.io.raw import check_not_truncated
from dcur.io.tree import GroupTree, TreeArray, join, netcdf_default_fill, plain_attribute

_SHORT_AXIS = 2**16  # so many labels are quicker to read at once than to open the file again for


def read(location: Location, options: ReadOptions) -> FileContents:
    """List the variables of a NetCDF file, by the CF conventions."""
    is_classic = location.head(3) == b"CDF"
    if is_classic:
        # The C library reads the missing end of a NetCDF 3 file as zeros.
        with location.open() as file:
            check_not_truncated(location, declared_size(file, location.size()))
    tree = GroupTree(location)
    in_memory = is_classic and not location.is_local
    try:
        with _dataset(location, in_memory) as root:
            _walk(tree, root, "", in_memory)
    except (OSError, RuntimeError, AttributeError):
        if is_classic or importlib.util.find_spec("h5py") is None:
            raise
        # The NetCDF library opens only some sound HDF5 files, and never says why not.
        return hdf5.read(location, options)
    return cf.contents(tree)


@contextmanager
def _dataset(location: Location, in_memory: bool = False) -> Iterator[Any]:
    """Open a file with the library that can read it, and yield its root group undecoded."""
    if not (location.is_local or in_memory):
        api = require("h5netcdf.legacyapi", extra="io", purpose="Reading NetCDF 4 from a URL")
        with location.open() as file, api.Dataset(file, "r", phony_dims="sort") as root:
            yield root
        return
    path = location.url
    memory = None
    if in_memory:
        check_read_size(location, 2 * location.size(), "a NetCDF 3 file behind a URL")
        with location.open() as file:
            path = "memory.nc"
            memory = file.read()
    with netcdf_lock(), netCDF4.Dataset(path, memory=memory) as root:
        root.set_auto_maskandscale(False)
        root.set_auto_chartostring(False)
        yield root


def _walk(tree: GroupTree, group: Any, path: str, in_memory: bool) -> None:
    """Add a group and all below it to the tree, with its values if the file is ``in_memory``."""
    tree.groups[path] = _attrs(group)
    tree.unlimited.update(name for name, dim in group.dimensions.items() if dim.isunlimited())
    for name, variable in group.variables.items():
        blocks: Blocks = NetcdfBlocks(tree.location, join(path, name), variable)
        if in_memory or (tuple(variable.dimensions) == (name,) and _is_short(blocks)):
            blocks = MemoryBlocks(tree.location, np.asarray(variable[...]))
        dims = tuple(variable.dimensions)
        fill = netcdf_default_fill(blocks.dtype)
        tree.arrays[join(path, name)] = TreeArray(blocks, dims, _attrs(variable), fill)
    for name, child in group.groups.items():
        _walk(tree, child, join(path, name), in_memory)


def _is_short(axis: Blocks) -> bool:
    """Return whether a coordinate is numeric and small enough to read while the file is open."""
    return axis.dtype.kind in "iuf" and max(*axis.shape, *axis.file_chunks or (0,)) <= _SHORT_AXIS


def _attrs(holder: Any) -> dict[str, Any]:
    """Return the attributes of a group or variable as plain values."""
    attrs = {}
    for name in holder.ncattrs():
        # netCDF4 cannot convert attributes of some types, such as ragged ones.
        with suppress(KeyError, AttributeError):
            attrs[name] = plain_attribute(holder.getncattr(name))
    return attrs


class NetcdfBlocks(Blocks):
    """A NetCDF variable. Each read opens the file, and decodes outside the library if it can."""

    returns_new_array = True

    def __init__(self, location: Location, path: str, variable: Any) -> None:
        chunking = variable.chunking()
        file_chunks = None if chunking in (None, "contiguous") else chunking
        is_ragged = isinstance(getattr(variable, "datatype", None), netCDF4.VLType)
        dtype: Any = np.dtype(object if is_ragged or variable.dtype is str else variable.dtype)
        if dtype.names in (("r", "i"), ("real", "imag")):
            dtype = np.promote_types(dtype[0], np.complex64)
        super().__init__(location, variable.shape, dtype, file_chunks)
        self.path = path
        filters = variable.filters() or {}
        self.is_compressed = bool(filters.get("zlib") or filters.get("zstd"))

    def read(self, box: Box) -> np.ndarray:
        chunks = self._stored_chunks(box) if self.is_compressed and self.ndim > 1 else None
        if chunks and (values := chunks.decoded()) is not None:
            return values
        with _dataset(self.location) as root:
            values = np.asarray(root[self.path][box or ...])
        if values.dtype.names and self.dtype.kind == "c":
            return as_complex(values, self.dtype)
        return values

    def _stored_chunks(self, box: Box) -> StoredChunks | None:
        """Read a box's chunks undecoded through h5py, if it is installed. netCDF4 cannot."""
        # The two may share one HDF5 library.
        lock = netcdf_lock() if self.location.is_local else nullcontext()
        with suppress(ImportError, OSError, KeyError), lock, hdf5.open_file(self.location) as root:
            dataset = root[self.path]
            # Records that were never written make it shorter than the variable.
            if dataset.shape == self.shape and dataset.dtype.newbyteorder("=") == self.dtype:
                return StoredChunks.of(dataset, box)
        return None

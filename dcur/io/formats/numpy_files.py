"""NumPy's .npy and .npz, and the .npz that SciPy writes for a sparse matrix.

``numpy.load`` cannot read part of a member of an .npz, or of a file behind a URL, so NumPy parses
only the headers here.
"""

import math
import struct
import zipfile
from dataclasses import dataclass
from functools import partial
from typing import IO

import numpy as np
import scipy.sparse
import xarray as xr
from numpy.lib import format as npy

from dcur.io.blocks import Blocks, MemoryBlocks, check_read_size, reversed_axes
from dcur.io.contents import FileContents, FileVariable, VariableEntry, as_labels, refusal_for
from dcur.io.location import Location
from dcur.io.options import ReadOptions
from dcur.io.raw import RawBlocks, check_not_truncated
from dcur.io.sparse_blocks import SparseInMemory

_PICKLED = "holds pickled Python objects, which dcur never loads; save it as a numeric array"
# A zip member's local header ends with the lengths of two further fields, which follow it.
_ZIP_HEADER_BYTES = 30
_ZIP_LENGTHS = struct.Struct("<HH")


@dataclass
class _NpyHeader:
    """The header of one array in NumPy's format. ``length`` is its own size in bytes."""

    shape: tuple[int, ...]
    is_fortran: bool
    dtype: np.dtype
    length: int

    @classmethod
    def read(cls, file: IO[bytes]) -> "_NpyHeader":
        is_first_version = npy.read_magic(file) == (1, 0)
        parse = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        shape, is_fortran, dtype = parse(file)
        if min(shape, default=0) < 0:
            raise ValueError(f"its header gives the shape {shape}")
        return cls(shape, is_fortran, dtype, file.tell())

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def refusal(self) -> str | None:
        return _PICKLED if self.dtype.hasobject else refusal_for(self.shape, self.dtype)

    def blocks(self, location: Location, start: int) -> Blocks:
        """Return the values, for a header that begins at the byte ``start`` of a file."""
        shape = self.shape[::-1] if self.is_fortran else self.shape
        blocks = RawBlocks(location, shape, self.dtype, start + self.length)
        return reversed_axes(blocks) if self.is_fortran else blocks

    def check_size(self, location: Location, size: int) -> None:
        """Refuse a file or member whose ``size`` is not what the header describes."""
        check_not_truncated(location, self.length + self.nbytes, size)
        if size > self.length + self.nbytes:
            raise location.error(
                f"the header describes {self.length + self.nbytes:,} bytes, but there are "
                f"{size:,}. If several arrays were saved one after another, use numpy.savez."
            )


def read_npy(location: Location, options: ReadOptions) -> FileContents:
    """Open the one array of an .npy file."""
    with location.open() as file:
        header = _NpyHeader.read(file)
    if header.refusal:
        raise location.error(f"the array {header.refusal}.")
    header.check_size(location, location.size())
    return FileContents.single(FileVariable(header.blocks(location, 0)))


def read_npz(location: Location, options: ReadOptions) -> FileContents:
    """List the arrays of an .npz file, or open it as one sparse matrix if SciPy wrote it."""
    headers = {}
    with location.open() as file, zipfile.ZipFile(file) as archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with archive.open(member) as stream:
                    header = _NpyHeader.read(stream)
                headers[member.filename.removesuffix(".npy")] = header
                if not header.dtype.hasobject:
                    header.check_size(location, member.file_size)
    if {"format", "shape", "data"} <= headers.keys():
        return FileContents.single(FileVariable(_sparse_matrix(location, headers)))
    return FileContents(
        {
            name: VariableEntry(
                partial(_load, location, headers, name), header.shape, header.refusal
            )
            for name, header in headers.items()
        }
    )


def _sparse_matrix(location: Location, headers: dict[str, _NpyHeader]) -> SparseInMemory:
    """Read SciPy's sparse .npz whole."""
    if any(header.dtype.hasobject for header in headers.values()):
        raise location.error(f"the matrix {_PICKLED}.")
    check_read_size(location, sum(header.nbytes for header in headers.values()), "a sparse matrix")
    with location.open() as file:
        matrix = scipy.sparse.load_npz(file)
    if matrix.ndim != 2:
        raise location.error(f"the sparse array has the shape {matrix.shape}. Save a matrix.")
    return SparseInMemory(location, matrix)


def _load(location: Location, headers: dict[str, _NpyHeader], name: str) -> FileVariable:
    """Return an array of an archive, with each vector that fits just one axis as a coordinate."""
    variable = FileVariable(_member(location, name, headers[name]), name=name)
    shape = variable.blocks.shape
    for other, header in headers.items():
        if other == name or len(header.shape) != 1 or header.dtype.hasobject or header.dtype.names:
            continue
        read = partial(_labels, location, other, header)
        variable.label_readers[other] = read
        if len(shape) > 1 and shape.count(header.shape[0]) == 1 and other not in variable.dims:
            variable.coords[other] = xr.Variable(
                variable.dims[shape.index(header.shape[0])], read()
            )
    return variable


def _labels(location: Location, name: str, header: _NpyHeader) -> np.ndarray:
    return as_labels(_member(location, name, header).read_whole("a list of labels"))


def _member(location: Location, name: str, header: _NpyHeader) -> Blocks:
    """Return an array of an archive: lazily if it is uncompressed, and otherwise read whole."""
    with location.open() as file, zipfile.ZipFile(file) as archive:
        member = archive.getinfo(f"{name}.npy")
        if member.compress_type == zipfile.ZIP_STORED and not header.refusal:
            header_end = member.header_offset + _ZIP_HEADER_BYTES
            file.seek(header_end - _ZIP_LENGTHS.size)
            start = header_end + sum(_ZIP_LENGTHS.unpack(file.read(_ZIP_LENGTHS.size)))
            return header.blocks(location, start)
        check_read_size(location, header.nbytes, f"the compressed array {name!r}")
        with archive.open(member) as stream:
            return MemoryBlocks(location, npy.read_array(stream, allow_pickle=False))

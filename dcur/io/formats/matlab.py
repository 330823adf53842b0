"""MATLAB files, in MATLAB's own axis order: v4 to v7 through SciPy, v7.3 as HDF5."""

import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from dcur.io.blocks import Blocks, BooleanBlocks, MemoryBlocks, check_read_size, reversed_axes
from dcur.io.contents import (
    FileContents,
    FileVariable,
    LabelReaders,
    VariableEntry,
    as_labels,
    refusal_for,
)
from dcur.io.formats import hdf5
from dcur.io.location import Location
from dcur.io.options import ReadOptions
from dcur.io.raw import check_not_truncated
from dcur.io.sparse_blocks import CompressedBlocks, SparseInMemory
from dcur.io.tree import GroupTree

_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_NUMERIC = ("double", "single", "logical", "sparse", *_INTEGERS)
_COMPRESSED = 15  # the type code of a compressed variable
_HEADER_BYTES = 128  # the header ends with two bytes that show the byte order
_INFLATED_HEAD = 4096  # this many compressed bytes are read to find a variable's own tag
_HDF5_VERSION = 2  # SciPy's number for v7.3


def read(location: Location, options: ReadOptions) -> FileContents:
    """List the variables of a MATLAB file of any version."""
    head = location.head(_HEADER_BYTES)
    if head.startswith(b"# Created by Octave"):
        raise location.error("this is Octave's text format. Save it there with save -v7.")
    with location.open() as file:
        major, _ = scipy.io.matlab.matfile_version(file)
    if major == _HDF5_VERSION:
        return _read_hdf5(location)
    return _MatlabWorkspace(location, major).contents()


def _not_numeric(matlab_class: str) -> str:
    return f"is a MATLAB {matlab_class}, not a numeric array"


def _file_variable(blocks: Blocks, path: str, readers: LabelReaders) -> FileVariable:
    return FileVariable(blocks, name=path.rpartition("/")[2], label_readers=readers)


class _MatlabWorkspace:
    """A file before v7.3. Each variable has to be read whole."""

    def __init__(self, location: Location, major: int) -> None:
        self.location = location
        self.readers: LabelReaders = {}
        with location.open() as file:
            self.sizes = list(_variable_sizes(location, file)) if major else []
            file.seek(0)
            try:
                self.listed = scipy.io.whosmat(file)
            except TypeError:
                # SciPy cannot list a file that holds objects such as tables, but can load it.
                self.listed = []
        self.nbytes = dict(zip([name for name, _, _ in self.listed], self.sizes, strict=False))

    def contents(self) -> FileContents:
        """List the variables, loading only structs and files that SciPy cannot list."""
        entries: dict[str, VariableEntry] = {}
        if not self.listed:
            for name, value in self._load(None, sum(self.sizes)).items():
                entries |= self._entries_of(name, value)
        for name, shape, matlab_class in self.listed:
            if name.startswith("__"):
                continue
            if matlab_class == "struct":
                entries |= self._entries_of(name, self._variable(name, shape))
                continue
            is_numeric = matlab_class in _NUMERIC
            refusal = refusal_for(shape, np.dtype(float))
            load = partial(self._numeric, name, shape, matlab_class)
            entries[name] = VariableEntry(
                load, shape, refusal if is_numeric else _not_numeric(matlab_class)
            )
            self.readers[name] = partial(self._labels, name, shape)
        return FileContents(entries)

    def _load(self, names: list[str] | None, nbytes: int) -> dict[str, Any]:
        """Load the named variables, or all of them, if ``nbytes`` is within the limit."""
        what = f"the variable {names[0]!r}" if names else "the workspace"
        check_read_size(self.location, nbytes, f"{what} in a MATLAB file before v7.3")
        with self.location.open() as file, warnings.catch_warnings(action="ignore"):
            loaded = scipy.io.loadmat(file, variable_names=names)
        return {name: value for name, value in loaded.items() if not name.startswith("__")}

    def _variable(self, name: str, shape: tuple[int, ...], is_sparse: bool = False) -> Any:
        """Load one variable as SciPy gives it."""
        # Version 4 records no sizes, and stores at most doubles.
        by_shape = 8 * (sum(shape) if is_sparse else math.prod(shape))
        return self._load([name], self.nbytes.get(name, by_shape))[name]

    def _numeric(self, name: str, shape: tuple[int, ...], matlab_class: str) -> FileVariable:
        value = self._variable(name, shape, matlab_class == "sparse")
        return self._wrap(name, value.astype(bool) if matlab_class == "logical" else value)

    def _labels(self, name: str, shape: tuple[int, ...]) -> np.ndarray:
        return _flat_labels(self._variable(name, shape))

    def _wrap(self, path: str, value: Any) -> FileVariable:
        kind = SparseInMemory if scipy.sparse.issparse(value) else MemoryBlocks
        return _file_variable(kind(self.location, value), path, self.readers)

    def _entries_of(self, path: str, value: Any) -> dict[str, VariableEntry]:
        """List a loaded value. Each field of a struct becomes ``path/field``."""
        is_struct = type(value) is np.ndarray and value.dtype.names is not None
        if is_struct and value.size == 1:
            entries: dict[str, VariableEntry] = {}
            for field in value.dtype.names:
                entries |= self._entries_of(f"{path}/{field}", value[field].item())
            return entries
        self.readers[path] = partial(_flat_labels, value)
        refusal = refusal_for(value.shape, value.dtype)
        if value.dtype.names:
            refusal = _not_numeric("struct array" if is_struct else "object")
        return {path: VariableEntry(partial(self._wrap, path, value), value.shape, refusal)}


def _flat_labels(value: np.ndarray) -> np.ndarray:
    """Return a vector, a character matrix or a cell array of strings as flat labels."""
    value = np.atleast_1d(np.squeeze(value))
    if value.dtype.kind == "O":
        return as_labels(np.array([cell.item() if cell.size else "" for cell in value], object))
    return as_labels(np.char.rstrip(value) if value.dtype.kind == "U" else value)


def _variable_sizes(location: Location, file: IO[bytes]) -> Iterator[int]:
    """Yield each variable's size in bytes once inflated, and refuse a truncated file.

    SciPy allocates that size unchecked, and does not notice a file that ends early unless it loads
    the last variable.
    """
    size = location.size()
    file.seek(_HEADER_BYTES - 2)
    tag = struct.Struct("<II" if file.read(2) == b"IM" else ">II")
    position = _HEADER_BYTES
    while position < size:
        check_not_truncated(location, position + tag.size, size)
        file.seek(position)
        kind, nbytes = tag.unpack(file.read(tag.size))
        position += tag.size + nbytes
        check_not_truncated(location, position, size)
        if kind == _COMPRESSED:
            start = zlib.decompressobj().decompress(
                file.read(min(nbytes, _INFLATED_HEAD)), tag.size
            )
            nbytes = tag.unpack(start)[1]
        yield nbytes


def _read_hdf5(location: Location) -> FileContents:
    """List the variables of a v7.3 file, whose axes HDF5 holds in reverse."""
    tree = hdf5.read_tree(location, skipped=("#refs#", "#subsystem#"))
    matrices = [group for group, attrs in tree.groups.items() if "MATLAB_sparse" in attrs]
    readers: LabelReaders = {}
    entries = {}
    for group in matrices:
        columns = tree.arrays[f"{group}/jc"].blocks.shape[0] - 1
        shape = (int(tree.groups[group]["MATLAB_sparse"]), columns)
        load = partial(_sparse, tree, group, shape, readers)
        entries[group] = VariableEntry(load, shape, refusal_for(shape, np.dtype(float)))
    for path, array in tree.arrays.items():
        if path.rpartition("/")[0] in matrices:
            continue
        matlab_class = array.attrs.get("MATLAB_class", "struct array")
        blocks = reversed_axes(array.blocks)
        refusal = refusal_for(blocks.shape, blocks.dtype)
        if matlab_class not in _NUMERIC:
            refusal = _not_numeric(matlab_class)
        elif array.attrs.get("MATLAB_empty"):
            refusal = "is empty"
        values = BooleanBlocks(blocks) if matlab_class == "logical" else blocks
        entries[path] = VariableEntry(
            partial(_file_variable, values, path, readers), blocks.shape, refusal
        )
        readers[path] = partial(_hdf5_labels, tree, path)
    return FileContents(entries)


def _sparse(
    tree: GroupTree, group: str, shape: tuple[int, ...], readers: LabelReaders
) -> FileVariable:
    """Return a sparse matrix of a v7.3 file. One that is all zeros has no array of values."""
    if f"{group}/data" not in tree.arrays:
        return _file_variable(
            SparseInMemory(tree.location, scipy.sparse.coo_array(shape)), group, readers
        )
    values, rows, starts = (tree.arrays[f"{group}/{part}"].blocks for part in ("data", "ir", "jc"))
    if tree.groups[group].get("MATLAB_class") == "logical":
        values = BooleanBlocks(values)
    return _file_variable(CompressedBlocks(shape, values, rows, starts, major=1), group, readers)


def _hdf5_labels(tree: GroupTree, path: str) -> np.ndarray:
    """Read a vector, a character matrix or a cell array of a v7.3 file as labels."""
    array = tree.arrays[path]
    values = array.blocks.read_whole("a list of labels").T
    if array.attrs.get("MATLAB_class") == "char":
        return as_labels([_text(row).rstrip() for row in values])
    if array.attrs.get("MATLAB_class") != "cell":
        return np.atleast_1d(values.squeeze())
    with hdf5.open_file(tree.location) as root:
        return as_labels([_cell(root[reference]) for reference in values.ravel()])


def _cell(dataset: Any) -> Any:
    """Return the text or the number in one cell of a cell array."""
    if dataset.attrs.get("MATLAB_empty"):
        return ""
    return _text(dataset[()]) if dataset.attrs["MATLAB_class"] == b"char" else dataset[()].item()


def _text(codes: np.ndarray) -> str:
    return codes.astype("<u2").tobytes().decode("utf-16-le")

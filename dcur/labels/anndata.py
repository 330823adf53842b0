"""Treat an AnnData, in memory or backed by its file, as a labelled matrix of cells × genes.

The columns of its tables ``obs`` and ``var`` become coordinates, which are called *annotations*.
"""

import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr

from dcur.engine import chunks, lazy
from dcur.errors import InputError
from dcur.linalg.matrices import Indices

DIMS = ("cell", "gene")
# This attribute marks a coordinate as an annotation, and holds the name of its column.
COLUMN = "anndata_column"
# This one holds the dtype of the categories, or of a nullable column, which the coordinate lacks.
COLUMN_TYPE = "anndata_type"
# Results have dimensions of these names, so no annotation may take one.
_RESULT_NAMES = ("slab", "fiber", "component", "variable")
# A column with more categories holds identifiers, whose order is not worth recording.
_MAX_CATEGORIES = 1000
# A chunk of a matrix in a file has about this many stored entries: 16 MiB in double precision.
_CHUNK_ENTRIES = 2**21


def is_anndata(data: Any) -> bool:
    """Return whether ``data`` is an AnnData or its ``raw``, without importing anndata."""
    kinds = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(data).__mro__}
    return bool(kinds & {("anndata", "AnnData"), ("anndata", "Raw")})


def matrix_of(adata: Any, name: str) -> Any:
    """Return ``adata.X``, lazy if it is still in its file. ``name`` is for the message."""
    is_backed = getattr(adata, "isbacked", False)
    if is_backed and adata.is_view:
        # The X of such a view would be read whole.
        whole, picks = _view_of(adata)
        return _BackedMatrix(whole.X, picks).as_lazy()
    matrix = adata.X if not is_backed or "X" in adata.file else None
    if matrix is None:
        raise InputError(
            f"The {name} is an AnnData with no X. Put a layer there: adata.X = adata.layers[name]."
        )
    is_in_file = hasattr(getattr(matrix, "group", matrix), "file")
    return _BackedMatrix(matrix, (slice(None),) * 2).as_lazy() if is_in_file else matrix


def coordinates_of(adata: Any) -> dict[str, xr.Variable]:
    """Return the names of the cells and genes, and every column of ``obs`` and ``var``."""
    coords = {}
    columns = []
    for dim, table in zip(DIMS, ("obs", "var"), strict=True):
        coords[dim] = xr.Variable(dim, np.asarray(getattr(adata, f"{table}_names"), object))
        frame = getattr(adata, table, {})
        frame = frame.to_memory() if hasattr(frame, "to_memory") else frame
        columns += [annotation(dim, str(key), column) for key, column in frame.items()]
    return {**coords, **named(columns, DIMS)}


def is_annotation(coord: Any) -> bool:
    """Return whether a coordinate came from a column of ``obs`` or ``var``."""
    return COLUMN in coord.attrs


def annotation(dim: str, name: str, column: Any) -> xr.Variable:
    """Return a column as a coordinate of numbers or text, with NaN or an empty label for gaps."""
    values = pd.Series(column, copy=False)
    attrs: dict[str, Any] = {COLUMN: name}
    if isinstance(values.dtype, pd.CategoricalDtype):
        categories = [str(category) for category in values.cat.categories]
        if values.cat.categories.dtype.kind in "biuf":
            attrs |= {
                COLUMN_TYPE: str(values.cat.categories.dtype),
                "ordered": int(values.cat.ordered),
            }
        if 0 < len(categories) <= _MAX_CATEGORIES:
            attrs |= {"categories": categories, "ordered": int(values.cat.ordered)}
        # The code of a missing value is −1, which picks the empty label at the end.
        return xr.Variable(dim, np.array([*categories, ""], object)[values.cat.codes], attrs)
    if values.dtype.kind not in "biufc":
        text = values.astype(object).where(values.notna(), "").map(str)
        return xr.Variable(dim, text.to_numpy(object), attrs)
    dtype = getattr(values.dtype, "numpy_dtype", None)
    if not isinstance(values.dtype, np.dtype) and values.hasnans:
        attrs[COLUMN_TYPE] = str(values.dtype)
        return xr.Variable(dim, values.to_numpy(float, na_value=np.nan), attrs)
    return xr.Variable(dim, values.to_numpy(dtype), attrs)


def named(annotations: Iterable[xr.Variable], taken: Iterable[Any]) -> Mapping[str, xr.Variable]:
    """Give each annotation a name that is unique and not ``taken``.

    That is its column's name, with its dimension's name in front where it would otherwise clash.
    """
    annotations = list(annotations)
    used = {*taken, *_RESULT_NAMES}
    uses = Counter(coord.attrs[COLUMN] for coord in annotations)
    coords = {}
    for coord in annotations:
        column = coord.attrs[COLUMN]
        # Zarr and NetCDF would take a slash for a group.
        name = column.replace("/", "_").strip(". ")
        # A name is ambiguous if any column other than this one has it.
        while not name or name in used or uses[name] > (name == column):
            name = f"{coord.dims[0]}_{name}"
        used.add(name)
        coords[name] = coord
    return coords


def rows_named(table: pd.DataFrame, labels: Sequence[str]) -> Indices | None:
    """Return the row of ``obs`` or ``var`` for each label, or None unless each is found just once.

    The labels are looked for in the index, and then in each column of text.
    """
    wanted = pd.Index(labels, object)
    texts = [column for _, column in table.items() if column.dtype.kind in "OU"]
    for candidate in (table.index, *texts):
        names = pd.Index(list(map(str, candidate)), object)
        if names.equals(wanted):
            return np.arange(len(names))
        (unique,) = np.nonzero(~names.duplicated(keep=False))
        found = names[unique].get_indexer(wanted)
        if (found >= 0).all():
            return unique[found]
    return None


def _view_of(adata: Any) -> tuple[Any, tuple[Any, Any]]:
    """Return the AnnData that a view was taken from, and the view's rows and columns in it.

    anndata has only private names for these.
    """
    return adata._adata_ref, (adata._oidx, adata._vidx)


class _BackedMatrix:
    """Some rows and columns of a matrix in an .h5ad file, as an array that Dask can read.

    It holds no open file, so it can be pickled and sent to workers.
    """

    ndim = 2

    def __init__(self, matrix: Any, picks: tuple[Any, Any]) -> None:
        node = getattr(matrix, "group", matrix)
        self.file = os.path.abspath(node.file.filename)
        self.path = node.name
        self.positions = [np.arange(n)[pick] for n, pick in zip(matrix.shape, picks, strict=True)]
        self.shape = tuple(len(along) for along in self.positions)
        self.dtype = np.dtype(matrix.dtype)
        self.is_sparse = node is not matrix
        # The axis along which the file is contiguous is read in chunks, and the other whole.
        self.major = int(self.is_sparse and matrix.format == "csc")
        entries = node["data"].size if self.is_sparse else node.size
        self.chunk_length = max(1, _CHUNK_ENTRIES * matrix.shape[self.major] // max(1, entries))

    def local_paths(self) -> list[Path]:
        """Return the file, for a checkpoint to watch."""
        return [Path(self.file)]

    def as_lazy(self) -> Any:
        """Return a Dask array that is chunked along the contiguous axis."""
        sizes = tuple(self.chunk_length if axis == self.major else -1 for axis in range(2))
        empty = np.zeros((0, 0), self.dtype)
        meta = chunks.to_coo(sp.csr_array(empty)) if self.is_sparse else empty
        return lazy.lazy_array(self, sizes, meta)

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        """Open the file, and yield the dense or sparse matrix in it."""
        import anndata.io
        import h5py

        with h5py.File(self.file, "r") as root:
            yield anndata.io.sparse_dataset(root[self.path]) if self.is_sparse else root[self.path]

    def __getitem__(self, key: tuple[Any, Any]) -> Any:
        """Read a part, given a slice, an integer or an array of positions for each axis."""
        wanted = [along[part] for along, part in zip(self.positions, key, strict=True)]
        to_read, major_order = _ascending_read(np.atleast_1d(wanted[self.major]))
        minor_order = np.atleast_1d(wanted[1 - self.major])
        with self._opened() as matrix:
            block = matrix[:, to_read].T if self.major else matrix[to_read]
        if not np.array_equal(major_order, np.arange(block.shape[0])):
            block = block[major_order]
        if not np.array_equal(minor_order, np.arange(block.shape[1])):
            block = block[:, minor_order]
        if self.major:
            block = block.T
        if self.is_sparse:
            block = chunks.to_coo(block)
        # An integer in the key drops its axis.
        kept_axes = tuple(slice(None) if np.ndim(along) else 0 for along in wanted)
        return block[kept_axes] if 0 in kept_axes else block


def _ascending_read(positions: Indices) -> tuple[slice | Indices, Indices]:
    """Return what to read from HDF5 for these positions, and where each lies in what is read.

    HDF5 reads only ascending positions, and a slice fastest. So a whole range is read if at least
    half of it is wanted.
    """
    distinct, order = np.unique(positions, return_inverse=True)
    if not len(distinct):
        return slice(0, 1), positions
    first = int(distinct[0])
    last = int(distinct[-1])
    if last - first < 2 * len(distinct):
        return slice(first, last + 1), positions - first
    return distinct, order

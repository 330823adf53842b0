"""An AnnData, in memory or backed by its file, as a labelled matrix of cells by genes."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr

from dcur.engine import chunks, lazy
from dcur.errors import InputError
from dcur.linalg.matrices import Indices

DIMS = ("cell", "gene")
_CHUNK_ENTRIES = 2**21
# The attribute that marks such a coordinate, and holds the column's own name.
COLUMN = "anndata_column"
_RESULT_NAMES = ("slab", "fiber", "component", "variable")
_MOST_CATEGORIES = 1000  # more are identifiers, whose order nobody chose


def is_anndata(data: Any) -> bool:
    """Also true of ``adata.raw``. It imports nothing."""
    kinds = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(data).__mro__}
    return bool(kinds & {("anndata", "AnnData"), ("anndata", "Raw")})


def matrix_of(adata: Any, name: str) -> Any:
    """``X``, lazy if it is still in its file."""
    is_backed = getattr(adata, "isbacked", False)
    if is_backed and adata.is_view:
        # The X of such a view would be read whole.
        whole, picks = _view_of(adata)
        return _Backed(whole.X, picks).as_lazy()
    matrix = adata.X if not is_backed or "X" in adata.file else None
    if matrix is None:
        raise InputError(
            f"The {name} is an AnnData with no X. Put a layer there: adata.X = adata.layers[name]."
        )
    is_in_file = hasattr(getattr(matrix, "group", matrix), "file")
    return _Backed(matrix, (slice(None),) * 2).as_lazy() if is_in_file else matrix


def coordinates_of(adata: Any) -> dict[str, xr.Variable]:
    """The names of the cells and genes, and every column of ``obs`` and ``var``."""
    coords, columns = {}, []
    for dim, table in zip(DIMS, ("obs", "var"), strict=True):
        coords[dim] = xr.Variable(dim, np.asarray(getattr(adata, f"{table}_names"), object))
        frame = getattr(adata, table, {})
        frame = frame.to_memory() if hasattr(frame, "to_memory") else frame
        columns += [annotation(dim, str(key), column) for key, column in frame.items()]
    return {**coords, **named(columns, DIMS)}


def is_annotation(coord: Any) -> bool:
    return COLUMN in coord.attrs


def annotation(dim: str, name: str, column: Any) -> xr.Variable:
    """A column as plain numbers or text. What is missing becomes NaN or the empty label."""
    values = pd.Series(column, copy=False)
    attrs: dict[str, Any] = {COLUMN: name}
    if isinstance(values.dtype, pd.CategoricalDtype):
        categories = [str(category) for category in values.cat.categories]
        if 0 < len(categories) <= _MOST_CATEGORIES:
            attrs |= {"categories": categories, "ordered": int(values.cat.ordered)}
        return xr.Variable(dim, np.array([*categories, ""], object)[values.cat.codes], attrs)
    if values.dtype.kind not in "biufc":
        text = values.astype(object).where(values.notna(), "").map(str)
        return xr.Variable(dim, text.to_numpy(object), attrs)
    dtype = getattr(values.dtype, "numpy_dtype", None)
    if not isinstance(values.dtype, np.dtype) and values.hasnans:
        return xr.Variable(dim, values.to_numpy(float, na_value=np.nan), attrs)
    return xr.Variable(dim, values.to_numpy(dtype), attrs)


def named(annotations: Iterable[xr.Variable], taken: Iterable[Any]) -> Mapping[str, xr.Variable]:
    """Each by its column's name, with its dimension's in front where that is not its alone."""
    annotations, used = list(annotations), {*taken, *_RESULT_NAMES}
    uses = Counter(coord.attrs[COLUMN] for coord in annotations)
    coords = {}
    for coord in annotations:
        column = coord.attrs[COLUMN]
        # Zarr and NetCDF would take a slash for a group.
        name = column.replace("/", "_").strip(". ")
        while not name or name in used or uses[name] > (name == column):
            name = f"{coord.dims[0]}_{name}"
        used.add(name)
        coords[name] = coord
    return coords


def rows_named(table: pd.DataFrame, labels: Sequence[str]) -> Indices | None:
    """The rows with these labels, by the index or else by a column; None unless all are certain."""
    wanted = pd.Index(labels, object)
    texts = [column for _, column in table.items() if column.dtype.kind in "OU"]
    for candidate in (table.index, *texts):
        names = pd.Index(list(map(str, candidate)), object)
        if names.equals(wanted):
            return np.arange(len(names))
        (single,) = np.nonzero(~names.duplicated(keep=False))
        found = names[single].get_indexer(wanted)
        if (found >= 0).all():
            return single[found]
    return None


def _view_of(adata: Any) -> tuple[Any, tuple[Any, Any]]:
    """What a view was taken from, and its rows and columns. anndata has only private names."""
    return adata._adata_ref, (adata._oidx, adata._vidx)


class _Backed:
    """Some rows and columns of a matrix in an .h5ad file. It pickles, and holds no open file."""

    ndim = 2

    def __init__(self, matrix: Any, picks: tuple[Any, Any]) -> None:
        node = getattr(matrix, "group", matrix)
        self.file, self.path = os.path.abspath(node.file.filename), node.name
        self.picks = [np.arange(n)[pick] for n, pick in zip(matrix.shape, picks, strict=True)]
        self.shape = tuple(len(along) for along in self.picks)
        self.dtype = np.dtype(matrix.dtype)
        self.is_sparse = node is not matrix
        self.major = int(self.is_sparse and matrix.format == "csc")
        entries = node["data"].size if self.is_sparse else node.size
        self.lines = max(1, _CHUNK_ENTRIES * matrix.shape[self.major] // max(1, entries))

    def as_lazy(self) -> Any:
        sizes = tuple(self.lines if axis == self.major else -1 for axis in range(2))
        empty = np.zeros((0, 0), self.dtype)
        meta = chunks.to_coo(sp.csr_array(empty)) if self.is_sparse else empty
        return lazy.lazy_array(self, sizes, meta)

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        import anndata.io
        import h5py

        with h5py.File(self.file, "r") as root:
            yield anndata.io.sparse_dataset(root[self.path]) if self.is_sparse else root[self.path]

    def __getitem__(self, key: tuple[Any, Any]) -> Any:
        wanted = [along[part] for along, part in zip(self.picks, key, strict=True)]
        lines, across = (np.atleast_1d(wanted[axis]) for axis in (self.major, 1 - self.major))
        # HDF5 reads ascending positions only, and a run of them fastest.
        read: Any
        read, order = np.unique(lines, return_inverse=True)
        if not len(read) or read[-1] - read[0] < 2 * len(read):
            first, last = (int(read[0]), int(read[-1])) if len(read) else (0, 0)
            read, order = slice(first, last + 1), lines - first
        with self._opened() as matrix:
            panel = matrix[:, read].T if self.major else matrix[read]
        for axis, positions in enumerate((order, across)):
            if not np.array_equal(positions, np.arange(panel.shape[axis])):
                panel = panel[:, positions] if axis else panel[positions]
        panel = panel.T if self.major else panel
        panel = chunks.to_coo(panel) if self.is_sparse else panel
        within = tuple(slice(None) if np.ndim(along) else 0 for along in wanted)
        return panel[within] if 0 in within else panel

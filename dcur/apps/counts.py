"""Bring each cell's counts to one total, and take their logarithms."""

import math
import numbers
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr

from dcur.engine import chunks, lazy
from dcur.engine.execute import compute_chunks
from dcur.errors import InputError
from dcur.labels.anndata import is_anndata
from dcur.labels.frame import LOG_TOTAL, has_default_dims
from dcur.labels.georeference import STORED_NUMBERS
from dcur.labels.inputs import as_labelled, is_labelled, resolve_dim
from dcur.labels.tables import is_table
from dcur.linalg.matrices import Array

_LARGEST_LOGARITHM = 20  # log₂ of a million, the largest total in common use


def log_normalize(counts: Any, dim: Hashable = "gene", total: float | None = None) -> Any:
    """Return log(1 + count · total / the cell's sum), as scanpy's ``normalize_total``, ``log1p``.

    Sparse data stays sparse, and lazy data lazy. Lazy data is read once for the cells' sums, unless
    ``total`` is given and each chunk holds whole cells. A cell without counts stays zero. NaN stays
    NaN, and adds nothing to the sum.

    Negative values are refused. So are fractions if no value is over 20, since those are most
    likely logarithms already. If the sums are not read first, each chunk is judged by itself.

    Parameters
    ----------
    counts
        An array, a DataFrame or an AnnData, which is left as it is.
    dim
        The dimension to sum over. If the data has none named "gene", and no names of its own, the
        default is the last. Of a table, that is its columns.
    total
        What each cell's counts are to add up to; by default the median sum of the cells that have
        any. Give new data the total of the fitted data.

    Returns
    -------
    The same kind of object, in float32 unless the counts are float64. A backed AnnData, or a table
    of Polars or Arrow, gives a DataArray. A DataArray or DataFrame has the total in
    ``attrs["log_normalized_total"]``, and an AnnData under that name in ``uns``.

    Examples
    --------
    >>> import numpy as np, dcur
    >>> np.expm1(dcur.apps.log_normalize(np.array([[1.0, 3.0], [10.0, 0.0]]), total=8)).round()
    array([[2., 6.],
           [8., 0.]])
    """
    array = as_labelled(counts, name="matrix of counts")
    is_unnamed = has_default_dims(array.dims) or is_table(counts)
    takes_last = is_unnamed and dim == "gene" and dim not in array.dims
    axis = array.ndim - 1 if takes_last else resolve_dim(array, dim)
    values, total = normalized(array.data, axis, total)
    stale = (*STORED_NUMBERS, "units")
    result = array.copy(deep=False, data=values)
    result.attrs = {key: value for key, value in array.attrs.items() if key not in stale}
    result.attrs[LOG_TOTAL] = total
    result.encoding = {key: value for key, value in array.encoding.items() if key == "dcur_dim"}
    return _like(counts, result)


def normalized(values: Any, axis: int, total: float | None) -> tuple[Any, float]:
    """Return `log_normalize` of a NumPy, pydata sparse or Dask array, and the total it used."""
    is_number = isinstance(total, numbers.Real) and not isinstance(total, bool)
    if total is not None and not (is_number and 0 < total < math.inf):
        raise InputError(f"total={total!r} is not valid. Give a positive number, such as 10000.")
    if values.dtype.kind == "c":
        raise InputError("The counts are complex numbers. Give raw counts.")
    if not lazy.is_lazy(values):
        sums = _checked_sums(values, axis)
        total = float(total or _median(sums))
        return _logarithms(values, axis, total, sums), total

    has_whole_cells = values.numblocks[axis] == 1
    sums_in_chunks = None
    reads_sums = total is None or not has_whole_cells
    if reads_sums:
        sums = _read_sums(values, axis)
        total = total or _median(sums)
        if not has_whole_cells:
            sizes = [(1,) if a == axis else along for a, along in enumerate(values.chunks)]
            sums_in_chunks = lazy.as_lazy(sums, sizes)
    assert total is not None
    dtype = _float_type(values.dtype)
    meta = lazy.meta_like(values, dtype)
    # Whole cells are summed again as they are read, so that a chunk's task needs no other.
    arguments = (axis, float(total), sums_in_chunks, reads_sums)
    return values.map_blocks(_logarithms, *arguments, dtype=dtype, meta=meta), float(total)


@dataclass(frozen=True)
class _Survey:
    """The cells' sums over a part of the data, and what tells counts from other values."""

    sums: Array  # with the length 1 along the genes
    least: float
    largest: float
    has_fractions: bool

    @staticmethod
    def of(chunk: Any, axis: int) -> "_Survey":
        entries = _entries(chunk)
        return _Survey(
            _sums(chunk, axis),
            float(np.fmin.reduce(entries, axis=None, initial=0)),
            float(np.fmax.reduce(entries, axis=None, initial=0)),
            entries.dtype.kind == "f" and bool((np.floor(entries) < entries).any()),
        )


def _require_counts(surveys: list[_Survey]) -> None:
    """Refuse values that cannot be counts, or that have been normalised before."""
    raw = 'Give the raw counts, which an .h5ad may have as "layers/counts" or "raw/X"'
    least = min(survey.least for survey in surveys)
    largest = max(survey.largest for survey in surveys)
    if least < 0:
        raise InputError(
            f"The counts have negative values, such as {least:.3g}, so they seem to be scaled "
            f"already. {raw}, or use these values without normalising them."
        )
    if largest == math.inf:
        raise InputError("The counts have infinite values. Replace them with NaN.")
    if largest <= _LARGEST_LOGARITHM and any(survey.has_fractions for survey in surveys):
        raise InputError(
            f"The counts have fractions, and none is over {largest:.3g}, so they seem to be "
            f"logarithms already. {raw}, or use these values without normalising them. If they "
            "are estimated counts, round them."
        )


def _checked_sums(chunk: Any, axis: int) -> Array:
    survey = _Survey.of(chunk, axis)
    _require_counts([survey])
    return survey.sums


def _read_sums(values: Any, axis: int) -> Array:
    """Return the sum of each cell of a lazy array, after a check of all its values."""
    parts = values.map_blocks(_Survey.of, axis, meta=np.zeros((0,) * values.ndim, object))
    surveys = compute_chunks(parts, "sums of the cells")
    _require_counts(surveys)
    sums = np.zeros([1 if a == axis else length for a, length in enumerate(values.shape)])
    edges = [np.cumsum([0, *along]) for along in values.chunks]
    for number, survey in zip(np.ndindex(*values.numblocks), surveys, strict=True):
        place = [slice(*along[at : at + 2]) for along, at in zip(edges, number, strict=True)]
        place[axis] = slice(None)
        sums[tuple(place)] += survey.sums
    return sums


def _median(sums: Array) -> float:
    if not sums.any():
        raise InputError("The counts are zero or NaN throughout. Check the variable.")
    return float(np.median(sums[sums > 0]))


def _entries(chunk: Any) -> Array:
    return chunks.stored_entries(chunk)[1] if chunks.is_sparse(chunk) else chunks.as_numpy(chunk)


def _cells_of_entries(chunk: Any, axis: int) -> Array:
    """Return the number of the cell, in C order, of each entry that a sparse chunk stores."""
    index, _ = chunks.stored_entries(chunk)
    others = [a for a in range(chunk.ndim) if a != axis]
    if len(others) == 1:
        return index[others[0]]
    return np.ravel_multi_index([index[a] for a in others], [chunk.shape[a] for a in others])


def _sums(chunk: Any, axis: int) -> Array:
    """Return the sums along ``axis``, which is kept, in double precision. NaNs are skipped."""
    entries = _entries(chunk)
    if not chunks.is_sparse(chunk):
        return np.sum(entries, axis, float, keepdims=True, where=~np.isnan(entries))
    shape = [1 if a == axis else length for a, length in enumerate(chunk.shape)]
    terms = np.where(np.isnan(entries), 0, entries)
    return np.bincount(_cells_of_entries(chunk, axis), terms, math.prod(shape)).reshape(shape)


def _float_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return np.dtype(np.float64 if dtype.kind == "f" and dtype.itemsize > 4 else np.float32)


def _logarithms(
    chunk: Any, axis: int, total: float, sums: Array | None, is_checked: bool = True
) -> Any:
    """Return the normalised chunk. Without ``sums``, it has to hold whole cells."""
    if sums is None:
        sums = _sums(chunk, axis) if is_checked else _checked_sums(chunk, axis)
    dtype = _float_type(chunk.dtype)
    factors = (total / np.where(sums > 0, sums, total)).astype(dtype)
    if chunks.is_sparse(chunk):
        factors = factors.ravel()[_cells_of_entries(chunk, axis)]
    values = np.multiply(_entries(chunk), factors, dtype=dtype)
    np.log1p(values, out=values)
    if not chunks.is_sparse(chunk):
        return values
    return chunks.coo(chunks.stored_entries(chunk)[0], values, chunk.shape)


def _like(counts: Any, result: xr.DataArray) -> Any:
    """Return the result as the kind of object that the counts were."""
    values = result.data
    record = {LOG_TOTAL: result.attrs[LOG_TOTAL]}
    if isinstance(counts, pd.DataFrame):
        if chunks.is_sparse(values):
            matrix = sp.csc_array(chunks.unfold_along(values, 1))
            # pandas would give floats the fill value NaN.
            kind = pd.SparseDtype(values.dtype, 0)
            columns = (matrix[:, [at]].toarray().ravel() for at in range(matrix.shape[1]))
            arrays = (pd.arrays.SparseArray(column, dtype=kind) for column in columns)
            table = pd.DataFrame(dict(enumerate(arrays)))
        else:
            table = pd.DataFrame(values)
        table = table.set_axis(counts.index).set_axis(counts.columns, axis=1)
        table.attrs = record
        return table
    if is_anndata(counts) and hasattr(counts, "obs") and not lazy.is_lazy(values):
        adata = counts.copy()
        adata.X = _like(counts.X, result)
        adata.uns.update(record, log1p={"base": None})  # scanpy looks for the latter
        return adata
    if sp.issparse(counts):
        kind = sp.csr_matrix if sp.isspmatrix(counts) else sp.csr_array
        return kind(chunks.unfold_along(values, 1)).asformat(counts.format)
    return result if is_labelled(counts) else values

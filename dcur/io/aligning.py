"""Alignment of files that label one grid differently: rounded, flipped, shuffled or transposed."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr

from dcur.io.blocks import Blocks, Box, DerivedBlocks, TransposedBlocks
from dcur.io.contents import FileVariable, type_of
from dcur.io.sparse_blocks import SparseBlocks
from dcur.labels.anndata import is_annotation

_ROUNDINGS = 4  # a grid that was computed in single precision is this many roundings off
# The tolerance for labels, in steps of the grid, lies between these two bounds. The lower allows
# for labels printed with few digits, and the upper keeps a shifted grid from passing as rounded.
_MIN_TOLERANCE = 1e-3
_MAX_TOLERANCE = 0.1
_DOUBLE_TOLERANCE = 1e-15  # a few roundings in double precision


def same_labels(ours: xr.Variable, theirs: xr.Variable) -> bool:
    """Return whether two coordinates are equal, or differ only by rounding."""
    if ours.dims != theirs.dims or ours.shape != theirs.shape:
        return False
    if ours.equals(theirs):
        return True
    kinds = {ours.dtype.kind, theirs.dtype.kind}
    if kinds == {"M"}:
        our_times, their_times = (_in_utc(coord) for coord in (ours, theirs))
        origin = their_times.flat[0]
        second = np.timedelta64(1, "s")
        our_values = (our_times - origin) / second
        their_values = (their_times - origin) / second
    elif "f" in kinds and kinds <= set("fiu"):
        our_values = ours.values.astype(float)
        their_values = theirs.values.astype(float)
    else:
        return False
    precisions = {coord.dtype for coord in (ours, theirs) if coord.dtype.kind == "f"}
    tolerance = _tolerance(their_values, is_mixed_precision=len(precisions) > 1)
    return np.allclose(our_values, their_values, rtol=0, atol=tolerance, equal_nan=True)


def _in_utc(times: xr.Variable) -> np.ndarray:
    """Return times as NumPy's, which have no zone."""
    if isinstance(type_of(times), pd.DatetimeTZDtype):
        return times.to_index().tz_convert(None).to_numpy()
    return times.values


def _tolerance(grid: np.ndarray, is_mixed_precision: bool) -> float:
    """Return the absolute difference from ``grid`` that rounding can explain."""
    magnitude = np.abs(grid[np.isfinite(grid)]).max(initial=0)
    single_eps = np.finfo(np.float32).eps
    if step := _step(grid):
        rounding = _ROUNDINGS * single_eps * magnitude
        return np.clip(rounding, _MIN_TOLERANCE * step, _MAX_TOLERANCE * step)
    return magnitude * single_eps / 2 if is_mixed_precision else magnitude * _DOUBLE_TOLERANCE


def _step(grid: np.ndarray) -> float:
    """Return the distance between neighbouring labels, or 0 if there are none."""
    if grid.ndim == 1:
        gaps = np.diff(np.unique(grid[np.isfinite(grid)]))
        return float(gaps.min()) if gaps.size else 0.0
    steps = (np.abs(np.diff(grid, axis=axis)) for axis in range(grid.ndim))
    finite = (along[np.isfinite(along)] for along in steps)
    return max((float(np.median(along)) for along in finite if along.size), default=0.0)


def with_common_dim_order(files: Iterator[FileVariable]) -> Iterator[FileVariable]:
    """Yield the variable of each file, transposed like the first if it is dense."""
    yield (first := next(files))
    for piece in files:
        is_permuted = piece.dims != first.dims and sorted(piece.dims) == sorted(first.dims)
        if is_permuted and not piece.blocks.is_sparse:
            piece.blocks = TransposedBlocks(
                piece.blocks, [piece.dims.index(dim) for dim in first.dims]
            )
            piece.dims = first.dims
        for name in piece.coords.keys() & first.coords.keys():
            dims = first.coords[name].dims
            if len(dims) > 1 and set(piece.coords[name].dims) == set(dims):
                piece.coords[name] = piece.coords[name].transpose(*dims)
        yield piece


def align(piece: FileVariable, first: FileVariable, dim: str) -> bool:
    """Permute ``piece`` along ``dim`` to the order of ``first``, if only that order differs.

    The piece is changed in place. Return whether it was permuted.
    """
    along = [n for n, c in first.coords.items() if c.dims == (dim,) and not is_annotation(c)]
    for name in [dim] if dim in along else along:
        ours = piece.coords[name]
        theirs = first.coords[name]
        if not same_labels(ours, theirs) and (order := _permutation(ours, theirs)) is not None:
            kind: Any = ReorderedSparse if piece.blocks.is_sparse else ReorderedBlocks
            piece.blocks = kind(piece.blocks, piece.dims.index(dim), order)
            for key, coord in piece.coords.items():
                if not _is_band_number(piece, key):
                    piece.coords[key] = coord.isel({dim: order}, missing_dims="ignore")
            return True
    return False


def _is_band_number(piece: FileVariable, name: str) -> bool:
    """Return whether a coordinate only counts bands, and so must not move with them."""
    is_count = piece.band_axis is not None and piece.coords[name].dtype.kind == "i"
    return is_count and name in ("band", "band_number")


def _permutation(ours: xr.Variable, theirs: xr.Variable) -> np.ndarray | None:
    """Return ``p`` such that ``ours[p]`` matches ``theirs``, or None if there is none."""
    mine = pd.Index(ours.values)
    other = pd.Index(theirs.values)
    if len(mine) != len(other) or not (mine.is_unique and other.is_unique):
        return None
    if ours.dtype.kind == "O" or theirs.dtype.kind == "O":
        order = mine.get_indexer(other)
        return order if (order >= 0).all() else None
    order = np.empty(len(mine), np.intp)
    order[other.argsort()] = mine.argsort()
    return order if same_labels(ours[order], theirs) else None


def _enclosing(box: Box, axis: int, order: np.ndarray) -> tuple[Box, np.ndarray]:
    """Return the box of the source that covers a permuted box, and the positions within it."""
    wanted = order[box[axis]]
    run = slice(int(wanted.min()), int(wanted.max()) + 1)
    return (*box[:axis], run, *box[axis + 1 :]), wanted - run.start


class ReorderedBlocks(DerivedBlocks):
    """Another array, permuted along one axis as by ``take(order, axis)``."""

    def __init__(self, inner: Blocks, axis: int, order: np.ndarray) -> None:
        super().__init__(inner, inner.dtype)
        self.axis = axis
        self.positions = order

    def read(self, box: Box) -> np.ndarray:
        inner_box, within = _enclosing(box, self.axis, self.positions)
        return self.inner.fetch(inner_box).take(within, self.axis)


class ReorderedSparse(SparseBlocks):
    """A sparse matrix with its rows or its columns permuted."""

    def __init__(self, inner: SparseBlocks, axis: int, order: np.ndarray) -> None:
        pointers = inner.pointers
        if axis == inner.major:
            pointers = np.r_[0, np.diff(pointers)[order].cumsum()]
        super().__init__(inner.location, inner.shape, inner.dtype, pointers, inner.major)
        self.inner = inner
        self.axis = axis
        self.positions = order

    def read(self, box: Box) -> scipy.sparse.csr_array:
        inner_box, within = _enclosing(box, self.axis, self.positions)
        panel = self.inner.fetch(inner_box)
        return panel[:, within] if self.axis else panel[within]

"""Files that label the same grid differently: rounded, flipped, shuffled or transposed."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr

from dcur.io.blocks import Blocks, Box, DerivedBlocks, TransposedBlocks
from dcur.io.contents import FileVariable
from dcur.io.sparse_blocks import SparseBlocks
from dcur.labels.anndata import is_annotation

_ROUNDINGS = 4  # a grid that was computed in single precision is this many roundings off
_LEAST_SHIFT, _MOST_ROUNDING = 1e-3, 0.1  # in steps of the grid


def same_labels(ours: xr.Variable, theirs: xr.Variable) -> bool:
    """Equal, or apart by no more than rounding explains and far less than a step of the grid."""
    if ours.dims != theirs.dims or ours.shape != theirs.shape:
        return False
    if ours.equals(theirs):
        return True
    kinds = {ours.dtype.kind, theirs.dtype.kind}
    if kinds == {"M"}:
        origin = theirs.values.flat[0]
        second = np.timedelta64(1, "s")
        first, other = ((coord.values - origin) / second for coord in (ours, theirs))
    elif "f" in kinds and kinds <= set("fiu"):
        first, other = (coord.values.astype(float) for coord in (ours, theirs))
    else:
        return False
    step = _step(other)
    size = np.abs(other[np.isfinite(other)]).max(initial=0)
    if step:
        single = _ROUNDINGS * np.finfo(np.float32).eps * size
        tolerance = np.clip(single, _LEAST_SHIFT * step, _MOST_ROUNDING * step)
    else:
        floats = [coord.dtype for coord in (ours, theirs) if coord.dtype.kind == "f"]
        is_mixed = len(set(floats)) > 1
        tolerance = size * np.finfo(np.float32).eps / 2 if is_mixed else size * 1e-15
    return np.allclose(first, other, rtol=0, atol=tolerance, equal_nan=True)


def _step(grid: np.ndarray) -> float:
    """The distance between neighbours, or 0 if there are none."""
    if grid.ndim == 1:
        gaps = np.diff(np.unique(grid[np.isfinite(grid)]))
        return float(gaps.min()) if gaps.size else 0.0
    steps = (np.abs(np.diff(grid, axis=axis)) for axis in range(grid.ndim))
    finite = (along[np.isfinite(along)] for along in steps)
    return max((float(np.median(along)) for along in finite if along.size), default=0.0)


def with_common_dim_order(files: Iterator[FileVariable]) -> Iterator[FileVariable]:
    """Each dense file with its dimensions in the order of the first."""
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
    """Put a piece in the order of the first along ``dim``, if only that order differs."""
    along = [n for n, c in first.coords.items() if c.dims == (dim,) and not is_annotation(c)]
    for name in [dim] if dim in along else along:
        ours = piece.coords[name]
        theirs = first.coords[name]
        if not same_labels(ours, theirs) and (order := _order(ours, theirs)) is not None:
            kind: Any = ReorderedSparse if piece.blocks.is_sparse else ReorderedBlocks
            piece.blocks = kind(piece.blocks, piece.dims.index(dim), order)
            piece.coords = {
                key: coord
                if _numbers_bands(piece, key)
                else coord.isel({dim: order}, missing_dims="ignore")
                for key, coord in piece.coords.items()
            }
            return True
    return False


def _numbers_bands(piece: FileVariable, name: str) -> bool:
    """A band's number is its position, so it does not move with the band."""
    is_count = piece.band_axis is not None and piece.coords[name].dtype.kind == "i"
    return is_count and name in ("band", "band_number")


def _order(ours: xr.Variable, theirs: xr.Variable) -> np.ndarray | None:
    """The positions at which our labels are theirs."""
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
    wanted = order[box[axis]]
    run = slice(int(wanted.min()), int(wanted.max()) + 1)
    return (*box[:axis], run, *box[axis + 1 :]), wanted - run.start


class ReorderedBlocks(DerivedBlocks):
    """Another array's positions ``order`` along an axis."""

    def __init__(self, inner: Blocks, axis: int, order: np.ndarray) -> None:
        super().__init__(inner, inner.dtype)
        self.axis = axis
        self.positions = order

    def read(self, box: Box) -> np.ndarray:
        inner_box, within = _enclosing(box, self.axis, self.positions)
        return self.inner.fetch(inner_box).take(within, self.axis)


class ReorderedSparse(SparseBlocks):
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

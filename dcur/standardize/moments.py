"""Counts, means and squared deviations in groups of rows and columns. They merge without loss."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from dcur.engine.block import stored
from dcur.linalg.corrected import Sparse
from dcur.linalg.matrices import (
    Array,
    Explicit,
    Matrix,
    dense,
    double,
    is_scipy,
    is_single,
    is_sparse,
    squared,
    tiles,
)
from dcur.standardize.tables import Each, Groups, GroupTable

Key = TypeVar("Key")
_RUN = 1024  # rows that are added in single precision
_LONG_COLUMN = 2048  # entries; for shorter ones a call of NumPy costs more than the sum
_MEDIAN_SAMPLE = 64  # rows from which a value in the middle of each column is taken
# A sum of squares in single precision is not trusted if its terms may have underflowed, or if
# taking out the mean leaves less than a fifth of it.
_LEAST_MEAN_SQUARE = 1e-24
_CANCELLATION_MARGIN = 1.25


@dataclass(frozen=True)
class GroupMoments:
    """The moments of each *cell*: a group of rows crossed with a group of columns.

    Each array has the shape (groups of rows, groups of columns). A daily climatology makes them as
    large as a block, so they are copied sparingly, and counts that all rows share are held once.
    """

    count: Array
    mean: Array
    squares: Array | None = None  # about the mean

    @staticmethod
    def of(
        values: Matrix,
        gaps: Explicit | None,
        cells: GroupTable,
        *,
        spread: bool,
        weights: Array | None = None,
    ) -> "GroupMoments":
        """Take the moments of ``values``, which are zero at the ``gaps``.

        The squares are left out unless ``spread``. A row counts ``weights`` times.
        """
        if gaps is None or is_sparse(values) or is_sparse(gaps):
            # Sparse data may only lack whole rows and columns.
            down, across = presence(gaps, values.shape)
            down = down if weights is None else down * weights
            count = _outer(_by_group(down, cells.rows), _by_group(across, cells.columns))
        else:
            count = group_sums(~dense(gaps), cells, weights)
        if is_scipy(values):
            return _of_sparse(values, gaps, cells, count, weights, spread)
        mean = group_sums(values, cells, weights)
        mean /= _divisors(count)
        if is_single(values.dtype) and not spread:
            return GroupMoments(count, mean)
        # A second look gives the last digits, so that what is constant is centred to exactly zero.
        shift = np.zeros_like(mean)
        squares = np.zeros_like(mean, float) if spread else None
        about = cells.holding(mean)
        for rows, tile in _double_tiles(values):
            tile = tile - about.spread(rows)
            if gaps is not None:
                tile[dense(gaps[rows])] = 0
            _add(shift, tile, rows, cells, weights)
            if squares is not None:
                _add(squares, squared(tile), rows, cells, weights)
        shift /= _divisors(count)
        mean += shift
        if squares is None:
            return GroupMoments(count, mean)
        return GroupMoments(count, mean, (squares - count * squared(shift)).clip(0))

    @staticmethod
    def quickly(
        values: Matrix, gaps: Explicit | None, cells: GroupTable, *, spread: bool
    ) -> "GroupMoments":
        """Do as `of`, but in single precision where that is faster: for a tall block's columns."""
        is_by_column = cells.rows.count == 1 and cells.columns.is_each and not sp.issparse(values)
        if not (is_by_column and spread and values.dtype == np.float32 and values.shape[0] > _RUN):
            return GroupMoments.of(values, gaps, cells, spread=spread)
        values = dense(values)
        gaps = None if gaps is None else dense(gaps)
        # About a value from the middle of each column, so that a constant leaves exact zeros.
        some = slice(None, None, len(values) // _MEDIAN_SAMPLE)
        sample = np.sort(
            values[some] if gaps is None else np.where(gaps[some], np.nan, values[some]), 0
        )
        middle = np.isfinite(sample).sum(axis=0, keepdims=True) // 2
        about = np.nan_to_num(np.take_along_axis(sample, middle, 0))
        sums, squares = np.zeros((2, *about.shape))
        middles = np.tile(about, (_RUN, 1)) if values.flags.c_contiguous else about
        for start in range(0, len(values), _RUN):
            tile = values[start : start + _RUN]
            tile = tile - middles[: len(tile)]
            if gaps is not None:
                np.copyto(tile, 0, where=gaps[start : start + _RUN])
            ones = np.ones(len(tile), tile.dtype)
            sums += ones @ tile
            squares += ones @ np.square(tile, out=tile)
        count = np.full(about.shape, float(len(values))) - (0 if gaps is None else gaps.sum(axis=0))
        shift = _ratio(sums, count)
        found = GroupMoments(count, about + shift, squares - count * shift**2)
        # Squares that may have underflowed, or that lost digits to a poor middle.
        least = _LEAST_MEAN_SQUARE * count + _CANCELLATION_MARGIN * count * shift**2
        (unsure,) = np.nonzero((squares <= least)[0])
        if unsure.size:
            own = GroupTable(cells.rows, Each(len(unsure)))
            flags = None if gaps is None else gaps[:, unsure]
            exact = GroupMoments.of(values[:, unsure], flags, own, spread=True)
            for name, array in vars(found).items():
                array[:, unsure] = getattr(exact, name)
        return found

    def __add__(self, other: "GroupMoments") -> "GroupMoments":
        """Merge two sets of moments of the same cells, by Chan, Golub and LeVeque's update."""
        count = _compact(self.count) + _compact(other.count)
        share = _ratio(_compact(other.count), count)
        gap = other.mean - self.mean
        squares = None
        if self.squares is not None and other.squares is not None:
            squares = self.squares + other.squares + squared(gap) * self.count * share
        mean = np.multiply(gap, share, out=gap)
        mean += self.mean
        return GroupMoments(np.broadcast_to(count, mean.shape), mean, squares)

    def means(self, wanted: GroupTable) -> Array:
        """Return the means in the coarser groups ``wanted``, which group these cells."""
        if self.mean.shape == (wanted.rows.count, wanted.columns.count):
            return self.mean
        count = group_sums(self.count, wanted)
        mean = _ratio(group_sums(self.count * self.mean, wanted), count)
        left = self.count * (self.mean - wanted.holding(mean).spread())
        return mean + _ratio(group_sums(left, wanted), count)

    def root_mean_squares(self, wanted: GroupTable, about: GroupTable | None) -> Array:
        """Return the root mean squares in the groups ``wanted``, ``about`` some means or zero."""
        assert self.squares is not None
        offsets = self.mean if about is None else self.mean - about.spread()
        squares = group_sums(self.squares + self.count * squared(offsets), wanted)
        return np.sqrt(_ratio(squares, group_sums(self.count, wanted)))


def add_moments(parts: Sequence[dict[Key, Any]]) -> dict[Key, Any]:
    """Merge the moments that have the same key."""
    total: dict[Key, Any] = {}
    for part in parts:
        for key, moments in part.items():
            total[key] = total[key] + moments if key in total else moments
    return total


def presence(gaps: Explicit | None, shape: tuple[int, int]) -> tuple[Array, Array]:
    """Return, for the rows and for the columns, 1 where any value is and else 0."""
    if gaps is None:
        return np.ones(shape[0]), np.ones(shape[1])
    return 1.0 * (gaps.sum(axis=1) < shape[1]), 1.0 * (gaps.sum(axis=0) < shape[0])


def group_sums(values: Matrix, cells: GroupTable, weights: Array | None = None) -> Array:
    """Sum the entries in each cell. A row counts ``weights`` times."""
    if weights is None and cells.rows.is_each and _has_long_columns(values):
        return _sums_of_columns(dense(values), cells.columns)
    total = np.zeros((cells.rows.count, cells.columns.count), double(values.dtype))
    for rows, tile in _double_tiles(values):
        _add(total, tile, rows, cells, weights)
    return total


def _has_long_columns(values: Matrix) -> bool:
    """Tell whether the columns lie along memory, and are long enough to be added one by one."""
    if is_sparse(values):
        return False
    return len(values) >= _LONG_COLUMN and values.strides[0] < values.strides[1]


def _sums_of_columns(values: Array, groups: Groups) -> Array:
    """Return the sum of each group of columns, stored by columns too. Flags are counted."""
    dtype = np.int32 if values.dtype == bool else double(values.dtype)
    total = np.zeros((groups.count, len(values)), dtype)
    for group, column in zip(groups.of(np.arange(values.shape[1])), values.T, strict=True):
        total[group] += column
    return total.T


def _double_tiles(values: Matrix) -> Iterator[tuple[slice, Array]]:
    for rows in tiles(values.shape, 16):
        yield rows, dense(values[rows], double(values.dtype))


def _add(total: Array, tile: Array, rows: slice, cells: GroupTable, weights: Array | None) -> None:
    """Add a tile of ``rows`` to the ``total`` of each cell."""
    if cells.columns.count == 1:
        tile = tile @ np.ones((tile.shape[1], 1))
    elif not cells.columns.is_each:
        tile = tile @ cells.columns.indicator(np.arange(tile.shape[1]))
    times = np.ones(len(tile)) if weights is None else weights[rows]
    if cells.rows.is_each:
        total[rows] += tile * times[:, None]
    elif cells.rows.count == 1:
        total += times @ tile
    else:
        total += (cells.rows.indicator(rows.start + np.arange(len(tile))).T * times) @ tile


def _by_group(values: Array, groups: Groups) -> Array:
    return np.bincount(groups.of(np.arange(len(values))), values, groups.count)


def _of_sparse(
    values: Sparse,
    gaps: Explicit | None,
    cells: GroupTable,
    count: Array,
    weights: Array | None,
    spread: bool,
) -> GroupMoments:
    """Take the moments from the stored entries, and count the other entries as zeros."""
    lengths = np.diff(values.indptr)
    cell = cells.columns.of(values.indices).astype(np.intp, copy=False)
    if cells.rows.count > 1:
        cell = cell + (cells.rows.of(np.arange(len(lengths))) * cells.columns.count).repeat(lengths)
    times = None if weights is None else weights.repeat(lengths)
    if gaps is not None:
        times = ~stored(gaps) * (1.0 if times is None else times)

    def sums(entries: Array) -> Array:
        total = np.zeros(count.size, entries.dtype)
        np.add.at(total, cell, entries if times is None else times * entries)
        return total.reshape(count.shape)

    entries = values.data.astype(double(values.dtype))
    mean = _ratio(sums(entries), count)
    if is_single(values.dtype) and not spread:
        return GroupMoments(count, mean)
    zeros = (count - np.bincount(cell, times, count.size).reshape(count.shape)).clip(0)
    entries -= mean.ravel()[cell]
    # A second look gives the last digits, so that what is constant is centred to exactly zero.
    shift = _ratio(sums(entries) - zeros * mean, count)
    squares = sums(squared(entries)) + zeros * squared(mean) - count * squared(shift)
    return GroupMoments(count, mean + shift, squares.clip(0))


def _ratio(sums: Array, counts: Array) -> Array:
    return sums / _divisors(counts)


def _divisors(counts: Array) -> Array:
    """Return the counts, with 1 for an empty cell, in a shape that broadcasts to theirs."""
    counts = _compact(counts)
    return np.where(counts > 0, counts, 1)


def _outer(down: Array, across: Array) -> Array:
    """Return the outer product, as a view of its first row if all rows are the same."""
    if (down == down[:1]).all():
        return np.broadcast_to(np.outer(down[:1], across), (len(down), len(across)))
    return np.outer(down, across)


def _compact(counts: Array) -> Array:
    """Return the one row that such a view repeats, or else the whole array."""
    return counts[:1] if counts.strides[0] == 0 else counts

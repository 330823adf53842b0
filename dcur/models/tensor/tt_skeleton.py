"""The entries from which a tensor train is interpolated, and how to add to them.

A *cut* parts the axes in two, which makes the tensor a matrix. It keeps the rows I and the columns
J of a cross approximation A[:, J]·W⁻¹·A[I, :] of that matrix, where W = A[I, J].

- A *bond* is the cut after one axis. A train has one after each axis but the last. The core of an
  axis holds the entries at the rows of the bond before it, at its own positions, and at the columns
  of the bond after it. The train is those cores, with each bond's W⁻¹ between them.
- A *leaf* is the cut between one inner axis and all the others, so its columns are whole fibers.
  The core of an axis that has one is read only at the leaf's few rows, and interpolated from there.

A *point* has a position along each of the d axes. A row is a point that is zero along the columns'
axes, and a column one that is zero along the rows' axes, so their sum is the point where they meet.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import solve_triangular

from dcur.linalg.matrices import Array, Indices
from dcur.models.tensor.train import Train
from dcur.passes.entries.points import EntryCache

LinearMap = Callable[[Array], Array]  # acts on the first axis of a matrix

# A random point's own row is typical of the data, so another has to be this many times better.
_OWN_ROW_ADVANTAGE = 2
_OVERSAMPLING = 2  # stored data is noisy, so its bonds may hold this many times their rank
_LEAF_SLACK = 2  # a leaf is always kept while it exceeds the rank of its bonds by at most this
_LEAF_OVERHEAD = 6  # a leaf of rank k is reckoned to cost this many times k² beside its fibers


@dataclass(eq=False)
class Cut:
    """A cross approximation, of rank k, of one unfolding. Its length is k."""

    axis: int
    is_leaf: bool
    row_axes: Indices  # (d,): 1 for the axes of its rows, and 0 for those of its columns
    max_rank: int
    rows: Indices  # (k, d)
    columns: Indices  # (k, d)
    intersection: Array = field(init=False)  # W, (k, k)

    def __len__(self) -> int:
        return len(self.columns)

    def split(self, points: Indices) -> tuple[Indices, Indices]:
        """Return the rows and the columns in which some points lie."""
        return points * self.row_axes, points * (1 - self.row_axes)

    def inverse(self, rank: int) -> tuple[LinearMap, LinearMap]:
        """Return W⁻¹ in two factors, since their product would lose digits.

        The first acts on values at the cut's rows, and the second on values at its columns. At a
        ``rank`` under k they are those of a truncated SVD, so that the spare rows and columns
        average out noise, which exact interpolation would magnify.
        """
        if rank < len(self):
            left, values, right = np.linalg.svd(self.intersection)
            for_rows = left[:, :rank].T.conj()
            for_columns = right[:rank].conj() / values[:rank, None]
            return partial(np.matmul, for_rows), partial(np.matmul, for_columns)
        order, lower, upper = scipy.linalg.lu(self.intersection, p_indices=True)
        return (
            lambda values: solve_triangular(lower, values[np.argsort(order)], lower=True),
            lambda values: solve_triangular(upper, values, trans=1),
        )

    def residuals(self, values: Array, at_columns: Array, at_rows: Array) -> tuple[Array, Array]:
        """Return |A[i, j] − A[i, J]·W⁻¹·A[I, j]| for m entries, and the size of its terms.

        ``values``, (m,), holds A[i, j]; ``at_columns``, (m, k), holds A[i, J]; and ``at_rows``
        holds A[I, j] likewise. Rounding errors are in proportion to the size of the terms.
        """
        if not len(self):
            return np.abs(values), np.abs(values)
        factors = scipy.linalg.lu_factor(self.intersection)
        row_coefficients = scipy.linalg.lu_solve(factors, at_columns.T, trans=1).T
        column_coefficients = scipy.linalg.lu_solve(factors, at_rows.T)
        bounds = np.abs(self.intersection) @ np.abs(column_coefficients)
        terms = np.abs(values) + (np.abs(row_coefficients) * bounds.T).sum(axis=1)
        return np.abs(values - (row_coefficients * at_rows).sum(axis=1)), terms


class _CoreGrid(NamedTuple):
    """Three lists of points. A core holds the entries at all sums of one point from each."""

    left: Indices
    middle: Indices
    right: Indices


class Skeleton:
    """The cuts of a tensor, and the entries of the cores that they call for.

    ``ranks`` bounds the bonds. A residual counts as zero up to ``rounding`` times the sum of its
    terms and the data's ``scale``.
    """

    def __init__(
        self, cache: EntryCache, ranks: Sequence[int], rounding: float, scale: float
    ) -> None:
        self._cache = cache
        self._rounding = rounding
        self._scale = scale
        order = len(cache.shape)
        self._unit_points = np.eye(order, dtype=cache.position_type)
        self._cores: dict[int, Array] = {}

        # Stored entries come by the chunk, so leaves would save nothing on them.
        is_function = cache.source.function is not None
        oversampling = 1 if is_function else _OVERSAMPLING
        empty = np.zeros((0, order), cache.position_type)
        leading_axes = self._unit_points.cumsum(axis=0, dtype=cache.position_type)
        self.bonds = [
            Cut(axis, False, leading_axes[axis], oversampling * rank, empty, empty)
            for axis, rank in enumerate(ranks)
        ]
        self.leaves = {
            axis: Cut(axis, True, self._unit_points[axis], cache.shape[axis], empty, empty)
            for axis in (range(1, order - 1) if is_function else ())
        }

    @property
    def cuts(self) -> list[Cut]:
        return [*self.bonds, *self.leaves.values()]

    def residuals(self, points: Mapping[Cut, Indices]) -> dict[Cut, Array]:
        """Return the size, (m,), of what each cut by itself leaves of its m points' entries."""
        groups = []
        for cut, own in points.items():
            rows, columns = cut.split(own)
            groups += [own, _all_sums(rows, cut.columns), _all_sums(columns, cut.rows)]
        entries = iter(self._cache.at_each(groups))
        return {
            cut: self._residuals(cut, next(entries), next(entries), next(entries)) for cut in points
        }

    def indirect_pivots(self, point: Indices) -> dict[Cut, Indices]:
        """Return pivots for an entry that the train gets wrong, though every cut has it right.

        The train reaches it through the rows of each bond in turn, so some cut is wrong at one of
        those. Here the leaves are tried at them; `grow` does that for the bonds.
        """
        pivots = dict.fromkeys(self.bonds, point)
        on_the_way = {}
        for axis, leaf in self.leaves.items():
            bond = self.bonds[axis - 1]
            _, column = bond.split(point)
            on_the_way[leaf] = bond.rows + column
        if on_the_way:
            for leaf, residuals in self.residuals(on_the_way).items():
                if residuals.any():
                    pivots[leaf] = on_the_way[leaf][residuals.argmax()]
        return {cut: pivot for cut, pivot in pivots.items() if len(cut) < cut.max_rank}

    def grow(self, pivots: Mapping[Cut, Indices]) -> bool:
        """Add each point's column to its cut, with a row where its residual is large.

        A column without a residual is passed over. Return whether any cut has grown.
        """
        candidates = {cut: self._candidate_rows(cut, point) for cut, point in pivots.items()}
        columns = self._cache.at_each([rows + column for rows, column in candidates.values()])
        grown = []
        for (cut, (rows, column)), values in zip(candidates.items(), columns, strict=True):
            at_columns, at_rows = self._cache.at_each(
                [_all_sums(rows, cut.columns), cut.rows + column]
            )
            residuals = self._residuals(cut, values, at_columns, at_rows[None])
            if residuals.any():
                own_will_do = residuals[0] >= residuals.max() / _OWN_ROW_ADVANTAGE
                best = 0 if own_will_do and not cut.is_leaf else residuals.argmax()
                cut.rows = np.vstack([cut.rows, rows[best]])
                cut.columns = np.vstack([cut.columns, column])
                grown.append(cut)
        for cut in grown:
            if cut.is_leaf and not self._saves_entries(cut):
                del self.leaves[cut.axis]
                self._cores.pop(cut.axis, None)
        self._read_new_entries(grown)
        return bool(grown)

    def train(self, ranks: Sequence[int], leaf_rank: int | None = None) -> Train:
        """Return the train with at most these ranks at the bonds, and ``leaf_rank`` at leaves."""
        cores = [self._cores[axis] for axis in sorted(self._cores)]
        for axis, leaf in self.leaves.items():
            for_rows, for_columns = leaf.inverse(leaf_rank or len(leaf))
            fibers = for_columns(self._cache.at(_all_sums(leaf.columns, self._axis_points(axis))))
            cores[axis] = fibers.T @ _apply_along(1, for_rows, cores[axis])
        for axis, (bond, rank) in enumerate(zip(self.bonds, ranks, strict=True)):
            for_rows, for_columns = bond.inverse(rank)
            cores[axis] = _apply_along(2, for_columns, cores[axis])
            cores[axis + 1] = _apply_along(0, for_rows, cores[axis + 1])
        return Train([np.ascontiguousarray(core) for core in cores])

    def positions(self) -> list[Indices]:
        """Return, along each axis, the distinct positions of the pivots."""
        points = np.vstack([cut.rows + cut.columns for cut in self.cuts])
        return [np.unique(along).astype(np.intp) for along in points.T]

    def _residuals(self, cut: Cut, values: Array, at_columns: Array, at_rows: Array) -> Array:
        """Return `Cut.residuals`, with zeros for those that may be only rounding."""
        residuals, terms = cut.residuals(values, at_columns, at_rows)
        return np.where(residuals > self._rounding * (terms + self._scale), residuals, 0)

    def _axis_points(self, axis: int) -> Indices:
        """Return every position along one axis, as points that are zero along the others."""
        positions = np.arange(self._cache.shape[axis], dtype=self._cache.position_type)
        return positions[:, None] * self._unit_points[axis]

    def _candidate_rows(self, cut: Cut, point: Indices) -> tuple[Indices, Indices]:
        """Return the rows in which to seek a pivot, and the column of the point.

        The first is the point's own row. At the others a new column has to be read in any case.
        """
        row, column = cut.split(point)
        if cut.is_leaf:
            rows = self._axis_points(cut.axis)
        else:
            grid = self._core_grid(cut.axis)
            rows = _all_sums(grid.left, grid.middle)
        return np.vstack([row, rows.reshape(-1, len(row))]), column

    def _saves_entries(self, leaf: Cut) -> bool:
        """Return False once a leaf outgrows its bonds, and has cost more than it still saves."""
        left = len(self.bonds[leaf.axis - 1])
        right = len(self.bonds[leaf.axis])
        length = self._cache.shape[leaf.axis]
        cost = len(leaf) * (length + _LEAF_OVERHEAD * len(leaf))
        saved = (length - len(leaf)) * left * right
        return len(leaf) < length and (len(leaf) <= max(left, right) + _LEAF_SLACK or cost <= saved)

    def _core_grid(self, axis: int) -> _CoreGrid:
        origin = np.zeros_like(self._unit_points[:1])
        return _CoreGrid(
            self.bonds[axis - 1].rows if axis else origin,
            self.leaves[axis].rows if axis in self.leaves else self._axis_points(axis),
            self.bonds[axis].columns if axis < len(self.bonds) else origin,
        )

    def _read_new_entries(self, grown: Sequence[Cut]) -> None:
        """Read, in one batch, the W of the cuts that have grown and what the cores now lack."""
        groups = [_all_sums(cut.rows, cut.columns) for cut in grown]
        new_by_axis = []
        for axis in range(len(self._cache.shape)):
            grid = self._core_grid(axis)
            left, middle, right = new = self._enlarge_core(axis, grid)
            new_by_axis.append(new)
            groups.append(grid.left[left] + grid.middle[middle] + grid.right[right])
        entries = iter(self._cache.at_each(groups))
        for cut in grown:
            cut.intersection = next(entries)
        for axis, new in enumerate(new_by_axis):
            self._cores[axis][new] = next(entries)

    def _enlarge_core(self, axis: int, grid: _CoreGrid) -> tuple[Indices, ...]:
        """Pad a core to the shape of its grid, and return the index of the new entries.

        Rows and columns are only ever appended, so the old entries stay where they are.
        """
        old = self._cores.get(axis, np.zeros((0, 0, 0)))
        corner = tuple(map(slice, old.shape))
        core = np.zeros([len(points) for points in grid], self._cache.dtype)
        core[corner] = old
        self._cores[axis] = core
        is_new = np.ones(core.shape, bool)
        is_new[corner] = False
        return np.nonzero(is_new)


def _apply_along(axis: int, linear_map: LinearMap, core: Array) -> Array:
    """Apply a linear map to every fiber of a core along one of its three axes."""
    core = np.moveaxis(core, axis, 0)
    mapped = linear_map(core.reshape(len(core), -1))
    return np.moveaxis(mapped.reshape(-1, *core.shape[1:]), 0, axis)


def _all_sums(first: Indices, second: Indices) -> Indices:
    """Return every sum, (k, m, d), of one of k points and one of m."""
    return first[:, None] + second

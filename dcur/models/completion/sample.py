"""A sample of whole rows in memory, on which a fit can iterate without reading the data again.

Rows are drawn at random. Smoothing needs their neighbours too, so then they are drawn in
*patches*: boxes of one variable that extend along those of its axes that are smooth.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dcur.engine.block import Block
from dcur.engine.passes import Pass
from dcur.engine.stacking import Stacking
from dcur.engine.unfolding import Unfolding
from dcur.linalg.matrices import Array, Indices, dense, double, energy
from dcur.models.completion import outliers
from dcur.models.completion.gap_pattern import MOST_SAMPLED_ROWS, GapPattern, seen_in
from dcur.models.completion.group_means import GroupMeans
from dcur.settings import size_setting

# The sample should meet each of these three aims, but they never ask for more than the fourth.
_WANTED_ENTRIES = 2**21  # so that small data is taken whole
_WANTED_ROWS = 2048  # so that a very wide matrix still gives a prior for F
_WANTED_PER_UNKNOWN = 50  # observations of a column, for each of its k unknowns
_MOST_WANTED_ROWS = 2**14  # bounds the cost of a step, of which tuning takes many

_BYTES_PER_ENTRY = 256  # of memory, since the folds and the steps make several copies
_PATCH_OVERSAMPLING = 2  # neighbouring rows are alike, so each tells less than a random one
_PATCHES = 24  # so that several regions are represented
_LEAST_PATCH_ROWS = 256  # smaller patches would be mostly edge
_MOST_PADDING = 4  # all of A is one patch only if it has at most this many times the wanted rows
_SCARCE_PER_UNKNOWN = 2  # with fewer observations for each unknown of W, whole rows are needed


@dataclass(frozen=True)
class RowGrid:
    """The rows of A that belong to one variable, as the points of a grid."""

    shape: tuple[int, ...]
    # For each axis of the grid, and last for the columns, its number among the axes of all the
    # data. It is None for an axis that only gives a single series the shape of a matrix.
    axes: tuple[int | None, ...]


@dataclass(frozen=True)
class Geometry:
    """Which entries of A are neighbours. ``stacking`` numbers the points of all ``grids``."""

    grids: Sequence[RowGrid]
    stacking: Stacking
    is_smooth: tuple[bool, ...]  # for each axis of the data
    circles: tuple[int, ...] = ()  # the smooth axes whose first and last entries are neighbours

    def variables_of(self, rows: Indices) -> Indices:
        """Return the number of the variable to which each of these rows of A belongs."""
        stops = np.cumsum([math.prod(grid.shape) for grid in self.grids])
        return np.searchsorted(stops, self.stacking.fibers(rows), side="right")

    @property
    def search_order(self) -> list[int]:
        """The axes of the data in the order of a fit's reaches: that of the columns is last."""
        column_axis = self.grids[0].axes[-1]
        return sorted(range(len(self.is_smooth)), key=lambda axis: axis == column_axis)


@dataclass(frozen=True)
class PatchLayout:
    """Where one variable's sampled rows lie in a stack of patches, in which they are neighbours."""

    shape: tuple[int, ...]  # the number of patches, and their length along each axis of the grid
    positions: Indices  # for each row, its flat position in that shape
    axes: tuple[int | None, ...]  # as for a `RowGrid`, but numbered in the `search_order`
    circles: tuple[int, ...] = ()  # the axes of (*shape, columns) that span a full circle


def layouts_of_rows(layouts: Sequence[PatchLayout], is_kept: Array) -> list[PatchLayout]:
    """Return the layouts of just the flagged rows of a sample."""
    flags = np.split(is_kept, np.cumsum([len(layout.positions) for layout in layouts])[:-1])
    pairs = zip(layouts, flags, strict=True)
    return [replace(layout, positions=layout.positions[kept]) for layout, kept in pairs]


@dataclass(frozen=True)
class CompletionSample:
    """The m sampled rows of A, with all that a fit to them needs."""

    ids: Indices  # (m,): their numbers in A
    layouts: Sequence[PatchLayout]  # of each variable's rows, which follow each other
    values: Array  # (m, n), finite throughout
    seen: Array  # (m, n): flags for the observed entries
    row_weights: Array  # (m,)
    column_weights: Array  # (n,)
    has_outliers: bool
    threshold_factor: float = 1.0  # multiplies the threshold for outliers
    group_means: GroupMeans | None = None  # if the values are about such means of their own

    def without(self, entries: Array) -> "CompletionSample":
        """Return the sample with gaps at the flagged entries too."""
        seen = self.seen & ~entries
        if self.group_means is None:
            return replace(self, seen=seen)
        return replace(self, seen=seen, values=self.group_means.recentred(self.values, seen))

    def in_units(self, units: Array) -> "CompletionSample":
        """Return the sample with each column divided by its unit."""
        group_means = self.group_means and self.group_means.in_units(units)
        return replace(self, values=self.values / units, group_means=group_means)

    @cached_property
    def initial_inliers(self) -> Array:
        """Flags for the entries that can be believed before there is a model."""
        return outliers.column_inliers(self.values, self.seen) if self.has_outliers else self.seen

    @cached_property
    def mean_square(self) -> float:
        """The mean square of the initial inliers, or 1 if that is zero. Tolerances scale by it."""
        count = max(int(self.initial_inliers.sum()), 1)
        return energy(self.values * self.initial_inliers) / count or 1.0

    def column_means(self) -> Array:
        """Return the mean of each column's initial inliers: shape (n,)."""
        counts = np.maximum(self.initial_inliers.sum(axis=0), 1)
        return (self.values * self.initial_inliers).sum(axis=0) / counts


def choose_rows(
    A: Unfolding, pattern: GapPattern, k: int, geometry: Geometry
) -> tuple[Indices, list[PatchLayout]]:
    """Return the numbers of the rows to sample for a fit of rank k, and their layouts.

    Each variable gets a share of the sample in proportion to its rows that hold a value.
    """
    order = geometry.search_order
    in_patches = any(geometry.is_smooth[axis] for axis in order[:-1])
    count = _sample_size(A, pattern, k, in_patches)
    takes_all = in_patches and count >= A.present_shape[0]
    anchors = pattern.sampled_rows if in_patches else _scattered_anchors(A, pattern, k, count)
    anchors = geometry.stacking.fibers(anchors)

    fibers = []
    layouts = []
    stop = 0
    for grid in geometry.grids:
        start = stop
        stop += math.prod(grid.shape)
        own = anchors[(start <= anchors) & (anchors < stop)] - start
        if not len(own):
            continue
        share = math.ceil(count * len(own) / len(anchors))
        if takes_all and stop - start <= _MOST_PADDING * share:
            patches = _Patches.whole(grid.shape)
        else:
            is_smooth = [axis is not None and geometry.is_smooth[axis] for axis in grid.axes[:-1]]
            patch_rows = max(share / _PATCHES, min(_LEAST_PATCH_ROWS, share))
            sides = _patch_sides(grid.shape, is_smooth, patch_rows)
            patches = _patches_around(own, grid.shape, sides, max(share // math.prod(sides), 1))
        axes = tuple(None if axis is None else order.index(axis) for axis in grid.axes)
        fibers.append(start + patches.points)
        is_whole = [*np.equal(patches.shape[1:], grid.shape), True]
        circles = [at + 1 for at, axis in enumerate(grid.axes) if axis in geometry.circles]
        spanned = tuple(at for at in circles if is_whole[at - 1])
        layouts.append(PatchLayout(patches.shape, patches.positions, axes, spanned))
    return geometry.stacking.rows(np.concatenate(fibers)), layouts


def _scattered_anchors(A: Unfolding, pattern: GapPattern, k: int, count: int) -> Indices:
    """Return rows in random order, with whole rows first if the others observe too little."""
    n_rows, n_columns = A.present_shape
    expected = pattern.n_observed * min(count / n_rows, 1)
    needed = _SCARCE_PER_UNKNOWN * k * n_columns + len(pattern.whole_columns) * count
    if expected < needed:  # most columns are observed almost only in the whole rows
        return np.concatenate([pattern.whole_rows[: count // 2], pattern.sampled_rows])
    return pattern.sampled_rows


class _Patches(NamedTuple):
    """The flat numbers of some points of a grid, and their places as in a `PatchLayout`."""

    points: Indices
    shape: tuple[int, ...]
    positions: Indices

    @staticmethod
    def whole(shape: tuple[int, ...]) -> "_Patches":
        """Return the whole grid as one patch."""
        points = np.arange(math.prod(shape))
        return _Patches(points, (1, *shape), points)


def _sample_size(A: Unfolding, pattern: GapPattern, k: int, in_patches: bool) -> int:
    """Return how many rows to sample: what the fit wants and memory allows, but at least 2k."""
    n_rows, n_columns = A.present_shape
    to_determine_W = _WANTED_PER_UNKNOWN * k * n_rows * n_columns / pattern.n_observed
    wanted = max(_WANTED_ENTRIES / n_columns, _WANTED_ROWS, to_determine_W)
    wanted = min(wanted, _MOST_WANTED_ROWS)
    if in_patches:
        wanted *= _PATCH_OVERSAMPLING
    affordable = size_setting("limits.factor") / _BYTES_PER_ENTRY / A.shape[1]
    return int(max(min(wanted, affordable, MOST_SAMPLED_ROWS), 2 * k))


def _patch_sides(shape: Sequence[int], is_smooth: Sequence[bool], size: float) -> tuple[int, ...]:
    """Return the sides of a box of about ``size`` rows, as near to a cube as the lengths allow.

    The side is 1 along an axis that is not smooth.
    """
    sides = [1] * len(shape)
    shortest_first = sorted(np.flatnonzero(is_smooth).tolist(), key=shape.__getitem__)
    for done, axis in enumerate(shortest_first):
        cube_side = round(size ** (1 / (len(shortest_first) - done)))
        sides[axis] = min(shape[axis], max(1, cube_side))
        size /= sides[axis]
    return tuple(sides)


def _patches_around(
    anchors: Indices, shape: Sequence[int], sides: Sequence[int], most_patches: int
) -> _Patches:
    """Tile ``shape`` with patches, and return the rows of those that hold the first anchors."""
    n_axes = len(sides)
    side_lengths = np.array(sides)[:, None]
    grid = [math.ceil(length / side) for length, side in zip(shape, sides, strict=True)]
    cells = np.array(np.unravel_index(anchors, shape)) // side_lengths
    patch_of_anchor = np.ravel_multi_index(tuple(cells), grid)
    _, first_anchors = np.unique(patch_of_anchor, return_index=True)
    patches = np.sort(patch_of_anchor[np.sort(first_anchors)[:most_patches]])

    corners = np.array(np.unravel_index(patches, grid)) * side_lengths
    offsets = np.indices(sides).reshape(n_axes, 1, -1)
    index = (corners[:, :, None] + offsets).reshape(n_axes, -1)
    # A patch at the edge may stick out of the tensor.
    positions = np.flatnonzero((index < np.array(shape)[:, None]).all(axis=0))
    ids = np.ravel_multi_index(tuple(index[:, positions]), shape)
    return _Patches(ids, (len(patches), *sides), positions)


def read_rows(A: Unfolding, ids: Indices) -> tuple[Array, Array]:
    """Read m rows in one pass, and return their values and flags for the observed: (m, n) each."""
    values = np.zeros((len(ids), A.shape[1]), double(A.dtype))
    seen = np.zeros(values.shape, bool)
    for piece in A.run(_ReadRowsPass(ids)):
        where = np.ix_(piece.rows, piece.columns)
        values[where] = piece.values
        seen[where] = piece.seen
    return values, seen


class _SamplePiece(NamedTuple):
    """The part of the sample that one block holds."""

    rows: Indices  # positions in the sample
    columns: Indices
    values: Array
    seen: Array


@dataclass
class _ReadRowsPass(Pass):
    """The pass that collects the pieces of some rows."""

    ids: Indices
    label = "sampling fibers"

    def block(self, block: Block, prepared: None) -> list[_SamplePiece]:
        which, local = block.rows.find(self.ids)
        values = dense(block.values)[local]
        seen = seen_in(block)[local]
        return [_SamplePiece(which, block.columns.ids(), values, seen)]

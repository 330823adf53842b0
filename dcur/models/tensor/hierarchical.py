"""Hierarchical CUR.

Caiafa and Cichocki, "Reconstructing matrices and tensors from few vectors", 2009, section 3.

Split the axes into halves and run Greedy-CUR on that unfolding. Each row or column that it asks
for is a tensor of lower order, which is approximated in the same way rather than read. So only
fibers are ever read. Where a half has very many positions, a sample of them are the candidates.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dcur.engine.block import cleaned
from dcur.engine.workers.placement import build_core
from dcur.linalg.cores import Core, intersection_core
from dcur.linalg.matrices import Array, Indices, dense, double
from dcur.linalg.rounding import rounding
from dcur.models.cur.pivots import GREEDY, PivotSearch
from dcur.models.tensor.fibers import FiberDecomposition
from dcur.models.tensor.hierarchy import Leaf, Node, Tree, assemble_tree, halves
from dcur.passes.entries.fibers import FiberReader, FiberSet
from dcur.passes.entries.lines import COLUMN, MOST_PROBES, ROW, LineSource, MatrixEntries
from dcur.progress_bars import searching
from dcur.settings import check_limit
from dcur.standardize.matrix import Standardized

_CANDIDATES = 2**14  # rows or columns of one unfolding, which bounds the time of a pivot
_PATIENCE = 2  # random lines that are tried for a pivot; few, since each is a decomposition
_PROBES = 256  # random entries of one unfolding; few, since there are many unfoldings

Axes = Sequence[int]
RankAt = Callable[[Axes], int]  # the most rows and columns of a node over some axes
_FIBER_COPIES = 3  # the fibers as read and as assembled, and the coefficients of a search


def hierarchical(
    A: Standardized, rank: int | Sequence[int], seed: int
) -> FiberDecomposition[list[Core]]:
    """Decompose the tensor behind A.

    One ``rank`` bounds every node. With one for each axis, a node's bound is the lesser of their
    products over its two halves.
    """
    shape = A.source.shape
    all_axes = tuple(range(len(shape)))

    def rank_at(axes: Axes) -> int:
        lengths = shape if isinstance(rank, int) else rank
        most = min(math.prod(lengths[axis] for axis in half) for half in halves(axes))
        return min(rank, most) if isinstance(rank, int) else most

    _check_room(A, all_axes, rank_at)
    reader = FiberReader(A, np.random.default_rng(seed))
    whole = _TreeBuilder(reader, rank_at).approximate(all_axes, reader.start)
    # The search needed each core as it went; those that are kept are built where all cores are.
    cores, built_on = build_core(skeleton_cores, whole.intersections, rounding(A.dtype))
    factors = []
    for axis in all_axes:
        kept = [fiber for along, fiber in whole.fibers if along == axis]
        values = np.concatenate([fiber.values for fiber in kept])
        factors.append(FiberSet(values, np.concatenate([fiber.positions for fiber in kept])))
    ranks = [rank_at(all_axes)] * len(shape)
    estimate = reader.estimate_error(factors, ranks, assemble_tree(cores, factors).at)
    return FiberDecomposition(factors, cores, built_on, error_estimate=estimate)


def largest_rank(shape: Sequence[int]) -> int:
    """Return the rank beyond which no node could use more rows and columns."""
    if len(shape) == 1:
        return 1
    return max(min(map(math.prod, halves(shape))), *map(largest_rank, halves(shape)))


def skeleton_cores(intersections: Sequence[Array], cutoff: float) -> list[Core]:
    """Return W⁺ for each square W. Its factors are padded with zeros to be square too."""
    cores = []
    for intersection in intersections:
        core = intersection_core(intersection, cutoff=cutoff)
        padding = ((0, 0), (0, len(intersection) - core.left.shape[1]))
        cores.append(Core(np.pad(core.left, padding), np.pad(core.right, padding[::-1])))
    return cores


@dataclass(frozen=True)
class _TreeSize:
    """How much a tree holds if every node has its full rank."""

    fibers: int
    fiber_entries: int
    core_entries: int

    @staticmethod
    def of(shape: Sequence[int], axes: Axes, rank_at: RankAt) -> "_TreeSize":
        if len(axes) == 1:
            return _TreeSize(1, shape[axes[0]], 0)
        rank = rank_at(axes)
        column, row = (_TreeSize.of(shape, half, rank_at) for half in halves(axes))
        return _TreeSize(
            rank * (column.fibers + row.fibers),
            rank * (column.fiber_entries + row.fiber_entries),
            rank * (column.core_entries + row.core_entries) + rank**2,
        )


def _check_room(A: Standardized, axes: Axes, rank_at: RankAt) -> None:
    """Refuse ranks whose fibers or cores would pass the limits on memory."""
    size = _TreeSize.of(A.source.shape, axes, rank_at)
    itemsize = double(A.dtype).itemsize
    what = f"The hierarchy's {size.fibers:,} fibers with {size.fiber_entries:,} entries in all"
    nbytes = size.fiber_entries * itemsize
    check_limit("factor", nbytes, what, "Lower the rank", peak=_FIBER_COPIES * nbytes)
    what = f"Cores of {size.core_entries:,} entries in all"
    check_limit("core", 2 * size.core_entries * itemsize, what, "Lower the rank")


@dataclass(frozen=True)
class _Subtree:
    """An approximation, with what it is made of in the order that `assemble_tree` takes."""

    tree: Tree
    intersections: list[Array]  # the W of each node
    fibers: list[tuple[int, FiberSet]]  # each leaf, after its axis


@dataclass(frozen=True)
class _TreeBuilder:
    """The recursion. A *point* has a position along every axis of the whole tensor."""

    reader: FiberReader
    rank_at: RankAt

    def approximate(self, axes: Axes, point: Indices) -> _Subtree:
        """Approximate the subtensor over ``axes`` through a point, starting the search there."""
        if len(axes) == 1:
            fiber = self.reader.through(axes[0], point)
            return _Subtree(Leaf(fiber.values[0]), [], [(axes[0], fiber)])
        lines = _NodeLines(self, axes, point)
        row_ids, column_ids = self._pivots(lines, self.rank_at(axes))
        intersection = lines.read(COLUMN, column_ids)[:, row_ids].T
        (core,) = skeleton_cores([intersection], rounding(lines.dtype))
        columns = lines.subtrees(COLUMN, column_ids)
        rows = lines.subtrees(ROW, row_ids)
        return _Subtree(
            Node([column.tree for column in columns], [row.tree for row in rows], core),
            [intersection, *(below for line in columns + rows for below in line.intersections)],
            [fiber for line in columns + rows for fiber in line.fibers],
        )

    def candidates(self, half: Axes, point: Indices) -> Indices:
        """Return positions along one half's axes, (k, len(half)). The first is the point's."""
        present = [np.flatnonzero(self.reader.present[axis]) for axis in half]
        if len(half) == 1 or math.prod(map(len, present)) <= _CANDIDATES:
            found = np.array([grid.ravel() for grid in np.meshgrid(*present, indexing="ij")]).T
        else:
            drawn = [self.reader.rng.choice(positions, _CANDIDATES) for positions in present]
            found = np.unique(np.array(drawn).T, axis=0)
        start = point[list(half)]
        return np.concatenate([start[None], found[(found != start).any(axis=1)]])

    def _pivots(self, lines: LineSource, rank: int) -> list[Indices]:
        """Run Greedy-CUR up to ``rank``, and return the chosen rows and the chosen columns."""
        search = PivotSearch(lines, GREEDY, self.reader.rng)
        patience = _PATIENCE
        with searching("pivots", rank) as report:
            while search.rank < rank and search.grow(patience):
                report(search.rank)
                if self.reader.has_seen_zeros:
                    # The edge of an object among zeros is hard to find. So try a row and a column
                    # for each pivot that is still allowed.
                    patience = max(_PATIENCE, 2 * (rank - search.rank))
        # A tensor of zeros keeps one row and column too, so that every node looks alike.
        return [np.array(interpolant.chosen or [0]) for interpolant in search.interpolants]


class _NodeLines(LineSource):
    """One node's unfolding, whose lines are approximated rather than read.

    Its rows are the candidates of the first half of the axes, and its columns those of the second.
    """

    def __init__(self, builder: _TreeBuilder, axes: Axes, point: Indices) -> None:
        self._builder = builder
        self._halves = halves(axes)
        self._point = point
        self._candidates = [builder.candidates(half, point) for half in self._halves]
        self._subtrees: dict[tuple[int, int], _Subtree] = {}
        self.shape = len(self._candidates[ROW]), len(self._candidates[COLUMN])
        self.present = [np.ones(length, bool) for length in self.shape]
        self.dtype = builder.reader.dtype

    def subtrees(self, axis: int, ids: Indices) -> list[_Subtree]:
        """Return the approximations of some rows or columns. Each is made only once."""
        for line in ids.tolist():
            if (axis, line) not in self._subtrees:
                point = self._point.copy()
                point[list(self._halves[axis])] = self._candidates[axis][line]
                across = self._halves[1 - axis]
                self._subtrees[axis, line] = self._builder.approximate(across, point)
        return [self._subtrees[axis, line] for line in ids.tolist()]

    def read(self, axis: int, ids: Indices) -> Array:
        across = list(self._candidates[1 - axis].T)
        lines = np.array([line.tree.at(across) for line in self.subtrees(axis, ids)])
        return dense(cleaned(lines))

    def support(self) -> Sequence[Indices]:
        non_zero = self._builder.reader.non_zero
        support = []
        for half, candidates in zip(self._halves, self._candidates, strict=True):
            flags = [non_zero[axis][at] for axis, at in zip(half, candidates.T, strict=True)]
            support.append(np.flatnonzero(np.all(flags, axis=0)))
        return support

    def probe(self, rng: np.random.Generator, among: Sequence[Indices] = ()) -> MatrixEntries:
        count = min(MOST_PROBES if among else _PROBES, self.shape[ROW] * self.shape[COLUMN])
        ids = self._draw(rng, count, among)
        points = np.tile(self._point, (count, 1))
        for half, candidates, at in zip(self._halves, self._candidates, ids, strict=True):
            points[:, list(half)] = candidates[at]
        was_read, values = self._builder.reader.probe(list(points.T))
        return MatrixEntries(ids[ROW][was_read], ids[COLUMN][was_read], values)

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
from dcur.engine.cluster.placement import build_core
from dcur.linalg.cores import Core, intersection_core
from dcur.linalg.matrices import Array, Indices, double
from dcur.linalg.rounding import rounding
from dcur.models.cur.pivots import GREEDY, Search
from dcur.models.tensor.fibers import FiberDecomposition
from dcur.models.tensor.hierarchy import (
    Leaf,
    Node,
    Tree,
    assemble_tree,
    halves,
)
from dcur.passes.fiber_reader import Fibers, FiberSet
from dcur.passes.line_reader import COLUMN, ROW, Lines, Points
from dcur.settings import check_limit
from dcur.standardize.matrix import Standardized

_CANDIDATES = 2**14
_PATIENCE = 2
Axes = Sequence[int]


def hierarchical(A: Standardized, rank: int | Sequence[int], seed: int) -> FiberDecomposition:
    """One rank bounds every level. With one for each axis, a level gets what those can fill."""
    shape, axes = A.source.shape, tuple(range(len(A.source.shape)))

    def rank_at(axes: Axes) -> int:
        sizes, most = (shape, rank) if isinstance(rank, int) else (rank, math.prod(rank))
        return min(most, *(math.prod(sizes[axis] for axis in half) for half in halves(axes)))

    _check_room(A, axes, rank_at)
    fibers = Fibers(A, np.random.default_rng(seed))
    whole = _Builder(fibers, rank_at).approximate(axes, fibers.anchor)
    # The search needed each core as it went; those that are kept are built where all cores are.
    cores, built_on = build_core(skeleton_cores, whole.intersections, rounding(A.dtype))
    factors = []
    for axis in axes:
        kept = [fiber for along, fiber in whole.fibers if along == axis]
        values, places = zip(*((fiber.values, fiber.positions) for fiber in kept), strict=True)
        factors.append(FiberSet(np.concatenate(values), np.concatenate(places)))
    tree = assemble_tree(cores, factors)
    error = fibers.estimate(factors, [rank_at(axes)] * len(axes), tree.at)
    return FiberDecomposition(factors, cores, built_on, None, error)


def largest_rank(shape: Sequence[int]) -> int:
    """The rank beyond which no level could use more rows and columns."""
    if len(shape) == 1:
        return 1
    return max(min(map(math.prod, halves(shape))), *map(largest_rank, halves(shape)))


def _check_room(A: Standardized, axes: Axes, rank_at: Callable[[Axes], int]) -> None:
    def total(axes: Axes, leaf: Callable[[int], int], power: int = 0) -> int:
        if len(axes) == 1:
            return leaf(axes[0])
        below = sum(total(half, leaf, power) for half in halves(axes))
        return rank_at(axes) * below + (rank_at(axes) ** power if power else 0)

    itemsize, remedy = double(A.dtype).itemsize, "Lower the rank"
    count, entries = total(axes, lambda _: 1), total(axes, A.source.shape.__getitem__)
    what = f"The hierarchy's {count:,} fibers with {entries:,} entries in all"
    check_limit("factor", entries * itemsize, what, remedy)
    entries = total(axes, lambda _: 0, 2)
    check_limit("core", 2 * entries * itemsize, f"Cores of {entries:,} entries in all", remedy)


@dataclass(frozen=True)
class _Part:
    """An approximation, with what it is made of in the order that `assemble_tree` takes."""

    tree: Tree
    intersections: list[Array]
    fibers: list[tuple[int, FiberSet]]  # each with its axis


class _Builder:
    def __init__(self, fibers: Fibers, rank_at: Callable[[Axes], int]) -> None:
        self.fibers, self.rank_at = fibers, rank_at

    def approximate(self, axes: Axes, place: Indices) -> _Part:
        """The tensor over ``axes``, at ``place`` along the others. The search starts there too."""
        if len(axes) == 1:
            fiber = self.fibers.along(axes[0], np.delete(place, axes)[None])
            return _Part(Leaf(fiber.values[0]), [], [(axes[0], fiber)])
        lines = _Unfolded(self, axes, place)
        search, rank = Search(lines, GREEDY, self.fibers.rng), self.rank_at(axes)
        patience = _PATIENCE
        while search.rank < rank and search.grow(patience):
            if self.fibers.has_shown_zeros:
                # What is left of an object's edge is hard to find; spend the spare rank on it.
                patience = max(_PATIENCE, 2 * (rank - search.rank))
        # A tensor of zeros keeps one row and column too, so that every node looks alike.
        rows, columns = (np.array(side.chosen or [0]) for side in search.sides)
        intersection = lines.read(COLUMN, columns)[:, rows].T
        (core,) = skeleton_cores([intersection], rounding(lines.dtype))
        left, right = lines.parts(COLUMN, columns), lines.parts(ROW, rows)
        return _Part(
            Node([part.tree for part in left], [part.tree for part in right], core),
            [intersection, *(below for part in left + right for below in part.intersections)],
            [fiber for part in left + right for fiber in part.fibers],
        )

    def candidates(self, half: Axes, place: Indices) -> Indices:
        """Positions in one half, as rows. The first is that of ``place``."""
        along = [np.flatnonzero(self.fibers.present[axis]) for axis in half]
        if len(half) == 1 or math.prod(map(len, along)) <= _CANDIDATES:
            found = np.array([grid.ravel() for grid in np.meshgrid(*along, indexing="ij")]).T
        else:
            drawn = [self.fibers.rng.choice(positions, _CANDIDATES) for positions in along]
            found = np.unique(np.array(drawn).T, axis=0)
        start = place[list(half)]
        return np.concatenate([start[None], found[(found != start).any(axis=1)]])


class _Unfolded(Lines):
    """One level's matrix, between the candidates of the two halves."""

    def __init__(self, builder: _Builder, axes: Axes, place: Indices) -> None:
        self.builder, self.halves, self.place = builder, halves(axes), place
        self.candidates = [builder.candidates(half, place) for half in self.halves]
        self.shape = len(self.candidates[ROW]), len(self.candidates[COLUMN])
        self.present = np.ones(self.shape[ROW], bool), np.ones(self.shape[COLUMN], bool)
        self.dtype = builder.fibers.dtype
        self._parts: dict[tuple[int, int], _Part] = {}

    def parts(self, side: int, ids: Indices) -> list[_Part]:
        for line in ids.tolist():
            if (side, line) not in self._parts:
                place = self.place.copy()
                place[list(self.halves[side])] = self.candidates[side][line]
                self._parts[side, line] = self.builder.approximate(self.halves[1 - side], place)
        return [self._parts[side, line] for line in ids.tolist()]

    def read(self, side: int, ids: Indices) -> Array:
        across = list(self.candidates[1 - side].T)
        return cleaned(np.array([part.tree.at(across) for part in self.parts(side, ids)]))

    def support(self) -> Sequence[Indices]:
        non_zero = self.builder.fibers.non_zero
        return [
            np.flatnonzero(
                np.all([non_zero[a][at] for a, at in zip(half, places.T, strict=True)], 0)
            )
            for half, places in zip(self.halves, self.candidates, strict=True)
        ]

    def look_around(self, rng: np.random.Generator, among: Sequence[Indices] = ()) -> Points:
        count = min(1000 if among else 256, self.shape[ROW] * self.shape[COLUMN])
        ids = self._draw(rng, count, among)
        index = np.tile(self.place, (count, 1))
        for half, candidates, at in zip(self.halves, self.candidates, ids, strict=True):
            index[:, list(half)] = candidates[at]
        near, values = self.builder.fibers.look_around(list(index.T))
        return ids[ROW][near], ids[COLUMN][near], values


def skeleton_cores(intersections: Sequence[Array], cutoff: float) -> list[Core]:
    """Return W⁺ for each square W. Its factors are padded with zeros to be square too."""
    cores = []
    for intersection in intersections:
        core = intersection_core(intersection, cutoff=cutoff)
        padding = ((0, 0), (0, len(intersection) - core.left.shape[1]))
        cores.append(Core(np.pad(core.left, padding), np.pad(core.right, padding[::-1])))
    return cores

"""The entries from which a tensor train is interpolated, and how to add to them.

A *cut* parts the axes in two, which makes the tensor a matrix, and keeps the rows and columns of a
cross approximation of it. A train has a *bond*, a cut between neighbours, after each axis but the
last. An inner axis may also have a *leaf*, a cut between it and all the others, whose columns are
whole fibers. Its core is then read only at the leaf's few rows, not at every position.

A row or a column is a point that is zero along the other side's axes, so their sum is an entry.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import scipy.linalg
from scipy.linalg import solve_triangular

from dcur.engine.entry_cache import EntryCache
from dcur.linalg.matrices import Array, Indices
from dcur.models.tensor.train import Train

Half = Callable[[Array], Array]
_OWN_ROW = 2  # a random point's row is typical of the data, so another has to be this much better


@dataclass(eq=False)
class Cut:
    axis: int
    is_leaf: bool
    side: Indices  # 1 for the axes of its rows
    most: int
    rows: Indices
    columns: Indices
    crossing: Array = field(init=False)  # the entries where they meet

    def __len__(self) -> int:
        return len(self.columns)

    def split(self, points: Indices) -> tuple[Indices, Indices]:
        return points * self.side, points * (1 - self.side)

    def inverse(self, rank: int) -> tuple[Half, Half]:
        """The inverse of the crossing, in halves, since the whole would lose digits.

        They take values at the cut's rows and at its columns, each along the first axis. At a lower
        ``rank`` the spare rows and columns average out noise, which an exact cross magnifies.
        """
        if rank < len(self):
            left, values, right = np.linalg.svd(self.crossing)
            halves = left[:, :rank].T.conj(), right[:rank].conj() / values[:rank, None]
            return partial(np.matmul, halves[0]), partial(np.matmul, halves[1])
        order, lower, upper = scipy.linalg.lu(self.crossing, p_indices=True)
        return (
            lambda values: solve_triangular(lower, values[np.argsort(order)], lower=True),
            lambda values: solve_triangular(upper, values, trans=1),
        )

    def missed(self, values: Array, across: Array, down: Array) -> tuple[Array, Array]:
        """What the cross leaves of entries, and the size of the terms that cancelled in that.

        ``across`` has their rows at the cut's columns, and ``down`` their columns at its rows.
        """
        if not len(self):
            return np.abs(values), np.abs(values)
        factors = scipy.linalg.lu_factor(self.crossing)
        blend = scipy.linalg.lu_solve(factors, across.T, trans=1).T
        weights = scipy.linalg.lu_solve(factors, down.T)
        spread = np.abs(self.crossing) @ np.abs(weights)
        terms = np.abs(values) + (np.abs(blend) * spread.T).sum(axis=1)
        return np.abs(values - (blend * down).sum(axis=1)), terms


def _along(axis: int, half: Half, core: Array) -> Array:
    core = np.moveaxis(core, axis, 0)
    return np.moveaxis(half(core.reshape(len(core), -1)).reshape(-1, *core.shape[1:]), 0, axis)


def _grid(first: Indices, second: Indices) -> Indices:
    """Every sum of a point from each."""
    return first[:, None] + second


class Skeleton:
    """A difference counts if it passes ``rounding`` times its terms and the data's ``scale``."""

    def __init__(
        self, ledger: EntryCache, ranks: Sequence[int], rounding: float, scale: float
    ) -> None:
        self.ledger, self.rounding, self.scale = ledger, rounding, scale
        shape, kind = ledger.shape, ledger.position_type
        self._units, none = np.eye(len(shape), dtype=kind), np.zeros((0, len(shape)), kind)
        sides = self._units.cumsum(axis=0, dtype=kind)
        # Stored entries come by the chunk and are noisy: read whole fibers, and as many to spare.
        inner, spare = (range(1, len(shape) - 1), 1) if ledger.source.function else (range(0), 2)
        self.bonds = [Cut(a, False, sides[a], spare * r, none, none) for a, r in enumerate(ranks)]
        self.leaves = {a: Cut(a, True, self._units[a], shape[a], none, none) for a in inner}
        self._cores: dict[int, Array] = {}

    @property
    def cuts(self) -> list[Cut]:
        return [*self.bonds, *self.leaves.values()]

    def line(self, axis: int) -> Indices:
        """Every position along one axis, as points."""
        positions = np.arange(self.ledger.shape[axis], dtype=self._units.dtype)
        return positions[:, None] * self._units[axis]

    def missed(self, points: dict[Cut, Indices]) -> dict[Cut, Array]:
        """What each cut by itself leaves of some entries."""
        groups = []
        for cut, own in points.items():
            rows, columns = cut.split(own)
            groups += [own, _grid(rows, cut.columns), _grid(columns, cut.rows)]
        parts = self.ledger.together(groups)
        return {cut: self._missed(cut, *parts[3 * i : 3 * i + 3]) for i, cut in enumerate(points)}

    def hidden_pivots(self, point: Indices) -> dict[Cut, Indices]:
        """For an entry that the train misses though no cut does.

        The train reaches it through the rows of each bond in turn, so a cut misses one of those.
        `grow` offers them to a bond by itself.
        """
        pivots, detours = dict.fromkeys(self.bonds, point), {}
        for axis, leaf in self.leaves.items():
            before = self.bonds[axis - 1]
            detours[leaf] = before.rows + before.split(point)[1]
        for leaf, missed in (self.missed(detours) if detours else {}).items():
            if missed.any():
                pivots[leaf] = detours[leaf][missed.argmax()]
        return {cut: at for cut, at in pivots.items() if len(cut) < cut.most}

    def grow(self, pivots: dict[Cut, Indices]) -> bool:
        """Add each point's column to its cut, with a row where much of it is missed, if any is.

        The rows on offer are those at which the column has to be read in any case.
        """
        offers = {cut: self._offer(cut, point) for cut, point in pivots.items()}
        fibers = self.ledger.together([rows + column for rows, column in offers.values()])
        grown = []
        for (cut, (rows, column)), values in zip(offers.items(), fibers, strict=True):
            across, down = self.ledger.together([_grid(rows, cut.columns), cut.rows + column])
            missed = self._missed(cut, values, across, down[None])
            if missed.any():
                is_own = not cut.is_leaf and missed[0] >= missed.max() / _OWN_ROW
                cut.rows = np.vstack([cut.rows, rows[0 if is_own else missed.argmax()]])
                cut.columns = np.vstack([cut.columns, column])
                grown.append(cut)
        for cut in grown:
            if cut.is_leaf and not self._pays(cut):
                del self.leaves[cut.axis]
                self._cores.pop(cut.axis, None)
        self._read(grown)
        return bool(grown)

    def train(self, ranks: Sequence[int], leaf_rank: int | None = None) -> Train:
        """With at most these ranks."""
        cores = [core for _, core in sorted(self._cores.items())]
        for axis, leaf in self.leaves.items():
            for_rows, for_columns = leaf.inverse(leaf_rank or len(leaf))
            fibers = for_columns(self.ledger.at(_grid(leaf.columns, self.line(axis))))
            cores[axis] = fibers.T @ _along(1, for_rows, cores[axis])
        for axis, (bond, rank) in enumerate(zip(self.bonds, ranks, strict=True)):
            for_rows, for_columns = bond.inverse(rank)
            cores[axis] = _along(2, for_columns, cores[axis])
            cores[axis + 1] = _along(0, for_rows, cores[axis + 1])
        return Train([np.ascontiguousarray(core) for core in cores])

    def positions(self) -> list[Indices]:
        """Along each axis, the distinct positions that the rows and columns have."""
        points = np.vstack([cut.rows + cut.columns for cut in self.cuts])
        return [np.unique(along).astype(np.intp) for along in points.T]

    def _missed(self, cut: Cut, values: Array, across: Array, down: Array) -> Array:
        missed, terms = cut.missed(values, across, down)
        return np.where(missed > self.rounding * (terms + self.scale), missed, 0)

    def _offer(self, cut: Cut, point: Indices) -> tuple[Indices, Indices]:
        row, column = cut.split(point)
        rows = self.line(cut.axis) if cut.is_leaf else _grid(*self._sides(cut.axis)[:2])
        return np.vstack([row, rows.reshape(-1, len(row))]), column

    def _pays(self, leaf: Cut) -> bool:
        """False once a leaf outgrows its bonds, and has cost what the rest of its core would."""
        left, right = len(self.bonds[leaf.axis - 1]), len(self.bonds[leaf.axis])
        spent, rest = len(leaf) * (leaf.most + 6 * len(leaf)), leaf.most - len(leaf)
        return rest > 0 and (len(leaf) <= max(left, right) + 2 or spent <= rest * left * right)

    def _sides(self, axis: int) -> tuple[Indices, Indices, Indices]:
        end = 0 * self._units[:1]
        return (
            self.bonds[axis - 1].rows if axis else end,
            self.leaves[axis].rows if axis in self.leaves else self.line(axis),
            self.bonds[axis].columns if axis < len(self.bonds) else end,
        )

    def _read(self, grown: Sequence[Cut]) -> None:
        """Rows and columns are only ever appended, so each core keeps what it has."""
        groups, places = [_grid(cut.rows, cut.columns) for cut in grown], []
        for axis in range(len(self._units)):
            sides, old = self._sides(axis), self._cores.get(axis, np.zeros((0, 0, 0)))
            core = self._cores[axis] = np.zeros([len(side) for side in sides], self.ledger.dtype)
            is_new, kept = np.ones(core.shape, bool), tuple(map(slice, old.shape))
            core[kept], is_new[kept] = old, False
            places.append(np.nonzero(is_new))
            left, middle, right = (side[at] for side, at in zip(sides, places[-1], strict=True))
            groups.append(left + middle + right)
        parts = self.ledger.together(groups)
        for cut, crossing in zip(grown, parts, strict=False):
            cut.crossing = crossing
        for axis, values in enumerate(parts[len(grown) :]):
            self._cores[axis][places[axis]] = values

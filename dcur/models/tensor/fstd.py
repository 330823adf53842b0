"""The fiber sampling tensor decomposition.

Caiafa and Cichocki, "Reconstructing matrices and tensors from few vectors", 2009, Theorem 2.

1. Choose a few indices along each axis. W is the subtensor that they span.
2. C_m holds every fiber along axis m that passes through W.
3. Y ≈ W ×₁ C₁·W₍₁₎⁺ ×₂ C₂·W₍₂₎⁺ …

Adaptive indices come from sweeps over the axes: the rows of C_m that best express all of its rows
become the indices along m.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg

from dcur.engine.block import cleaned
from dcur.engine.cluster.placement import build_core
from dcur.errors import InputError
from dcur.linalg.cores import intersection_core
from dcur.linalg.factor import exact_directions
from dcur.linalg.matrices import Array, Indices, double, safe_row_norms
from dcur.linalg.rounding import rounding
from dcur.linalg.skeleton import interpolating, maxvol
from dcur.linalg.subset.prescreen import luck_by_id, prescreen
from dcur.linalg.subset.search import choose, unit_columns
from dcur.models.tensor.fibers import FiberDecomposition
from dcur.models.tensor.tucker import FiberCore, mode_products
from dcur.passes.estimate import leverage
from dcur.passes.fiber_reader import Fibers, FiberSet, require_slabs
from dcur.settings import check_limit
from dcur.standardize.matrix import Standardized

_MOST_SWEEPS = 8
_BUDGET = 3.5  # no sweep starts once this many times the fibers that are kept have been read
_CANDIDATES = 2048
_SMALL = 1e-2  # of the largest row
_GAP = 1e-3  # a singular value this far below the last one wanted counts as none
_JUDGES = 8192  # for each axis


def fstd(
    A: Standardized, ranks: Sequence[int], indices: str | Sequence[Indices], seed: int
) -> FiberDecomposition:
    """``indices`` is "adaptive", "random", or the positions along each axis."""
    _check_room(A, ranks)
    rng = np.random.default_rng(seed)
    if isinstance(indices, str):
        fibers = Fibers(A, rng)
        require_slabs([int(present.sum()) for present in fibers.present], ranks)
        chosen = [
            rng.permutation(np.flatnonzero(p))[:r]
            for p, r in zip(fibers.present, ranks, strict=True)
        ]
        if indices == "adaptive":
            chosen = _Sweeps(fibers, ranks, chosen).run()
    else:
        fibers, chosen = Fibers(A, rng, np.array([along[0] for along in indices])), list(indices)
        for axis, (present, along) in enumerate(zip(fibers.present, chosen, strict=True)):
            if lost := along[~present[along]].tolist():
                raise InputError(f"Along axis {axis}, the slabs {lost} are missing. Choose others.")
    chosen = [np.sort(along) for along in chosen]
    factors = [_through(fibers, chosen, axis) for axis in fibers.axes]
    intersection = _intersection(factors[-1], chosen)
    core, built_on = build_core(fstd_core, intersection, rounding(A.dtype))
    error = fibers.estimate(factors, ranks, core.times(factors).at)
    notes = {"indices": indices if isinstance(indices, str) else "given"}
    return FiberDecomposition(factors, core, built_on, None, error, notes)


def _entries_kept(shape: Sequence[int], ranks: Sequence[int]) -> int:
    return sum(math.prod(ranks) // rank * n for rank, n in zip(ranks, shape, strict=True))


def _check_room(A: Standardized, ranks: Sequence[int]) -> None:
    count, entries = _entries_kept([1] * len(ranks), ranks), _entries_kept(A.source.shape, ranks)
    what = f"At rank {tuple(ranks)}, FSTD's {count:,} fibers with {entries:,} entries in all"
    remedy = "Lower the rank, or use hierarchical_cur or curt, which keep fewer fibers"
    check_limit("factor", entries * double(A.dtype).itemsize, what, remedy)
    what = f"A core of {' × '.join(map(str, ranks))} with its {len(ranks)} pseudo-inverses"
    check_limit(
        "core", (1 + len(ranks)) * math.prod(ranks) * double(A.dtype).itemsize, what, remedy
    )


def _through(fibers: Fibers, chosen: Sequence[Indices], axis: int) -> FiberSet:
    others = np.meshgrid(*chosen[:axis], *chosen[axis + 1 :], indexing="ij")
    return fibers.along(axis, np.array([along.ravel() for along in others]).T)


def _intersection(last: FiberSet, chosen: Sequence[Indices]) -> Array:
    return cleaned(last.values[:, chosen[-1]]).reshape([len(along) for along in chosen])


class _Sweeps:
    def __init__(self, fibers: Fibers, ranks: Sequence[int], start: Sequence[Indices]) -> None:
        self.fibers, self.ranks, self.noise = fibers, list(ranks), rounding(fibers.dtype)
        self.chosen = [
            _first_distinct([[at], along], len(along))
            for at, along in zip(fibers.anchor, start, strict=True)
        ]
        self.useful = list(ranks)  # how many of each axis's indices are independent
        # Entry m weighs the indices along m by how much of the tensor is interpolated from each.
        self.weights: list[Any] = [np.eye(rank) for rank in ranks]

    def run(self) -> list[Indices]:
        """A sweep can also do harm, so the same random fibers judge the outcome of each."""
        entries, cost = self.fibers.entries, _entries_kept(self.fibers.shape, self.ranks)
        self._sweep()
        self._fill_rank()
        index, values, scales = self._judges()
        best, least = list(self.chosen), np.inf
        for sweep in range(_MOST_SWEEPS):
            before = [set(along) for along in self.chosen]
            self._sweep()
            (loss,) = safe_row_norms(scales * self._missed(index, values)[None])
            if loss < least or not sweep:
                best, least = list(self.chosen), loss
            if before == [set(along) for along in self.chosen] or entries.asked > _BUDGET * cost:
                break
        return best

    def _judges(self) -> tuple[Indices, Array, Array]:
        """Entries of a few random fibers, which touch far fewer chunks than random entries.

        They are drawn mostly where the tensor is large, so each comes with a scale for its error.
        """
        fibers, index, values, scales, chances = self.fibers, [], [], [], []
        for axis, present in enumerate(fibers.present):
            profile = leverage(fibers.along(axis, np.delete(fibers.anchor, axis)[None]).values, 1)
            mixed = profile / (profile.sum() or 1) * present + present / present.sum()
            chances.append(mixed / mixed.sum())
        for axis, rank in enumerate(self.ranks):
            count = -(-math.prod(self.ranks) // (2 * rank))
            others = chances[:axis] + chances[axis + 1 :]
            places = np.array([fibers.rng.choice(len(p), count, p=p) for p in others])
            odds = np.prod([p[at] * len(p) for p, at in zip(others, places, strict=True)], axis=0)
            along = cleaned(fibers.along(axis, places.T).values)
            which, at = np.nonzero(np.broadcast_to(fibers.present[axis], along.shape))
            some = fibers.rng.permutation(len(at))[:_JUDGES]
            which, at = which[some], at[some]
            index.append(np.insert(places[:, which], axis, at, axis=0))
            values.append(along[which, at])
            scales.append(odds[which] ** -0.5)
        return np.concatenate(index, axis=1), np.concatenate(values), np.concatenate(scales)

    def _sweep(self) -> None:
        for axis, along in enumerate(self.chosen):
            values = cleaned(_through(self.fibers, self.chosen, axis).values)
            values /= np.abs(values).max() or 1
            others = self.weights[:axis] + self.weights[axis + 1 :]
            weighted = mode_products(values.reshape(*map(len, others), -1), others)
            best = _best_columns(weighted.reshape(values.shape), along, self.noise)
            # Spare places go to large rows: in a function's far tails there is nothing to learn.
            sizes = safe_row_norms(values.T)
            large = [at for at in along if sizes[at] > _SMALL * sizes.max()]
            largest = np.argsort(-sizes, kind="stable")[: min(len(along), np.count_nonzero(sizes))]
            self.chosen[axis] = along = _first_distinct([best, large, largest, along], len(along))
            self.useful[axis] = len(best)
            inverse = intersection_core(values[:, along].T, cutoff=self.noise).matrix()
            # With the identity, no index has a weight of zero.
            spread = np.concatenate([values.T @ inverse, np.eye(len(along))])
            self.weights[axis] = np.linalg.qr(spread, mode="r")

    def _fill_rank(self) -> None:
        """Fibers miss any part of the tensor that shares no index with W. Take such entries in."""
        while self.useful != self.ranks:
            index = np.array(self.fibers.random_index(1000))
            near, values = self.fibers.look_around(list(index))
            missed = np.abs(self._missed(index[:, near], values))
            if missed.max() <= 1e3 * self.noise * np.abs(values).max():
                return
            before, worst = sum(self.useful), index[:, near][:, missed.argmax()]
            for axis, along in enumerate(self.chosen):
                useful, spare = np.split(along, [self.useful[axis]])
                self.chosen[axis] = _first_distinct([useful, [worst[axis]], spare], len(along))
            self._sweep()
            if sum(self.useful) <= before:
                return

    def _missed(self, index: Indices, values: Array) -> Array:
        factors = [_through(self.fibers, self.chosen, axis) for axis in self.fibers.axes]
        core = fstd_core(_intersection(factors[-1], self.chosen), self.noise)
        return values - core.times(factors).at(list(index))


def _best_columns(values: Array, current: Indices, noise: float) -> Indices:
    """Independent columns, no more than ``current``, that between them express all the others."""
    directions = exact_directions(values.T).resolved(noise).leading(4 * len(current) + 20)
    count = min(len(current), len(directions.values))
    if not count:
        return np.zeros(0, np.intp)
    if (directions.values[count:] < _GAP * directions.values[count - 1]).all():
        # Any independent columns express these fibers. Those of most volume suit unseen ones too.
        return _dominant(directions.vectors[:, :count].T @ values / directions.values[:count, None])
    floor = noise * directions.values[0]
    # A faint column may point the right way, but the other axes' fibers through it would be as
    # faint. Those left out have under half of one direction's leverage between them.
    bright = leverage(values, count) > 0.5 / values.shape[1]
    (field,) = np.nonzero(bright)
    luck = luck_by_id([0], field)
    field = field[prescreen([values.T[field]], directions.leading(count), _CANDIDATES, luck)]
    start = None
    # Improving the current columns keeps most of them, and so most fibers that have been read.
    independent = np.linalg.matrix_rank(values[:, current], tol=floor) == len(current)
    if independent and bright[current].all():
        field = np.union1d(field, current)
        start = np.searchsorted(field, current)
    target = directions.vectors.conj() * directions.values
    return field[choose(unit_columns(values[:, field]), target, count, start)]


def _dominant(rows: Array) -> Indices:
    """The columns at which orthonormal rows have about their largest volume."""
    _, pivots = scipy.linalg.qr(rows, mode="r", pivoting=True)
    side = interpolating(rows, pivots[: len(rows)].tolist())
    maxvol(side)
    return np.array(side.chosen)


def _first_distinct(parts: Sequence, count: int) -> Indices:
    return np.array(list(dict.fromkeys(itertools.chain(*parts)))[:count], np.intp)


def unfold(tensor: Array, axis: int) -> Array:
    """The fibers along ``axis`` as rows."""
    return np.moveaxis(tensor, axis, -1).reshape(-1, tensor.shape[axis])


def fstd_core(intersection: Array, cutoff: float) -> FiberCore:
    """W ×₁ W₍₁₎⁺ ×₂ W₍₂₎⁺ …, with each W₍ₘ₎⁺ = V·S⁻¹·Uᴴ split between the two parts."""
    axes = range(intersection.ndim)
    inverses = [intersection_core(unfold(intersection, a).T, cutoff=cutoff) for a in axes]
    # Uᴴ goes to W and S⁻¹ to V, so that a small singular value meets only its own direction.
    sizes = [np.abs(inverse.right).max(axis=1) for inverse in inverses]
    turns = [i.right / np.where(s > 0, s, 1)[:, None] for i, s in zip(inverses, sizes, strict=True)]
    mixings = [inverse.left * size for inverse, size in zip(inverses, sizes, strict=True)]
    return FiberCore(mode_products(intersection, turns), mixings)

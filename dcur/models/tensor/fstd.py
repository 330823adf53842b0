"""The fiber sampling tensor decomposition (FSTD) of a tensor Y of order d.

Caiafa and Cichocki, "Reconstructing matrices and tensors from few vectors", 2009, Theorem 2.

1. Choose P_m indices along each axis m. W is the P_1 × … × P_d subtensor that they span.
2. The columns of C_m are all the fibers along axis m that pass through W.
3. Y ≈ W ×₁ C₁·W₍₁₎⁺ ×₂ C₂·W₍₂₎⁺ …, where W₍ₘ₎ is the unfolding of W with P_m rows.

Adaptive indices come from sweeps over the axes: the rows of C_m that best express all of its rows
become the indices along m. The code holds fibers as rows, so there those are columns.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from dcur.engine.block import cleaned
from dcur.engine.workers.placement import build_core
from dcur.errors import InputError
from dcur.linalg.cores import intersection_core
from dcur.linalg.factor import exact_directions
from dcur.linalg.matrices import Array, Indices, dense, double, safe_row_norms
from dcur.linalg.rounding import rounding
from dcur.linalg.skeleton import interpolating, maxvol
from dcur.linalg.subset.prescreen import prescreen, random_keys_by_id
from dcur.linalg.subset.search import choose
from dcur.linalg.subset.subspace import unit_columns
from dcur.models.surplus import numerical_rank, provenance_of
from dcur.models.tensor.fibers import FiberDecomposition
from dcur.models.tensor.tucker import FiberCore, mode_products
from dcur.passes.entries.fibers import FiberReader, FiberSet
from dcur.passes.estimate import leverage
from dcur.progress_bars import tracked
from dcur.settings import check_limit
from dcur.standardize.matrix import Standardized

_MOST_SWEEPS = 8
_READ_BUDGET = 3.5  # no sweep starts once this many times the entries that are kept have been read
_VALIDATION_ENTRIES = 8192  # at most, for each axis, on which the sweeps are compared
_PROBES = 1000  # random entries among which a part that the fibers miss is sought
_ABOVE_NOISE = 1e3  # such a part counts if it is this many times the data's rounding
_LARGE = 1e-2  # a spare index stays while its column has this share of the largest norm

# Columns are chosen to express this many singular directions for each of them, and a few more.
_DIRECTIONS_PER_COLUMN = 4
_SPARE_DIRECTIONS = 20
_NEGLIGIBLE = 1e-3  # a singular value this far below the last one wanted counts as zero
_CANDIDATES = 2048  # columns that the greedy search compares, which bounds its time
_FIBER_COPIES = 4  # the fibers as read and as assembled, and the products that test the model


def fstd(
    A: Standardized, ranks: Sequence[int], indices: str | Sequence[Indices], seed: int
) -> FiberDecomposition[FiberCore]:
    """Decompose the tensor behind A. ``indices`` is "adaptive", "random", or those of each axis."""
    _check_room(A, ranks)
    rng = np.random.default_rng(seed)
    if isinstance(indices, str):
        reader = FiberReader(A, rng)
        chosen = _random_indices(reader, ranks)
        if indices == "adaptive":
            chosen = _IndexSweeps(reader, ranks, chosen).run()
    else:
        reader = FiberReader(A, rng, np.array([along[0] for along in indices]))
        chosen = list(indices)
        _refuse_missing(reader, chosen)
    chosen = [np.sort(along) for along in chosen]
    factors = [_fibers_through(reader, chosen, axis) for axis in reader.axes]
    W = _intersection(factors, chosen)
    core, built_on = build_core(fstd_core, W, rounding(A.dtype))
    estimate = reader.estimate_error(factors, ranks, core.times(factors).at)
    sides = {
        f"indices along axis {axis}": (length, numerical_rank(_unfolding(W, axis).T, A.dtype))
        for axis, length in enumerate(W.shape)
    }
    notes = {"indices": indices if isinstance(indices, str) else "given", **provenance_of(sides)}
    return FiberDecomposition(factors, core, built_on, error_estimate=estimate, notes=notes)


def fstd_core(W: Array, cutoff: float) -> FiberCore:
    """Return W ×₁ W₍₁₎⁺ ×₂ W₍₂₎⁺ …, without relative singular values under ``cutoff``.

    Each W₍ₘ₎⁺ = V·S⁻¹·Uᴴ is split: Uᴴ goes into the small core, and V·S⁻¹ is the mixing. So the
    inverse of a small singular value meets only its own direction.
    """
    rotations = []
    mixings = []
    for axis in range(W.ndim):
        inverse = intersection_core(_unfolding(W, axis), cutoff=cutoff)
        scales = np.abs(inverse.right).max(axis=1)
        rotations.append(inverse.right / np.where(scales > 0, scales, 1)[:, None])
        mixings.append(inverse.left * scales)
    return FiberCore(mode_products(W, rotations), mixings)


def _unfolding(W: Array, axis: int) -> Array:
    """Return W₍ₘ₎, which has a row for each index along this axis."""
    return np.moveaxis(W, axis, -1).reshape(-1, W.shape[axis]).T


def _entries_kept(shape: Sequence[int], ranks: Sequence[int]) -> int:
    """Count the entries of all C_m."""
    return sum(math.prod(ranks) // rank * n for rank, n in zip(ranks, shape, strict=True))


def _check_room(A: Standardized, ranks: Sequence[int]) -> None:
    """Refuse ranks whose fibers or core would pass the limits on memory."""
    itemsize = double(A.dtype).itemsize
    count = sum(math.prod(ranks) // rank for rank in ranks)
    entries = _entries_kept(A.source.shape, ranks)
    what = f"At rank {tuple(ranks)}, FSTD's {count:,} fibers with {entries:,} entries in all"
    remedy = "Lower the rank, or use hierarchical_cur or curt, which keep fewer fibers"
    check_limit("factor", entries * itemsize, what, remedy, peak=_FIBER_COPIES * entries * itemsize)
    what = f"A core of {' × '.join(map(str, ranks))} with its {len(ranks)} pseudo-inverses"
    check_limit("core", (1 + len(ranks)) * math.prod(ranks) * itemsize, what, remedy)


def _random_indices(reader: FiberReader, ranks: Sequence[int]) -> list[Indices]:
    """Draw distinct indices along each axis, among the slabs that are not missing."""
    chosen = []
    for axis, rank in enumerate(ranks):
        present = np.flatnonzero(reader.present[axis])
        if rank > len(present):
            raise InputError(
                f"The rank along axis {axis} is {rank}, but only {len(present)} of its slabs are "
                f"not missing. Ask for at most {len(present)} there."
            )
        chosen.append(reader.rng.permutation(present)[:rank])
    return chosen


def _refuse_missing(reader: FiberReader, chosen: Sequence[Indices]) -> None:
    for axis, along in enumerate(chosen):
        if missing := along[~reader.present[axis][along]].tolist():
            raise InputError(f"Along axis {axis}, the slabs {missing} are missing. Choose others.")


def _fibers_through(reader: FiberReader, chosen: Sequence[Indices], axis: int) -> FiberSet:
    """Read the fibers along ``axis`` at all combinations of the other axes' indices, in C order."""
    grids = np.meshgrid(*chosen[:axis], *chosen[axis + 1 :], indexing="ij")
    return reader.along(axis, np.array([grid.ravel() for grid in grids]).T)


def _intersection(factors: Sequence[FiberSet], chosen: Sequence[Indices]) -> Array:
    """Return W, which the fibers along the last axis hold."""
    entries = dense(cleaned(factors[-1].values[:, chosen[-1]]))
    return entries.reshape([len(along) for along in chosen])


@dataclass(frozen=True)
class _ValidationEntries:
    """k entries of an importance sample. Times ``scales``, their errors are as a uniform one's."""

    index: Indices  # (d, k)
    values: Array
    scales: Array


class _IndexSweeps:
    """The adaptive choice of indices, one axis at a time while the others stay fixed."""

    def __init__(self, reader: FiberReader, ranks: Sequence[int], start: Sequence[Indices]) -> None:
        self.reader = reader
        self.ranks = list(ranks)
        self.noise = rounding(reader.dtype)
        # The reader's large entry is in W from the start, so that no axis sees only zeros.
        self.chosen = [
            _first_distinct([[at], along], len(along))
            for at, along in zip(reader.start, start, strict=True)
        ]
        # The first so many of each axis's indices are independent. The others are *spare*.
        self.independent = list(ranks)
        # For each axis, a P_m × P_m factor of the Gram matrix of its interpolation coefficients.
        # It weighs the indices by how much of the tensor is interpolated from each.
        self.weights: list[Array] = [np.eye(rank) for rank in ranks]

    def run(self) -> list[Indices]:
        """Return the indices after the best sweep. One can do harm, so each is validated."""
        budget = _READ_BUDGET * _entries_kept(self.reader.shape, self.ranks)
        self._sweep()
        self._use_spare_indices()
        validation = self._draw_validation()
        best = list(self.chosen)
        least_error = np.inf
        for sweep in tracked(range(_MOST_SWEEPS), "sweeps"):
            before = [set(along) for along in self.chosen]
            self._sweep()
            residual = self._residual(validation.index, validation.values)
            (error,) = safe_row_norms(validation.scales * residual[None])
            if error < least_error or sweep == 0:
                best = list(self.chosen)
                least_error = error
            has_converged = before == [set(along) for along in self.chosen]
            if has_converged or self.reader.entries.asked > budget:
                break
        return best

    def _sweep(self) -> None:
        for axis in self.reader.axes:
            self._choose_along(axis)

    def _choose_along(self, axis: int) -> None:
        """Choose the indices along one axis anew, from the fibers through the others' indices."""
        current = self.chosen[axis]
        fibers = dense(cleaned(_fibers_through(self.reader, self.chosen, axis).values))
        fibers /= np.abs(fibers).max() or 1
        others = self.weights[:axis] + self.weights[axis + 1 :]
        weighted = mode_products(fibers.reshape(*map(len, others), -1), others)
        best = _best_columns(weighted.reshape(fibers.shape), current, self.noise)

        # Spare indices go to large columns: in a function's far tails there is nothing to learn.
        norms = safe_row_norms(fibers.T)
        still_large = [at for at in current if norms[at] > _LARGE * norms.max()]
        largest = np.argsort(-norms, kind="stable")[: min(len(current), np.count_nonzero(norms))]
        chosen = _first_distinct([best, still_large, largest, current], len(current))
        self.chosen[axis] = chosen
        self.independent[axis] = len(best)

        inverse = intersection_core(fibers[:, chosen].T, cutoff=self.noise).matrix()
        # With the identity, no index has a weight of zero.
        coefficients = np.concatenate([fibers.T @ inverse, np.eye(len(chosen))])
        self.weights[axis] = np.asarray(np.linalg.qr(coefficients, mode="r"))

    def _use_spare_indices(self) -> None:
        """Move spare indices to the random entry of largest residual, while that raises a rank.

        The fibers miss any part of the tensor that shares no index with W.
        """
        while self.independent != self.ranks:
            index = np.array(self.reader.random_index(_PROBES))
            was_read, values = self.reader.probe(list(index))
            index = index[:, was_read]
            sizes = np.abs(self._residual(index, values))
            if sizes.max() <= _ABOVE_NOISE * self.noise * np.abs(values).max():
                return
            worst = index[:, sizes.argmax()]
            for axis, along in enumerate(self.chosen):
                needed, spare = np.split(along, [self.independent[axis]])
                self.chosen[axis] = _first_distinct([needed, [worst[axis]], spare], len(along))
            before = sum(self.independent)
            self._sweep()
            if sum(self.independent) <= before:
                return

    def _draw_validation(self) -> _ValidationEntries:
        """Draw entries of a few random fibers, which touch far fewer chunks than random entries.

        Along each axis there are half as many fibers as W has. Half of the probability is uniform,
        and half goes where the fibers through the reader's start are large.
        """
        reader = self.reader
        marginals = []
        for axis, present in enumerate(reader.present):
            scores = leverage(reader.through(axis, reader.start).values, 1)
            mixed = scores / (scores.sum() or 1) * present + present / present.sum()
            marginals.append(mixed / mixed.sum())
        index = []
        values = []
        scales = []
        for axis, rank in enumerate(self.ranks):
            count = -(-math.prod(self.ranks) // (2 * rank))
            others = marginals[:axis] + marginals[axis + 1 :]
            positions = np.array([reader.rng.choice(len(p), count, p=p) for p in others])
            ratios = [p[at] * len(p) for p, at in zip(others, positions, strict=True)]
            density = np.prod(ratios, axis=0)  # relative to a uniform draw
            fibers = dense(cleaned(reader.along(axis, positions.T).values))
            rows, columns = np.nonzero(np.broadcast_to(reader.present[axis], fibers.shape))
            kept = reader.rng.permutation(len(rows))[:_VALIDATION_ENTRIES]
            rows = rows[kept]
            columns = columns[kept]
            index.append(np.insert(positions[:, rows], axis, columns, axis=0))
            values.append(fibers[rows, columns])
            scales.append(density[rows] ** -0.5)
        return _ValidationEntries(np.hstack(index), np.hstack(values), np.hstack(scales))

    def _residual(self, index: Indices, values: Array) -> Array:
        """Return what FSTD on the current indices leaves of the entries at ``index``, (d, k)."""
        factors = [_fibers_through(self.reader, self.chosen, axis) for axis in self.reader.axes]
        core = fstd_core(_intersection(factors, self.chosen), self.noise)
        return values - core.times(factors).at(list(index))


def _best_columns(fibers: Array, current: Indices, noise: float) -> Indices:
    """Return independent columns that express all the others; no more than ``current`` has."""
    n_directions = _DIRECTIONS_PER_COLUMN * len(current) + _SPARE_DIRECTIONS
    left = exact_directions(fibers.T).resolved(noise).leading(n_directions)
    count = min(len(current), len(left.values))
    if not count:
        return np.zeros(0, np.intp)
    if (left.values[count:] < _NEGLIGIBLE * left.values[count - 1]).all():
        # Any independent columns express these fibers. Those of most volume suit unseen ones too.
        return _dominant_columns(left.vectors[:, :count].T @ fibers / left.values[:count, None])

    # A tiny column may point the right way, but the other axes' fibers through it would be as
    # tiny. Those left out have under half of one direction's leverage between them.
    is_eligible = leverage(fibers, count) > 0.5 / fibers.shape[1]
    (candidates,) = np.nonzero(is_eligible)
    keys = random_keys_by_id([0], candidates)
    passed = prescreen([fibers.T[candidates]], left.leading(count), _CANDIDATES, keys)
    candidates = candidates[passed]

    # Improving the current columns keeps most of them, and so most fibers that have been read.
    start = None
    current_rank = np.linalg.matrix_rank(fibers[:, current], tol=noise * left.values[0])
    if current_rank == len(current) and is_eligible[current].all():
        candidates = np.union1d(candidates, current)
        start = np.searchsorted(candidates, current)
    target = left.vectors.conj() * left.values
    return candidates[choose(unit_columns(fibers[:, candidates]), target, count, start)]


def _dominant_columns(rows: Array) -> Indices:
    """Return the k columns at which orthonormal ``rows``, (k, n), have about their largest volume.

    Pivoted QR gives a start, which maxvol improves.
    """
    _, pivots = scipy.linalg.qr(rows, mode="r", pivoting=True)
    interpolant = interpolating(rows, pivots[: len(rows)].tolist())
    maxvol(interpolant)
    return np.array(interpolant.chosen)


def _first_distinct(parts: Sequence[Iterable[int]], count: int) -> Indices:
    """Return the first ``count`` distinct positions in some lists, taken one after another."""
    return np.array(list(dict.fromkeys(itertools.chain(*parts)))[:count], np.intp)

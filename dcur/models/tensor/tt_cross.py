"""Tensor-train cross approximation: raise each rank by itself, where the error is largest.

tt_skeleton.py defines cuts, bonds and leaves. *Probes* are random entries. Each round does this:

1. Interpolate a train from the skeleton, and draw a few more probes.
2. If the probes so far meet the tolerance, test the train on fresh ones, and stop if it passes.
3. Take the probes of largest error. Add one as a pivot to each cut that leaves much of it.

A cut is judged on the whole tensor, not between its neighbours. So a dependence between distant
axes shows too, and all cuts grow in the same few batches of entries.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dcur.errors import InputError
from dcur.linalg.estimate import ErrorEstimate
from dcur.linalg.matrices import EPS, Array, Indices
from dcur.models.tensor.train import Train
from dcur.models.tensor.tt_probes import Probes, find_error_peak
from dcur.models.tensor.tt_skeleton import Cut, Skeleton
from dcur.passes.entries.points import EntryCache, LimitReached
from dcur.progress_bars import searching

_FEWEST_PROBES = 2  # that give an interval
_ENTRIES_PER_FINAL_PROBE = 8  # at most one in so many of the budget goes to the last estimate
_MOST_DOUBLINGS = 4  # of the first probes, while all of them are zero
_PROBES_PER_ROUND = 18
# A test on fresh probes adds one entry for so many that have been read, up to a limit.
_ENTRIES_PER_TEST_PROBE = 20
_MOST_TEST_PROBES = 10_000

_PIVOT_CANDIDATES = 2  # the worst probes that are tried in a round
_CANDIDATE_GROWTH = 3  # times as many after each round in which no cut grows
_PATIENCE = 3  # such rounds, before the search gives up
_WORTHWHILE = 0.02  # a cut grows if its residual is this share of the largest

_ROUNDING_ULPS = 32  # the least relative error that is sought, in units of double rounding
_CLEARLY_BETTER = 0.9  # a train of half the ranks has to cut the error to this share
# Few entries may hold the error, and one pass ends the search. So the interval's ratio of high to
# value, up to a limit, is applied this many times over.
_MARGIN_POWER = 3
_LARGEST_MARGIN = 2


@dataclass(frozen=True)
class TrainCross:
    """A train, the distinct positions of its pivots along each axis, and its relative error."""

    train: Train
    positions: Sequence[Indices]
    estimate: ErrorEstimate
    stopped_by: str  # tol, rank, rounding, max_evaluations, memory or zeros


def tt_cross(
    cache: EntryCache,
    ranks: Sequence[int],
    tol: float,
    budget: int | None,
    n_probes: int,
    seed: int,
) -> TrainCross:
    """Approximate the cache's tensor to ``tol``, which may be zero, within ``budget`` entries.

    ``ranks`` has the highest rank of each bond.
    """
    most = min(cache.capacity, budget or cache.capacity)
    n_probes = max(_FEWEST_PROBES, min(n_probes, most // _ENTRIES_PER_FINAL_PROBE))
    cache.limit = most - n_probes  # the rest is for the last estimate
    search = _RankSearch(cache, ranks, tol, n_probes, np.random.default_rng(seed))
    try:
        return search.run()
    except LimitReached:
        cause = "max_evaluations" if most == budget else "memory"
    if search.best is None:
        # That is twice a fiber along each axis and a pivot for each, and a few probes.
        least = 2 * sum(cache.shape) + 2 * len(cache.shape) + 8
        remedy = f"Use max_evaluations={least} or more"
        raise InputError(
            f"{most:,} entries are too few even for a train of rank 1. "
            f"{remedy if most == budget else 'Raise the Dask setting dcur.limits.factor'}."
        )
    cache.limit = most
    error = search.add_probes(search.best, n_probes).estimate(search.best)
    return TrainCross(search.best, search.best_positions, error, cause)


def _pessimistic(error: ErrorEstimate) -> float:
    """Return the estimate with a wider margin than that of its interval."""
    if not 0 < error.value < np.inf:
        return error.value
    return error.value * min(error.high / error.value, _LARGEST_MARGIN) ** _MARGIN_POWER


class _RankSearch:
    """The rounds of one search. If `run` is cut short, ``best`` is the best train so far."""

    probes: Probes  # all that have been drawn
    skeleton: Skeleton

    def __init__(
        self,
        cache: EntryCache,
        ranks: Sequence[int],
        tol: float,
        n_probes: int,
        rng: np.random.Generator,
    ) -> None:
        self.cache = cache
        self.ranks = ranks
        self.tol = tol
        self.n_probes = n_probes
        self.rng = rng
        dtype = cache.source.dtype
        of_data = float(np.finfo(dtype).eps) if dtype.kind in "fc" else 0
        self.rounding = max(_ROUNDING_ULPS * EPS, of_data)
        self.goal = max(tol, self.rounding)
        self.tried: set[bytes] = set()  # the probes that have been candidates for a pivot
        self.previous: Train | None = None  # the train before the last growth
        self.best: Train | None = None
        self.best_positions: list[Indices] = []

    def run(self) -> TrainCross:
        """Grow the skeleton from the largest probe, until the goal is met or nothing can grow."""
        self._draw_first_probes()
        if not self.probes.values.any():
            return self._zero_train()
        scale = self.probes.root_mean_square
        self.skeleton = Skeleton(self.cache, self.ranks, self.rounding, scale)
        largest = self.probes.points[np.abs(self.probes.values).argmax()]
        self.skeleton.grow(dict.fromkeys(self.skeleton.cuts, largest))

        idle_rounds = 0
        with searching("entries read") as report:
            while True:
                report(len(self.cache))
                interpolant = self.skeleton.train([len(bond) for bond in self.skeleton.bonds])
                train = self._truncated(interpolant)
                self.add_probes(train, _PROBES_PER_ROUND)
                is_last_try = idle_rounds >= _PATIENCE
                peak = None
                if is_last_try or _pessimistic(self.probes.estimate(train)) <= self.goal:
                    error, peak = self._test(train)
                    if max(error.high, _pessimistic(error)) <= self.goal:
                        break
                if self._grow(interpolant, peak, idle_rounds):
                    idle_rounds = 0
                    self.previous = train
                elif is_last_try:
                    break
                else:
                    idle_rounds += 1
        return TrainCross(train, self.skeleton.positions(), error, self._stopped_by(error))

    def add_probes(self, train: Train, count: int) -> Probes:
        """Draw, keep and return fresh probes.

        Some go where the train is large. Some go where the last growth changed it, since error
        tends to be left there.
        """
        guides = [train] if self.previous is None else [train, train.minus(self.previous)]
        fresh = Probes.draw(self.cache, guides, count, self.rng)
        self.probes = self.probes.joined(fresh)
        return fresh

    def _draw_first_probes(self) -> None:
        """Draw uniform probes, and double their number while all of them are zero."""
        count = max(_FEWEST_PROBES, self.n_probes // 2)
        self.probes = Probes.draw(self.cache, [], count, self.rng)
        for _ in range(_MOST_DOUBLINGS):
            count = min(len(self.probes.values), int(self.cache.limit - len(self.cache)) // 2)
            if self.probes.values.any() or not count:
                break
            self.probes = self.probes.joined(Probes.draw(self.cache, [], count, self.rng))

    def _zero_train(self) -> TrainCross:
        shape = self.cache.shape
        zeros = Train([np.zeros((1, length, 1), self.cache.dtype) for length in shape])
        no_pivots = [np.zeros(0, np.intp)] * len(shape)
        return TrainCross(zeros, no_pivots, self.probes.estimate(zeros), "zeros")

    def _stopped_by(self, error: ErrorEstimate) -> str:
        if self.tol and error.high <= self.tol:
            return "tol"
        return "rank" if self._has_reached_a_rank() and error.high > self.goal else "rounding"

    def _has_reached_a_rank(self) -> bool:
        bonds = zip(self.skeleton.bonds, self.ranks, strict=True)
        return any(len(bond) >= rank for bond, rank in bonds)

    def _truncated(self, interpolant: Train) -> Train:
        """Return the train of the ranks allowed or, if the data is too noisy for that, of half.

        It becomes ``best`` unless the probes prefer an earlier one.
        """
        lengths = [len(bond) for bond in self.skeleton.bonds]
        allowed = list(map(min, lengths, self.ranks))
        full = interpolant if allowed == lengths else self.skeleton.train(allowed)
        half_rank = -(-max(lengths) // 2)
        half = self.skeleton.train([min(rank, half_rank) for rank in allowed], half_rank)
        full_error = self.probes.estimate(full).value
        half_error = self.probes.estimate(half).value
        train = half if half_error < _CLEARLY_BETTER * full_error - self.rounding else full
        least_error = min(full_error, half_error)
        if self.best is None or least_error <= self.probes.estimate(self.best).value:
            self.best = train
            self.best_positions = self.skeleton.positions()
        return train

    def _test(self, train: Train) -> tuple[ErrorEstimate, Indices | None]:
        """Return the error on fresh probes, and the top of any peak that alone breaks the goal.

        The earlier probes gave the pivots, so their error is too low.
        """
        affordable = min(len(self.cache) // _ENTRIES_PER_TEST_PROBE, _MOST_TEST_PROBES)
        error = self.add_probes(train, max(self.n_probes, affordable)).estimate(train)
        peak, peak_error = find_error_peak(self.cache, train, self.n_probes, self.rng)
        peak_error /= self.probes.root_mean_square
        error = error._replace(high=max(error.high, peak_error))
        return error, peak if peak_error > self.goal else None

    def _grow(self, interpolant: Train, peak: Indices | None, idle_rounds: int) -> bool:
        """Offer the ``peak`` and the worst probes as pivots, and return whether any cut grew."""
        count = _PIVOT_CANDIDATES
        if self.tol and not self._has_reached_a_rank():
            count *= _CANDIDATE_GROWTH**idle_rounds
        worst = self._worst_probes(interpolant, count)
        points = self.probes.points[worst]
        weights = self.probes.weights[worst]
        if peak is not None:
            points = np.vstack([peak, points])
            weights = np.r_[1, weights]
        pivots = self._pivots(points, weights)
        return bool(pivots) and self.skeleton.grow(pivots)

    def _worst_probes(self, train: Train, count: int) -> list[int]:
        """Return the numbers of the worst probes not yet tried; if all have been, of the worst."""
        order = np.argsort(-self.probes.errors(train) * self.probes.weights)
        worst = []
        for number in order:
            key = self.probes.points[number].tobytes()
            if key not in self.tried:
                self.tried.add(key)
                worst.append(number)
                if len(worst) == count:
                    break
        return worst or list(order[:count])

    def _pivots(self, points: Indices, weights: Array) -> dict[Cut, Indices]:
        """Return, for each cut that is worth growing, the point of its largest residual."""
        unweighted = self.skeleton.residuals(dict.fromkeys(self.skeleton.cuts, points))
        residuals = {cut: sizes * weights for cut, sizes in unweighted.items()}
        largest = max(sizes.max() for sizes in residuals.values())
        if not largest:
            return self.skeleton.indirect_pivots(points[0])
        residuals = {cut: sizes for cut, sizes in residuals.items() if len(cut) < cut.max_rank}
        # Without tol, each bond should fill its rank even if a full one leaves far more error. So
        # it is compared only with the bonds that can still grow.
        of_bonds = [sizes.max() for cut, sizes in residuals.items() if not cut.is_leaf]
        pivots = {}
        for cut, sizes in residuals.items():
            reference = largest if cut.is_leaf or self.tol else max(of_bonds)
            if sizes.max() > _WORTHWHILE * reference:
                pivots[cut] = points[sizes.argmax()]
        return pivots

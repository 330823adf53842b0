"""Tensor-train cross: raise each rank by itself, at the random entries that are missed most.

A round takes the worst of the probes, asks every cut how much of them it misses, and adds them as
pivots to the cuts that miss much. A cut is judged on the whole tensor, not between its neighbours,
so a tie between distant axes shows too, and all cuts grow in the same few batches of entries.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dcur.engine.entry_cache import EntryCache, Spent
from dcur.errors import InputError
from dcur.linalg.estimate import ErrorEstimate
from dcur.linalg.matrices import EPS, Array, Indices
from dcur.models.tensor.train import Train
from dcur.models.tensor.tt_probes import Probes, worst_place
from dcur.models.tensor.tt_skeleton import Cut, Skeleton

_FRESH = 18  # probes added in each round
_TRIED = 2  # of the worst probes, in each round
_WORTHWHILE = 0.02  # a cut grows if it misses this share of what the worst one does
_PATIENCE = 3  # rounds in which nothing grows


@dataclass(frozen=True)
class TrainCross:
    train: Train
    positions: Sequence[Indices]
    estimate: ErrorEstimate
    stopped_by: str  # tol, rank, rounding, max_evaluations, memory or zeros


def tt_cross(
    ledger: EntryCache,
    ranks: Sequence[int],
    tol: float,
    budget: int | None,
    n_probes: int,
    seed: int,
) -> TrainCross:
    """``ranks`` are the most that each bond may have; ``tol`` may be zero."""
    most = min(ledger.capacity, budget or ledger.capacity)
    n_probes = max(2, min(n_probes, most // 8))
    ledger.limit = most - n_probes  # the rest is for the last estimate
    search = _Search(ledger, ranks, tol, n_probes, np.random.default_rng(seed))
    try:
        return search.run()
    except Spent:
        cause = "max_evaluations" if most == budget else "memory"
    if search.best is None:
        least = 2 * sum(ledger.shape) + 2 * len(ledger.shape) + 8
        remedy = f"Use max_evaluations={least} or more"
        raise InputError(
            f"{most:,} entries are too few even for a train of rank 1. "
            f"{remedy if most == budget else 'Raise the Dask setting dcur.limits.factor'}."
        )
    ledger.limit = most
    train, positions = search.best
    return TrainCross(train, positions, search.probed(train, n_probes).estimate(train), cause)


def _cautious(error: ErrorEstimate) -> float:
    """With the margin cubed: few entries may hold the error, and one yes ends the search."""
    if not 0 < error.value < np.inf:
        return error.value
    return error.value * min(error.high / error.value, 2) ** 3


class _Search:
    pool: Probes
    skeleton: Skeleton

    def __init__(
        self,
        ledger: EntryCache,
        ranks: Sequence[int],
        tol: float,
        n_probes: int,
        rng: np.random.Generator,
    ) -> None:
        self.ledger, self.ranks, self.tol, self.n_probes = ledger, ranks, tol, n_probes
        self.rng, stored = rng, ledger.source.dtype
        self.rounding = max(32 * EPS, float(np.finfo(stored).eps) if stored.kind in "fc" else 0)
        self.goal = max(tol, self.rounding)
        self.tried: set[bytes] = set()
        self.former: Train | None = None  # the train before the last growth
        self.best: tuple[Train, list[Indices]] | None = None

    def run(self) -> TrainCross:
        if not self._finds_a_value():
            shape = self.ledger.shape
            zeros = Train([np.zeros((1, length, 1), self.ledger.dtype) for length in shape])
            none = [np.zeros(0, np.intp)] * len(shape)
            return TrainCross(zeros, none, self.pool.estimate(zeros), "zeros")
        self.skeleton = Skeleton(self.ledger, self.ranks, self.rounding, self.pool.typical)
        largest = self.pool.points[np.abs(self.pool.values).argmax()]
        self.skeleton.grow(dict.fromkeys(self.skeleton.cuts, largest))
        idle = 0
        while True:
            whole = self.skeleton.train([len(bond) for bond in self.skeleton.bonds])
            train, summit, is_stuck = self._best_form(whole), None, idle >= _PATIENCE
            self.probed(train, _FRESH)
            if is_stuck or _cautious(self.pool.estimate(train)) <= self.goal:
                error, summit = self._checked(train)
                if max(error.high, _cautious(error)) <= self.goal:
                    break
            # While tol is unmet and nothing grows, look at ever more probes.
            count = _TRIED * 3**idle if self.tol and not self._is_capped() else _TRIED
            pivots = self._pivots(*self._worst(whole, count, summit))
            idle = 0 if pivots and self.skeleton.grow(pivots) else idle + 1
            if is_stuck and idle:
                break
            if not idle:
                self.former = train
        cause = "rank" if self._is_capped() and error.high > self.goal else "rounding"
        is_met = self.tol and error.high <= self.tol
        return TrainCross(train, self.skeleton.positions(), error, "tol" if is_met else cause)

    def probed(self, train: Train, count: int) -> Probes:
        """Fresh probes, which join the pool. Error is left where the last step mended some."""
        guides = [train] if self.former is None else [train, train.minus(self.former)]
        fresh = Probes.draw(self.ledger, guides, count, self.rng)
        self.pool = self.pool.joined(fresh)
        return fresh

    def _finds_a_value(self) -> bool:
        """Start the pool of probes, with up to 16 times as many while all are zero."""
        self.pool = Probes.draw(self.ledger, [], max(2, self.n_probes // 2), self.rng)
        for _ in range(4):
            count = min(len(self.pool.values), int(self.ledger.limit - len(self.ledger)) // 2)
            if self.pool.values.any() or not count:
                break
            self.pool = self.pool.joined(Probes.draw(self.ledger, [], count, self.rng))
        return bool(self.pool.values.any())

    def _is_capped(self) -> bool:
        return any(len(b) >= rank for b, rank in zip(self.skeleton.bonds, self.ranks, strict=True))

    def _best_form(self, whole: Train) -> Train:
        """The train of all the ranks allowed or, if the data is too noisy for that, of half."""
        lengths = [len(bond) for bond in self.skeleton.bonds]
        half, allowed = -(-max(lengths) // 2), list(map(min, lengths, self.ranks))
        full = whole if allowed == lengths else self.skeleton.train(allowed)
        trains = [full, self.skeleton.train([min(rank, half) for rank in allowed], half)]
        errors = [self.pool.estimate(train).value for train in trains]
        train = trains[errors[1] < 0.9 * errors[0] - self.rounding]
        if self.best is None or min(errors) <= self.pool.estimate(self.best[0]).value:
            self.best = train, self.skeleton.positions()
        return train

    def _checked(self, train: Train) -> tuple[ErrorEstimate, Indices | None]:
        """The error, and the top of a peak that adds to it, if one is found."""
        # The pool chose the pivots, so it flatters the train.
        count = max(self.n_probes, min(len(self.ledger) // 20, 10_000))
        error = self.probed(train, count).estimate(train)
        summit, hill = worst_place(self.ledger, train, self.n_probes, self.rng)
        hill /= self.pool.typical
        return error._replace(high=max(error.high, hill)), summit if hill > self.goal else None

    def _worst(self, train: Train, count: int, summit: Indices | None) -> tuple[Indices, Array]:
        """Any summit, then the worst probes not yet tried; and their weights."""
        order, worst = np.argsort(-self.pool.errors(train) * self.pool.weights), []
        for at in order:
            if (key := self.pool.points[at].tobytes()) not in self.tried:
                self.tried.add(key)
                worst.append(at)
                if len(worst) == count:
                    break
        worst = worst or list(order[:count])
        points, weights = self.pool.points[worst], self.pool.weights[worst]
        if summit is None:
            return points, weights
        return np.vstack([summit, points]), np.r_[1, weights]

    def _pivots(self, points: Indices, weights: Array) -> dict[Cut, Indices]:
        missed = self.skeleton.missed(dict.fromkeys(self.skeleton.cuts, points))
        largest = max((along * weights).max() for along in missed.values())
        if not largest:
            return self.skeleton.hidden_pivots(points[0])
        missed = {cut: along * weights for cut, along in missed.items() if len(cut) < cut.most}
        # Without tol, a bond fills its rank even if another's leaves more error. Leaves need not.
        of_bonds = max((m.max() for cut, m in missed.items() if not cut.is_leaf), default=0)
        return {
            cut: points[along.argmax()]
            for cut, along in missed.items()
            if along.max() > _WORTHWHILE * (largest if cut.is_leaf or self.tol else of_bonds)
        }

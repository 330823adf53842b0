"""Choose sensors for the least expected error of prediction, and cross-validate the damping.

Sensors look better on the slabs that they were chosen on than they are. So each fold chooses its
own, and the damping, the reported error and the uncertainty all come from slabs that took no part.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.linalg

from dcur.linalg.matrices import Array, Indices, energy, row_energies
from dcur.linalg.subset.compress import compressed_factor
from dcur.linalg.subset.feasible import Feasible
from dcur.linalg.subset.search import ranking, search, unit_columns
from dcur.linalg.subset.subspace import Subspace
from dcur.models.sensors.covariance import Localization, Records, error_variances
from dcur.models.sensors.sample import Sample

_MOST_SLABS = 4096  # for the choice and the damping; the regression itself takes all
_NORMAL_90 = 1.6448536  # 90% of a normal distribution lies within this many deviations
_TRUSTS = (1.0, 0.5, 0.25, 0.1, 0.03)
# The values that each field of Damping can take. The reach is in units of the field's radius.
_LADDERS = (
    (1e-10, 1e-8, 1e-6, 1e-5, 1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0),
    tuple(2.0**power for power in range(-7, 3)),
    (0.0, 0.3, 0.6, 0.8, 0.9, 0.97, 0.99, 0.999, 1.0),
    (0.0, 1e-3, 0.01, 0.03, 0.1, 0.2, 0.4, 0.7),
)
_MODERATE, _PLAIN = (8, 7, 2, 4), (8, 7, 8, 0)  # steps on the ladders


@dataclass(frozen=True)
class Network:
    sensors: Indices  # positions among the sample's rows, the most important first
    damping: Localization
    own_variance: float  # the ridge, in the sample's units
    covariance: Array  # of the readings
    errors: Array  # relative, on the training slabs, of the sensors down to each
    held_out_error: float
    held_out_rmse: float  # in the data's units
    trust: float  # in the model's error variance, against that seen on the training slabs
    inflation: float  # of the standard errors that this gives, so that they hold on new slabs


def place(sample: Sample, count: int, limits: Feasible, seed: int) -> Network:
    """Up to ``count`` sensors. The ``limits`` are those of the sample's candidates."""
    slabs = np.random.default_rng(seed).permutation(len(sample.slab_gains))[:_MOST_SLABS]
    some = sample.at_slabs(np.sort(slabs))
    points = sample.points[sample.checks]
    radius = float(np.sqrt(points.var(axis=0).sum())) or 1.0

    pilot = _choose(some, count, limits, _damping(_MODERATE, radius))
    damping = _tune([_Trial(*fold, pilot, some.targets) for fold in some.folds()], radius)
    chosen = [_choose(past, count, limits, damping) for past, _ in some.folds()]

    def trials(rows: Indices) -> list[_Trial]:
        return [_Trial(*fold, own, rows) for fold, own in zip(some.folds(), chosen, strict=True)]

    on_targets, on_checks = trials(some.targets), trials(some.checks)
    damping = _tune(on_targets, radius)
    sensors = _choose(some, count, limits, damping)
    fitted = _Trial(sample, sample, sensors, sample.targets)
    missed = sum(trial.loss(damping) for trial in on_targets)
    return Network(
        sensors,
        damping,
        damping.ridge * fitted.mean_variance,
        fitted.covariances(damping)[0],
        fitted.errors_along(damping),
        float(np.sqrt(missed / (sum(trial.total for trial in on_targets) or 1))),
        *_calibrate(on_checks, damping, sample.scales[sample.checks]),
    )


def _choose(sample: Sample, count: int, limits: Feasible, damping: Localization) -> Indices:
    """With LLᵀ the candidates' covariance, regression on some is projection on those rows of L."""
    records = sample.records()
    candidates, targets = records[sample.candidates], records[sample.targets]
    own = damping.ridge * sample.mean_variance(records)
    among = damping.covariance(candidates.pairs(candidates))
    # The last term is above rounding, also where a few places hold all the variance.
    extra = own + sample.noise[sample.candidates] + 1e-11 * among.diagonal()
    lower = np.linalg.cholesky(among + np.diag(extra))
    across = damping.covariance(candidates.pairs(targets)) * np.sqrt(sample.multiplicity)
    across += own * _same(candidates, targets)  # it tells of that one place alone
    target = compressed_factor(across * sample.gains, count)
    span = Subspace(unit_columns(lower.T), scipy.linalg.solve_triangular(lower, target, lower=True))
    picks = search(span, count, limits)
    return sample.candidates[picks[ranking(span.among(picks))] if picks.size else picks]


def _same(down: Records, across: Records) -> Array:
    return down.ids[:, None] == across.ids


class _Trial:
    """Some sensors, trained on some slabs, as they predict some rows of other slabs."""

    def __init__(self, past: Sample, future: Sample, sensors: Indices, rows: Indices) -> None:
        records = past.records()
        own, others = records[sensors], records[rows]
        self.mean_variance, self.noise = past.mean_variance(records), past.noise[sensors]
        self.among, self.across, self.same = own.pairs(own), own.pairs(others), _same(own, others)
        self.variances = row_energies(others.values)
        self.readings, self.truth = future.anomalies[sensors], future.anomalies[rows]
        self.slab_gains, self.gains = future.slab_gains, past.gains * np.sqrt(past.multiplicity)

    @property
    def total(self) -> float:
        return energy(self.gains[:, None] * self.truth * self.slab_gains)

    def covariances(self, damping: Localization) -> tuple[Array, Array]:
        """Those among the readings, and of the readings with the rows."""
        own, among = damping.ridge * self.mean_variance, damping.covariance(self.among)
        among += np.diag(own + self.noise + 1e-11 * among.diagonal())
        return among, damping.covariance(self.across) + own * self.same

    def misses(self, damping: Localization) -> tuple[Array, Array, Array]:
        """The errors, the variance that instruments would add to them, and the weights."""
        among, across = self.covariances(damping)
        weights = scipy.linalg.cho_solve(scipy.linalg.cho_factor(among), across).T
        return self.truth - weights @ self.readings, weights**2 @ self.noise, weights

    def foreseen(self, damping: Localization, weights: Array) -> tuple[Array, Array]:
        across, among = self.covariances(damping)[1].T, self.among.sample + np.diag(self.noise)
        return error_variances(weights, self.variances, across, self.across.sample.T, among)

    def loss(self, damping: Localization) -> float:
        """The weighted squared error, if the rows are the targets."""
        errors, added, _ = self.misses(damping)
        squares = row_energies(errors * self.slab_gains) + added * energy(self.slab_gains[None])
        return float(self.gains**2 @ squares)

    def errors_along(self, damping: Localization) -> Array:
        among, across = self.covariances(damping)
        lower = np.linalg.cholesky(among)
        maps = scipy.linalg.solve_triangular(lower, across * self.gains, lower=True)
        news = scipy.linalg.solve_triangular(lower, self.readings * self.slab_gains, lower=True)
        # From the end, where the errors may be too small to be found as differences.
        left = self.gains[:, None] * self.truth * self.slab_gains - maps.T @ news
        overlaps = (maps @ maps.T) * (news @ news.T)
        steps = 2 * ((maps @ left) * news).sum(axis=1) + 2 * np.triu(overlaps).sum(axis=1)
        later = np.cumsum((steps - overlaps.diagonal())[:0:-1])[::-1]
        return np.sqrt((energy(left) + np.append(later, 0)).clip(0) / (self.total or 1))


def _damping(steps: Sequence[int], radius: float) -> Localization:
    ridge, reach, far, smooth = (ladder[at] for ladder, at in zip(_LADDERS, steps, strict=True))
    return Localization(ridge, reach * radius, far, smooth)


def _tune(trials: Sequence[_Trial], radius: float) -> Localization:
    @cache
    def loss(steps: tuple[int, ...]) -> float:
        return sum(trial.loss(_damping(steps, radius)) for trial in trials)

    return _damping(min((_descend(loss, at) for at in (_PLAIN, _MODERATE)), key=loss), radius)


def _descend(loss: Callable[[tuple[int, ...]], float], steps: tuple[int, ...]) -> tuple[int, ...]:
    """Walk along one ladder at a time, for as long as that helps."""
    before = None
    while steps != before:
        before = steps
        for which, ladder in enumerate(_LADDERS):
            for way in (1, -1):
                while 0 <= (at := steps[which] + way) < len(ladder):
                    moved = (*steps[:which], at, *steps[which + 1 :])
                    if not loss(moved) < (1 - 1e-4) * loss(steps):
                        break
                    steps = moved
    return steps


def _calibrate(
    trials: Sequence[_Trial], damping: Localization, scales: Array
) -> tuple[float, float, float]:
    """The root-mean-square error; the likeliest trust; and the inflation that covers 90%."""
    rng, squares, parts = np.random.default_rng(0), [], []
    for trial in trials:
        errors, added, weights = trial.misses(damping)
        errors += np.sqrt(added)[:, None] * rng.standard_normal(errors.shape)
        squares.append(((errors * scales[:, None]) ** 2).mean(axis=0))
        expected, seen = trial.foreseen(damping, weights)
        unknown = (expected > 0) & ~trial.same.any(axis=0)
        parts.append((errors[unknown], expected[unknown, None], seen[unknown, None]))

    # A fold learns from fewer slabs than the final regression, which tells in a short record.
    share = 0.9 - 0.5 / max(sum(len(trial.slab_gains) for trial in trials), 25)

    def judged(trust: float) -> tuple[float, float, float]:
        pairs = [np.broadcast_arrays(e, np.sqrt(trust * v + (1 - trust) * s)) for e, v, s in parts]
        errors, deviations = (np.concatenate(side, axis=None) for side in zip(*pairs, strict=True))
        if not errors.any():
            return 0.0, trust, 1.0
        ratios = np.abs(errors) / deviations
        surprise = np.log(ratios.mean()) + np.log(deviations).mean()
        return float(surprise), trust, float(np.quantile(ratios, share) / _NORMAL_90)

    _, trust, inflation = min(map(judged, _TRUSTS))
    return float(np.sqrt(np.concatenate(squares).mean())), trust, inflation

"""Choose sensors for the least expected error of prediction, and cross-validate the covariance.

A place is predicted from the readings y of p sensors as kᵀK⁻¹y. Here K is the covariance of the
readings and k that of the place with them, both as localised in `covariance`.

Sensors look better on the columns that they were chosen on than they are. So each fold chooses its
own, and the localisation, the reported error and the uncertainty all come from held-out columns.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.linalg

from dcur.engine.execute import local_thread_count, map_on_threads
from dcur.engine.threads import idle_cores
from dcur.errors import InputError
from dcur.linalg.matrices import Array, Indices, row_energies
from dcur.linalg.subset.alternatives import Swaps
from dcur.linalg.subset.compress import compressed_factor
from dcur.linalg.subset.feasible import Feasible
from dcur.linalg.subset.search import ranking, search
from dcur.linalg.subset.subspace import Subspace, unit_columns
from dcur.models.sensors.calibration import Calibration, calibrate
from dcur.models.sensors.covariance import JITTER, Localization, SiteCovariance, radius_of
from dcur.models.sensors.draw import RowDraw
from dcur.models.sensors.folds import FOLDS, PlacementFold, fold_makers, whole_fold
from dcur.models.sensors.sample import PlacementSample
from dcur.models.sensors.swaps import sensor_swaps
from dcur.models.sensors.validation import FoldRegression
from dcur.progress_bars import track

_MOST_COLUMNS = 4096  # bounds the cost of choosing and tuning; the final regression takes all
_LARGE_SAMPLE = 2**20  # entries, from which its covariances are worth all cores
_CLOSED = 1e-3  # the availability of a place that opens only after a fold; 0 would be singular

# How many arrays of each shape are alive at the peak, as measured.
_COVARIANCES_SHARED = 3  # candidates by places, for all folds
_COVARIANCES_IN_SEARCH = 8  # the same, for each fold that is being searched
_COVARIANCES_IN_FOLD = 5  # sensors by sensors and by places, which each fold keeps
_SAMPLE_COPIES = 3.5  # places by columns
_CHECK_COPIES = 10  # checks by columns, once the searches are over

# The values that each parameter of `Localization` can take, in the order of its fields.
_PARAMETER_GRIDS = (
    (1e-10, 1e-8, 1e-6, 1e-5, 1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0),
    tuple(2.0**power for power in range(-7, 3)),  # the reach, in units of the field's radius
    (0.0, 0.3, 0.6, 0.8, 0.9, 0.97, 0.99, 0.999, 1.0),
    (0.0, 1e-3, 0.01, 0.03, 0.1, 0.2, 0.4, 0.7),
)
_GridPoint = tuple[int, ...]  # an index into each of those grids
# The search is local, so it starts both without localisation and with some.
_UNLOCALIZED = tuple(map(tuple.index, _PARAMETER_GRIDS, (0.01, 1.0, 1.0, 0.0)))
_MODERATE = tuple(map(tuple.index, _PARAMETER_GRIDS, (0.01, 1.0, 0.6, 0.1)))
_LEAST_DECREASE = 1e-4  # of the loss, so that the search does not drift where it is flat


@dataclass(frozen=True)
class Network:
    """The p chosen sensors, the covariance to predict with, and the errors to expect."""

    sensors: Indices  # (p,): positions among the sample's rows, the most important first
    localization: Localization
    nugget: float  # the ridge, in the sample's units
    covariance: Array  # (p, p): K
    errors: Array  # (p,): the relative training error with the first 1, 2, ..., p sensors
    held_out_error: float  # relative
    calibration: Calibration
    swaps: Swaps


def place(sample: PlacementSample, count: int, feasible: Feasible, seed: int) -> Network:
    """Choose up to ``count`` sensors. The ``feasible`` are those of the sample's candidates.

    The best sensors depend on the localisation and the reverse, so the two are chosen in turn.
    """
    columns = np.random.default_rng(seed).permutation(len(sample.column_factors))[:_MOST_COLUMNS]
    subsample = sample.at_columns(np.sort(columns))
    radius = radius_of(sample.points[sample.checks])

    def choose(train: SiteCovariance, localization: Localization, is_open: Any = True) -> Indices:
        availability = np.where(is_open, sample.availability, _CLOSED)
        return _choose_sensors(sample, train, count, feasible, localization, availability)

    def choose_on_all(localization: Localization) -> Indices:
        with idle_cores(subsample.anomalies.size > _LARGE_SAMPLE), track("choosing sensors", 1):
            return choose(subsample.covariance, localization)

    # One pilot network gives a rough localisation, with which each fold chooses its own sensors.
    folds = fold_makers(subsample)
    pilot = choose_on_all(_localization_at(_MODERATE, radius))
    (of_pilot,) = _regressions(subsample, folds, lambda fold: pilot, [sample.scored])
    rough = _tune(of_pilot, radius)
    del of_pilot  # it holds a copy of the scored rows
    on_scored, on_checks = _regressions(
        subsample,
        folds,
        lambda fold: choose(fold.train, rough, fold.is_open[:, -1]),
        [sample.scored, sample.checks],
    )
    localization = _tune(on_scored, radius)

    sensors = choose_on_all(localization)
    whole = whole_fold(sample, subsample.covariance if subsample is sample else None)
    final = FoldRegression(sample, whole, sensors, sample.scored)
    covariance, _ = final.covariances(localization)
    loss = sum(regression.loss(localization) for regression in on_scored)
    total = sum(regression.total for regression in on_scored)
    errors = final.error_curve(localization)
    return Network(
        sensors=sensors,
        localization=localization,
        nugget=localization.ridge * final.mean_variance,
        covariance=covariance,
        errors=errors,
        held_out_error=float(np.sqrt(loss / (total or 1))),
        calibration=calibrate(on_checks, localization, sample.scales[sample.checks], seed),
        swaps=sensor_swaps(
            sample, subsample.covariance, whole, sensors, localization, feasible, errors[-1]
        ),
    )


def least_bytes(count: int) -> float:
    """Return the part of `working_bytes` that is known before any read."""
    return 8 * _COVARIANCES_IN_FOLD * FOLDS * count**2


def working_bytes(count: int, draw: RowDraw, n_columns: int) -> float:
    """Estimate the peak memory of `place`, for a sample of the drawn rows."""
    n_candidates = len(draw.candidates)
    n_scored = len(draw.scored)
    copies = _COVARIANCES_SHARED + _COVARIANCES_IN_SEARCH * min(local_thread_count(), FOLDS)
    in_searches = copies * n_candidates * (n_candidates + n_scored) / 2
    in_calibration = _CHECK_COPIES * len(draw.checks) * min(n_columns, _MOST_COLUMNS)
    in_folds = _COVARIANCES_IN_FOLD * FOLDS * count * n_scored
    in_sample = _SAMPLE_COPIES * len(draw.rows) * n_columns
    return least_bytes(count) + 8 * (max(in_searches, in_calibration) + in_folds + in_sample)


def _regressions(
    sample: PlacementSample,
    folds: Sequence[Callable[[], PlacementFold]],
    sensors_of: Callable[[PlacementFold], Indices],
    row_sets: Sequence[Indices],
) -> list[Sequence[FoldRegression]]:
    """Return, for each set of rows, its regression in each fold, or refuse untestable folds."""

    def of_fold(tests_all: bool, make: Callable[[], PlacementFold]) -> list[FoldRegression]:
        fold = make()
        sensors = sensors_of(fold)
        return [
            FoldRegression(sample, fold, sensors, rows, tests_all=tests_all) for rows in row_sets
        ]

    for tests_all in (False, True):
        found = map_on_threads(partial(of_fold, tests_all), folds, "cross-validation")
        if not row_sets[0].size or any(own[0].is_tested.any() for own in found):
            return list(zip(*found, strict=True))
    raise InputError(
        "Sensors are tested on runs of slabs that are held out, but no place has enough values "
        "both within such a run and outside it. Give a longer record, or one with fewer gaps."
    )


def _choose_sensors(
    sample: PlacementSample,
    train: SiteCovariance,
    count: int,
    feasible: Feasible,
    localization: Localization,
    availability: Array,
) -> Indices:
    """Return the candidates that explain the most variance at the scored places, the best first.

    A sensor that reports with probability q adds only q of what it could. If the other sensors
    leave it the variance u, a noise of variance u·(1 − q) / q has the same effect. So with gaps the
    choice is made twice, and the first one gives u.
    """
    candidates = sample.candidates
    nugget = localization.ridge * sample.mean_variance(train)
    among = localization.covariance(train.pairs(candidates, candidates))
    among += np.diag(nugget + sample.noise[candidates] + JITTER * among.diagonal())

    B = localization.covariance(train.pairs(candidates, sample.scored)) * np.sqrt(
        sample.multiplicity
    )
    # The nugget tells of one place alone, and not of the others that it stands for.
    B += nugget * (candidates[:, None] == sample.scored)
    compressed = compressed_factor(B * sample.scored_factors, count)
    picks = _best_subset(among, compressed, count, feasible)
    availability = availability[candidates]
    if picks.size and (availability < 1).any():
        among += np.diag(_variances_given(among, picks) * (1 / availability - 1))
        picks = _best_subset(among, compressed, count, feasible)
    return candidates[picks]


def _best_subset(among: Array, B: Array, count: int, feasible: Feasible) -> Indices:
    """Choose among candidates with the covariance L·Lᵀ, and the covariance B with the scored.

    The variance that some candidates explain is the energy of L⁻¹B in the span of their columns of
    Lᵀ. So this is column subset selection from Lᵀ, with the target L⁻¹B.
    """
    L = np.linalg.cholesky(among)
    subspace = Subspace(unit_columns(L.T), scipy.linalg.solve_triangular(L, B, lower=True))
    picks = search(subspace, count, feasible)
    return picks[ranking(subspace.among(picks))] if picks.size else picks


def _variances_given(covariance: Array, picks: Indices) -> Array:
    """Return the conditional variance of each variable, given the ``picks`` other than itself."""
    L = np.linalg.cholesky(covariance[np.ix_(picks, picks)])
    whitening = scipy.linalg.solve_triangular(L, np.eye(len(picks)), lower=True)
    variances = covariance.diagonal() - row_energies((whitening @ covariance[picks]).T)
    variances[picks] = 1 / row_energies(whitening.T)
    return variances.clip(0)


def _localization_at(point: _GridPoint, radius: float) -> Localization:
    """Look up the parameters at a point of the grid, for a field of this radius."""
    ridge, reach, far, smooth = (grid[at] for grid, at in zip(_PARAMETER_GRIDS, point, strict=True))
    return Localization(ridge, reach * radius, far, smooth)


def _tune(regressions: Sequence[FoldRegression], radius: float) -> Localization:
    """Return the localisation with the least held-out loss that a search of the grid finds."""

    @cache
    def loss(point: _GridPoint) -> float:
        localization = _localization_at(point, radius)
        return sum(regression.loss(localization) for regression in regressions)

    starts = (_UNLOCALIZED, _MODERATE)
    minima = map_on_threads(partial(_coordinate_descent, loss), starts, "tuning the covariance")
    return _localization_at(min(minima, key=loss), radius)


def _coordinate_descent(loss: Callable[[_GridPoint], float], point: _GridPoint) -> _GridPoint:
    """Move one parameter at a time along its grid, for as long as that lowers the loss."""
    previous = None
    while point != previous:
        previous = point
        for parameter, grid in enumerate(_PARAMETER_GRIDS):
            for direction in (1, -1):
                while 0 <= (index := point[parameter] + direction) < len(grid):
                    moved = (*point[:parameter], index, *point[parameter + 1 :])
                    if not loss(moved) < (1 - _LEAST_DECREASE) * loss(point):
                        break
                    point = moved
    return point

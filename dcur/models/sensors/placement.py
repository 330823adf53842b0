"""Choose sensors for the least expected error of prediction, and cross-validate the covariance.

A place is predicted from the readings y of p sensors as kᵀK⁻¹y. Here K is the covariance of the
readings and k that of the place with them, both as localised in `covariance`.

Sensors look better on the columns that they were chosen on than they are. So each fold chooses its
own, and the localisation, the reported error and the uncertainty all come from held-out columns.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.linalg

from dcur.linalg.matrices import Array, Indices, energy, row_energies
from dcur.linalg.subset.compress import compressed_factor
from dcur.linalg.subset.feasible import Feasible
from dcur.linalg.subset.search import ranking, search, unit_columns
from dcur.linalg.subset.subspace import Subspace
from dcur.models.sensors.covariance import Localization, error_variances, radius_of
from dcur.models.sensors.sample import PlacementFold, PlacementSample

_MOST_COLUMNS = 4096  # bounds the cost of choosing and tuning; the final regression takes all
# This share of each variance is added to it. It keeps K positive definite despite rounding, also
# where a few places hold all the variance.
_JITTER = 1e-11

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

_MODEL_SHARES = (1.0, 0.5, 0.25, 0.1, 0.03)  # never 0, since the training error can vanish
_COVERAGE = 0.9  # the standard errors are scaled so that intervals of this level hold
_NORMAL_QUANTILE = 1.6448536  # that share of a normal distribution is within this many deviations
_SHORTEST_RECORD = 25  # columns; below it, the correction for a short record grows no further


@dataclass(frozen=True)
class Network:
    """The p chosen sensors, the covariance to predict with, and the errors to expect."""

    sensors: Indices  # (p,): positions among the sample's rows, the most important first
    localization: Localization
    nugget: float  # the ridge, in the sample's units
    covariance: Array  # (p, p): K
    errors: Array  # (p,): the relative training error with the first 1, 2, ..., p sensors
    held_out_error: float  # relative
    held_out_rmse: float  # in the data's units
    model_share: float  # of the modelled error variance, in a blend with the training error
    inflation: float  # of the standard errors from that blend, so that they hold on new columns


def place(sample: PlacementSample, count: int, feasible: Feasible, seed: int) -> Network:
    """Choose up to ``count`` sensors. The ``feasible`` are those of the sample's candidates.

    The best sensors depend on the localisation and the reverse, so the two are chosen in turn.
    """
    columns = np.random.default_rng(seed).permutation(len(sample.column_factors))[:_MOST_COLUMNS]
    subsample = sample.at_columns(np.sort(columns))
    radius = radius_of(sample.points[sample.checks])

    def choose(train: PlacementSample, localization: Localization) -> Indices:
        return _choose_sensors(train, count, feasible, localization)

    def regressions(sensors_by_fold: list[Indices], rows: Indices) -> list[_FoldRegression]:
        pairs = zip(subsample.folds(), sensors_by_fold, strict=True)
        return [_FoldRegression(fold, sensors, rows) for fold, sensors in pairs]

    # One pilot network gives a rough localisation, with which each fold chooses its own sensors.
    pilot = choose(subsample, _localization_at(_MODERATE, radius))
    rough = _tune(
        [_FoldRegression(fold, pilot, sample.scored) for fold in subsample.folds()], radius
    )
    sensors_by_fold = [choose(fold.train, rough) for fold in subsample.folds()]
    on_scored = regressions(sensors_by_fold, sample.scored)
    on_checks = regressions(sensors_by_fold, sample.checks)
    localization = _tune(on_scored, radius)

    sensors = choose(subsample, localization)
    final = _FoldRegression(PlacementFold(sample, sample), sensors, sample.scored)
    covariance, _ = final.covariances(localization)
    loss = sum(regression.loss(localization) for regression in on_scored)
    total = sum(regression.total for regression in on_scored)
    rmse, calibration = _calibrate(on_checks, localization, sample.scales[sample.checks])
    return Network(
        sensors=sensors,
        localization=localization,
        nugget=localization.ridge * final.mean_variance,
        covariance=covariance,
        errors=final.error_curve(localization),
        held_out_error=float(np.sqrt(loss / (total or 1))),
        held_out_rmse=rmse,
        model_share=calibration.model_share,
        inflation=calibration.inflation,
    )


def _choose_sensors(
    sample: PlacementSample, count: int, feasible: Feasible, localization: Localization
) -> Indices:
    """Return the candidates that explain the most variance at the scored places, the best first.

    Let L·Lᵀ be the covariance of the candidates, and B their covariance with the scored. The
    variance that some candidates explain is the energy of L⁻¹B in the span of their columns of Lᵀ.
    So this is column subset selection from Lᵀ, with the target L⁻¹B.
    """
    series = sample.series()
    candidates = series[sample.candidates]
    scored = series[sample.scored]
    nugget = localization.ridge * sample.mean_variance(series)
    among = localization.covariance(candidates.pairs(candidates))
    diagonal = nugget + sample.noise[sample.candidates] + _JITTER * among.diagonal()
    L = np.linalg.cholesky(among + np.diag(diagonal))

    B = localization.covariance(candidates.pairs(scored)) * np.sqrt(sample.multiplicity)
    # The nugget tells of one place alone, and not of the others that it stands for.
    B += nugget * candidates.coincides(scored)
    compressed = compressed_factor(B * sample.scored_factors, count)
    subspace = Subspace(unit_columns(L.T), scipy.linalg.solve_triangular(L, compressed, lower=True))
    picks = search(subspace, count, feasible)
    if picks.size:
        picks = picks[ranking(subspace.among(picks))]
    return sample.candidates[picks]


class _TestErrors(NamedTuple):
    """How a regression from p sensors does at m places in the n test columns."""

    errors: Array  # (m, n), from exact readings
    noise_variances: Array  # (m,): what the instruments' noise would add to their squares
    weights: Array  # (m, p): the coefficients kᵀK⁻¹


class _FoldRegression:
    """The prediction of m ``rows`` from p ``sensors``, trained and tested on the parts of a fold.

    It holds all that does not depend on the localisation, so that many can be tried cheaply.
    `total`, `loss` and `error_curve` need the rows to be the sample's scored.
    """

    def __init__(self, fold: PlacementFold, sensors: Indices, rows: Indices) -> None:
        train, test = fold
        series = train.series()
        at_sensors = series[sensors]
        at_rows = series[rows]
        self.mean_variance = train.mean_variance(series)
        self.noise = train.noise[sensors]
        self.among = at_sensors.pairs(at_sensors)
        self.cross = at_sensors.pairs(at_rows)
        self.coincides = at_sensors.coincides(at_rows)
        self.variances = row_energies(at_rows.values)
        self.scored_factors = train.scored_factors * np.sqrt(train.multiplicity)
        self.readings = test.anomalies[sensors]
        self.truth = test.anomalies[rows]
        self.column_factors = test.column_factors

    @property
    def total(self) -> float:
        """The weighted energy of the test values, which is the loss of predicting zero."""
        return energy(self._weighted_truth())

    def covariances(self, localization: Localization) -> tuple[Array, Array]:
        """Return K, of shape (p, p), and the readings' covariance with the rows, (p, m)."""
        nugget = localization.ridge * self.mean_variance
        among = localization.covariance(self.among)
        among += np.diag(nugget + self.noise + _JITTER * among.diagonal())
        return among, localization.covariance(self.cross) + nugget * self.coincides

    def test_errors(self, localization: Localization) -> _TestErrors:
        """Predict the test columns from their readings."""
        among, cross = self.covariances(localization)
        weights = scipy.linalg.cho_solve(scipy.linalg.cho_factor(among), cross).T
        return _TestErrors(self.truth - weights @ self.readings, weights**2 @ self.noise, weights)

    def error_variances(self, localization: Localization, weights: Array) -> tuple[Array, Array]:
        """Return the modelled and the training error variance of each row, for these weights."""
        _, cross = self.covariances(localization)
        sample_among = self.among.sample_covariance + np.diag(self.noise)
        sample_cross = self.cross.sample_covariance
        return error_variances(weights, self.variances, cross.T, sample_cross.T, sample_among)

    def loss(self, localization: Localization) -> float:
        """Return the weighted squared error on the test columns, with the instruments' noise."""
        found = self.test_errors(localization)
        from_noise = found.noise_variances * energy(self.column_factors[None])
        squares = row_energies(found.errors * self.column_factors) + from_noise
        return float(self.scored_factors**2 @ squares)

    def error_curve(self, localization: Localization) -> Array:
        """Return the relative error with the first 1, 2, ..., p sensors: shape (p,).

        With K = L·Lᵀ, sensor i adds g_i z_iᵀ to the prediction, where g_i and z_i are rows of L⁻¹
        times the cross-covariance and times the readings. With E the residual of all p sensors, the
        first q leave E + Σ_{i>q} g_i z_iᵀ. Its energy is summed from the last sensor back, since
        the late errors may be too small to be found as differences from the total.
        """
        among, cross = self.covariances(localization)
        L = np.linalg.cholesky(among)
        G = scipy.linalg.solve_triangular(L, cross * self.scored_factors, lower=True)
        Z = scipy.linalg.solve_triangular(L, self.readings * self.column_factors, lower=True)
        E = self._weighted_truth() - G.T @ Z

        overlaps = (G @ G.T) * (Z @ Z.T)  # the inner products of the terms g_i z_iᵀ
        with_residual = 2 * ((G @ E) * Z).sum(axis=1)
        with_later = 2 * np.triu(overlaps).sum(axis=1)
        increases = with_residual + with_later - overlaps.diagonal()  # on dropping each in turn
        from_dropped = np.append(np.cumsum(increases[:0:-1])[::-1], 0)
        return np.sqrt((energy(E) + from_dropped).clip(0) / (self.total or 1))

    def _weighted_truth(self) -> Array:
        return self.scored_factors[:, None] * self.truth * self.column_factors


def _localization_at(point: _GridPoint, radius: float) -> Localization:
    """Look up the parameters at a point of the grid, for a field of this radius."""
    ridge, reach, far, smooth = (grid[at] for grid, at in zip(_PARAMETER_GRIDS, point, strict=True))
    return Localization(ridge, reach * radius, far, smooth)


def _tune(regressions: Sequence[_FoldRegression], radius: float) -> Localization:
    """Return the localisation with the least held-out loss that a search of the grid finds."""

    @cache
    def loss(point: _GridPoint) -> float:
        localization = _localization_at(point, radius)
        return sum(regression.loss(localization) for regression in regressions)

    minima = [_coordinate_descent(loss, start) for start in (_UNLOCALIZED, _MODERATE)]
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


class _ErrorsAndVariances(NamedTuple):
    """One fold's test errors at m places without a sensor, and two estimates of their variance."""

    errors: Array  # (m, n)
    modelled: Array  # (m,)
    training: Array  # (m,)

    def deviations(self, model_share: float) -> Array:
        """Return each error's standard deviation under a blend of the estimates: shape (m, n)."""
        variances = model_share * self.modelled + (1 - model_share) * self.training
        return np.broadcast_to(np.sqrt(variances)[:, None], self.errors.shape)


class _Calibration(NamedTuple):
    """A way to state the uncertainty. The likeliest sorts first."""

    negative_log_likelihood: float
    model_share: float
    inflation: float


def _calibrate(
    regressions: Sequence[_FoldRegression], localization: Localization, scales: Array
) -> tuple[float, _Calibration]:
    """Return the held-out root-mean-square error in the data's units, and the best calibration.

    The regressions predict the checks, which were divided by ``scales``.
    """
    rng = np.random.default_rng(0)
    mean_squares = []
    folds = []
    for regression in regressions:
        errors, noise_variances, weights = regression.test_errors(localization)
        errors += np.sqrt(noise_variances)[:, None] * rng.standard_normal(errors.shape)
        mean_squares.append(((errors * scales[:, None]) ** 2).mean(axis=0))
        modelled, training = regression.error_variances(localization, weights)
        uncertain = (modelled > 0) & ~regression.coincides.any(axis=0)
        folds.append(
            _ErrorsAndVariances(errors[uncertain], modelled[uncertain], training[uncertain])
        )

    # A fold learns from fewer columns than the final regression, so it errs more. That tells in a
    # short record, and the quantile is lowered by half a column to allow for it.
    n_tested = sum(len(regression.column_factors) for regression in regressions)
    level = _COVERAGE - 0.5 / max(n_tested, _SHORTEST_RECORD)
    best = min(_calibration_for(share, folds, level) for share in _MODEL_SHARES)
    return float(np.sqrt(np.concatenate(mean_squares).mean())), best


def _calibration_for(
    model_share: float, folds: Sequence[_ErrorsAndVariances], level: float
) -> _Calibration:
    """Score one blend of the variances, and find the inflation that covers this share of errors.

    The likelihood is that of Laplace errors whose scales are the deviations times one fitted
    factor. Up to a constant, its negative logarithm is log mean(|e| / σ) + mean(log σ).
    """
    errors = np.concatenate([fold.errors for fold in folds], axis=None)
    if not errors.any():
        return _Calibration(0.0, model_share, 1.0)
    deviations = np.concatenate([fold.deviations(model_share) for fold in folds], axis=None)
    ratios = np.abs(errors) / deviations
    score = np.log(ratios.mean()) + np.log(deviations).mean()
    inflation = np.quantile(ratios, level) / _NORMAL_QUANTILE
    return _Calibration(float(score), model_share, float(inflation))

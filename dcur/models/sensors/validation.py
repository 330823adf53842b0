"""The regression of some places on the sensors, trained and tested on the parts of a fold."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from dcur.linalg.matrices import Array, Indices, energy, row_energies
from dcur.models.sensors.covariance import JITTER, Localization, error_variances
from dcur.models.sensors.dead import DeadReadings
from dcur.models.sensors.folds import PlacementFold
from dcur.models.sensors.sample import PlacementSample

# Columns from before the sensors opened say nothing of how they will do. So a column is tested
# only if this share of them has had a first value by then.
_LEAST_SHARE_OPEN = 0.75


class HeldOut(NamedTuple):
    """How a regression from p sensors does at m places in the n test columns."""

    errors: Array  # (m, n), from exact readings; 0 where nothing is tested
    noise_variances: Array  # (m,): what the instruments' noise would add to their squares
    weights: Array  # (m, p): the coefficients kᵀK⁻¹


class FoldRegression:
    """The prediction of m ``rows`` from p ``sensors``, trained and tested on the parts of a fold.

    It holds all that does not depend on the localisation, so that many can be tried cheaply.
    `total`, `loss` and `error_curve` need the rows to be the sample's scored. Only observed
    values are tested, and only once most sensors have opened, unless it ``tests_all``.
    """

    def __init__(
        self,
        sample: PlacementSample,
        fold: PlacementFold,
        sensors: Indices,
        rows: Indices,
        *,
        tests_all: bool = False,
    ) -> None:
        self.mean_variance = sample.mean_variance(fold.train)
        self.noise = sample.noise[sensors]
        self.among = fold.train.pairs(sensors, sensors)
        self.cross = fold.train.pairs(sensors, rows)
        self.coincides = sensors[:, None] == rows
        self.variances = fold.train.variances[rows]
        self.scored_factors = sample.scored_factors * np.sqrt(sample.multiplicity)

        least_open = 0 if tests_all else _LEAST_SHARE_OPEN * len(sensors)
        columns = np.flatnonzero(fold.is_open[sensors].sum(axis=0) >= least_open)
        self.dead = DeadReadings(~np.isnan(fold.test[np.ix_(sensors, columns)]))
        self.readings = np.nan_to_num(fold.test[np.ix_(sensors, columns)])
        truth = fold.test[rows]
        truth = truth if len(columns) == truth.shape[1] else truth.take(columns, axis=1)
        self.is_tested = ~np.isnan(truth)
        self.has_gaps = not self.is_tested.all()
        self.truth = np.where(self.is_tested, truth, 0) if self.has_gaps else truth
        self.column_factors = fold.test_factors[columns]
        self.tested_weights = self.is_tested @ self.column_factors**2

    @property
    def total(self) -> float:
        """The weighted energy of the test values, which is the loss of predicting zero."""
        return energy(self._weighted_truth())

    def covariances(self, localization: Localization) -> tuple[Array, Array]:
        """Return K, of shape (p, p), and the readings' covariance with the rows, (p, m)."""
        nugget = localization.ridge * self.mean_variance
        among = localization.covariance(self.among)
        among += np.diag(nugget + self.noise + JITTER * among.diagonal())
        return among, localization.covariance(self.cross) + nugget * self.coincides

    def test_errors(self, localization: Localization) -> HeldOut:
        """Predict the test columns from their readings."""
        among, cross = self.covariances(localization)
        weights = _weights(among, cross)
        errors = self.truth - weights @ self.dead.imputed(self.readings, among)
        if self.has_gaps:
            errors *= self.is_tested
        return HeldOut(errors, weights**2 @ self.noise, weights)

    def error_variances(self, localization: Localization, weights: Array) -> tuple[Array, Array]:
        """Return the modelled and the training error variance of each row, for these weights."""
        _, cross = self.covariances(localization)
        sample_among = self.among.sample_covariance + np.diag(self.noise)
        sample_cross = self.cross.sample_covariance
        return error_variances(weights, self.variances, cross.T, sample_cross.T, sample_among)

    def loss(self, localization: Localization) -> float:
        """Return the weighted squared error on the test columns, with the instruments' noise."""
        if self.has_gaps or self.dead:
            found = self.test_errors(localization)
            weights = found.weights
            squares = row_energies(found.errors * self.column_factors)
        else:
            weights = _weights(*self.covariances(localization))
            readings, truth, outside = self._in_span_of_readings
            squares = row_energies(truth - weights @ readings) + outside
        squares += (weights**2 @ self.noise) * self.tested_weights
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
        readings = self.dead.imputed(self.readings, among)
        Z = scipy.linalg.solve_triangular(L, readings * self.column_factors, lower=True)
        E = self._weighted_truth() - G.T @ Z
        if self.has_gaps:
            return np.sqrt(self._observed_energies(E, G, Z) / (self.total or 1))

        overlaps = (G @ G.T) * (Z @ Z.T)  # the inner products of the terms g_i z_iᵀ
        with_residual = 2 * ((G @ E) * Z).sum(axis=1)
        with_later = 2 * np.triu(overlaps).sum(axis=1)
        increases = with_residual + with_later - overlaps.diagonal()  # on dropping each in turn
        from_dropped = np.append(np.cumsum(increases[:0:-1])[::-1], 0)
        return np.sqrt((energy(E) + from_dropped).clip(0) / (self.total or 1))

    @cached_property
    def _in_span_of_readings(self) -> tuple[Array, Array, Array]:
        """The weighted readings and test values in a basis of the former, and the energies left.

        Every prediction lies in that span, so a loss needs p columns in place of n.
        """
        basis, triangle = np.linalg.qr((self.readings * self.column_factors).T)
        truth = self.truth * self.column_factors
        inside = truth @ basis
        truth -= inside @ basis.T
        return triangle.T, inside, row_energies(truth)

    def _observed_energies(self, E: Array, G: Array, Z: Array) -> Array:
        """Return the energies of `error_curve` over the observed values, a sensor at a time."""
        energies = np.zeros(len(G))
        for last in reversed(range(len(G))):
            energies[last] = energy(E * self.is_tested)
            E = E + np.outer(G[last], Z[last])
        return energies

    def _weighted_truth(self) -> Array:
        return self.scored_factors[:, None] * self.truth * self.column_factors


def _weights(among: Array, cross: Array) -> Array:
    """Return the coefficients kᵀK⁻¹, of shape (m, p), from K and the (p, m) covariances k."""
    return scipy.linalg.cho_solve(scipy.linalg.cho_factor(among), cross).T

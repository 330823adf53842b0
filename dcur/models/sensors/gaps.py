"""The moments of places with gaps, as in a step of expectation-maximisation.

A place's gaps are filled from its own observed values, by the low-rank model of `dcur.complete`.
Filled values vary less than true ones, and would look easy to predict. So the variance that the
filling leaves open, the *gap variance*, is added to that of the place.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from dcur.linalg.matrices import Array, Indices, row_energies, tiles
from dcur.models.completion.als import AlsStep
from dcur.models.completion.sample import CompletionSample
from dcur.models.completion.sample_fit import converge, initial_model, step_on_sample
from dcur.models.completion.vbpca import (
    FactorModel,
    ObservedEntries,
    Posterior,
    Prior,
)

_LEAST_OBSERVED = 20  # with fewer values, a place's variance is not known within a third
_RANK = 24  # an upper bound: the priors shrink the components that the data does not support
_MOST_ROWS = 1024  # to fit the model, which has only its rank of unknowns for each column
_TOLERANCE = 0.01  # on the residual; the covariance hardly gains from later steps
_MATRICES_HELD = 8  # about so many k × k matrices for each column are alive in a step of the fit
_CONSTANT_VARIANCE = 1.0  # a mean may be off by about the spread of the values
_PRIOR_OBSERVATIONS = 5  # the noise of all places counts as so many values of each one's own


def least_observed(n_columns: int) -> int:
    """Return how many values a place needs to be predicted, in a record of this length."""
    return min(_LEAST_OBSERVED, n_columns // 2)


class GapFit(NamedTuple):
    """What `GapModel` finds for m places, in their own units."""

    coefficients: Array  # (m, k): times `GapModel.basis` they fill the gaps
    gap_variances: Array  # (m,)


@dataclass(frozen=True)
class GapModel:
    """A low-rank model of the anomalies of any place, each divided by its root mean square."""

    model: FactorModel  # its column weights are zero for the columns that do not count

    @staticmethod
    def fit(anomalies: Array, column_weights: Array, seed: int) -> "GapModel":
        """Fit it to the (m, n) anomalies of some places, which are NaN in the gaps."""
        rows = np.random.default_rng(seed).permutation(len(anomalies))[:_MOST_ROWS]
        seen = ~np.isnan(anomalies[rows]) & (column_weights > 0)
        values = np.where(seen, anomalies[rows], 0)
        values /= _root_mean_squares(row_energies(values), seen.sum(axis=1))[:, None]
        weights = 1.0 * (column_weights > 0)
        sample = CompletionSample(rows, (), values, seen, np.ones(len(rows)), weights, False)
        rank = max(min(_RANK, len(rows) // 2, int(weights.sum()) // 2), 1)

        def take_step(model: FactorModel) -> AlsStep:
            constants = _with_constant(model).factor(values, seen)[:, -1:]
            return step_on_sample(replace(sample, values=values - constants), model)

        start = initial_model(sample, rank, seed)
        model, _ = converge(take_step, start, sample.mean_square, _TOLERANCE)
        return GapModel(_with_constant(model))

    @staticmethod
    def working_bytes(shape: tuple[int, int]) -> int:
        """Estimate the memory of `fit` for anomalies of this shape, beyond copies of those."""
        rank = min(_RANK, min(shape) // 2)
        return 8 * _MATRICES_HELD * shape[1] * rank**2

    @property
    def basis(self) -> Array:
        """The series that fill the gaps: shape (k, n)."""
        return self.model.columns.means.T

    def fit_places(self, anomalies: Array) -> GapFit:
        """Fit m places to their (m, n) anomalies, which are NaN in the gaps."""
        fits = []
        for rows in tiles(anomalies.shape):
            seen = ~np.isnan(anomalies[rows]) & (self.model.column_weights > 0)
            values = np.where(seen, anomalies[rows], 0)
            fits.append(self.solve(seen, values @ self.basis.T, row_energies(values)))
        return GapFit(*map(np.concatenate, zip(*fits, strict=True)))

    def solve(self, seen: Array, products: Array, energies: Array) -> GapFit:
        """Fit m places from the (m, n) flags of the values a that they have in columns that count.

        Of those it needs only the ``products`` b with the `basis`, (m, k), and the ``energies``.
        With the posterior N(f, V) of a place's coefficients, its noise is the expected residual
        energy ‖a‖² − 2fᵀb + tr((ffᵀ + V)·G) over the number of observations. A gap is uncertain by
        that noise and by wᵀVw.
        """
        k = self.model.rank
        counts = seen.sum(axis=1)
        units = _root_mean_squares(energies, counts)
        equations = self.model.normal_equations(ObservedEntries(np.zeros(seen.shape), seen))
        equations[:, k * k : -1] = products / units[:, None]
        posterior, _ = self.model.row_posterior(equations)
        normal = equations[:, : k * k]
        fitted = (posterior.means * equations[:, k * k : -1]).sum(axis=1)
        residuals = energies / units**2 - 2 * fitted
        residuals += (posterior.second_moments() * normal).sum(axis=1)
        noises = residuals.clip(0) + _PRIOR_OBSERVATIONS * self.model.noise
        noises /= counts + _PRIOR_OBSERVATIONS

        n_columns = self.model.column_weights.sum()
        covariances = posterior.covariances.reshape(normal.shape)
        from_coefficients = (covariances * (self._whole_normal - normal)).sum(axis=1).clip(0)
        open_energies = noises * (n_columns - counts + from_coefficients / self.model.noise)
        is_open = (counts < n_columns) & (energies > 0)
        units *= energies > 0  # a constant place stays so
        variances = np.where(is_open, open_energies / n_columns * units**2, 0)
        return GapFit(posterior.means * units[:, None], variances)

    def at_columns(self, columns: Indices) -> "GapModel":
        """Return the model of a record that has only these columns."""
        whole = self.model
        posterior = Posterior(whole.columns.means[columns], whole.columns.covariances[columns])
        weights = whole.column_weights[columns]
        return GapModel(replace(whole, columns=posterior, column_weights=weights))

    @cached_property
    def _whole_normal(self) -> Array:
        """G of a place without gaps: shape (k²,)."""
        return self.model.column_weights @ self.model.columns.second_moments()


def _with_constant(model: FactorModel) -> FactorModel:
    """Add a component that is 1 in every column, since a mean of observed values may be off."""
    means = np.pad(model.columns.means, ((0, 0), (0, 1)), constant_values=1)
    covariances = np.pad(model.columns.covariances, ((0, 0), (0, 1), (0, 1)))
    precision = scipy.linalg.block_diag(model.prior.precision, 1 / _CONSTANT_VARIANCE)
    prior = Prior(np.append(model.prior.mean, 0), precision)
    return replace(model, columns=Posterior(means, covariances), prior=prior)


def _root_mean_squares(energies: Array, counts: Array) -> Array:
    """Return them for places with these energies and numbers of values, with 1 in place of 0."""
    return np.sqrt(np.where(energies > 0, energies / np.maximum(counts, 1), 1))

"""The drawn rows in memory, with their gaps filled, and their covariance."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcur.linalg.matrices import Array, Indices, row_energies
from dcur.models.sensors.covariance import DowndatedCovariance, SeriesCovariance, SiteCovariance
from dcur.models.sensors.gaps import GapFit, GapModel, least_observed

_LATEST_PART = 10  # the last tenth of a record shows whether a place still reports


@dataclass(frozen=True)
class FilledSample:
    """A sample with its gaps filled, from which covariances can be taken."""

    sample: "PlacementSample"
    anomalies: Array  # (m, n), finite
    offsets: Array  # (m,): by how much the filled values moved each mean
    gap_variances: Array  # (m,)

    def covariance(self) -> SiteCovariance:
        """Return the weighted sample covariance."""
        sample = self.sample
        values = self.anomalies * np.sqrt(sample.column_shares)
        variances = row_energies(values) + self.gap_variances
        return SeriesCovariance(sample.ids, sample.points, variances, values, self.gap_variances)


@dataclass(frozen=True)
class PlacementSample:
    """The m places, with n columns each, on which sensors are chosen and tested.

    ``candidates``, ``scored`` and ``checks`` are positions among the m places, and may overlap.
    """

    ids: Indices  # (m,)
    points: Array  # (m, d)
    anomalies: Array  # (m, n), centred and scaled; NaN in the gaps
    scales: Array  # (m,): what each row was divided by
    noise: Array  # (m,): the variance of an instrument's error, after scaling
    availability: Array  # (m,): the chance that a sensor there gives a reading
    openings: Indices  # (m,): the column of each one's first value
    candidates: Indices  # ascending; they may hold a sensor
    scored: Indices  # (t,): drawn by weighted variance; sensors minimise the error on these
    checks: Indices  # drawn evenly; the uncertainty is calibrated on these
    scored_factors: Array  # (t,): multiply their errors, so they are roots of weights
    multiplicity: Array  # (t,): how many places each scored one stands for
    column_factors: Array  # (n,): multiply the columns' errors
    groups: Indices | None  # (n,): the columns that share a mean, if means came from the data
    gap_model: GapModel | None  # if the field has gaps

    @property
    def column_shares(self) -> Array:
        """The weights of the columns in a covariance. They sum to 1."""
        return (self.column_factors / np.linalg.norm(self.column_factors)) ** 2

    def at_columns(self, columns: Indices) -> "PlacementSample":
        """Return the sample with only these ascending columns: a copy, unless they are all."""
        if len(columns) == len(self.column_factors):
            return self
        return replace(
            self,
            anomalies=self.anomalies.take(columns, axis=1),
            openings=np.searchsorted(columns, self.openings),
            column_factors=self.column_factors[columns],
            groups=None if self.groups is None else self.groups[columns],
            gap_model=self.gap_model and self.gap_model.at_columns(columns),
        )

    def filled(self, fit: GapFit | None = None) -> FilledSample:
        """Fill the gaps, by the sample's `gap_fit` unless a ``fit`` is given.

        A mean of the observed values is off where a place missed some seasons or years. So each
        place whose mean came from the data is centred again once it is filled.
        """
        offsets = np.zeros(len(self.ids))
        fit = fit or self.gap_fit
        if self.gap_model is None or fit is None:
            return FilledSample(self, self.anomalies, offsets, offsets)
        anomalies = fit.coefficients @ self.gap_model.basis
        np.copyto(anomalies, self.anomalies, where=~np.isnan(self.anomalies))
        if self.groups is not None:
            offsets = anomalies @ self.column_shares
            anomalies -= offsets[:, None]
        return FilledSample(self, anomalies, offsets, fit.gap_variances)

    @cached_property
    def gap_fit(self) -> GapFit | None:
        """The fit of each place to its observed values, if there are gaps."""
        return None if self.gap_model is None else self.gap_model.fit_places(self.anomalies)

    @cached_property
    def covariance(self) -> DowndatedCovariance:
        """The covariance of the candidates with all places, over all columns, with gaps filled."""
        series = self.filled().covariance()
        whole = np.empty((len(self.candidates), len(self.ids)))
        others = np.delete(np.arange(len(self.ids)), self.candidates)
        for places in (self.candidates, others):
            whole[:, places] = series.between(self.candidates, places)
        nothing = np.zeros((len(self.ids), 0))
        return DowndatedCovariance(
            self.ids, self.points, series.variances, self.candidates, whole, nothing, nothing, 1.0
        )

    def mean_variance(self, covariance: SiteCovariance) -> float:
        """Return the unit of the ridge: the mean variance of the checks under a covariance.

        If the checks are constant it is that of the candidates, and failing that 1.
        """
        variances = covariance.variances
        return float(variances[self.checks].mean() or variances[self.candidates].mean() or 1)


def availability(seen: Array) -> Array:
    """Return how often each of m places reports, from the (m, n) flags of its observed values.

    What came before a place's first value does not count against it. A place that has reported less
    of late is judged by that.
    """
    n_columns = seen.shape[1]
    since_opening = n_columns - seen.argmax(axis=1)
    n_latest = max(n_columns // _LATEST_PART, least_observed(n_columns), 1)
    of_late = seen[:, -n_latest:].sum(axis=1) / np.minimum(since_opening, n_latest)
    return np.minimum(seen.sum(axis=1) / since_opening, of_late).clip(1 / n_columns)

"""The drawn rows in memory, and the division of their columns into folds for cross-validation."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from dcur.errors import InputError
from dcur.linalg.matrices import Array, Indices
from dcur.models.sensors.covariance import SiteSeries
from dcur.models.sensors.gaps import GapFit, GapModel, least_observed

_FOLDS = 5  # each chooses sensors of its own, so more would cost as many searches
_LEAST_COLUMNS = 3  # two for a variance, and one to hold out
_LATEST_PART = 10  # the last tenth of a record shows whether a place still reports


class PlacementFold(NamedTuple):
    """The same places in two sets of columns."""

    train: "FilledSample"
    test: Array  # (m, test columns): the anomalies, NaN where there is nothing to test
    test_factors: Array  # their `PlacementSample.column_factors`
    is_open: Array  # (m, test columns): whether a place has had its first value by then


@dataclass(frozen=True)
class FilledSample:
    """A sample with its gaps filled, from which covariances can be taken."""

    sample: "PlacementSample"
    anomalies: Array  # (m, n), finite
    offsets: Array  # (m,): by how much the filled values moved each mean
    gap_variances: Array  # (m,)

    @cached_property
    def series(self) -> SiteSeries:
        """The anomalies, scaled so that their products are weighted sample covariances."""
        sample = self.sample
        values = self.anomalies * np.sqrt(sample.column_shares)
        return SiteSeries(sample.ids, sample.points, values, self.gap_variances)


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
    candidates: Indices  # may hold a sensor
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
        """Return a copy that has only these ascending columns."""
        return replace(
            self,
            anomalies=self.anomalies.take(columns, axis=1),
            openings=np.searchsorted(columns, self.openings),
            column_factors=self.column_factors[columns],
            groups=None if self.groups is None else self.groups[columns],
            gap_model=self.gap_model and self.gap_model.at_columns(columns),
        )

    def filled(self, fit: GapFit | None = None) -> FilledSample:
        """Fill the gaps, by the sample's `gap_fit` if that is at hand.

        A mean of the observed values is off where a place missed some seasons or years. So each
        place whose mean came from the data is centred again once it is filled.
        """
        offsets = np.zeros(len(self.ids))
        fit = fit or self.gap_fit()
        if self.gap_model is None or fit is None:
            return FilledSample(self, self.anomalies, offsets, offsets)
        guesses = fit.coefficients @ self.gap_model.basis
        anomalies = np.where(np.isnan(self.anomalies), guesses, self.anomalies)
        if self.groups is not None:
            offsets = anomalies @ self.column_shares
            anomalies -= offsets[:, None]
        return FilledSample(self, anomalies, offsets, fit.gap_variances)

    def gap_fit(self) -> GapFit | None:
        """Fit each place to its observed values, if there are gaps."""
        if self.gap_model is None:
            return None
        columns = np.arange(len(self.column_factors))
        return self.gap_model.solve(self.gap_model.sums(self.anomalies, self.ids, columns))

    def mean_variance(self, series: SiteSeries) -> float:
        """Return the unit of the ridge: the mean variance of the checks in this sample's series.

        If the checks are constant it is that of the candidates, and failing that 1.
        """
        variances = series.variances
        return float(variances[self.checks].mean() or variances[self.candidates].mean() or 1)

    def folds(self) -> list[Callable[[], PlacementFold]]:
        """Return a function that makes each fold, since a fold is as large as the sample."""
        pairs = zip(self._splits(), self._gap_fits, strict=True)
        return [partial(self._fold, *split, fit) for split, fit in pairs]

    def _fold(
        self, train_columns: Indices, test_columns: Indices, fit: GapFit | None
    ) -> PlacementFold:
        """Return a fold, whose means and filled values come from the training columns alone."""
        train, test = self._centred_parts(train_columns, test_columns)
        filled = train.filled(fit)
        if fit is not None:
            test -= filled.offsets[:, None]
            counts = np.count_nonzero(~np.isnan(train.anomalies), axis=1)
            test[counts < least_observed(len(train_columns))] = np.nan
        is_open = self.openings[:, None] <= test_columns
        return PlacementFold(filled, test, self.column_factors[test_columns], is_open)

    @cached_property
    def _gap_fits(self) -> list[GapFit | None]:
        """The `gap_fit` of each fold. They are costly and small, unlike the folds themselves."""
        if self.gap_model is None:
            return [None for _ in self._splits()]
        return [self._centred_parts(*split)[0].gap_fit() for split in self._splits()]

    def _centred_parts(
        self, train_columns: Indices, test_columns: Indices
    ) -> tuple["PlacementSample", Array]:
        """Return the training sample and the test anomalies, both about the former's means."""
        train = self.at_columns(train_columns)
        test = self.anomalies[:, test_columns]
        if self.groups is not None:
            for group in np.unique(self.groups[test_columns]):
                in_group = self.groups[train_columns] == group
                is_trained = slice(None) if in_group.all() else in_group  # a slice copies nothing
                mean = _observed_means(train.anomalies[:, is_trained])
                train.anomalies[:, is_trained] -= mean
                test[:, self.groups[test_columns] == group] -= mean
        return train, test

    def _splits(self) -> list[tuple[Indices, Indices]]:
        """Return the training and the test columns of each fold.

        Runs of columns are held out, since neighbours in time would give each other away. A column
        can be tested only if its group also has training columns. Where runs leave no more than
        half of the columns to test, each group is dealt out among the folds instead.
        """
        columns = np.arange(len(self.column_factors))
        groups = np.zeros_like(columns) if self.groups is None else self.groups
        splits = _testable_splits(np.array_split(columns, _FOLDS), groups)
        if 2 * sum(len(test) for _, test in splits) <= len(columns):
            by_group = np.argsort(groups, kind="stable")
            dealt = [np.sort(by_group[start::_FOLDS]) for start in range(_FOLDS)]
            splits = _testable_splits(dealt, groups)
        if len(columns) < _LEAST_COLUMNS or not splits:
            raise InputError(
                "Sensors are tested on slabs that are held out, so they need at least "
                f"{_LEAST_COLUMNS} slabs that hold data, and more than there are groups in center. "
                "Give a longer record."
            )
        return splits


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


def _observed_means(values: Array) -> Array:
    """Return the mean of each row without its NaNs, as a column. It is NaN if nothing is left."""
    seen = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return values.sum(axis=1, where=seen, keepdims=True) / seen.sum(axis=1, keepdims=True)


def _testable_splits(parts: list[Indices], groups: Indices) -> list[tuple[Indices, Indices]]:
    """Hold out each part in turn, and test those of its columns whose group is still trained on."""
    splits = []
    for part in parts:
        train = np.delete(np.arange(len(groups)), part)
        test = part[np.isin(groups[part], groups[train])]
        if len(test):
            splits.append((train, test))
    return splits

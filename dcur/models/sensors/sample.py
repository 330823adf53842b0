"""The drawn rows in memory, and the division of their columns into folds for cross-validation."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dcur.errors import InputError
from dcur.linalg.matrices import Array, Indices, energy
from dcur.models.sensors.covariance import SiteSeries

_FOLDS = 5  # each chooses sensors of its own, so more would cost as many searches
_LEAST_COLUMNS = 3  # two for a variance, and one to hold out


class PlacementFold(NamedTuple):
    """The same places in two sets of columns."""

    train: "PlacementSample"
    test: "PlacementSample"


@dataclass(frozen=True)
class PlacementSample:
    """The m places, with n columns each, on which sensors are chosen and tested.

    ``candidates``, ``scored`` and ``checks`` are positions among the m places, and may overlap.
    """

    ids: Indices  # (m,)
    points: Array  # (m, d)
    anomalies: Array  # (m, n), centred and scaled
    scales: Array  # (m,): what each row was divided by
    noise: Array  # (m,): the variance of an instrument's error, after scaling
    candidates: Indices  # may hold a sensor
    scored: Indices  # (t,): drawn by weighted variance; sensors minimise the error on these
    checks: Indices  # drawn evenly; the uncertainty is calibrated on these
    scored_factors: Array  # (t,): multiply their errors, so they are roots of weights
    multiplicity: Array  # (t,): how many places each scored one stands for
    column_factors: Array  # (n,): multiply the columns' errors
    groups: Indices | None  # (n,): the columns that share a mean, if means came from the data

    def at_columns(self, columns: Indices) -> "PlacementSample":
        """Return a copy that has only these columns."""
        return replace(
            self,
            anomalies=self.anomalies[:, columns],
            column_factors=self.column_factors[columns],
            groups=None if self.groups is None else self.groups[columns],
        )

    def series(self) -> SiteSeries:
        """Return the anomalies, scaled so that their products are weighted sample covariances."""
        factors = self.column_factors / np.linalg.norm(self.column_factors)
        return SiteSeries(self.ids, self.points, self.anomalies * factors)

    def mean_variance(self, series: SiteSeries) -> float:
        """Return the unit of the ridge: the mean variance of the checks in this sample's `series`.

        If the checks are constant it is that of the candidates, and failing that 1.
        """
        for rows in (self.checks, self.candidates):
            if variance := energy(series.values[rows]) / len(rows):
                return variance
        return 1.0

    def folds(self) -> Iterator[PlacementFold]:
        """Yield the folds, with both parts centred on the means of the training columns alone."""
        for train_columns, test_columns in self._splits():
            train = self.at_columns(train_columns)
            test = self.at_columns(test_columns)
            if train.groups is not None and test.groups is not None:
                for group in np.unique(test.groups):
                    mean = train.anomalies[:, train.groups == group].mean(axis=1, keepdims=True)
                    train.anomalies[:, train.groups == group] -= mean
                    test.anomalies[:, test.groups == group] -= mean
            yield PlacementFold(train, test)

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


def _testable_splits(parts: list[Indices], groups: Indices) -> list[tuple[Indices, Indices]]:
    """Hold out each part in turn, and test those of its columns whose group is still trained on."""
    splits = []
    for part in parts:
        train = np.delete(np.arange(len(groups)), part)
        test = part[np.isin(groups[part], groups[train])]
        if len(test):
            splits.append((train, test))
    return splits

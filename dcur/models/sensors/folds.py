"""The division of a sample's columns into folds for cross-validation."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dcur.engine.execute import map_on_threads
from dcur.errors import InputError
from dcur.linalg.matrices import Array, Indices
from dcur.models.sensors.covariance import SiteCovariance
from dcur.models.sensors.gaps import GapFit, least_observed
from dcur.models.sensors.sample import PlacementSample
from dcur.standardize.tables import are_positions, at_codes
from dcur.standardize.trend import fitted_lines

FOLDS = 5  # each chooses sensors of its own, so more would cost as many searches
_LEAST_COLUMNS = 3  # two for a variance, and one to hold out
_LEAST_SHARE_LEFT = 0.01  # of a variance by a downdate, whose rounding must stay under the jitter
_LEAST_GROUP_SIZE = 4  # held-out columns for each mean; with fewer, a downdate saves no work

_Split = tuple[Indices, Indices]  # the training columns and the test columns


class PlacementFold(NamedTuple):
    """The same places in two sets of columns."""

    train: SiteCovariance
    test: Array  # (m, test columns): the anomalies, NaN where there is nothing to test
    test_factors: Array  # their `PlacementSample.column_factors`
    is_open: Array  # (m, test columns): whether a place has had its first value by then


def whole_fold(sample: PlacementSample, covariance: SiteCovariance | None) -> PlacementFold:
    """Return the fold that trains and tests on all columns, whose ``covariance`` may be known."""
    filled = sample.filled()
    observed = sample.anomalies - filled.offsets[:, None] if sample.gap_model else sample.anomalies
    is_open = np.ones(observed.shape, bool)
    train = covariance or filled.covariance()
    return PlacementFold(train, observed, sample.column_factors, is_open)


def fold_makers(sample: PlacementSample) -> list[Callable[[], PlacementFold]]:
    """Return a function that makes each fold, since a fold can be as large as the sample."""
    splits = _splits(sample)
    if sample.gap_model is None:
        return [partial(_fold, sample, *split, None) for split in splits]
    # The fits are costly and small, unlike the folds themselves, and so are made only once.
    fits = map_on_threads(partial(_gap_fit, sample), splits, "fitting the gaps")
    return [partial(_fold, sample, *split, fit) for split, fit in zip(splits, fits, strict=True)]


def _gap_fit(sample: PlacementSample, split: _Split) -> GapFit:
    """Fit each place to its observed values in the training columns."""
    train, _ = _centred_parts(sample, *split)
    assert train.gap_model is not None
    return train.gap_model.fit_places(train.anomalies)


def _fold(
    sample: PlacementSample, train_columns: Indices, test_columns: Indices, fit: GapFit | None
) -> PlacementFold:
    """Return a fold, whose means and filled values come from the training columns alone."""
    is_open = sample.openings[:, None] <= test_columns
    test_factors = sample.column_factors[test_columns]
    if fit is None and (downdated := _downdated(sample, train_columns, test_columns)):
        return PlacementFold(*downdated, test_factors, is_open)
    train, test = _centred_parts(sample, train_columns, test_columns)
    filled = train.filled(fit)
    if fit is not None:
        test -= filled.offsets[:, None]
        counts = np.count_nonzero(~np.isnan(train.anomalies), axis=1)
        test[counts < least_observed(len(train_columns))] = np.nan
    return PlacementFold(filled.covariance(), test, test_factors, is_open)


def _downdated(
    sample: PlacementSample, train_columns: Indices, test_columns: Indices
) -> tuple[SiteCovariance, Array] | None:
    """Return the training covariance and the test anomalies, by a downdate of the whole.

    Each column x that is held out takes w·xxᵀ away, for its share w. A group whose training
    columns have the mean μ takes μtᵀ + tμᵀ, with t = Σ w·(x − μ/2) over those. The result is
    None for a trend, and where that would save no work or cancel too much of some variance.
    """
    if are_positions(sample.groups):
        return None
    shares = sample.column_shares
    held_out = np.delete(np.arange(len(shares)), train_columns)
    left = right = sample.anomalies.take(held_out, axis=1) * np.sqrt(shares[held_out])
    test = sample.anomalies.take(test_columns, axis=1)
    if sample.groups is not None:
        tested, codes = np.unique(sample.groups[test_columns], return_inverse=True)
        if _LEAST_GROUP_SIZE * len(tested) > len(held_out):
            return None
        members = sample.groups[:, None] == tested
        members[held_out] = False
        weights = members * shares[:, None]
        sums = sample.anomalies @ np.hstack([members / members.sum(axis=0), weights])
        means, weighted_sums = np.hsplit(sums, 2)
        shifts = weighted_sums - means * weights.sum(axis=0) / 2
        left, right = np.hstack([left, means, shifts]), np.hstack([right, shifts, means])
        test -= means[:, codes] if len(tested) > 1 else means
    whole = sample.covariance
    remaining = whole.variances - np.vecdot(left, right)
    if (remaining < _LEAST_SHARE_LEFT * whole.variances).any():
        return None
    share = float(shares[train_columns].sum())
    train = replace(whole, variances=remaining / share, left=left, right=right, share=share)
    return train, test


def _centred_parts(
    sample: PlacementSample, train_columns: Indices, test_columns: Indices
) -> tuple[PlacementSample, Array]:
    """Return the training sample and the test anomalies, both about the former's means."""
    train = sample.at_columns(train_columns)
    test = sample.anomalies[:, test_columns]
    if sample.groups is not None and are_positions(sample.groups):
        positions = sample.groups[train_columns]
        lines = fitted_lines(train.anomalies, ~np.isnan(train.anomalies), positions)
        train.anomalies[:] -= at_codes(lines, positions, 1)
        test -= at_codes(lines, sample.groups[test_columns], 1)
    elif sample.groups is not None:
        for group in np.unique(sample.groups[test_columns]):
            in_group = sample.groups[train_columns] == group
            is_trained = slice(None) if in_group.all() else in_group  # a slice copies nothing
            mean = _observed_means(train.anomalies[:, is_trained])
            train.anomalies[:, is_trained] -= mean
            test[:, sample.groups[test_columns] == group] -= mean
    return train, test


def _splits(sample: PlacementSample) -> list[_Split]:
    """Return the training and the test columns of each fold.

    Runs of columns are held out, since neighbours in time would give each other away. A column
    can be tested only if its group also has training columns. Where runs leave no more than
    half of the columns to test, each group is dealt out among the folds instead.
    """
    columns = np.arange(len(sample.column_factors))
    groups = sample.groups
    if groups is None or are_positions(groups):
        groups = np.zeros_like(columns)
    splits = _testable_splits(np.array_split(columns, FOLDS), groups)
    if 2 * sum(len(test) for _, test in splits) <= len(columns):
        by_group = np.argsort(groups, kind="stable")
        dealt = [np.sort(by_group[start::FOLDS]) for start in range(FOLDS)]
        splits = _testable_splits(dealt, groups)
    if len(columns) < _LEAST_COLUMNS or not splits:
        raise InputError(
            "Sensors are tested on slabs that are held out, so they need at least "
            f"{_LEAST_COLUMNS} slabs that hold data, and more than there are groups in center. "
            "Give a longer record."
        )
    return splits


def _observed_means(values: Array) -> Array:
    """Return the mean of each row without its NaNs, as a column. It is NaN if nothing is left."""
    seen = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return values.sum(axis=1, where=seen, keepdims=True) / seen.sum(axis=1, keepdims=True)


def _testable_splits(parts: list[Indices], groups: Indices) -> list[_Split]:
    """Hold out each part in turn, and test those of its columns whose group is still trained on."""
    splits = []
    for part in parts:
        train = np.delete(np.arange(len(groups)), part)
        test = part[np.isin(groups[part], groups[train])]
        if len(test):
            splits.append((train, test))
    return splits

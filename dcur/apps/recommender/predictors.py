"""Predict a score for each item from a user's answers to the questions.

Both predictors write a new user as a linear combination of the basis users. They need only the
row sums of a user's item × item slab of preferences, so no slab is ever formed.

The names of the predictors' fields are the keys in a saved recommender, and must not change.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from dcur.apps.recommender.ratings import answers_to, win_rates
from dcur.linalg.matrices import Array

# A merit is the chance to beat this many random items, so errors near the top count most.
_RIVALS = 8
# The ridge is cross-validated on this many folds. Each fold holds one set of sums in memory.
_FOLDS = 4
# The ridges to try. They bracket the variance of an answer, which is at most 1.
_RIDGES = np.logspace(-3, 2, 16)
# A mean is shrunk as if this many average users were added, since few may have rated an item.
_MEAN_PSEUDO_COUNT = 5
# A covariance from n users is shrunk by n / (n + this), since gaps can make n small.
_COVARIANCE_PSEUDO_COUNT = 10
# Singular values of W below this share of the largest are rounding, and are not inverted.
_PINV_RTOL = 1e-10


def merits(ratings: Array) -> Array:
    """Return users × items: the chance that an item beats several random items that are rated."""
    return win_rates(ratings) ** _RIVALS


@dataclass(frozen=True)
class PlainPredictor:
    """The fit of Mahoney, Maggioni and Drineas (2006), whose core is U = W⁺.

    It finds the combination of basis users whose answers best match those of the new user.
    """

    answers: Array  # W: basis users × questions
    sums: Array  # basis users × items: the row sums of their slabs
    prior: Array  # items: the scores for a user who answers nothing

    @classmethod
    def fit(cls, basis: Array, pairs: Array) -> Self:
        """Fit on the ratings of the basis users. An unrated item ties with every other item."""
        n_rated = np.count_nonzero(~np.isnan(basis), axis=1, keepdims=True)
        sums = np.nan_to_num((2 * win_rates(basis) - 1) * n_rated)
        answers = np.nan_to_num(answers_to(pairs, basis))
        return cls(answers, sums, prior=sums.mean(axis=0))

    def scores(self, answers: Array, asked: Array) -> Array:
        """Return users × items, from the users' answers to the questions numbered ``asked``."""
        core = np.linalg.pinv(self.answers[:, asked].astype(float), rtol=_PINV_RTOL)
        coefficients = answers @ core
        is_informed = coefficients.any(axis=1, keepdims=True)
        return np.where(is_informed, coefficients @ self.sums, self.prior)


@dataclass(frozen=True)
class RidgePredictor:
    """A ridge regression of merits on answers, whose core is a regularised U = C⁺AR⁺.

    It is fitted on all training users. With x the answers and y the merits, it predicts
    mean(y) + (x − mean(x)) (cov(x, x) + λI)⁻¹ cov(x, y) P, where P projects on the span of the
    basis users' centred merits.
    """

    usual_answers: Array  # questions: mean(x)
    covariance: Array  # questions × questions: cov(x, x) + λI
    cross: Array  # questions × items: cov(x, y) P
    prior: Array  # items: mean(y)

    @classmethod
    def fit(cls, batches: Iterable[Array], basis: Array, pairs: Array) -> Self:
        """Fit in one pass over batches of users × items, which also cross-validates λ."""
        n_questions = len(pairs)
        folds = _sums_by_fold(batches, pairs, n_items=basis.shape[1])
        total = folds.sum(axis=0)
        means = _shrunk_means(total)
        losses = sum(_held_out_losses(total - fold, fold, means) for fold in folds)
        ridge = _RIDGES[np.argmin(losses)]

        variances, directions, cross = _principal_axes(total, means)
        covariance = (directions * (variances + ridge)) @ directions.T
        mean_answers, mean_merits = np.split(means, [n_questions])
        basis_merits = np.nan_to_num(merits(basis) - mean_merits)
        projected = cross @ np.linalg.pinv(basis_merits) @ basis_merits
        return cls(mean_answers, covariance, projected, mean_merits)

    def scores(self, answers: Array, asked: Array) -> Array:
        """Return users × items, from the users' answers to the questions numbered ``asked``."""
        centred = answers - self.usual_answers[asked]
        weights = np.linalg.solve(self.covariance[np.ix_(asked, asked)], centred.T)
        return self.prior + weights.T @ self.cross[asked]


class _PrincipalAxes(NamedTuple):
    """The eigendecomposition of the answers' covariance, and their covariance with the merits."""

    variances: Array  # questions, ascending
    directions: Array  # questions × questions
    cross: Array  # questions × items


def _sums_by_fold(batches: Iterable[Array], pairs: Array, n_items: int) -> Array:
    """Return the sums behind all means and covariances, for each fold of the users.

    The shape is folds × 4 × (questions + 1) × (questions + items). A row stands for an answer x,
    and a column for an answer or a merit v. The four layers hold Σ1, Σv, Σx and Σxv over the users
    who have both. In the last row x is always 1, so that it sums each column alone.
    """
    n_questions = len(pairs)
    sums = np.zeros((_FOLDS, 4, n_questions + 1, n_questions + n_items))
    n_seen = 0
    for ratings in batches:
        values = np.hstack([answers_to(pairs, ratings), merits(ratings)])
        for fold in range(_FOLDS):
            # User i is in fold i mod _FOLDS, however the users are batched.
            first = (fold - n_seen) % _FOLDS
            _add_sums(sums[fold], values[first::_FOLDS], n_questions)
        n_seen += len(ratings)
    return sums


def _add_sums(sums: Array, values: Array, n_questions: int) -> None:
    """Add users × (questions + items), with NaN for gaps, to the sums of one fold."""
    answers = np.column_stack([values[:, :n_questions], np.ones(len(values))])
    has_x = 1.0 * ~np.isnan(answers)
    has_v = 1.0 * ~np.isnan(values)
    x = np.nan_to_num(answers)
    v = np.nan_to_num(values)
    count, sum_v, sum_x, sum_xv = sums
    count += has_x.T @ has_v
    sum_v += has_x.T @ v
    sum_x += x.T @ has_v
    sum_xv += x.T @ v


def _shrunk_means(sums: Array) -> Array:
    """Return the mean of each answer and merit, shrunk towards a tie and an average item."""
    count, sum_v, _, _ = sums[:, -1]
    n_questions = sums.shape[1] - 1
    n_items = sums.shape[2] - n_questions
    neutral = np.repeat([0, 1 / (_RIVALS + 1)], [n_questions, n_items])
    return (sum_v + _MEAN_PSEUDO_COUNT * neutral) / (count + _MEAN_PSEUDO_COUNT)


def _covariances(sums: Array, means: Array) -> tuple[Array, Array]:
    """Return the covariances of the answers with each other, and with the merits."""
    count, sum_v, sum_x, sum_xv = sums[:, :-1]
    n_questions = len(count)
    mean_x = means[:n_questions, None]
    products = sum_xv - mean_x * sum_v - sum_x * means + count * mean_x * means
    shrunk = products / np.maximum(count, 1) * count / (count + _COVARIANCE_PSEUDO_COUNT)
    return shrunk[:, :n_questions], shrunk[:, n_questions:]


def _principal_axes(sums: Array, means: Array) -> _PrincipalAxes:
    """Diagonalise the covariance of the answers, and make it positive semidefinite."""
    covariance, cross = _covariances(sums, means)
    variances, directions = np.linalg.eigh(covariance)
    # Gaps can give negative variances. Their size shows how far the small ones are noise.
    noise_floor = max(-variances[0], 0)
    return _PrincipalAxes(variances.clip(noise_floor), directions, cross)


def _held_out_losses(train: Array, held_out: Array, means: Array) -> Array:
    """Return the squared error on the held-out users for each ridge, less a constant.

    With B the coefficients from the training users, it is tr(Bᵀ cov(x, x) B) − 2 tr(Bᵀ cov(x, y))
    over the held-out users. Along the principal axes, a ridge only rescales the rows of B.
    """
    variances, directions, train_cross = _principal_axes(train, means)
    covariance, cross = _covariances(held_out, means)
    train_cross = directions.T @ train_cross
    cross = directions.T @ cross
    quadratic = (directions.T @ covariance @ directions) * (train_cross @ train_cross.T)
    linear = (train_cross * cross).sum(axis=1)
    scales = 1 / (variances + _RIDGES[:, None])  # ridges × questions
    return ((scales @ quadratic) * scales).sum(axis=1) - 2 * scales @ linear

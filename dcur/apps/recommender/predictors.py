"""From answers to a score for each item: the paper's plain fit, and the regularised one.

Both rebuild a new user as a blend of the basis users. Only row sums of slabs are ever needed.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from dcur.apps.recommender.ratings import Array, answers_to, standings

# A merit is the chance to beat this many random rivals, so errors near the top count most.
_RIVALS = 8
_FOLDS = 4
_RIDGES = np.logspace(-3, 2, 16)  # an answer's variance is at most 1


def merits(ratings: Array) -> Array:
    return standings(ratings) ** _RIVALS


@dataclass(frozen=True)
class Plain:
    """U = W⁺: the blend of the basis users that best matches the answers."""

    answers: Array  # W: basis users × questions
    sums: Array  # basis users × items
    prior: Array  # the scores for a user who answers nothing

    @classmethod
    def fit(cls, basis: Array, pairs: Array) -> Self:
        """An unrated item ties with every other."""
        rated = np.count_nonzero(~np.isnan(basis), axis=1, keepdims=True)
        sums = np.nan_to_num((2 * standings(basis) - 1) * rated)
        return cls(np.nan_to_num(answers_to(pairs, basis)), sums, sums.mean(axis=0))

    def scores(self, answers: Array, asked: Array) -> Array:
        blends = answers @ np.linalg.pinv(self.answers[:, asked].astype(float), rtol=1e-10)
        return np.where(blends.any(axis=1, keepdims=True), blends @ self.sums, self.prior)


@dataclass(frozen=True)
class Regularised:
    """U = C⁺AR⁺ with a ridge: all training users show which answers go with which blend."""

    usual_answers: Array
    covariance: Array  # questions × questions, with the ridge
    cross: Array  # questions × items, within the span of the basis users' merits
    prior: Array  # each item's mean merit

    @classmethod
    def fit(cls, batches: Iterable[Array], basis: Array, pairs: Array) -> Self:
        """One pass over the training users, which also cross-validates the ridge."""
        sums = np.zeros((_FOLDS, 4, len(pairs) + 1, len(pairs) + basis.shape[1]))
        seen = 0
        for ratings in batches:
            values = np.hstack([answers_to(pairs, ratings), merits(ratings)])
            for fold in range(_FOLDS):
                _add_sums(sums[fold], values[(fold - seen) % _FOLDS :: _FOLDS])
            seen += len(ratings)
        total = sums.sum(axis=0)
        # An item that few have rated is drawn towards the merit of an average item.
        usual = np.repeat([0, 1 / (_RIVALS + 1)], [len(pairs), basis.shape[1]])
        means = (total[1, -1] + 5 * usual) / (total[0, -1] + 5)
        losses = sum(_losses(total - fold, fold, means) for fold in sums)
        variances, directions, cross = _moments(total, means)
        covariance = (directions * (variances + _RIDGES[np.argmin(losses)])) @ directions.T
        usual_answers, prior = np.split(means, [len(pairs)])
        tastes = np.nan_to_num(merits(basis) - prior)
        return cls(usual_answers, covariance, cross @ np.linalg.pinv(tastes) @ tastes, prior)

    def scores(self, answers: Array, asked: Array) -> Array:
        surprises = answers - self.usual_answers[asked]
        weights = np.linalg.solve(self.covariance[np.ix_(asked, asked)], surprises.T)
        return self.prior + weights.T @ self.cross[asked]


def _add_sums(sums: Array, values: Array) -> None:
    """For each answer x and each column y, add Σ1, Σy, Σx and Σxy over the users who have both.

    The last row stands for an answer that is always 1, and so sums each column alone.
    """
    answers = np.column_stack([values[:, : sums.shape[1] - 1], np.ones(len(values))])
    left, right = ([1.0 * ~np.isnan(v), np.nan_to_num(v)] for v in (answers, values))
    for total, (x, y) in zip(sums, ((x, y) for x in left for y in right), strict=True):
        total += x.T @ y


def _covariances(sums: Array, means: Array) -> tuple[Array, Array]:
    """Of the answers with each other and with the merits."""
    count, y, x, xy = sums[:, :-1]
    mean_x = means[: len(count), None]
    products = xy - mean_x * y - x * means + count * mean_x * means
    # With gaps some products rest on few users, and are shrunk for it.
    both = products / np.maximum(count, 1) * count / (count + 10)
    return both[:, : len(count)], both[:, len(count) :]


def _moments(sums: Array, means: Array) -> tuple[Array, Array, Array]:
    covariance, cross = _covariances(sums, means)
    variances, directions = np.linalg.eigh(covariance)
    # Gaps can give negative variances. Their size shows how far the small ones are noise.
    return variances.clip(max(-variances[0], 0)), directions, cross


def _losses(train: Array, held_out: Array, means: Array) -> Array:
    """For each ridge, the squared error on the held-out users, less a constant."""
    variances, directions, cross = _moments(train, means)
    covariance, target = _covariances(held_out, means)
    cross, target = directions.T @ cross, directions.T @ target
    quadratic = (directions.T @ covariance @ directions) * (cross @ cross.T)
    gains = 1 / (variances + _RIDGES[:, None])
    return ((gains @ quadratic) * gains).sum(axis=1) - 2 * gains @ (cross * target).sum(axis=1)

"""A model of its own for each variable of a Dataset, where that beats the joint one.

The joint model pools the evidence of all variables about W, but it also gives them one subspace,
one prior and one noise level. Unless they are nearly alike, that costs more than pooling gains. So
the fit is continued from the joint model on each variable's own rows, and stopped early: after few
steps W has what the own rows clearly show, and is still the joint estimate in all else.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from dcur.linalg.matrices import Array, Indices, squared
from dcur.models.completion.als import AlsSums, accumulate, update_model
from dcur.models.completion.holdout import FoldFit
from dcur.models.completion.sample import CompletionSample
from dcur.models.completion.vbpca import FactorModel

_MOST_STEPS = 4  # after more, little of the joint estimate is left
_JOINT_WEIGHT = 0.02  # of all rows, as the joint model fitted them, beside a variable's own
_LEAST_GAIN = 0.01  # the share of the held-out squared error that an own model must remove


def fit_own_models(
    folds: Sequence[FoldFit],
    sample: CompletionSample,
    model: FactorModel,
    variables: Indices,
    sampled_share: float,
) -> tuple[dict[int, FactorModel], list[FoldFit]]:
    """Return the own models by the numbers of their variables, and the folds with theirs.

    ``variables`` has that number for each of the m rows, which are ``sampled_share`` of all.
    """
    numbers = np.unique(variables).tolist()
    if len(numbers) < 2:
        return {}, list(folds)
    # Only the joint model goes on to all the rows, where it loses about this share of its error.
    handicap = (1 - sampled_share) * model.columns.means.size / sample.seen.sum()
    of_folds = [_Continuation(fold.sample, fold.model) for fold in folds]
    of_sample = _Continuation(sample, model)

    found = {}
    residuals = [fold.residuals.copy() for fold in folds]
    for number in numbers:
        rows = np.flatnonzero(variables == number)
        paths = zip(*(own.residuals(rows) for own in of_folds), strict=True)
        best = [fold.residuals[rows] for fold in folds]
        to_beat = (1 - _LEAST_GAIN - handicap) * _score(folds, rows, best)
        previous = np.inf
        steps = 0
        for count, latest in enumerate(islice(paths, _MOST_STEPS), 1):
            score = _score(folds, rows, latest)
            if score >= previous:
                break
            previous = score
            if score < to_beat:
                best = list(latest)
                steps = count
        if steps:
            found[number] = next(islice(of_sample.models(rows), steps - 1, None))
            for whole, part in zip(residuals, best, strict=True):
                whole[rows] = part
    pairs = zip(folds, residuals, strict=True)
    return found, [replace(fold, own_residuals=own) for fold, own in pairs]


def _score(folds: Sequence[FoldFit], rows: Indices, residuals: Sequence[Array]) -> float:
    """Return the weighted squared error at the hidden entries of some rows, over all folds."""
    total = 0.0
    for fold, own in zip(folds, residuals, strict=True):
        weights = fold.weights[np.isin(fold.positions[0], rows)]
        total += float(weights @ squared(own[fold.hidden[rows]]))
    return total


class _Continuation:
    """Steps from a ``joint`` model of a sample, on some of its rows."""

    def __init__(self, sample: CompletionSample, joint: FactorModel) -> None:
        self.sample = sample
        self.joint = joint
        self.inliers = joint.inliers(sample.values, sample.seen)
        weights = _JOINT_WEIGHT * sample.row_weights
        self.joint_sums = accumulate(joint, sample.values, self.inliers, weights)

    def models(self, rows: Indices) -> Iterator[FactorModel]:
        """Yield the model after each step."""
        sample = self.sample
        values = sample.values[rows]
        seen = self.inliers[rows]
        shared = self._shared_sums(seen.sum(axis=0))
        model = self.joint
        while True:
            sums = accumulate(model, values, seen, sample.row_weights[rows])
            model = update_model(model, sums + shared, sample.mean_square).model
            yield model

    def residuals(self, rows: Indices) -> Iterator[Array]:
        """Yield the values of the rows less their predictions, after each step."""
        values = self.sample.values[rows]
        return (values - own.predict(values, self.inliers[rows]) for own in self.models(rows))

    def _shared_sums(self, counts: Array) -> AlsSums:
        """Return the joint sums, for a variable with these ``counts`` of observations by column.

        With fewer than k it cannot determine a column's k unknowns, so there the joint equations
        count for more; in a column that it lacks they count in full.
        """
        shortfall = np.maximum(1 - counts / self.joint.rank, 0)
        column_sums = self.joint_sums.column_sums.copy()
        column_sums[:-2] *= np.maximum(shortfall / _JOINT_WEIGHT, 1)
        return replace(self.joint_sums, column_sums=column_sums)

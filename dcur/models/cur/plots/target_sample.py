"""A sample of the labelled fibers, and the statistics that a target's overview shows of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dcur.engine.unfolding import Unfolding
from dcur.linalg.matrices import Array, Indices, dense
from dcur.models.cur.default.target_moments import TargetMoments
from dcur.models.cur.plots.inputs import PlotInputs
from dcur.models.cur.target_regression import TargetRegression
from dcur.standardize.fiber_groups import ByFiberGroup

_MOST_FIBERS = 50_000  # that are read; the classes, or the target's columns, share them evenly
MOST_PICKS = 50  # with a name each


@dataclass(frozen=True)
class TargetSample:
    """Some m labelled fibers, for t classes or columns of the target."""

    values: Array  # (m, k), at the picks in the table's order
    labels: Array  # (m, t): flags of the classes, or numbers with NaN where they are unknown
    scores: Array  # (m, t), as the regression predicts them
    weights: Array  # (m,)
    groups: Indices  # (m,), each of which has its own intercept
    is_whole: bool

    @staticmethod
    def of(inputs: PlotInputs, regression: TargetRegression) -> "TargetSample":
        """Read the chosen slabs at the labelled fibers, evenly thinned out if those are many."""
        factor = regression.factor
        own = factor.standardizer
        labels = inputs.constraints.target_values(factor.frame, factor.axis)
        shape = labels.shape[:-1]
        labels = labels.reshape(-1, labels.shape[-1])
        counts = ~np.isnan(labels) if regression.classes is None else labels == 1
        members = [np.flatnonzero(column) for column in counts.T]
        most = _MOST_FIBERS // len(members)
        fibers = np.unique(np.hstack([at[:: len(at) // (most + 1) + 1] for at in members]))

        def at_fibers(term: Any) -> Array:
            return np.broadcast_to(np.asarray(term).squeeze(factor.axis), shape).flat[fibers]

        weights = np.ones(len(fibers))
        if own.weights is not None and own.weights.varies_by_fiber:
            weights = at_fibers(own.weights.values)
        groups = np.zeros(len(fibers), np.intp)
        if isinstance(own.mean, ByFiberGroup):
            groups = at_fibers(own.mean.members)
        values = dense(Unfolding(factor.values, [factor.axis]).rows(fibers)).astype(float)
        scores = values @ regression.coefficients + regression.intercepts[groups]
        used = (weights > 0) & ~np.isnan(values[:, 0])
        return TargetSample(
            values[used][:, inputs.leading_slabs(MOST_PICKS)],
            labels[fibers[used]],
            scores[used],
            weights[used],
            groups[used],
            max(map(len, members)) <= most,
        )

    def class_means(self, classes: Indices) -> Array:
        """Return each class's mean at each pick, in standard deviations from that of all classes.

        Every class counts alike, so that a rare one shows its marker as clearly as any.
        """
        shares = self.labels[:, classes] / self.labels[:, classes].sum(axis=0)
        centred = self.values - shares.mean(axis=1) @ self.values
        spread = np.sqrt(shares.mean(axis=1) @ centred**2)
        return shares.T @ centred / np.where(spread > 0, spread, np.inf)

    def confusion(self, classes: Indices) -> Array:
        """Return the share of each of these classes that is predicted to be each of them."""
        flags = self.labels[:, classes]
        return (flags / flags.sum(axis=0)).T @ (self.scores.argmax(axis=1)[:, None] == classes)

    def gains(self, column: int) -> Array:
        """Return the share of a column's variance that each pick explains beyond those before."""
        moments = self._moments(self.values, self.labels[:, column])
        explained = np.zeros(self.values.shape[1] + 1)
        for count in range(1, len(explained)):
            slopes, _ = moments.at(np.append(np.arange(count), -1)).coefficients(1)
            explained[count] = moments.scatter[-1, :count] @ slopes[:, 0]
        return np.diff(explained).clip(0) / (moments.scatter[-1, -1] or np.inf)

    def error(self, column: int) -> float:
        """Return the error of a column's prediction, relative to its spread."""
        labels = self.labels[:, column]
        spread = self._moments(self.values, labels).scatter[-1, -1]
        squares = np.nansum(self.weights * (labels - self.scores[:, column]) ** 2)
        return float(np.sqrt(squares / (spread or np.inf)))

    def _moments(self, values: Array, labels: Array) -> TargetMoments:
        known = ~np.isnan(labels)
        roots = np.sqrt(self.weights[known, None])
        intercepts = self.groups[known, None] == np.unique(self.groups)
        return TargetMoments.of(
            roots * values[known], roots * labels[known, None], roots * intercepts
        )

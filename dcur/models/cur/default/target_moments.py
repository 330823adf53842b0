"""The objective of a choice for a target: the loss of a ridge regression on the chosen columns.

The regression needs only the joint scatter of the columns and the target. Its Cholesky factor turns
it into a column subset selection, so the same search serves as for rebuilding the data.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import scipy.linalg

from dcur.constraints.axis import Target
from dcur.errors import InputError
from dcur.linalg.factor import gram
from dcur.linalg.matrices import (
    Array,
    Indices,
    Matrix,
    adjoint,
    energy,
    inner,
    is_sparse,
    squared,
    tiles,
)
from dcur.linalg.moments import pool_means
from dcur.linalg.subset.blend import blend
from dcur.linalg.subset.feasible import Feasible
from dcur.linalg.subset.search import ranking, search
from dcur.linalg.subset.subspace import Subspace, independent
from dcur.models.cur.default.ridge import cross_validated_ridge

# Ridges are shares of each column's variance.
_CLASS_RIDGE = 0.01  # classifiers cannot use a faint difference of two columns
_LEAST_CLASS_RIDGE = _CLASS_RIDGE / 10
_LEAST_RIDGE = 1e-10
_RIDGE_GROWTH = 100  # each time that rounding outweighs the ridge
_CONSTANT = 1e-14  # a variance under this share of the squared mean is rounding
_LEAST_TILE_ROWS = 4096  # dense rows are centred tile by tile, so that no block is copied whole


@dataclass(frozen=True)
class TargetMoments:
    """Weighted moments, over the labelled rows, of c columns followed by the target's t columns.

    The rows fall into g groups, usually one, each of which has its own intercept in the regression.
    """

    count: int  # of the rows that have a label and a weight
    weights: Array  # (g,), of each group's rows together
    means: Array  # (g, c + t)
    scatter: Array  # (c + t, c + t), of each row about its group's mean

    @staticmethod
    def of(values: Matrix, labels: Array, intercepts: Array) -> "TargetMoments":
        """Return the moments of ``values``, (m, c), and ``labels``, (m, t).

        ``intercepts``, (m, g), flags each row's group. The rows of all three have already been
        multiplied by the roots of their weights.
        """
        if is_sparse(values) or not len(intercepts):
            return _moments_of_tile(values, labels, intercepts)
        parts = (
            _moments_of_tile(values[rows], labels[rows], intercepts[rows])
            for rows in tiles(values.shape, _LEAST_TILE_ROWS)
        )
        return reduce(lambda total, part: TargetMoments.merge([total, part]), parts)

    @staticmethod
    def merge(parts: Sequence["TargetMoments"]) -> "TargetMoments":
        """Return the moments of the parts' rows together."""
        weights = np.array([part.weights for part in parts])
        means, between = pool_means(weights[..., None], np.array([part.means for part in parts]))
        scatter = sum((part.scatter for part in parts), gram(np.concatenate(between)))
        return TargetMoments(sum(part.count for part in parts), weights.sum(axis=0), means, scatter)

    def among(self, columns: Indices, target: Target) -> "TargetMoments":
        """Return the moments of just some of the c columns, and of the target."""
        return self.at(np.append(columns, np.arange(-_width(target), 0)))

    def at(self, kept: Indices) -> "TargetMoments":
        """Return the moments of just some of the c + t columns."""
        return replace(self, means=self.means[:, kept], scatter=self.scatter[np.ix_(kept, kept)])

    def with_classes(self, positions: Indices, n_classes: int) -> "TargetMoments":
        """Return the moments for a target of ``n_classes``, in which ours are at ``positions``."""
        n_columns = len(self.scatter) - len(positions)
        size = n_columns + n_classes
        known = np.append(np.arange(n_columns), n_columns + positions)
        means = np.zeros((len(self.means), size), self.means.dtype)
        means[:, known] = self.means
        scatter = np.zeros((size, size), self.scatter.dtype)
        scatter[np.ix_(known, known)] = self.scatter
        return replace(self, means=means, scatter=scatter)

    def with_groups(self, places: Array) -> "TargetMoments":
        """Return the moments for more groups. ``places``, (more, g), flags where ours are."""
        return replace(self, weights=places @ self.weights, means=places @ self.means)

    def objective(
        self, target: Target, count: int, feasible: Feasible, rebuilding: Subspace | None
    ) -> Subspace:
        """Return what a search for ``count`` columns should lower.

        That is the regression's loss, mixed with the objective of ``rebuilding`` A if one is given.
        """
        if target.n_classes:
            predicting = self._regression(target, self._ridge_for_classes(target, count, feasible))
        else:
            predicting = self._regression(target, self._ridge_for_numbers(target, count, feasible))
        return mixed(predicting, rebuilding, target.mix, count, feasible)

    def ranked(self, target: Target) -> tuple[Indices, Array]:
        """Return the columns in order of use to the target, and its relative error down to each."""
        plain = self.least_squares(target)
        order = ranking(self._regression(target, _CLASS_RIDGE) if target.n_classes else plain)
        return order, np.sqrt(plain.losses_along(order))

    def least_squares(self, target: Target) -> Subspace:
        """Return the subset selection whose loss is that of the `coefficients`."""
        return self._regression(target, _LEAST_RIDGE)

    def least_squares_of_parts(self, target: Target) -> list[Subspace]:
        """Return the problems whose mean loss is the square of the target's error: here one."""
        return [self.least_squares(target)]

    def coefficients(self, width: int) -> tuple[Array, Array]:
        """Return the least-squares fit of the last ``width`` columns on the others.

        The slopes have the shape (c, t). The intercepts, (g, t), are NaN for a group without rows.
        """
        c = len(self.scatter) - width
        factors = self._factors[:c, None]
        upper, _ = _ridge_cholesky(self.scatter[:c, :c] * factors * factors.T, _LEAST_RIDGE)
        slopes = factors * scipy.linalg.cho_solve((upper, False), self.scatter[:c, c:] * factors)
        intercepts = self.means[:, c:] - self.means[:, :c] @ slopes
        return slopes, np.where(self.weights[:, None] > 0, intercepts, np.nan)

    @property
    def varies(self) -> Array:
        """Flags for the columns that are not constant in every group: shape (c + t,)."""
        return self.scatter.diagonal().real > _CONSTANT * (self.weights @ squared(self.means))

    @property
    def _factors(self) -> Array:
        """What gives each column a scatter of 1, or 0 if it is constant."""
        return np.where(self.varies, self.scatter.diagonal().real, np.inf) ** -0.5

    def _regression(self, target: Target, ridge: float | Array) -> Subspace:
        """Return a subset selection whose loss is that of a ridge regression on the chosen columns.

        For standardised columns X and target Y, the candidates are the columns of T, where
        TᴴT = XᴴX + ridge·I. They approximate T⁻ᴴXᴴY, with one more row for what no column explains.
        The ridge is one number, or one for each column.
        """
        c = len(self.scatter) - _width(target)
        energies = self.scatter.diagonal().real
        varies = self.varies
        if not varies[c:].any() and np.count_nonzero(self.weights) > 1:
            raise InputError(
                "target has one value within each of the groups that center names, so nothing is "
                "left to predict. Centre on groups that mix its values, or on the overall mean."
            )
        if not varies[c:].any():
            raise InputError(
                f"target has {'one value' if self.count else 'no label'} throughout the fibers "
                "that hold data, so there is nothing to predict. Label at least two that differ."
            )
        if target.n_classes:  # each row counts alike, so large classes count for more
            energies = np.append(energies[:c], np.full(target.n_classes, self.weights.sum()))
        factors = np.where(varies, energies, np.inf) ** -0.5
        products = self.scatter * factors * factors[:, None]

        upper, ridge = _ridge_cholesky(products[:c, :c], ridge)
        explained = scipy.linalg.solve_triangular(upper, products[:c, c:], trans="C")
        unexplained = np.sqrt(max(products[c:, c:].trace().real - energy(explained), 0))
        candidates = np.pad(upper * varies[:c] / np.sqrt(1 + ridge), ((0, 1), (0, 0)))
        problem = Subspace(candidates, scipy.linalg.block_diag(explained, unexplained))
        if not target.n_classes:  # the faint difference of two like bands may be what predicts
            problem.near_copy = 0
        return problem

    def _ridge_for_numbers(self, target: Target, count: int, feasible: Feasible) -> float:
        """Return the ridge under which ``count`` columns should predict new rows best."""
        c = len(self.scatter) - _width(target)
        products = self.scatter * self._factors * self._factors[:, None]
        (varying,) = np.nonzero(self.varies[:c])

        def choose(ridge: float) -> Indices:
            picks = search(self._regression(target, ridge), count, feasible)
            return np.flatnonzero(np.isin(varying, picks))

        among = products[np.ix_(varying, varying)]
        total = float(self.varies[c:].sum())
        n_rows = self.count - int(np.count_nonzero(self.weights)) + 1  # less further intercepts
        return cross_validated_ridge(among, products[varying, c:], total, n_rows, choose)

    def _ridge_for_classes(self, target: Target, count: int, feasible: Feasible) -> Array:
        """Return each column's ridge, (c,), from half of what a first choice leaves of most.

        That is small for bands, which are smooth, and large for genes or terms. There a second
        marker of a class helps a classifier more than a column that only corrects the others.

        It grows with the sampling error of the classes' means, summed over the picks, which a long
        choice for small classes would otherwise fit. A sharp marker has little such error.
        """
        picks = search(self._regression(target, _CLASS_RIDGE), count, feasible, swaps=False)
        plain = self._regression(target, _LEAST_RIDGE)
        plain.refactorize(independent(plain.candidates, picks.tolist()))
        left = plain.residual_energies[plain.residual_energies > 0]
        base = max(float(np.median(left)) / 2, _LEAST_CLASS_RIDGE) if left.size else _CLASS_RIDGE
        errors = self._variance_of_class_means(target) * self._within_classes(target).clip(0)
        return base * (1 + len(picks) * errors)

    def _within_classes(self, target: Target) -> Array:
        """Return the share of each column's variance that lies within the classes: shape (c,)."""
        c = len(self.scatter) - target.n_classes
        products = self.scatter[c:] * self._factors * self._factors[c:, None]
        cross = products[:, :c]
        # The flags of the classes sum to 1, so their scatter is singular.
        fitted = scipy.linalg.pinvh(products[:, c:], rtol=_LEAST_RIDGE) @ cross
        return 1 - (cross.conj() * fitted).sum(axis=0).real

    def _variance_of_class_means(self, target: Target) -> float:
        """Return Σ pₖ / nₖ, for classes of nₖ rows that have the shares pₖ of the weight."""
        shares = self.weights @ self.means[:, -target.n_classes :].real / self.weights.sum()
        sizes = self.count * target.class_frequencies()
        return float((shares / sizes.clip(1)).sum())


def mixed(
    predicting: Subspace, rebuilding: Subspace | None, mix: float, count: int, feasible: Feasible
) -> Subspace:
    """Return the objective in which ``rebuilding``, if there is one, has the share ``mix``."""
    if rebuilding is None:
        return predicting
    # Each loss counts in units of what the other objective's choice would add to it.
    for_target = search(predicting, count, feasible)
    for_data = search(rebuilding, count, feasible)
    target_unit = predicting.loss_of(for_data) - predicting.loss_of(for_target)
    data_unit = rebuilding.loss_of(for_target) - rebuilding.loss_of(for_data)
    if data_unit <= 0:
        return predicting
    if target_unit <= 0:
        return rebuilding
    return blend([predicting, rebuilding], [(1 - mix) / target_unit, mix / data_unit])


def _width(target: Target) -> int:
    """Return t: the number of the target's columns, where each class has one."""
    return target.n_classes or len(target.columns)


def _moments_of_tile(values: Matrix, labels: Array, intercepts: Array) -> TargetMoments:
    """Return `TargetMoments.of` rows that can be copied at once. Sparse ones stay sparse."""
    weights = squared(intercepts).sum(axis=0)
    if not weights.any():
        size = values.shape[1] + labels.shape[1]
        return TargetMoments(0, weights, np.zeros((len(weights), size)), np.zeros((size, size)))
    divisors = np.where(weights > 0, weights, 1)[:, None]
    value_means = inner(intercepts, values) / divisors
    label_means = inner(intercepts, labels) / divisors
    labels = labels - intercepts @ label_means
    if isinstance(values, np.ndarray):
        values = values - intercepts @ value_means
        own = gram(values)
    else:
        own = gram(values) - gram(np.sqrt(divisors) * value_means)
    cross = inner(labels, values)
    scatter = np.block([[own, adjoint(cross)], [cross, gram(labels)]])
    count = int(np.count_nonzero(intercepts))
    return TargetMoments(count, weights, np.hstack([value_means, label_means]), scatter)


def _ridge_cholesky(products: Array, ridge: float | Array) -> tuple[Array, float | Array]:
    """Return the upper factor of products + ridge·I, and the ridge, raised as far as that needs."""
    while True:
        try:
            return np.linalg.cholesky(products + ridge * np.eye(len(products)), upper=True), ridge
        except np.linalg.LinAlgError:
            ridge = ridge * _RIDGE_GROWTH

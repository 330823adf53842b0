"""What the labelled fibers teach about a target: their scatter, and a regression made from it."""

from collections.abc import Sequence
from dataclasses import dataclass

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
from dcur.linalg.subset.blend import blend
from dcur.linalg.subset.feasible import Feasible
from dcur.linalg.subset.search import ranking, search
from dcur.linalg.subset.subspace import Subspace, independent

# As a share of each slab's variance. Classifiers cannot use a faint difference of two slabs.
_CLASS_RIDGE = 0.01
_LEAST_RIDGE = 1e-10
_CONSTANT = 1e-14  # a variance under this share of the squared mean is rounding


@dataclass(frozen=True)
class TargetMoments:
    """Weighted moments of some slabs, then the target's columns, over the labelled fibers."""

    count: int
    weight: float
    mean: Array
    scatter: Array  # about the mean

    @staticmethod
    def of(values: Matrix, labels: Array, roots: Array) -> "TargetMoments":
        """Each row of ``values`` and of ``labels`` has been multiplied by its weight's root."""
        if is_sparse(values) or not len(roots):
            return TargetMoments._of_tile(values, labels, roots)
        lesson = None
        for rows in tiles(values.shape, 4096):
            part = TargetMoments._of_tile(values[rows], labels[rows], roots[rows])
            lesson = TargetMoments.merge([lesson, part]) if lesson else part
        assert lesson is not None
        return lesson

    @staticmethod
    def _of_tile(values: Matrix, labels: Array, roots: Array) -> "TargetMoments":
        weight, width = float(roots @ roots), values.shape[1] + labels.shape[1]
        if not weight:
            return TargetMoments(0, 0.0, np.zeros(width), np.zeros((width, width)))
        means, levels = (inner(roots[:, None], part)[0] / weight for part in (values, labels))
        labels = labels - np.outer(roots, levels)
        if is_sparse(values):
            own = gram(values) - weight * np.outer(means.conj(), means)
        else:
            own = gram(values := values - np.outer(roots, means))
        cross = inner(labels, values)
        scatter = np.block([[own, adjoint(cross)], [cross, gram(labels)]])
        return TargetMoments(
            int(np.count_nonzero(roots)), weight, np.append(means, levels), scatter
        )

    @staticmethod
    def merge(parts: Sequence["TargetMoments"]) -> "TargetMoments":
        weights, means = np.array([p.weight for p in parts]), np.array([p.mean for p in parts])
        mean = weights @ means / (weights.sum() or 1)
        scatter = sum((p.scatter for p in parts), gram(np.sqrt(weights)[:, None] * (means - mean)))
        return TargetMoments(sum(part.count for part in parts), float(weights.sum()), mean, scatter)

    def among(self, slabs: Indices, target: Target) -> "TargetMoments":
        width = target.n_classes or len(target.columns)
        kept = np.append(slabs, np.arange(-width, 0))
        return TargetMoments(
            self.count, self.weight, self.mean[kept], self.scatter[np.ix_(kept, kept)]
        )

    def regression(self, target: Target, ridge: float) -> Subspace:
        """The slabs and the target as short columns. The loss is that of a ridge regression."""
        count = len(self.mean) - (target.n_classes or len(target.columns))
        energies = self.scatter.diagonal().real
        varies = energies > _CONSTANT * self.weight * squared(self.mean)
        if not varies[count:].any():
            raise InputError(
                f"target has {'one value' if self.count else 'no label'} throughout the fibers "
                "that hold data, so there is nothing to predict. Label at least two that differ."
            )
        if target.n_classes:  # each fiber counts alike, so large classes count for more
            energies = np.append(energies[:count], np.full(target.n_classes, self.weight))
        gains = np.where(varies, energies, np.inf) ** -0.5
        unit = self.scatter * gains * gains[:, None]
        own, cross = unit[:count, :count], unit[:count, count:]
        while True:
            try:
                upper = np.linalg.cholesky(own + ridge * np.eye(count), upper=True)
                break
            except np.linalg.LinAlgError:  # rounding outweighs it
                ridge *= 100
        held = scipy.linalg.solve_triangular(upper, cross, trans="C")
        rest = np.sqrt(max(unit[count:, count:].trace().real - energy(held), 0))
        candidates = np.pad(upper * varies[:count] / np.sqrt(1 + ridge), ((0, 1), (0, 0)))
        return Subspace(candidates, scipy.linalg.block_diag(held, rest))

    def aim(self, target: Target, count: int, limits: Feasible, data: Subspace | None) -> Subspace:
        """What a search for ``count`` slabs should lower. ``data`` is needed for a mix."""
        if target.n_classes:
            labels = self.regression(target, self._class_ridge(target, count, limits))
        else:
            # The ridge that suits as many weights as slabs, given the noise that a fit leaves.
            labels = self.regression(target, _LEAST_RIDGE)
            picks = search(labels, count, limits, swaps=False)
            ridge = labels.loss_of(picks) * len(picks) / self.count
            labels = self.regression(target, max(ridge, _LEAST_RIDGE))
        if data is None or not target.mix:
            return labels
        # Each loss counts in units of what the other aim's choice would add to it.
        for_labels, for_data = (search(span, count, limits) for span in (labels, data))
        stakes = np.array(
            [
                labels.loss_of(for_data) - labels.loss_of(for_labels),
                data.loss_of(for_labels) - data.loss_of(for_data),
            ]
        )
        if stakes.min() <= 0:
            return labels if stakes[1] <= 0 else data
        return blend(labels, data, tuple([1 - target.mix, target.mix] / stakes))

    def _class_ridge(self, target: Target, count: int, limits: Feasible) -> float:
        """Half of what a first choice leaves of a typical slab.

        That is small for bands, which are smooth, and large for genes or terms. There a second
        marker of a class helps a classifier more than a slab that only corrects the others.
        """
        picks = search(self.regression(target, _CLASS_RIDGE), count, limits, swaps=False)
        plain = self.regression(target, _LEAST_RIDGE)
        plain.refactorize(independent(plain.candidates, picks.tolist()))
        left = plain.residual_energies[plain.residual_energies > 0]
        return max(float(np.median(left)) / 2, _CLASS_RIDGE / 10) if left.size else _CLASS_RIDGE

    def ranked(self, target: Target) -> tuple[Indices, Array]:
        """The slabs in order of use to the target, and its relative error down to each."""
        ridge = _CLASS_RIDGE if target.n_classes else _LEAST_RIDGE
        order = ranking(self.regression(target, ridge))
        plain = self.regression(target, _LEAST_RIDGE)
        return order, np.sqrt(plain.losses_along(order))

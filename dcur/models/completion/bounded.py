"""A low-rank model whose values are clipped to `Bounds`, and the held-out errors that it has."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dcur.engine.residual import array_norms
from dcur.linalg.matrices import Array, Indices
from dcur.models.completion.bounds import Bounds, BoundsByVariable
from dcur.models.completion.filler import HeldOutErrors
from dcur.models.product import LeftFactor, Product
from dcur.problem.problem import Problem
from dcur.standardize.standardizer import Standardizer


@dataclass(frozen=True)
class _BoundedFactor(LeftFactor):
    """A left factor whose products are clipped."""

    bounds: Bounds = field(default_factory=Bounds)

    def times(self, weights: Array, dtype: np.dtype[Any], **options: Any) -> Any:
        return self.bounds.clip(super().times(weights, dtype, **options))

    def entries(self, weights: Array, index: tuple[Indices, ...]) -> Array:
        return self.bounds.clip(super().entries(weights, index))

    def error_norms(self, weights: Array, array: Any) -> Array:
        about = self.standardizer
        pair = (array, self.times(weights, np.dtype(float)))
        return array_norms(*(about.weighted(about.centred(values)) for values in pair))


class BoundedProduct(Product):
    """A `Product` whose values are clipped to each variable's ``bounds``, where it has any."""

    def __init__(
        self,
        standardizer: Standardizer,
        tensors: Sequence[Any],
        weights: Array,
        bounds: BoundsByVariable,
    ) -> None:
        super().__init__(standardizer, tensors, weights)
        self.bounds = bounds
        for name, own in self.factors.items():
            if not bounds[name].is_open:
                self.factors[name] = _BoundedFactor(
                    own.standardizer, own.values, None, bounds[name]
                )


def bounded_errors(
    problem: Problem, standardizer: Standardizer, held_out: HeldOutErrors, bounds: BoundsByVariable
) -> HeldOutErrors:
    """Return the errors that are left once the predictions are clipped.

    Each keeps the factor by which it was rescaled to stand for the real gaps.
    """
    frame = problem.frame
    observed, own_errors = held_out.as_measured or (held_out.values, held_out.errors)
    errors = held_out.errors.copy()
    positions = frame.unravel(problem.axis, problem.fibers_of(held_out.rows))
    variables = dict(zip(frame.variables, standardizer.variables, strict=True))
    fibers = dict(zip(problem.fiber_dims, positions, strict=True))
    for name, which, along in frame.split_fibers(fibers):
        if bounds[name].is_open:
            continue
        own = variables[name]
        index = [{**along, problem.dim: held_out.columns[which]}[dim] for dim in own.frame.dims]
        scale = 1 if own.scale is None else own.scale.at(index)
        mean = 0 if own.mean is None else own.mean.at(index)
        actual = observed[which] * scale + mean
        missed = own_errors[which] * scale
        predicted = actual - missed
        left = missed - (bounds[name].clip(predicted) - predicted)
        # An observed value is within the bounds, so the share is within [0, 1] but for rounding.
        errors[which] *= np.clip(left / np.where(missed == 0, 1, missed), 0, 1)
    return replace(held_out, errors=errors)

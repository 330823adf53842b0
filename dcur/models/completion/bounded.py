"""A low-rank model whose values are clipped to `Bounds`."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dcur.engine.residual import array_norms
from dcur.linalg.matrices import Array, Indices
from dcur.models.completion.bounds import Bounds, BoundsByVariable
from dcur.models.product import LeftFactor, Product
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

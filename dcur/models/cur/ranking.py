"""A model's picks in order of importance, as its table has them and as a store keeps them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dcur.engine import lazy
from dcur.engine.threads import single_threaded_blas
from dcur.linalg.matrices import Array, Matrix, energy
from dcur.linalg.subset.order import PickFactors, PickOrder
from dcur.models.product import Product
from dcur.passes.gram import gram_factor
from dcur.standardize.matrix import Standardized

_TINY = 1e-16  # keeps an error of 1 from dividing by zero
TARGET = "target"  # the key of the slabs' order for a target, which then is their order too


class Ranking:
    """The greedy order of each side's picks, found from ``factors`` when it is first needed.

    ``known`` has the orders that need not be found. Errors are NaN unless ``is_exact``.
    """

    def __init__(
        self,
        factors: PickFactors | None = None,
        known: Mapping[str, PickOrder] | None = None,
        *,
        is_exact: bool = True,
    ) -> None:
        self._factors = factors
        self._known = dict(known or {})
        self.is_exact = is_exact

    def __getitem__(self, side: str) -> PickOrder:
        if side not in self._known:
            assert self._factors is not None
            factors = self._factors if side == "slabs" else self._factors.T
            given = self.for_target if side == "slabs" else None
            with single_threaded_blas():
                order, errors = factors.of_columns(given and given.order)
            self._known[side] = PickOrder(order, errors if self.is_exact else errors * np.nan)
        return self._known[side]

    @property
    def for_target(self) -> PickOrder | None:
        """The order of the slabs by their use to a target, if there was one."""
        return self._known.get(TARGET)

    def to_metadata(self, sides: tuple[str, ...]) -> dict[str, Any]:
        sides = (*sides, TARGET) if self.for_target else sides
        return {side: [part.tolist() for part in self[side]] for side in sides}

    @staticmethod
    def from_metadata(metadata: Mapping[str, Any]) -> "Ranking":
        return Ranking(None, {side: PickOrder(*map(np.array, at)) for side, at in metadata.items()})

    @staticmethod
    def by_intersection(W: Array) -> "Ranking":
        """Rank by the entries W that the picks share, if no pass has related them to A."""
        W = W / (np.abs(W).max() or 1)
        return Ranking(PickFactors(W, W, 0.0, W), is_exact=False)

    @staticmethod
    def by_factors(product: Product, rows: Matrix | None, error: float) -> "Ranking":
        """Rank from C, for a product with the best weights. What it misses is then orthogonal."""
        (slabs,) = product.tensors  # stores without a ranking are older than Datasets
        axis = product.axis
        whole = lazy.with_whole_axis(slabs, axis) if lazy.is_lazy(slabs) else slabs
        factor = gram_factor(Standardized(whole, [axis]))
        data = factor @ np.nan_to_num(product.weights)
        outside = energy(data) * error**2 / max(1 - error**2, _TINY)
        return Ranking(PickFactors(factor, data, outside, rows))

"""A result's picks in order of importance, as its table has them and as a store keeps them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dcur.engine import lazy
from dcur.engine.threads import single_threaded_blas
from dcur.linalg.matrices import Array, Matrix, energy
from dcur.linalg.subset.order import PickFactors, PickOrder
from dcur.models.product import Product
from dcur.passes.gram_and_sketch import gram_factor
from dcur.standardize.matrix import Standardized

TARGET = "target"  # the standing of the slabs by their use to a target, which then sets their order


class Ranking:
    """Each side's standing, found when it is first needed. Errors are NaN unless ``is_exact``."""

    def __init__(
        self,
        standings: PickFactors | None = None,
        known: Mapping[str, PickOrder] | None = None,
        *,
        is_exact: bool = True,
    ) -> None:
        self._standings, self._known, self.is_exact = standings, dict(known or {}), is_exact

    def __getitem__(self, side: str) -> PickOrder:
        if side not in self._known:
            assert self._standings is not None
            standings = self._standings if side == "slabs" else self._standings.T
            given = self.for_target if side == "slabs" else None
            with single_threaded_blas():
                order, errors = standings.of_columns(given and given.order)
            self._known[side] = PickOrder(order, errors if self.is_exact else errors * np.nan)
        return self._known[side]

    @property
    def for_target(self) -> PickOrder | None:
        return self._known.get(TARGET)

    def to_metadata(self, sides: tuple[str, ...]) -> dict[str, Any]:
        sides = (*sides, TARGET) if self.for_target else sides
        return {side: [part.tolist() for part in self[side]] for side in sides}

    @staticmethod
    def from_metadata(metadata: Mapping[str, Any]) -> "Ranking":
        return Ranking(None, {side: PickOrder(*map(np.array, at)) for side, at in metadata.items()})

    @staticmethod
    def by_intersection(W: Array) -> "Ranking":
        """Where no pass has related the picks to the whole: by the entries that they share."""
        W = W / (np.abs(W).max() or 1)
        return Ranking(PickFactors(W, W, 0.0, W), is_exact=False)

    @staticmethod
    def by_factors(product: Product, rows: Matrix | None, error: float) -> "Ranking":
        """Rank from C, for a product with the best weights. What it misses is then orthogonal."""
        (slabs,) = product.tensors  # stores without a ranking are older than Datasets
        axis = product.axis
        whole = lazy.with_whole_axis(slabs, axis) if lazy.is_lazy(slabs) else slabs
        factor, _ = gram_factor(Standardized(whole, [axis]), None)
        data = factor @ np.nan_to_num(product.weights)
        outside = energy(data) * error**2 / max(1 - error**2, 1e-16)
        return Ranking(PickFactors(factor, data, outside, rows))

"""Results that keep actual fibers along every dimension."""

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from dcur.drawing.figure import Picture
from dcur.labels.frame import Frame, text
from dcur.linalg.matrices import Indices
from dcur.models.tensor.entrywise import EntrywiseApproximation
from dcur.models.tensor.plots import draw_factors
from dcur.passes.fiber_reader import Factor
from dcur.store.result_store import Contents, Stored, StoreRecord


def fiber_dim(dim: Hashable) -> str:
    """The name of the dimension that runs over the fibers along ``dim``."""
    return f"{dim}_fiber"


class FiberResult(EntrywiseApproximation):
    """An approximation from actual fibers along every dimension."""

    def __init__(self, frame: Frame, factors: Sequence[Factor], **errors: Any) -> None:
        super().__init__(frame, **errors)
        self._factors = factors

    def _pictures(self, data: Any) -> Iterator[Picture]:
        caption = "Actual fibers of the data, along each dimension in turn."
        yield Picture("Chosen fibers", caption, lambda: draw_factors(self._frame, self._factors))
        yield from super()._pictures(data)

    @cached_property
    def factors(self) -> dict[Hashable, xr.DataArray]:
        """For each dimension ``x``, the fibers along it, over (``x``, ``x_fiber``).

        They are as in the data, with the labels of the other dimensions as coordinates.
        """
        factors = {}
        for dim, factor in zip(self.dims, self._factors, strict=True):
            picks = {other: (fiber_dim(dim), at) for other, at in self.fiber_indices[dim].items()}
            factors[dim] = self._frame.label(factor.values.T, [dim, fiber_dim(dim)], picks)
        return factors

    @property
    def fiber_indices(self) -> dict[Hashable, dict[Hashable, Indices]]:
        """For each of the `factors`, where its fibers lie: paired positions along the others."""
        return {
            dim: dict(zip((d for d in self.dims if d != dim), factor.places.T.copy(), strict=True))
            for dim, factor in zip(self.dims, self._factors, strict=True)
        }

    @property
    def indices(self) -> dict[Hashable, Indices]:
        """Along each dimension, the distinct positions that the other dimensions' fibers have."""
        places = self.fiber_indices.values()
        return {d: np.unique(np.concatenate([p[d] for p in places if d in p])) for d in self.dims}

    def _factor_entries(self) -> int:
        return sum(factor.values.size for factor in self._factors)

    def _describe_choice(self) -> dict[str, str]:
        along = zip(self.dims, self._factors, strict=True)
        return {"fibers": ", ".join(f"{len(f.values):,} along {text(dim)}" for dim, f in along)}

    def _record(self) -> StoreRecord:
        arrays = {}
        for axis, factor in enumerate(self._factors):
            fiber = f"fiber_{axis}"
            arrays[f"factor_{axis}"] = Stored([axis, fiber], factor.values.T, is_data=True)
            arrays[f"fiber_index_{axis}"] = Stored([fiber, "fiber_axis"], factor.places)
        return StoreRecord(arrays) | self._error_record()

    @staticmethod
    def _stored_arguments(contents: Contents) -> tuple[Any, ...]:
        factors = [
            Factor(contents.small(f"factor_{axis}").T, contents.small(f"fiber_index_{axis}"))
            for axis in range(len(contents.frame.dims))
        ]
        return contents.frame, factors

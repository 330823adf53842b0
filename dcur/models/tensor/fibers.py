"""`FiberApproximation`: what the models that keep actual fibers along every dimension share."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from dcur.labels.frame import Frame, text
from dcur.linalg.estimate import ErrorEstimate
from dcur.linalg.matrices import Indices
from dcur.models.tensor.entrywise import EntrywiseApproximation
from dcur.models.tensor.plots import ChoicePanels, fiber_panels
from dcur.passes.entries.fibers import FiberSet
from dcur.store.result_store import Contents, Stored, StoreRecord

CoreType = TypeVar("CoreType")


@dataclass(frozen=True)
class FiberDecomposition(Generic[CoreType]):
    """What an algorithm finds: the fibers along each axis, and the ``core`` that combines them."""

    factors: Sequence[FiberSet]
    core: CoreType
    built_on: str  # where the core was computed
    error: float | None = None
    error_estimate: ErrorEstimate | None = None
    notes: dict[str, Any] = field(default_factory=dict)  # added to the provenance


def fiber_dim(dim: Hashable) -> str:
    """Return the name of the dimension that runs over the fibers along ``dim``."""
    return f"{dim}_fiber"


class FiberApproximation(EntrywiseApproximation):
    """An approximation from actual fibers along every dimension."""

    _table_caption = (
        "Each fiber runs along one dimension, where it has no label, and lies at one of each other."
    )

    def __init__(self, frame: Frame, factors: Sequence[FiberSet], **errors: Any) -> None:
        super().__init__(frame, **errors)
        self._factors = factors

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
        indices = {}
        for dim, factor in zip(self.dims, self._factors, strict=True):
            others = [other for other in self.dims if other != dim]
            indices[dim] = dict(zip(others, factor.positions.T.copy(), strict=True))
        return indices

    @property
    def indices(self) -> dict[Hashable, Indices]:
        """Along each dimension, the distinct positions that the other dimensions' fibers have."""
        by_factor = self.fiber_indices.values()
        return {
            dim: np.unique(np.concatenate([index[dim] for index in by_factor if dim in index]))
            for dim in self.dims
        }

    def table(self) -> pd.DataFrame:
        """List the chosen fibers, a row for each, in the order of the `factors`.

        The column ``along`` names the dimension that a fiber runs along. The others hold its label
        in each dimension, which is missing in its own. No data is read.

        >>> import numpy as np, xarray as xr, dcur
        >>> data = xr.DataArray(np.outer([1, 3], [4, 5, 2]), {"y": [10, 20], "x": [7, 8, 9]})
        >>> dcur.fstd(data, 1).table()
          along     y     x
        0     y  <NA>     8
        1     x    20  <NA>
        """
        counts = [len(factor.values) for factor in self._factors]
        axis_of_row = np.repeat(np.arange(len(self.dims)), counts)
        heading = "along"
        while heading in self.dims:
            heading += "_"
        columns: dict[Hashable, Any] = {heading: [self.dims[axis] for axis in axis_of_row]}
        by_factor = self.fiber_indices.values()
        for axis, dim in enumerate(self.dims):
            positions = np.concatenate([index[dim] for index in by_factor if dim in index])
            labels = pd.Series(
                self._frame.labels(dim, positions), np.flatnonzero(axis_of_row != axis)
            )
            if labels.dtype.kind in "iu":
                labels = labels.convert_dtypes()  # or the gaps would turn them into floats
            columns[dim] = labels.reindex(range(len(axis_of_row)))
        return pd.DataFrame(columns)

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"fibers": self.table()}

    def _choice_panels(self) -> ChoicePanels:
        return fiber_panels(self._frame, self._factors)

    def _factor_entries(self) -> int:
        return sum(factor.values.size for factor in self._factors)

    def _describe_choice(self) -> dict[str, str]:
        counts = (
            f"{len(factor.values):,} along {text(dim)}"
            for dim, factor in zip(self.dims, self._factors, strict=True)
        )
        return {"fibers": ", ".join(counts)}

    def _record(self) -> StoreRecord:
        arrays = {}
        for axis, factor in enumerate(self._factors):
            fiber = f"fiber_{axis}"
            arrays[f"factor_{axis}"] = Stored([axis, fiber], factor.values.T, is_data=True)
            arrays[f"fiber_index_{axis}"] = Stored([fiber, "fiber_axis"], factor.positions)
        return StoreRecord(arrays) | self._error_record()

    @staticmethod
    def _stored_factors(contents: Contents) -> list[FiberSet]:
        """Return the fibers that `_record` saved."""
        return [
            FiberSet(contents.small(f"factor_{axis}").T, contents.small(f"fiber_index_{axis}"))
            for axis in range(len(contents.frame.dims))
        ]

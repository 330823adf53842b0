"""The result of `dcur.apps.representatives`."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dcur.labels.frame import Frame, listed, text
from dcur.linalg.matrices import Array, Indices
from dcur.models import picking


class Representatives:
    """A few actual slabs, each of which stands for the slabs that are nearest to it.

    Attributes
    ----------
    dim
        The dimension along which they were chosen.
    error
        What is lost when each slab is replaced by its representative, relative to the anomalies,
        as ``scale`` and ``weights`` count them. The mean slab alone would give 1.
    provenance
        How they were chosen: ``method``, ``seed``, ``passes`` and ``version``.
    """

    def __init__(
        self,
        data: Any,
        frame: Frame,
        axis: int,
        positions: Indices,
        members: Indices,
        slab_weights: Array,
        error: float,
        provenance: dict[str, Any],
    ) -> None:
        self._data, self._frame, self._axis = data, frame, axis
        self._positions, self._members, self._slab_weights = positions, members, slab_weights
        self.dim, self.error, self.provenance = frame.dims[axis], error, provenance

    @property
    def indices(self) -> dict[Hashable, Indices]:
        """The representatives' positions along `dim`, ascending."""
        return {self.dim: self._positions.copy()}

    @property
    def selected(self) -> dict[Hashable, Array]:
        """The labels at `indices`; the positions where `dim` has no labels."""
        return {self.dim: self._frame.labels(self.dim, self._positions)}

    @property
    def counts(self) -> xr.DataArray:
        """How many slabs each one stands for, itself included."""
        return self._sums(None).rename("count")

    @property
    def weights(self) -> xr.DataArray:
        """Each one's weight in a model: its count, or the sum of ``weights`` given over `dim`."""
        return self._sums(self._slab_weights).rename("weight")

    @property
    def assignment(self) -> xr.DataArray:
        """For each slab, the label of its representative. A slab that is missing has none."""
        labels = self._along(self.selected[self.dim][self._members])
        return self._where_present(labels).rename("representative")

    @cached_property
    def slabs(self) -> Any:
        """The data at the representatives, with ``weight`` as a coordinate; lazy if the data is."""
        picked = picking.slabs_of(self._data, self._frame, self._axis, self._positions)
        name = "weight"
        while name in self._frame.coords or name in getattr(picked, "data_vars", ()):
            name += "_"
        labels = {} if self.dim in picked.coords else self.selected
        return picked.assign_coords({**labels, name: (self.dim, self.weights.values)})

    def reconstruct(self) -> Any:
        """The data with each slab replaced by its representative; lazy if the data is."""
        picked = picking.slabs_of(self._data, self._frame, self._axis, self._positions)
        along = [name for name, coord in picked.coords.items() if self.dim in coord.dims]
        whole = picked.drop_vars(along).isel({self.dim: self._members.clip(0)})
        return self._where_present(whole.assign_coords({n: self._data.coords[n] for n in along}))

    def table(self) -> pd.DataFrame:
        """A row for each representative, with its count and weight, the heaviest first."""
        columns = [self.selected[self.dim], self.counts.values, self.weights.values]
        table = pd.DataFrame(dict(enumerate(columns))).sort_values(
            2, ascending=False, kind="stable"
        )
        return table.set_axis([self.dim, "count", "weight"], axis=1).reset_index(drop=True)

    def _along(self, values: Array) -> xr.DataArray:
        return self._frame.label(values, [self.dim], is_data=False)

    def _where_present(self, labelled: Any) -> Any:
        present = self._members >= 0
        return labelled if present.all() else labelled.where(xr.Variable([self.dim], present))

    def _sums(self, weights: Array | None) -> xr.DataArray:
        sums = np.bincount(self._members + 1, weights)[1:]
        own = self._along(self._members).isel({self.dim: self._positions}).copy(data=sums)
        return own if self.dim in own.coords else own.assign_coords(self.selected)

    def __repr__(self) -> str:
        pairs = zip(self.selected[self.dim], self.counts.values, strict=True)
        chosen = listed([f"{text(label)} (×{count})" for label, count in pairs])
        return (
            f"<dcur.apps.representatives: {len(self._positions)} of {len(self._members):,} along "
            f"{text(self.dim)}>\n  slabs        {chosen}\n  error        {self.error:.4g}"
        )

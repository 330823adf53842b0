"""Results of the form C ×_dim weights, where C holds actual slabs."""

from collections.abc import Hashable
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import xarray as xr

from dcur.engine import lazy
from dcur.labels.frame import Frame, text
from dcur.linalg.matrices import Array, Indices
from dcur.results import prediction
from dcur.results.base import listed
from dcur.results.product import ProductResult
from dcur.store.result_store import Contents, Stored

if TYPE_CHECKING:
    from dcur.plot import Plots


class SlabResult(ProductResult):
    """Every slab as a combination of the chosen ones."""

    def __init__(
        self,
        frame: Frame,
        axis: int,
        positions: Indices,
        slabs: Any,
        error: float | None,
        provenance: dict[str, Any],
    ) -> None:
        super().__init__(frame, axis, slabs, error, provenance)
        self._slab_positions = positions

    @property
    def indices(self) -> dict[Hashable, Indices]:
        return {self.dim: self._slab_positions.copy()}

    @cached_property
    def C(self) -> xr.DataArray:
        """The chosen slabs, as they are in the data; lazy if the data is."""
        dims = ["slab" if dim == self.dim else dim for dim in self.dims]
        return self._frame.label(self._slabs, dims, self._picks)

    @property
    def plot(self) -> "Plots":
        """Pictures of what was chosen and of how well it fits. Needs the ``plot`` extra."""
        from dcur.plot import Plots

        return Plots(self)

    def predict_fibers(self, values: Any) -> xr.DataArray:
        """Whole new fibers from their values at the chosen slabs: a spectrum from a few bands.

        ``values`` runs over ``slab``, or over all of `dim`, in which case only the chosen slabs
        are looked at. Other dimensions are kept. The result is lazy if ``values`` is.
        """
        chosen = prediction.at_slabs(values, self._frame, self._axis, self._slab_positions)
        dtype = prediction.result_dtype(chosen, self._frame)
        axis = chosen.get_axis_num("slab")
        fibers = lazy.mode_product(chosen.data, self._weights, axis, dtype)
        dims = [self.dim if dim == "slab" else dim for dim in chosen.dims]
        return prediction.labelled(fibers, dims, self._frame, [self.dim], chosen, "slab")

    @property
    def _picks(self) -> dict[Hashable, tuple[str, Indices]]:
        return {self.dim: ("slab", self._slab_positions)}

    def _describe_choice(self) -> dict[str, str]:
        labels = self._frame.labels(self.dim, self._slab_positions)
        lines = {"slabs": f"{len(labels)} along {text(self.dim)}: {listed(labels)}"}
        coords = self._frame.coords
        for name in ("band", "band_number", "band_name"):  # a raster's own names for them
            if name != self.dim and name in coords and coords[name].dims == (self.dim,):
                labels = self._frame.labels(name, self._slab_positions)
                lines[name.replace("_", " ")] = listed(labels)
        return lines

    def _to_store(self) -> tuple[dict[str, Stored], dict[str, Any]]:
        dims = ["slab" if axis == self._axis else axis for axis in range(len(self.dims))]
        arrays = {
            "C": Stored(dims, self._slabs, is_data=True),
            "slab_index": Stored(["slab"], self._slab_positions),
        }
        return arrays, {"axis": self._axis}

    @staticmethod
    def _stored_arguments(contents: Contents) -> tuple[Any, ...]:
        facts = contents.facts
        chosen = facts["axis"], contents.small("slab_index"), contents.arrays["C"].values
        return contents.frame, *chosen, facts["error"], facts["provenance"]


class CX(SlabResult):
    """``data ≈ C ×_dim X``, with actual slabs C and X = C⁺A. `dcur.cx` makes it."""

    _kind = "cx"

    def __init__(self, *common: Any, weights: Array) -> None:
        super().__init__(*common)
        self._weights = weights

    @cached_property
    def X(self) -> xr.DataArray:
        """The weight of each chosen slab in each slab of the data."""
        weights = xr.DataArray(self._weights, dims=("slab", self.dim))
        return weights.assign_coords(self._frame.label(self._weights[0], [self.dim]).coords)

    def _to_store(self) -> tuple[dict[str, Stored], dict[str, Any]]:
        arrays, facts = super()._to_store()
        return {**arrays, "X": Stored(["slab", self._axis], self._weights)}, facts

    @classmethod
    def _from_store(cls, contents: Contents) -> Self:
        return cls(*cls._stored_arguments(contents), weights=contents.small("X"))

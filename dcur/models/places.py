"""Chosen fibers as places: their labels, and what any data holds there."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from dcur.errors import InputError
from dcur.labels import georeference
from dcur.labels.frame import Frame, text
from dcur.labels.variables import LONE, VARIABLE, DatasetFrame, concerning
from dcur.linalg.matrices import Array, Indices
from dcur.models import picking
from dcur.models import readings as prediction
from dcur.models.base import listed


@dataclass(frozen=True)
class Places:
    """Some fibers along ``axis`` of an array or of a Dataset, in any order."""

    frame: Frame
    axis: int
    fibers: Indices

    @property
    def indices(self) -> dict[Hashable, Indices]:
        dims = [dim for axis, dim in enumerate(self.frame.dims) if axis != self.axis]
        return dict(zip(dims, self.frame.unravel(self.axis, self.fibers), strict=True))

    @property
    def selected(self) -> dict[Hashable, Array]:
        return {dim: self.frame.labels(dim, at) for dim, at in self.indices.items()}

    @property
    def coords(self) -> dict[Hashable, xr.DataArray]:
        """Every coordinate that runs over them."""
        picks = {dim: ("fiber", at) for dim, at in self.indices.items()}
        coords = self.frame.label(self.fibers, ["fiber"], picks, is_data=False).coords
        return {name: at for name, at in coords.items() if at.ndim}

    def readings(self, values: Any) -> xr.DataArray:
        """The values over ``fiber``, from those alone or from whole slabs."""
        if isinstance(self.frame, DatasetFrame):
            if isinstance(values, xr.Dataset):
                return self._joined(self.frame, values, prediction.at_fibers)
            if "fiber" not in getattr(values, "dims", ()) and np.ndim(values) > 2:
                raise InputError("Pass whole slabs as a Dataset, or values over 'fiber'.")
        return prediction.at_fibers(values, self.frame, self.axis, self.indices)

    def pick(self, data: Any) -> xr.DataArray:
        """The fibers of ``data`` with their labels; lazy if it is."""
        if not isinstance(self.frame, DatasetFrame):
            return picking.fibers_of(data, self.frame, self.axis, self.indices)

        def unlabelled(*arguments: Any) -> xr.DataArray:
            own = picking.fibers_of(*arguments)
            return own.drop_vars([name for name in own.coords if "fiber" in own[name].dims])

        picked = self._joined(self.frame, data, unlabelled).rename(None).drop_attrs(deep=False)
        return picked.assign_coords(self.coords)

    def describe(self, heading: str) -> dict[str, str]:
        """Lines for a repr."""
        indices, selected = self.indices, self.selected
        if isinstance(self.frame, DatasetFrame):
            named = []
            for pick, name in enumerate(selected.pop(VARIABLE)):
                dims = [dim for dim in selected if indices[dim][pick] >= 0]
                at = ", ".join(f"{text(dim)}={text(selected[dim][pick])}" for dim in dims)
                named.append(f"{text(name)} ({at})" if dims else name)
            return {heading: f"{len(named)}: {listed(named, 12)}"}
        if len(selected) == 1:
            ((dim, labels),) = selected.items()
            places = f"along {text(dim)}: {listed(labels)}"
        else:
            pairs = list(zip(*selected.values(), strict=True))
            places = f"at {text(tuple(selected))}: {listed(pairs, 16)}"
        lines = {heading: f"{len(self.fibers)} {places}"}
        if on_map := georeference.map_positions(self.frame.coords, indices):
            pairs = [
                tuple(f"{v:.10g}" for v in pair) for pair in zip(*on_map.values(), strict=True)
            ]
            lines["on the map"] = f"{text(tuple(on_map))}: {listed(pairs, 16)}"
        return lines

    def _joined(
        self, frame: DatasetFrame, values: Any, take: Callable[..., xr.DataArray]
    ) -> xr.DataArray:
        indices, found = {**self.indices, LONE: np.zeros_like(self.fibers)}, []
        for number, (name, part) in enumerate(frame.parts.items()):
            if (own := indices[VARIABLE] == number).any():
                at = {dim: indices[dim][own] for dim in part.dims if dim != frame.dim}
                array = frame.variable_of(values, name, "Dataset of values")
                with concerning(name):
                    found.append(take(array, part, frame.axes[number], at))
        if len({frozenset(part.dims) for part in found}) > 1:
            raise InputError("The variables must agree in the dimensions that number the slabs.")
        joined = xr.concat(found, "fiber", coords="minimal", compat="override", join="exact")
        return joined.isel(fiber=np.argsort(np.argsort(indices[VARIABLE], kind="stable")))

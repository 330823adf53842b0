"""Fibers as points in space, so that distances between them can be taken."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from dcur.labels import georeference
from dcur.labels.frame import Frame
from dcur.labels.variables import VARIABLE
from dcur.linalg.matrices import Array, Indices


@dataclass(frozen=True)
class Positions:
    """On the globe or the map if the coordinates say where, and else by position in the array.

    Any further dimension, such as depth, is taken to be as long as the map's radius.
    """

    frame: Frame
    axis: int
    on_map: list[xr.Variable]
    is_globe: bool
    steps: dict[Hashable, float]  # of the further dimensions

    @staticmethod
    def of(frame: Frame, axis: int, latitudes: xr.DataArray | None) -> "Positions":
        dim, sizes = frame.dims[axis], frame.sizes
        coords = frame.coords.drop_dims([dim], errors="ignore")
        names = georeference.map_coords(coords) or ()
        on_map = [coords.variables[name].compute() for name in names] or [
            xr.Variable([d], np.arange(n)) for d, n in sizes.items() if d not in (dim, VARIABLE)
        ]
        is_globe = latitudes is not None and names[:1] == (latitudes.name,)
        flat = Positions(frame, axis, on_map, is_globe, {})
        some = np.random.default_rng(0).integers(frame.size // sizes[dim], size=1024)
        radius = np.sqrt(flat(some).var(axis=0).sum()) or 1.0
        further = sizes.keys() - {dim, *(d for coord in on_map for d in coord.dims)}
        return replace(
            flat, steps={d: radius / max(sizes[d] - 1, 1) for d in sizes if d in further}
        )

    def __call__(self, fibers: Indices) -> Array:
        """A row of coordinates for each."""
        dims = [dim for axis, dim in enumerate(self.frame.dims) if axis != self.axis]
        index = dict(zip(dims, self.frame.unravel(self.axis, fibers), strict=True))
        values = [
            np.nan_to_num(coord.values[tuple(index[dim] for dim in coord.dims)].astype(float))
            for coord in self.on_map
        ]
        if self.is_globe:
            lat, lon = np.deg2rad(values)
            values = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        values += [index[dim].clip(0) * step for dim, step in self.steps.items()]
        return np.column_stack([np.zeros(len(fibers)), *values])

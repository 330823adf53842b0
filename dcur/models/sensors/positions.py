"""Where the fibers lie in space, from whatever coordinates place them."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from dcur.constraints.axis import on_unit_sphere
from dcur.labels import georeference
from dcur.labels.frame import Frame
from dcur.labels.geographic import in_degrees
from dcur.labels.units import metres_in
from dcur.labels.variables import VARIABLE
from dcur.linalg.matrices import Array, Indices
from dcur.models.sensors.covariance import radius_of

_PLACES_FOR_RADIUS = 1024  # a random few suffice, since the radius only sets a scale


@dataclass(frozen=True)
class Positions:
    """The function that gives each place a point in space, so that distances can be taken.

    Points lie on the unit sphere or on the map if the coordinates say where, and else at their
    index in the array. Any further dimension, such as depth, is taken to be as long as the map's
    radius.
    """

    frame: Frame
    axis: int  # that of the snapshots
    map_coords: list[xr.Variable]
    is_globe: bool  # whether those are latitude and longitude
    steps: dict[Hashable, float]  # the distance between neighbours along each further dimension

    @staticmethod
    def of(frame: Frame, axis: int, latitudes: xr.DataArray | None) -> "Positions":
        """Find the map among the coordinates of ``frame``, and scale the further dimensions."""
        dim = frame.dims[axis]
        sizes = frame.sizes
        coords = frame.coords.drop_dims([dim], errors="ignore")
        names = georeference.map_coords(coords) or ()
        if names:
            map_coords = [coords.variables[name].compute() for name in names]
        else:
            spatial = [other for other in sizes if other not in (dim, VARIABLE)]
            map_coords = [xr.Variable([other], np.arange(sizes[other])) for other in spatial]
        metres = [metres_in(coord.attrs) or 0.0 for coord in map_coords]
        is_globe = latitudes is not None and names[:1] == (latitudes.name,) and not any(metres)
        if is_globe:
            map_coords = [in_degrees(coord) for coord in map_coords]
        elif all(metres) and len(set(metres)) > 1:
            map_coords = [own * size for own, size in zip(map_coords, metres, strict=True)]
        on_map = Positions(frame, axis, map_coords, is_globe, {})

        some = np.random.default_rng(0).integers(frame.size // sizes[dim], size=_PLACES_FOR_RADIUS)
        radius = radius_of(on_map(some))
        placed = {dim, *(other for coord in map_coords for other in coord.dims)}
        further = [other for other in sizes if other not in placed]
        steps = {other: radius / max(sizes[other] - 1, 1) for other in further}
        return replace(on_map, steps=steps)

    def __call__(self, rows: Indices) -> Array:
        """Return the points of m places: shape (m, d)."""
        dims = [dim for axis, dim in enumerate(self.frame.dims) if axis != self.axis]
        index = dict(zip(dims, self.frame.unravel(self.axis, rows), strict=True))
        values = [
            np.nan_to_num(coord.values[tuple(index[dim] for dim in coord.dims)].astype(float))
            for coord in self.map_coords
        ]
        if self.is_globe:
            values = list(on_unit_sphere(*values).T)
        values += [index[dim].clip(0) * step for dim, step in self.steps.items()]
        # The zeros leave distances as they are, and keep d above 0 where there are no coordinates.
        return np.column_stack([np.zeros(len(rows)), *values])

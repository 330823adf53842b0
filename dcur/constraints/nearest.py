"""Find the station, node or cell of a curvilinear grid that is nearest to a position."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from dcur.constraints.axis import EARTH_RADIUS, on_unit_sphere
from dcur.errors import InputError
from dcur.labels.frame import Frame, text
from dcur.labels.geographic import checked_degrees
from dcur.labels.positions import are_on_globe, position_names
from dcur.labels.units import metres_in, unit_of
from dcur.linalg.matrices import Array, Indices
from dcur.settings import check_limit

# A position belongs to a place if it is no farther from it than this many other places are. So the
# tolerance follows the density of a network or a graded mesh, and a close pair does not shrink it.
_NEIGHBOURS = 3
_REMEDY = "Name the place by its label"
_POINT_COPIES = 3  # a point in space, its offset from the one that is sought, and the square


@dataclass(frozen=True)
class Places:
    """The n places that some coordinates give together, none of which is an index."""

    coords: list[xr.DataArray]  # of one shape; on the globe, latitude and then longitude
    on_globe: bool
    points: Array  # (n, d)

    @staticmethod
    def named(frame: Frame, names: Iterable[Hashable]) -> "Places | None":
        """Return the places if ``names`` include the coordinates of a position."""
        coords = [frame.coords[name] for name in position_names(frame.coords, names)]
        if not coords:
            return None
        on_globe = are_on_globe(*coords[:2])
        nbytes = 24 * coords[0].size
        what = "The positions of all places"
        check_limit("factor", nbytes, what, _REMEDY, peak=_POINT_COPIES * nbytes)
        coords = [c.transpose(*coords[0].dims).compute() for c in coords]
        return Places(coords, on_globe, _points(coords, on_globe))

    @property
    def names(self) -> tuple[Hashable, ...]:
        return tuple(c.name for c in self.coords)

    @property
    def dims(self) -> tuple[Hashable, ...]:
        return self.coords[0].dims

    def nearest(self, position: tuple[float, ...]) -> dict[Hashable, Indices]:
        """Return where the nearest place lies along each dimension; several, if they tie."""
        what = f"keep names {text(self.names)}={text(position)}"
        wanted = [
            xr.DataArray([value], name=c.name, attrs=c.attrs)
            for c, value in zip(self.coords, position, strict=True)
        ]
        try:
            distances = self._distances(_points(wanted, self.on_globe)[0])
        except InputError:
            raise InputError(f"{what}, which is beyond a pole. Check their order.") from None
        best = int(distances.argmin())
        if not np.isfinite(distances[best]):
            raise InputError(f"{what}, from which no distance can be taken. {_REMEDY}.")
        around = self._distances(self.points[best])
        around = around[np.isfinite(around) & (around > 0)]
        count = min(_NEIGHBOURS, len(around))
        reach = np.partition(around, count - 1)[count - 1] if count else 0.0
        if distances[best] > reach:
            unit = "km" if self.on_globe else unit_of(self.coords[0].attrs)
            length = f"{distances[best]:.4g}" + (f" {text(unit)}" if unit else "")
            found = tuple(c.values.flat[best] for c in self.coords)
            raise InputError(
                f"{what}, which is far from every place. The nearest is {text(found)}, at a "
                f"distance of {length}; use that, or check the order and the unit."
            )
        ties = np.flatnonzero(distances == distances[best])
        return dict(zip(self.dims, np.unravel_index(ties, self.coords[0].shape), strict=True))

    def _distances(self, point: Array) -> Array:
        """Return each place's distance, (n,): in km on the globe, and infinite if it is unknown."""
        lengths = np.linalg.norm(self.points - point, axis=1)
        if self.on_globe:
            lengths = 2 * EARTH_RADIUS * np.arcsin(np.minimum(lengths / 2, 1))
        return np.where(np.isnan(lengths), np.inf, lengths)


def _points(coords: list[xr.DataArray], on_globe: bool) -> Array:
    """Return a point for each place, (n, d). Lengths take the unit of the first coordinate."""
    if on_globe:
        lat, lon = (checked_degrees(c, _REMEDY).values.astype(float).ravel() for c in coords)
        return on_unit_sphere(lat, lon)
    metres = np.array([metres_in(c.attrs) or np.nan for c in coords])
    factors = np.nan_to_num(metres / metres[0], nan=1.0)
    return np.column_stack([c.values.astype(float).ravel() for c in coords]) * factors

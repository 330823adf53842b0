"""Where fibers lie on a map, by whatever coordinates place them."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from dcur.drawing.surface import Surface
from dcur.drawing.thinning import IMAGE_SIDE, even_positions
from dcur.labels import geographic, georeference
from dcur.labels.frame import Frame
from dcur.labels.units import is_radians, unit_of
from dcur.linalg.matrices import Array, Indices

_MOST_DOTS = 3000  # more places would overlap as dots, and are drawn as a surface
_MOST_NODES = 100_000  # more would be slow to triangulate, and finer than the pixels
_LEAST_DISTINCT_SHARE = 0.6  # with fewer distinct places, most fibers would hide each other
_LEAST_COSINE = 0.2  # of the latitude, so that a polar map is not stretched without bound
_WRAP_GAP = 60  # degrees; longitudes are cut open at such a gap, if it is their widest
_TURN = 360


def map_names(frame: Frame) -> list[tuple[Hashable, Hashable]]:
    """Return the pairs of coordinates that may give y and x on a map, the best first."""
    angles = geographic.latitudes(frame.coords), geographic.longitudes(frame.coords)
    names = tuple(own.name for own in angles if own is not None and own.dtype.kind in "iuf")
    on_globe = [(names[0], names[1])] if len(names) == 2 else []
    projected = georeference.map_coords(frame.coords)
    if projected is None:
        return on_globe
    # Whole numbers may merely count the rows and columns of a curvilinear grid.
    may_count = frame.coords[projected[0]].dtype.kind in "iu"
    return [*on_globe, projected] if may_count else [projected, *on_globe]


def true_aspect(y: xr.DataArray) -> float:
    """Return how many times as long a unit of y is as one of x, in the middle of the map."""
    if not geographic.is_latitude(y.name, y.attrs):
        return 1.0
    degrees = geographic.in_degrees(y.variable)
    middle = np.deg2rad(float(degrees.min() + degrees.max()) / 2)
    return 1 / max(np.cos(middle), _LEAST_COSINE)


@dataclass(frozen=True, eq=False)
class Places:
    """The y and x of stations or nodes, or of the cells of a curvilinear grid.

    Both run over the data's ``axes``, of which there are one or two.
    """

    axes: tuple[int, ...]
    y: xr.DataArray
    x: xr.DataArray

    @staticmethod
    def of(frame: Frame, y: Hashable, x: Hashable) -> "Places | None":
        """Return the places that two coordinates give, unless those span a regular grid or none."""
        pair = [frame.coords[name] for name in (y, x)]
        dims = [dim for dim in frame.dims if dim in pair[0].dims]
        are_numbers = all(own.dtype.kind in "iuf" for own in pair)
        if not are_numbers or len(dims) not in (1, 2) or {*dims} != {*pair[1].dims}:
            return None
        down, across = (_plain(own.transpose(*dims)) for own in pair)
        return Places(tuple(frame.dims.index(dim) for dim in dims), down, across)

    @property
    def make_a_map(self) -> bool:
        """Whether the places spread both ways, and mostly differ."""
        x, y = self.points
        if not len(x) or not np.ptp(x) or not np.ptp(y):
            return False
        return len(np.unique(x + 1j * y)) >= _LEAST_DISTINCT_SHARE * len(x)

    @cached_property
    def positions(self) -> dict[int, Indices]:
        """The positions to draw along each axis."""
        if len(self.axes) == 2:
            lengths = zip(self.axes, self.x.shape, strict=True)
            return {axis: even_positions(length, IMAGE_SIDE) for axis, length in lengths}
        x, y = self.x.values, self.y.values
        located = np.flatnonzero(np.isfinite(x + y))
        if len(located) > _MOST_NODES:
            # One node for each small square: even steps along the list could leave out a region.
            side = _MOST_NODES**0.5
            column, row = (
                np.floor(side * (own - own.min()) / (np.ptp(own) or 1))
                for own in (x[located], y[located])
            )
            located = located[np.sort(np.unique(column + 1j * row, return_index=True)[1])]
        return {self.axes[0]: located}

    @cached_property
    def points(self) -> tuple[Array, Array]:
        """The x and y of the drawn places, as flat arrays in the order of `flat`."""
        x, y = self._shown
        return x[self._located], y[self._located]

    def flat(self, values: Array) -> Array:
        """Return the values at the `points`, from those at the `positions`."""
        return values[self._located]

    @cached_property
    def surface(self) -> Surface | None:
        """The way to fill the space between the points, or None if they are drawn as dots."""
        if len(self.axes) == 1 and len(self.points[0]) <= _MOST_DOTS:
            return None
        return Surface.of(*self.points, self.aspect)

    @property
    def aspect(self) -> float:
        return true_aspect(self.y)

    def at(self, index: Mapping[Hashable, Indices]) -> tuple[Array, Array]:
        """Return the x and y of fibers at paired positions."""
        at = tuple(index[dim] for dim in self.x.dims)
        return self.x.values[at], self.y.values[at]

    @cached_property
    def _shown(self) -> tuple[Array, Array]:
        at = np.ix_(*self.positions.values())
        return self.x.values[at], self.y.values[at]

    @cached_property
    def _located(self) -> Array:
        return np.isfinite(np.add(*self._shown))


def _plain(labels: xr.DataArray) -> xr.DataArray:
    """Return a coordinate as floats in memory: angles in degrees, and longitudes in one piece."""
    values = np.asarray(labels.values, float)
    attrs = dict(labels.attrs)
    if geographic.is_geographic(labels.name, attrs) and is_radians(attrs):
        values = np.rad2deg(values)
        attrs["units"] = "degrees"
    is_angle = (unit_of(attrs) or "degrees").lower().startswith(("deg", "°"))
    if is_angle and geographic.is_longitude(labels.name, labels.attrs):
        values = _in_one_piece(values)
    return xr.DataArray(values, dims=labels.dims, name=labels.name, attrs=attrs)


def _in_one_piece(longitudes: Array) -> Array:
    """Shift some longitudes by a turn, if they lie on both sides of the meridian that cuts them."""
    distinct = np.unique(longitudes[np.isfinite(longitudes)])
    if len(distinct) < 2 or np.ptp(distinct) > _TURN:
        return longitudes
    gaps = np.diff(distinct)
    if gaps.max() <= max(_WRAP_GAP, _TURN - np.ptp(distinct)):
        return longitudes
    is_beyond = longitudes > distinct[gaps.argmax()]
    return longitudes - _TURN * is_beyond if distinct[0] >= 0 else longitudes + _TURN * ~is_beyond

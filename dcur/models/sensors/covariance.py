"""How places vary together, estimated so that it also holds for columns that were not seen.

A *place* is a row of the unfolding, and each column is a snapshot of all places. Few snapshots show
chance correlations between distant places. So the sample covariance S fades with distance
(localisation, as in ensemble Kalman filters), and is blended with a covariance that depends on
distance alone. For places i and j, with standard deviations s_i and s_j, at distance d,

    K_ij = (1 − smooth)·(far + (1 − far)·ρ)·S_ij + smooth·ρ·s_i·s_j
    ρ = (1 + x)·exp(−x),  x = √3·d / reach        (the Matérn correlation of order 3/2)

Both steps keep K positive semi-definite. With ``far=1`` and ``smooth=0``, K is S, and prediction
from it is plain ridge regression.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from dcur.labels import georeference
from dcur.labels.frame import Frame
from dcur.labels.variables import VARIABLE
from dcur.linalg.matrices import Array, Indices, row_energies

_PLACES_FOR_RADIUS = 1024  # a random few suffice, since the radius only sets a scale


def radius_of(points: Array) -> float:
    """Return the root-mean-square distance of (m, d) points from their centre, or 1 if it is 0."""
    return float(np.sqrt(points.var(axis=0).sum())) or 1.0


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
        is_globe = latitudes is not None and names[:1] == (latitudes.name,)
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
            lat, lon = np.deg2rad(values)
            values = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        values += [index[dim].clip(0) * step for dim, step in self.steps.items()]
        # The zeros leave distances as they are, and keep d above 0 where there are no coordinates.
        return np.column_stack([np.zeros(len(rows)), *values])


@dataclass(frozen=True)
class Sites:
    """What the covariance needs to know of each of m places by itself."""

    ids: Indices  # (m,)
    points: Array  # (m, d)
    deviations: Array  # (m,): the standard deviations s


@dataclass(frozen=True)
class SitePairs:
    """The inputs of K for each pair from two sets of places. All have shape (m₁, m₂)."""

    sample_covariance: Array
    distances: Array
    deviation_products: Array

    @staticmethod
    def of(sample_covariance: Array, first: Sites, second: Sites) -> "SitePairs":
        distances = cdist(first.points, second.points)
        products = np.outer(first.deviations, second.deviations)
        return SitePairs(sample_covariance, distances, products)


@dataclass(frozen=True)
class SiteSeries:
    """The anomalies of m places in n snapshots, scaled so that S = values·valuesᵀ."""

    ids: Indices  # (m,)
    points: Array  # (m, d)
    values: Array  # (m, n)

    def __getitem__(self, rows: Indices) -> "SiteSeries":
        return SiteSeries(self.ids[rows], self.points[rows], self.values[rows])

    @property
    def sites(self) -> Sites:
        return Sites(self.ids, self.points, np.sqrt(row_energies(self.values)))

    def pairs(self, others: "SiteSeries") -> SitePairs:
        """Return the inputs of K between these places and the others."""
        return SitePairs.of(self.values @ others.values.T, self.sites, others.sites)

    def coincides(self, others: "SiteSeries") -> Array:
        """Flag the pairs that are one and the same place: shape (m₁, m₂)."""
        return self.ids[:, None] == others.ids


@dataclass(frozen=True)
class Localization:
    """The parameters of K. Their names appear in the provenance of `dcur.Sensors`."""

    ridge: float  # the nugget, over the mean variance: what a sensor shares with no other place
    reach: float  # the length scale of ρ
    far: float  # the share of the sample covariance that is left at any distance
    smooth: float  # the share of the covariance that depends on distance alone

    def covariance(self, pairs: SitePairs) -> Array:
        """Return K for these pairs as a new array, without the nugget."""
        if self.far == 1 and not self.smooth:
            return pairs.sample_covariance.copy()
        x = pairs.distances * (np.sqrt(3) / self.reach)
        matern = (1 + x) * np.exp(-x)
        localized = pairs.sample_covariance * (self.far + (1 - self.far) * matern)
        return (1 - self.smooth) * localized + self.smooth * matern * pairs.deviation_products


def error_variances(
    weights: Array, variances: Array, cross: Array, sample_cross: Array, sample_among: Array
) -> tuple[Array, Array]:
    """Return two estimates, of shape (m,), of the error variance of predicting m places.

    Each place has a variance v, and is predicted from p readings by a row w of the (m, p)
    ``weights``. The first estimate is the model's, v − wᵀk, where k is a row of ``cross``: the
    place's localised covariance with the readings. The second is the error on the training
    snapshots, v − 2wᵀs + wᵀSw, where s is a row of ``sample_cross`` and S is ``sample_among``.
    """
    modelled = variances - (weights * cross).sum(axis=1)
    training = variances + (weights * (weights @ sample_among - 2 * sample_cross)).sum(axis=1)
    return modelled, training.clip(0)

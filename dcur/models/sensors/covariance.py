"""How places vary together, estimated so that it also holds for slabs that were not seen.

Few slabs show chance correlations between distant places. So the sample covariance fades with
distance (localisation, as in ensemble Kalman filters), and is blended with a covariance that
depends on distance alone. Both keep it positive semi-definite. With ``far=1`` and ``smooth=0`` it
is the sample covariance, and prediction from it is plain ridge regression.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from dcur.linalg.matrices import Array, Indices, row_energies


@dataclass(frozen=True)
class Sites:
    """Some fibers: their numbers, where they lie, and their standard deviations."""

    ids: Indices
    points: Array
    spreads: Array


@dataclass(frozen=True)
class Pairs:
    """What the training slabs and the map say about each pair of two sets of places."""

    sample: Array
    distances: Array
    spreads: Array  # the products of the two

    @staticmethod
    def of(sample: Array, down: Sites, across: Sites) -> "Pairs":
        distances = cdist(down.points, across.points)
        return Pairs(sample, distances, np.outer(down.spreads, across.spreads))


@dataclass(frozen=True)
class Localization:
    ridge: float  # each sensor's variance that is its own alone, over the mean variance
    reach: float  # the distance at which the fading is well under way
    far: float  # the share of the sample covariance that is left at any distance
    smooth: float  # the share of the covariance that depends on distance alone

    def covariance(self, pairs: Pairs) -> Array:
        if self.far == 1 and not self.smooth:
            return pairs.sample.copy()
        steps = pairs.distances * (np.sqrt(3) / self.reach)
        nearness = (1 + steps) * np.exp(-steps)  # Matérn 3/2
        faded = pairs.sample * (self.far + (1 - self.far) * nearness)
        return (1 - self.smooth) * faded + self.smooth * nearness * pairs.spreads


@dataclass(frozen=True)
class Records:
    """Anomalies at some places, a row for each, such that their products are covariances."""

    ids: Indices
    points: Array
    values: Array

    def __getitem__(self, rows: Indices) -> "Records":
        return Records(self.ids[rows], self.points[rows], self.values[rows])

    @property
    def sites(self) -> Sites:
        return Sites(self.ids, self.points, np.sqrt(row_energies(self.values)))

    def pairs(self, others: "Records") -> Pairs:
        return Pairs.of(self.values @ others.values.T, self.sites, others.sites)


def error_variances(
    weights: Array, variances: Array, across: Array, sample_across: Array, sample_among: Array
) -> tuple[Array, Array]:
    """Of predictions by these weights, a row for each place: as the damped covariance ``across``
    expects them, and as they are on the training slabs, by the sample covariances."""
    seen = variances + (weights * (weights @ sample_among - 2 * sample_across)).sum(axis=1)
    return variances - (weights * across).sum(axis=1), seen.clip(0)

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

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from dcur.linalg.matrices import Array, Indices

# This share of each variance is added to it. It keeps K positive definite despite rounding, also
# where a few places hold all the variance.
JITTER = 1e-11


def radius_of(points: Array) -> float:
    """Return the root-mean-square distance of (m, d) points from their centre, or 1 if it is 0."""
    return float(np.sqrt(points.var(axis=0).sum())) or 1.0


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
class SiteCovariance(ABC):
    """The sample covariance S of m places, of which a few rows are needed at a time."""

    ids: Indices  # (m,)
    points: Array  # (m, d)
    variances: Array  # (m,)

    @abstractmethod
    def between(self, first: Indices, second: Indices) -> Array:
        """Return S at these rows and columns, as a new array."""

    def pairs(self, first: Indices, second: Indices) -> SitePairs:
        """Return the inputs of K between the places at two sets of positions."""
        return SitePairs.of(self.between(first, second), self.sites(first), self.sites(second))

    def sites(self, at: Indices) -> Sites:
        """Return the places at some positions."""
        return Sites(self.ids[at], self.points[at], np.sqrt(self.variances[at]))


@dataclass(frozen=True)
class SeriesCovariance(SiteCovariance):
    """S = values·valuesᵀ, from the scaled anomalies in n snapshots.

    Gaps are filled, and the ``gap_variances`` that this leaves out belong on the diagonal of S.
    """

    values: Array  # (m, n)
    gap_variances: Array  # (m,)

    def between(self, first: Indices, second: Indices) -> Array:
        left = self.values[first]
        right = left if second is first else self.values[second]  # BLAS then does half of the work
        covariance = left @ right.T
        rows, columns = np.nonzero(first[:, None] == second)
        covariance[rows, columns] += self.gap_variances[first[rows]]
        return covariance


@dataclass(frozen=True)
class DowndatedCovariance(SiteCovariance):
    """S = (W − left·rightᵀ) / share, for most of the snapshots, from the covariance W of all.

    Only the rows of the places at the ascending positions ``known`` can be had.
    """

    known: Indices  # (c,)
    whole: Array  # (c, m): those rows of W
    left: Array  # (m, r)
    right: Array  # (m, r)
    share: float

    def between(self, first: Indices, second: Indices) -> Array:
        covariance = self.whole[np.searchsorted(self.known, first)].take(second, axis=1)
        covariance -= self.left[first] @ self.right[second].T
        covariance /= self.share
        return covariance


@dataclass(frozen=True)
class Localization:
    """The parameters of K. Their names appear in the provenance of `dcur.apps.Sensors`."""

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

"""The covariance of every fiber with each reading, in kernels that take a chunk at a time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from dcur.linalg.matrices import Array, Indices
from dcur.models.sensors.covariance import Localization, Pairs, Sites, error_variances


@dataclass(frozen=True)
class MapKernels:
    """Everything is in the data's own units.

    A row of a map ends with the variance that the readings explain, plus that which they leave.
    """

    readings: Array  # the sensors' anomalies, a row for each
    shares: Array  # of the slabs; they sum to 1, and are 0 for the missing
    sensors: Sites
    own_variances: Array
    damping: Localization
    upper: Array  # the Cholesky factor of the readings' damped covariance
    sample: Array  # their sample covariance, with the instruments' noise
    trust: float
    points: Callable[[Indices], Array]

    def sums(self, anomalies: Array, rows: Indices, columns: Indices) -> Array:
        """What a piece of some fibers adds to their sample covariances and variance."""
        used = self.shares[columns] > 0
        anomalies, columns = anomalies[:, used].astype(float, copy=False), columns[used]
        shares = self.shares[columns]
        products = anomalies @ (self.readings[:, columns] * shares).T
        return np.column_stack([products, anomalies**2 @ shares])

    def damped(self, first: int, sums: Array, rows: Indices, columns: Indices) -> Array:
        """``first`` is the number of the first fiber of the variable that ``rows`` are of."""
        ids, variances = first + rows, sums[:, -1]
        places = Sites(ids, self.points(ids), np.sqrt(variances))
        own = (ids[:, None] == self.sensors.ids) * self.own_variances
        across = self.damping.covariance(Pairs.of(sums[:, :-1], places, self.sensors)) + own
        weights = scipy.linalg.cho_solve((self.upper, False), across.T, check_finite=False).T
        expected, seen = error_variances(weights, variances, across, sums[:, :-1], self.sample)
        left = self.trust * (expected + own.sum(axis=1)) + (1 - self.trust) * seen
        return np.column_stack([across, variances - expected + left])

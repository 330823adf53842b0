"""The covariance of every place with each sensor's reading, in kernels that take a chunk at a time.

With p sensors, the *maps* have p + 1 numbers for each place. The first p are its covariances k with
the readings. The last is a number t such that its error variance is t − kᵀK⁻¹k, where K is the
covariance of the readings. In that form, both the prediction and its uncertainty can be found again
for any subset of the sensors, as when some have failed.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from dcur.linalg.matrices import Array, Indices
from dcur.models.sensors.covariance import Localization, SitePairs, Sites, error_variances


@dataclass(frozen=True)
class MapKernels:
    """The step from a place's sums to its maps. Everything is in the data's own units."""

    sensors: Sites
    gap_variances: Array  # (p,): the sensors'
    recentres: bool  # whether filled places are centred again
    nuggets: Array  # (p,): the variance that each sensor shares with no other place
    localization: Localization
    cholesky: Array  # (p, p): the upper factor of K
    sample_covariance: Array  # (p, p): of the readings, with the instruments' noise
    model_share: float  # as in `Network`
    points: Callable[[Indices], Array]

    def maps(self, first_id: int, sums: Array, rows: Indices, columns: Indices) -> Array:
        """Return the maps of m places from their `PlaceSums`: shape (m, p + 1).

        The mean square includes any gap variance. ``rows`` count within one variable, whose first
        place has the number ``first_id``.
        """
        ids = first_id + rows
        coincides = ids[:, None] == self.sensors.ids
        sample_cross = sums[:, :-2] + coincides * self.gap_variances
        variances = (sums[:, -2] - self.recentres * sums[:, -1] ** 2).clip(0)
        places = Sites(ids, self.points(ids), np.sqrt(variances))
        pairs = SitePairs.of(sample_cross, places, self.sensors)
        nuggets = coincides * self.nuggets
        cross = self.localization.covariance(pairs) + nuggets

        weights = scipy.linalg.cho_solve((self.cholesky, False), cross.T, check_finite=False).T
        modelled, training = error_variances(
            weights, variances, cross, sample_cross, self.sample_covariance
        )
        explained = variances - modelled
        share = self.model_share
        unexplained = share * (modelled + nuggets.sum(axis=1)) + (1 - share) * training
        return np.column_stack([cross, explained + unexplained])

"""Readings that are missing, replaced by what the living sensors say of them.

A prediction from the living sensors alone equals one from all, if each dead reading takes its
conditional mean. With P the inverse covariance of the readings, those of the dead set d solve
P_dd·y_d = −P_dl·y_l. That system is only as large as the number of dead sensors.
"""

import numpy as np
import scipy.linalg

from dcur.linalg.matrices import Array, Indices

_BATCH_ENTRIES = 2**20  # in the systems that are solved together


class DeadReadings:
    """Which of p sensors are dead in each of n columns, from the (p, n) flags ``is_alive``."""

    def __init__(self, is_alive: Array) -> None:
        n_dead = len(is_alive) - is_alive.sum(axis=0)
        # Columns with as many dead sensors are solved together: (columns, their dead sensors).
        self._batches: list[tuple[Indices, Indices]] = []
        for count in np.unique(n_dead[n_dead > 0]):
            columns = np.flatnonzero(n_dead == count)
            step = max(_BATCH_ENTRIES // count**2, 1)
            for batch in np.split(columns, range(step, len(columns), step)):
                dead = np.nonzero(~is_alive[:, batch].T)[1].reshape(-1, count)
                self._batches.append((batch, dead))

    def __bool__(self) -> bool:
        """Tell whether any reading is dead."""
        return bool(self._batches)

    def imputed(self, readings: Array, covariance: Array) -> Array:
        """Return the (p, n) ``readings`` with the dead ones, which must be finite, replaced.

        The result is a correction of those. So a second call refines it, where P has lost digits.
        """
        if not self:
            return readings
        factor = scipy.linalg.cho_factor(covariance)
        precision = scipy.linalg.cho_solve(factor, np.eye(len(covariance)))
        pulls = scipy.linalg.cho_solve(factor, readings)
        imputed = readings.copy()
        for columns, dead in self._batches:
            at = (dead, columns[:, None])
            systems = precision[dead[:, :, None], dead[:, None, :]]
            imputed[at] -= np.linalg.solve(systems, pulls[at][..., None])[..., 0]
        return imputed

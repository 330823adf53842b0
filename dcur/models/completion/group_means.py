"""A mean that each row takes over a group of columns, as cross-validation has to treat it.

A *cell* is one row's entries in one group. A real gap had no part in its cell's mean. So a hidden
entry must have none either, or the few others in its cell would give it away.
"""

from dataclasses import dataclass, replace

import numpy as np

from dcur.linalg.matrices import Array, Indices
from dcur.standardize.tables import Listed

# A cell hides one entry in so many, or just one, so that its mean stays about as good as it is.
_OBSERVED_PER_HIDDEN = 8


@dataclass(frozen=True)
class GroupMeans:
    """The groups of the n columns, and what each column was divided by after it was centred."""

    codes: Indices  # (n,)
    units: Array  # (n,)

    def in_units(self, units: Array) -> "GroupMeans":
        """Return the same groups for columns that are divided by ``units`` too."""
        return replace(self, units=self.units * units)

    def thinned(self, hidden: Array, seen: Array, rng: np.random.Generator) -> Array:
        """Return the flags ``hidden``, (m, n), without those that a cell cannot spare."""
        counts = self._sums(seen)
        spare = np.minimum(np.maximum(counts // _OBSERVED_PER_HIDDEN, 1), counts - 1)
        kept = np.zeros_like(hidden)
        for column in rng.permutation(np.flatnonzero(hidden.any(axis=0))):
            kept[:, column] = hidden[:, column] & (spare[:, self.codes[column]] > 0)
            spare[:, self.codes[column]] -= kept[:, column]
        return kept

    def recentred(self, values: Array, seen: Array) -> Array:
        """Return the values, (m, n), about each cell's mean of just the ``seen`` ones."""
        means = self._sums(values * self.units * seen) / np.maximum(self._sums(seen), 1)
        return values - means[:, self.codes] / self.units

    def _sums(self, values: Array) -> Array:
        """Return the sum of each cell: shape (m, groups)."""
        groups = Listed(self.codes, self.codes.max() + 1)
        return values @ groups.indicator(np.arange(len(self.codes)))

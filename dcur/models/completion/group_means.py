"""A mean that each row takes over a group of columns, as cross-validation has to treat it.

A *cell* is one row's entries in one group. A real gap had no part in its cell's mean. So a hidden
entry must have none either, or the few others in its cell would give it away. The line of a trend
is such a mean, with the whole row as its cell.
"""

from dataclasses import dataclass, replace

import numpy as np

from dcur.linalg.matrices import Array, Explicit, Indices
from dcur.standardize.tables import Listed, are_positions, at_codes
from dcur.standardize.trend import fitted_lines, line_variances, powers

# A cell hides one entry in so many, or just one, so that its mean stays about as good as it is.
_OBSERVED_PER_HIDDEN = 8


@dataclass(frozen=True)
class GroupMeans:
    """The groups of the n columns, and what each column was divided by after it was centred."""

    codes: Array  # (n,): groups, or positions on a trend
    units: Array  # (n,)

    def in_units(self, units: Array) -> "GroupMeans":
        """Return the same groups for columns that are divided by ``units`` too."""
        return replace(self, units=self.units * units)

    def thinned(self, hidden: Array, seen: Array, rng: np.random.Generator) -> Array:
        """Return the flags ``hidden``, (m, n), without those that a cell cannot spare."""
        is_trend = are_positions(self.codes)
        cells = np.zeros(len(self.codes), np.intp) if is_trend else self.codes
        counts = seen @ count_terms(cells)
        needed = 2 if is_trend else 1
        spare = np.minimum(np.maximum(counts // _OBSERVED_PER_HIDDEN, 1), counts - needed)
        kept = np.zeros_like(hidden)
        for column in rng.permutation(np.flatnonzero(hidden.any(axis=0))):
            kept[:, column] = hidden[:, column] & (spare[:, cells[column]] > 0)
            spare[:, cells[column]] -= kept[:, column]
        return kept

    def recentred(self, values: Array, seen: Array) -> Array:
        """Return the values, (m, n), about each cell's mean of just the ``seen`` ones."""
        if are_positions(self.codes):
            means = fitted_lines(values * self.units, seen, self.codes)
        else:
            members = count_terms(self.codes)
            means = (values * self.units * seen) @ members / np.maximum(seen @ members, 1)
        return values - at_codes(means, self.codes, 1) / self.units


def count_terms(codes: Array, count: int | None = None) -> Explicit:
    """Return what each column adds to the counts that tell how well a row's means are known.

    It has a column for each of the ``count`` groups, or the three `powers` of a trend.
    """
    if are_positions(codes):
        return powers(codes)
    return Listed(codes, count or codes.max() + 1).indicator(np.arange(len(codes)))


def mean_variances(seen: Array, codes: Array, rows: Indices, columns: Indices) -> Array:
    """Return the variance of the mean at some entries of ``seen``, over that of one value."""
    counts = (seen * 1.0) @ count_terms(codes)
    if are_positions(codes):
        count, sums, squares = counts[rows].T
        return line_variances(count, sums, squares, codes[columns])
    return 1 / np.maximum(counts[rows, codes[columns]], 1)

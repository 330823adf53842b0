"""The sums over all slabs from which a place's maps are made, taken a piece at a time.

A place's gaps can be filled only once all of its values have been seen. But the filled values enter
the sums through their positions alone. So a piece keeps the sums of its observed values and one bit
for each value, and one read suffices.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dcur.linalg.matrices import Array, Indices, Matrix, dense, tiles
from dcur.models.sensors.gaps import GapModel
from dcur.standardize.tables import GroupTable


class PartialSums(NamedTuple):
    """What some columns add to the sums of m places."""

    observed: Array  # (m, `PlaceSums.width`): the sums of the observed values
    seen: list[tuple[Indices, Array]]  # with gaps: runs of columns, and their flags packed by rows

    @staticmethod
    def join(parts: Sequence["PartialSums"]) -> "PartialSums":
        observed = sum((part.observed for part in parts[1:]), parts[0].observed)
        return PartialSums(observed, [run for part in parts for run in part.seen])

    def of_places(self, which: slice) -> "PartialSums":
        seen = [(columns, bits[which]) for columns, bits in self.seen]
        return PartialSums(self.observed[which], seen)


@dataclass(frozen=True)
class PlaceSums:
    """The p + 2 sums of a place: its covariance with each reading, its mean square and its mean."""

    readings: Array  # (p, n): the sensors' anomalies
    column_shares: Array  # (n,): weights that sum to 1, and are 0 for missing columns
    gap_model: GapModel | None
    least_observed: int  # a place with gaps and fewer values than this gets NaN

    @property
    def width(self) -> int:
        """The number of sums of the observed values. With gaps, k + 1 more serve to fill those."""
        return self._factors.shape[1] + self._square_factors.shape[1]

    def of_anomalies(self, piece: Matrix, rows: Indices, columns: Indices) -> Array:
        """Return what a piece adds to the sums: shape (m, p + 2). With gaps it needs whole rows."""
        return self.finish(self.of_piece(dense(piece), columns, None))

    def of_piece(self, values: Array, columns: Indices, mean: GroupTable | None) -> PartialSums:
        """Sum the values of m places in some ``columns``, less a ``mean`` of just that piece.

        The sums are in double precision, since the regression may magnify their rounding.
        """
        is_used = self.column_shares[columns] > 0
        used = slice(None) if is_used.all() else is_used  # a slice copies nothing
        columns = columns[used]
        factors = self._factors[columns]
        square_factors = self._square_factors[columns]
        observed = np.empty((len(values), self.width))
        bits = []
        for rows in tiles(values.shape):
            anomalies = values[rows].astype(float)
            if mean is not None:
                anomalies -= mean.spread(rows)
            anomalies = anomalies[:, used]
            if self.gap_model is not None:
                gaps = np.isnan(anomalies)
                anomalies = np.where(gaps, 0, anomalies)
                bits.append(np.packbits(~gaps, axis=1))
            observed[rows, : factors.shape[1]] = anomalies @ factors
            squares = np.square(anomalies, out=anomalies)
            observed[rows, factors.shape[1] :] = squares @ square_factors
        return PartialSums(observed, [(columns, np.concatenate(bits))] if bits else [])

    def finish(self, whole: PartialSums) -> Array:
        """Return the sums of m places from those of all their pieces: shape (m, p + 2).

        Gaps are filled, and their variance is added to the mean square.
        """
        p = len(self.readings)
        sums = whole.observed[:, [*range(p), self._factors.shape[1], p]]
        if self.gap_model is None:
            return sums
        shape = (len(sums), len(self.column_shares))
        for rows in tiles(shape):
            part = whole.of_places(rows)
            seen = np.zeros((len(part.observed), shape[1]), bool)
            for columns, bits in part.seen:
                seen[:, columns] = np.unpackbits(bits, axis=1, count=len(columns))
            fit = self.gap_model.solve(seen, part.observed[:, p + 1 : -2], part.observed[:, -1])
            guesses = fit.coefficients @ self.gap_model.basis
            guesses *= ~seen
            filled = guesses @ self._factors[:, : p + 1]
            squares = np.square(guesses, out=guesses) @ self.column_shares + fit.gap_variances
            added = np.column_stack([filled[:, :p], squares, filled[:, p]])
            added[seen.sum(axis=1) < max(self.least_observed, 1)] = np.nan
            sums[rows] += added
        return sums

    @cached_property
    def _factors(self) -> Array:
        """What the anomalies are multiplied by: for the covariances, the mean and the gap model."""
        series = [self.readings * self.column_shares, self.column_shares]
        if self.gap_model is not None:
            series.append(self.gap_model.basis)
        return np.vstack(series).T.copy()

    @cached_property
    def _square_factors(self) -> Array:
        """What their squares are multiplied by: for the mean square, and the gap model's energy."""
        if self.gap_model is None:
            return self.column_shares[:, None]
        return np.column_stack([self.column_shares, np.ones_like(self.column_shares)])

"""Least squares among a few hundred columns, in a form where one joins or leaves by one pivot.

This is the sweep operator (Goodnight 1979). With S the chosen columns, T the others and Y the
target, and a prime for what is left outside the span of S, the table is

    −(SᴴS)⁻¹   S⁺T     S⁺Y
    (S⁺T)ᴴ     T′ᴴT′   T′ᴴY′

Columns keep their positions as they join and leave, so later the blocks are interleaved. A pivot
changes the table by rank one. Pivots are collected, and applied together as one matrix product.
"""

import numpy as np

from dcur.linalg.matrices import Array, row_energies, squared
from dcur.linalg.subset.residuals import Residuals

_BATCH = 48  # pivots applied at once: enough for a matrix product to run at full speed
# A pivot that changes the loss by over this share of what remains would cancel most digits of an
# update of the overlap energies. They are then computed from the table.
_LARGE_STEP = 1 / 8


class Tableau(Residuals):
    """The table, of shape (n, n + p), for n columns of which the first ``n_chosen`` are chosen.

    ``residual_energies`` is its diagonal, and ``overlap_energies`` holds the row energies of its
    last p columns. For a chosen column i these are −(SᴴS)⁻¹[i, i] and ‖(S⁺Y)[i]‖².
    """

    def __init__(
        self, table: Array, n_chosen: int, loss: float, energy_floor: Array, near_copy: float
    ) -> None:
        self.near_copy = near_copy
        self.size = len(table)
        self.chosen = list(range(n_chosen))
        self.loss = loss
        self.peak_loss = loss
        self.energy_floor = energy_floor
        self.residual_energies = table.diagonal().real.copy()
        self.overlap_energies = row_energies(table[:, self.size :])
        # The current table is _table − _left[:_pending].T @ _right[:_pending].
        self._table = table
        self._left = np.empty((_BATCH, self.size), table.dtype)
        self._right = np.empty((_BATCH, table.shape[1]), table.dtype)
        self._pending = 0

    @property
    def has_zero_pivot(self) -> bool:
        """Whether a chosen column's diagonal entry has cancelled, so that it cannot be dropped."""
        return not self.residual_energies[self.chosen].all()

    def drop_costs(self) -> Array:
        """Return the rise in the loss from dropping each of the chosen columns."""
        return self.overlap_energies[self.chosen] / -self.residual_energies[self.chosen]

    def swap_gains(self, dropped: list[int]) -> Array:
        """Return the gain if candidate j replaced the column ``dropped[i]``, as entry (i, j)."""
        # Row i of S⁺, scaled to norm 1, is the direction that only column i brings.
        rows = self._rows(dropped) / np.sqrt(-self.residual_energies[dropped])[:, None]
        target_parts = rows[:, self.size :]
        return self._swap_gains(rows[:, : self.size], target_parts, self._cross(target_parts))

    def pivot(self, column: int) -> None:
        """Add the column to the chosen, or drop it if it is one of them.

        With r its row and d = r[column], the table loses r[:n]ᴴ·r / d. If the row and the column
        are first cleared and r[column] is set to ∓1, the same update also writes their new values.
        """
        (row,) = self._rows([column])
        diagonal = float(row[column].real)
        if column in self.chosen:
            self.chosen.remove(column)
            row[column] = 1
        else:
            self.chosen.append(column)
            row[column] = -1
        self._clear(column)

        candidate_part = row[: self.size]
        target_part = row[self.size :]
        multipliers = candidate_part / diagonal
        overlap = float(squared(target_part).sum())
        self.loss -= overlap / diagonal
        self.peak_loss = max(self.peak_loss, self.loss)
        self.residual_energies -= squared(candidate_part) / diagonal

        is_large_step = overlap / _LARGE_STEP > abs(diagonal) * self.loss
        applies_now = is_large_step or self._pending + 1 == _BATCH
        if not applies_now:
            cross = self._cross(target_part[None])[0]
            change = squared(multipliers) * overlap - 2 * (multipliers.conj() * cross).real
            self.overlap_energies += change
        self._left[self._pending] = multipliers.conj()
        self._right[self._pending] = row
        self._pending += 1
        if applies_now:
            self._apply_pending()

    def _clear(self, column: int) -> None:
        """Set one row and column of the current table to zero."""
        self._table[column] = 0
        self._table[:, column] = 0
        self._left[: self._pending, column] = 0
        self._right[: self._pending, column] = 0
        self.residual_energies[column] = 0
        self.overlap_energies[column] = 0

    def _apply_pending(self) -> None:
        """Apply the collected pivots, and compute the overlap energies from the result."""
        self._table -= self._left[: self._pending].T @ self._right[: self._pending]
        self._pending = 0
        self.overlap_energies = row_energies(self._table[:, self.size :])

    def _rows(self, rows: list[int]) -> Array:
        """Return a copy of some rows of the current table."""
        pending = self._pending
        return self._table[rows] - self._left[:pending, rows].T @ self._right[:pending]

    def _cross(self, target_parts: Array) -> Array:
        """Return ``target_parts``·Bᴴ, (d, n), where B is the current table's last p columns."""
        pending = self._pending
        conjugate = target_parts.conj()
        unapplied = (conjugate @ self._right[:pending, self.size :].T) @ self._left[:pending]
        return (conjugate @ self._table[:, self.size :].T - unapplied).conj()

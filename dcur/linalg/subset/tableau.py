"""Least squares among a few hundred columns, in a form where one joins or leaves by one pivot.

This is the sweep operator (Goodnight 1979). With S chosen, T the others and Y the target, and a
prime for what is left outside the span of S, the table is

    −(SᴴS)⁻¹   S⁺T     S⁺Y
    (S⁺T)ᴴ     T′ᴴT′   T′ᴴY′

Pivots are collected and applied together, as one matrix product.
"""

import numpy as np

from dcur.linalg.matrices import EPS, Array, row_energies, squared

ROUNDING = (8 * EPS) ** 2  # a residual energy that is only rounding
_BATCH = 48


class Residuals:
    """What is left of each candidate and of a target of norm 1, outside the chosen ones' span."""

    chosen: list[int]
    lengths: Array  # the energy left of each candidate
    floor: Array  # lengths below this are rounding
    pulls: Array  # the energy of its inner products with what is left of the target
    loss: float  # the energy left of the target
    peak_loss: float

    @property
    def has_drifted(self) -> bool:
        """Whether the updates have cancelled so much that their rounding could matter."""
        return self.loss < 1e-6 * self.peak_loss

    def gains(self) -> Array:
        """The fall in the loss if each candidate were added; −1 for those that cannot be."""
        return self._per_length(self.pulls, self.lengths)

    def _swap_gains(self, along: Array, held: Array, cross: Array) -> Array:
        """Given the candidates' and the target's parts along the directions that swaps free."""
        # Written so that the energy that the dropped column holds cancels exactly.
        gains = self.pulls + 2 * (along.conj() * cross).real
        gains -= row_energies(held)[:, None] * self.lengths
        return self._per_length(gains, self.lengths + squared(along))

    def _per_length(self, gains: Array, lengths: Array) -> Array:
        # A near copy of the chosen columns would need huge weights, which magnify rounding.
        usable = lengths > np.maximum(self.floor, 1e-2 * self.loss)
        usable[..., self.chosen] = False
        return np.where(usable, gains / lengths.clip(ROUNDING), -1.0)


class Tableau(Residuals):
    def __init__(self, table: Array, n_chosen: int, loss: float, floor: Array) -> None:
        self.table, self.size = table, len(table)
        self.chosen, self.floor = list(range(n_chosen)), floor
        self.loss = self.peak_loss = loss
        self.left = np.empty((_BATCH, self.size), table.dtype)
        self.right = np.empty((_BATCH, table.shape[1]), table.dtype)
        self.pending = 0
        self.lengths = table.diagonal().real.copy()
        self.pulls = row_energies(table[:, self.size :])

    def holdings(self) -> Array:
        """The rise in the loss if each of the chosen were dropped."""
        return self.pulls[self.chosen] / -self.lengths[self.chosen]

    def swap_gains(self, places: list[int]) -> Array:
        """Entry (i, j): the fall in the loss if candidate j took ``places[i]``."""
        rows = self._rows(places) / np.sqrt(-self.lengths[places])[:, None]
        held = rows[:, self.size :]
        return self._swap_gains(rows[:, : self.size], held, self._cross(held))

    def pivot(self, column: int) -> None:
        """Add the column to the chosen, or drop it if it is one of them."""
        (row,), size, pending = self._rows([column]), self.size, self.pending
        length, held = float(row[column].real), row[size:]
        if joins := column not in self.chosen:
            self.chosen.append(column)
        else:
            self.chosen.remove(column)
        self.table[column] = self.table[:, column] = 0
        self.left[:pending, column] = self.right[:pending, column] = 0
        self.lengths[column] = self.pulls[column] = 0
        row[column] = -1 if joins else 1
        shares, strength = row[:size] / length, float(squared(held).sum())
        self.loss -= strength / length
        self.peak_loss = max(self.peak_loss, self.loss)
        self.lengths -= squared(row[:size]) / length
        # After a large step, an update of the pulls would cancel most of their digits.
        is_due = pending + 1 == _BATCH or 8 * strength > abs(length) * self.loss
        if not is_due:
            cross = self._cross(held[None])[0]
            self.pulls += squared(shares) * strength - 2 * (shares.conj() * cross).real
        self.left[pending], self.right[pending] = shares.conj(), row
        self.pending += 1
        if is_due:
            self.table -= self.left[: self.pending].T @ self.right[: self.pending]
            self.pulls, self.pending = row_energies(self.table[:, size:]), 0

    def _rows(self, rows: list[int]) -> Array:
        return self.table[rows] - self.left[: self.pending, rows].T @ self.right[: self.pending]

    def _cross(self, held: Array) -> Array:
        held, pending = held.conj(), self.pending
        late = (held @ self.right[:pending, self.size :].T) @ self.left[:pending]
        return (held @ self.table[:, self.size :].T - late).conj()

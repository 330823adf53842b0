"""How much the loss falls when a candidate is added, or is swapped for a chosen column.

For candidate j, let e_j = ‖x′_j‖² and o_j = ‖Y′ᴴx′_j‖². Adding it gains o_j / e_j.

Dropping a chosen column frees the unit vector u in the span of X_S that is orthogonal to all the
other chosen columns. With a_j = uᴴx_j and the row h = uᴴY, the loss rises by ‖h‖², and candidate j
then gains ‖Y′ᴴx′_j + a_j·hᴴ‖² / (e_j + |a_j|²). So the swap gains

    (o_j + 2·Re(conj(a_j)·h·Y′ᴴx′_j) − ‖h‖²·e_j) / (e_j + |a_j|²).

In this form the term ‖h‖²·|a_j|² has cancelled exactly, which it would not in floating point.
"""

import numpy as np

from dcur.linalg.matrices import EPS, Array, row_energies, squared

ROUNDING = (8 * EPS) ** 2  # of an energy of 1, a residual this small is only rounding
UNUSABLE = -1.0  # the gain of a candidate that cannot be taken; no real gain is lower
# Updates subtract from the loss. Once it has fallen by this factor, six digits have cancelled.
_DRIFT = 1e-6
# A candidate whose e_j is under this share of the loss is a near copy of the chosen columns. It
# would need huge coefficients, which magnify rounding.
_NEAR_COPY = 1e-2


class Residuals:
    """What is left of each of n candidates and of the target, outside the span of the chosen."""

    chosen: list[int]  # S
    residual_energies: Array  # (n,): e_j
    overlap_energies: Array  # (n,): o_j
    energy_floor: Array  # (n,): an e_j under this is rounding
    loss: float  # ‖Y′‖_F²
    peak_loss: float  # the largest loss since these were computed from scratch
    near_copy = _NEAR_COPY  # 0 where a ridge already bounds the coefficients

    @property
    def has_drifted(self) -> bool:
        """Whether the updates have cancelled so many digits that their rounding could matter."""
        return self.loss < _DRIFT * self.peak_loss

    def gains(self) -> Array:
        """Return the gain from adding each candidate, or `UNUSABLE`, with shape (n,)."""
        return self._usable_ratios(self.overlap_energies, self.residual_energies)

    def _swap_gains(self, candidate_parts: Array, target_parts: Array, cross: Array) -> Array:
        """Return the gain of each swap, (d, n), for d chosen columns that might be dropped.

        The arguments have a row for each of those: a, (d, n); h, (d, p); and h·Y′ᴴX′, (d, n).
        """
        numerators = self.overlap_energies + 2 * (candidate_parts.conj() * cross).real
        numerators -= row_energies(target_parts)[:, None] * self.residual_energies
        return self._usable_ratios(numerators, self.residual_energies + squared(candidate_parts))

    def _usable_ratios(self, numerators: Array, energies: Array) -> Array:
        """Return the ratios, with `UNUSABLE` for the chosen columns and their near copies."""
        usable = energies > np.maximum(self.energy_floor, self.near_copy * self.loss)
        usable[..., self.chosen] = False
        return np.where(usable, numerators / energies.clip(ROUNDING), UNUSABLE)

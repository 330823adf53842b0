"""One block of an unfolding, as a pass sees it."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from dcur.engine.checksums import Checksums
from dcur.engine.grid import Span
from dcur.linalg.matrices import Array, Matrix, double, energy, is_single

# Squares of values between these bounds, and sums of them, neither overflow nor underflow.
SAFE_SINGLE = 1e10
SAFE_DOUBLE = 1e60


def stored(matrix: Matrix) -> Array:
    return matrix.data if sp.issparse(matrix) else matrix


def floating(raw: Matrix) -> Matrix:
    """The same values in the narrowest BLAS type that holds them."""
    dtype = np.result_type(raw.dtype, np.float32)
    return raw.astype(dtype if is_single(dtype) else double(dtype), copy=False)


def cleaned(raw: Matrix, scale: float = 1.0) -> Matrix:
    """A copy in double precision, scaled, with zeros for missing values."""
    values = raw.astype(double(raw.dtype))
    entries = stored(values)
    entries[np.isnan(entries)] = 0
    entries *= scale
    return values


def workable(raw: Matrix, scale: float) -> Matrix:
    """As `cleaned`, but the rows themselves where they are safe to use as they are."""
    values = floating(raw)
    with np.errstate(over="ignore", invalid="ignore", under="ignore"):
        is_safe = scale == 1 and SAFE_SINGLE**-2 < energy(values) < SAFE_SINGLE**2
    if not is_safe:
        values = cleaned(raw, scale)
        stored(values)[np.isinf(stored(values))] = 0  # the audit refuses them when the pass ends
    return values


class Block:
    """A rectangle of the unfolding.

    ``raw`` is the data as it is. ``values`` is safe to compute with: floating point, multiplied
    by the unfolding's scale, and zero wherever ``raw`` is not finite. Neither may be changed.
    """

    def __init__(
        self, raw: Matrix, rows: Span, columns: Span, scale: float, summed_axis: int | None = None
    ) -> None:
        self.raw, self.rows, self.columns, self.scale = raw, rows, columns, scale
        self.gaps: Matrix | None = None  # True where raw is NaN
        self.infinities: Matrix | None = None
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            self.values = floating(raw) if scale == 1 else floating(raw).astype(double(raw.dtype))
            if scale != 1:
                self.values *= scale
            self.energy = energy(self.values)
            if not np.isfinite(self.energy):
                self._zero_non_finite()
            self.checksums = Checksums.of(self.values, self.gaps, rows, columns, summed_axis)
            self.magnitude = float(np.sqrt(self.energy))
            safe = SAFE_SINGLE if is_single(self.values.dtype) else SAFE_DOUBLE
            if not 1 / safe < self.magnitude < safe:
                self._tame()

    @property
    def present(self) -> Array | None:
        """Which rows hold any value; None if all do."""
        if self.gaps is None:
            return None
        present = np.asarray(self.gaps.sum(axis=1) < self.columns.size)
        return None if present.all() else present

    @property
    def row_flags(self) -> Array:
        """`present`, as an array in any case."""
        present = self.present
        return np.ones(self.rows.size, bool) if present is None else present

    def _zero_non_finite(self) -> None:
        entries = stored(self.values)
        gaps, infinities = np.isnan(entries), np.isinf(entries)
        self.gaps = self._like_values(gaps) if gaps.any() else None
        self.infinities = self._like_values(infinities) if infinities.any() else None
        self.values = self._like_values(np.where(gaps | infinities, 0, entries))
        self.energy = energy(self.values)

    def _tame(self) -> None:
        self.magnitude = float(np.abs(stored(self.values)).max(initial=0))
        if self.magnitude == 0:
            return
        self.values = self.values.astype(double(self.values.dtype), copy=False)
        if not SAFE_DOUBLE**-2 < self.magnitude < SAFE_DOUBLE:
            # Either the block is negligible, or the audit has the pass run again with a scale.
            self.values = self.values * 0
        self.energy = energy(self.values)

    def _like_values(self, entries: Array) -> Matrix:
        if not sp.issparse(self.values):
            return entries
        return sp.csr_array((entries, self.values.indices, self.values.indptr), self.values.shape)


Loader = Callable[[Matrix, Span, Span], Block]  # the values as read, their rows and their columns

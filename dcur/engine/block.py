"""One block of an unfolding, as a pass sees it."""

from collections.abc import Callable, Sequence
from typing import Protocol, Self

import numpy as np
import scipy.sparse as sp

from dcur.engine.checksums import Checksums
from dcur.engine.grid import BlockRange
from dcur.engine.reading.buffers import converted
from dcur.linalg.corrected import Corrected
from dcur.linalg.matrices import (
    Array,
    Explicit,
    Matrix,
    dense,
    double,
    energy,
    is_scipy,
    is_single,
    zeroed,
)

# Squares of values between these bounds, and sums of them, neither overflow nor underflow.
SAFE_SINGLE = 1e10
SAFE_DOUBLE = 1e60


def stored(matrix: Matrix) -> Array:
    """Return all entries of a dense matrix, or those that a sparse one stores."""
    assert not isinstance(matrix, Corrected)
    return matrix.data if is_scipy(matrix) else matrix


def floating(raw: Matrix) -> Matrix:
    """Return the same values in the narrowest BLAS type that holds them."""
    dtype = np.result_type(raw.dtype, np.float32)
    dtype = dtype if is_single(dtype) else double(dtype)
    return converted(raw, dtype) if isinstance(raw, np.ndarray) else raw.astype(dtype, copy=False)


def cleaned(raw: Matrix, scale: float = 1.0) -> Matrix:
    """Return a copy in double precision, times ``scale``, with zeros for missing values."""
    if isinstance(raw, Corrected):
        return raw * scale
    values = raw.astype(double(raw.dtype))
    entries = stored(values)
    entries[np.isnan(entries)] = 0
    entries *= scale
    return values


def workable(raw: Matrix, scale: float) -> Matrix:
    """Return `cleaned` values, or the values themselves if they are safe to use as they are."""
    values = floating(raw)
    if scale != 1 or not suits_single(values):
        values = cleaned(raw, scale)
        stored(values)[np.isinf(stored(values))] = 0  # they are refused when the pass ends
    return values


class Statistics(Protocol):
    """Sums that a subclass of `Block` collects. Every pass merges them beside its own summary."""

    def merged(self, others: Sequence[Self]) -> Self:
        """Return the statistics of these blocks and the others together."""

    def closed(self) -> Self:
        """Return what is kept once all blocks of a panel have been merged."""


class Block:
    """A rectangle of the unfolding, over some ``rows`` and ``columns``.

    ``raw`` is the data as it is. ``values`` has the same shape and is safe to compute with: it is
    floating point, multiplied by the ``overflow_factor``, and zero wherever ``raw`` is not finite.
    Neither may be changed. If a ``checksum_axis`` is given, each slab along it gets a checksum.
    """

    def __init__(
        self,
        raw: Matrix,
        rows: BlockRange,
        columns: BlockRange,
        overflow_factor: float = 1.0,
        checksum_axis: int | None = None,
    ) -> None:
        self.raw = raw
        self.rows = rows
        self.columns = columns
        self.overflow_factor = overflow_factor
        self.gaps: Explicit | None = None  # True where raw is NaN
        self.infinities: Explicit | None = None
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            self._set_values(floating(raw))
            if not np.isfinite(self.energy):
                finite, self.gaps, self.infinities = without_gaps(self.values)
                self._set_values(finite)
            self.checksums = Checksums.of(self.values, self.gaps, rows, columns, checksum_axis)
            self._transform()
            if overflow_factor != 1:
                widened = self.values.astype(double(raw.dtype), copy=False)
                self._set_values(widened * overflow_factor)
            self.magnitude = float(np.sqrt(self.energy))
            safe = SAFE_SINGLE if is_single(self.values.dtype) else SAFE_DOUBLE
            if not 1 / safe < self.magnitude < safe:
                self._guard_against_overflow()

    @property
    def present(self) -> Array | None:
        """A flag for each row that holds any value; None if all do."""
        if self.gaps is None:
            return None
        present = np.asarray(self.gaps.sum(axis=1) < self.columns.size)
        return None if present.all() else present

    @property
    def row_flags(self) -> Array:
        """The flags of `present`, as an array in any case."""
        present = self.present
        return np.ones(self.rows.size, bool) if present is None else present

    def statistics(self) -> Statistics | None:
        """Return what a subclass wants to have merged over the pass."""
        return None

    def _transform(self) -> None:
        """Let a subclass replace the values, once they are finite."""

    def _set_values(self, values: Matrix) -> None:
        self.values = values
        self.energy = energy(values)  # the sum of squares

    def _guard_against_overflow(self) -> None:
        self.magnitude = peak(self.values)
        if self.magnitude == 0:
            return
        values = self.values.astype(double(self.values.dtype), copy=False)
        if not SAFE_DOUBLE**-2 < self.magnitude < SAFE_DOUBLE:
            # Either the block is negligible, or the pass is made again with an overflow factor.
            values = values * 0
        self._set_values(values)


def suits_single(values: Matrix) -> bool:
    """Tell whether the squares of the values can be summed in single precision."""
    with np.errstate(over="ignore", invalid="ignore", under="ignore"):
        return SAFE_SINGLE**-2 < energy(values) < SAFE_SINGLE**2


def peak(values: Matrix) -> float:
    """Return the largest magnitude of an entry; for a `Corrected` matrix, an estimate of it."""
    if isinstance(values, Corrected):
        return max(peak(values.base), peak(values.left) * peak(values.right))
    return float(np.abs(stored(values)).max(initial=0))


def without_gaps(values: Matrix) -> tuple[Matrix, Explicit | None, Explicit | None]:
    """Return the values with zeros for what is not finite, and flags for the NaNs and infinities.

    Either matrix of flags is None if there are none.
    """

    def like_values(entries: Array) -> Explicit:
        if not is_scipy(values):
            return entries
        return sp.csr_array((entries, values.indices, values.indptr), values.shape)

    entries = stored(values)
    flags = np.isfinite(entries)
    if flags.all():
        return values, None, None
    finite = like_values(zeroed(entries, flags))
    n_others = flags.size - np.count_nonzero(flags)
    gaps = np.isnan(entries, out=flags)  # fresh memory costs more than the test
    n_gaps = np.count_nonzero(gaps)
    infinities = like_values(np.isinf(entries)) if n_gaps < n_others else None
    return finite, like_values(gaps) if n_gaps else None, infinities


def nan_flags(raw: Matrix) -> Explicit:
    """Return a matrix that is True where the data is NaN, and sparse if the data is."""
    if is_scipy(raw):
        return sp.csr_array(raw != raw)
    return np.isnan(dense(raw))


# Makes a block from the values as they were read, their rows and their columns.
Loader = Callable[[Matrix, BlockRange, BlockRange], Block]

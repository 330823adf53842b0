"""One block of an unfolding, as a pass sees it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dcur.engine.checksums import Checksums
from dcur.engine.grid import BlockRange
from dcur.engine.reading.buffers import converted
from dcur.errors import InputError
from dcur.linalg.corrected import Corrected
from dcur.linalg.matrices import Array, Indices, Matrix, double, energy, is_single
from dcur.standardize.blocks import MatrixStandardizer
from dcur.standardize.plan import Deferred, PassPlan, Tallies

# Squares of values between these bounds, and sums of them, neither overflow nor underflow.
SAFE_SINGLE = 1e10
SAFE_DOUBLE = 1e60


def stored(matrix: Matrix) -> Array:
    return matrix.data if sp.issparse(matrix) else matrix


def floating(raw: Matrix) -> Matrix:
    """The same values in the narrowest BLAS type that holds them."""
    dtype = np.result_type(raw.dtype, np.float32)
    dtype = dtype if is_single(dtype) else double(dtype)
    return converted(raw, dtype) if isinstance(raw, np.ndarray) else raw.astype(dtype, copy=False)


def cleaned(raw: Matrix, scale: float = 1.0) -> Matrix:
    """A copy in double precision, scaled, with zeros for missing values."""
    if isinstance(raw, Corrected):
        return raw * scale
    values = raw.astype(double(raw.dtype))
    entries = stored(values)
    entries[np.isnan(entries)] = 0
    entries *= scale
    return values


def workable(raw: Matrix, scale: float) -> Matrix:
    """As `cleaned`, but the rows themselves where they are safe to use as they are."""
    values = floating(raw)
    if scale != 1 or not _suits_single(values):
        values = cleaned(raw, scale)
        stored(values)[np.isinf(stored(values))] = 0  # the audit refuses them when the pass ends
    return values


def prepared(
    raw: Matrix, rows: Indices, columns: Indices, steps: MatrixStandardizer, *, precise: bool = True
) -> Matrix:
    """Some of the data as a pass would see it. An unknown statistic needs whole rows."""
    values, gaps, _ = without_gaps(floating(raw))
    precise = precise or not _suits_single(values)
    steps, _ = PassPlan(steps, True, len(columns), precise=precise).found(
        values, gaps, rows, columns
    )
    return steps.apply(values, gaps, precise)


def block_steps(
    raw: Matrix, rows: Indices, columns: Indices, steps: MatrixStandardizer
) -> MatrixStandardizer:
    """The steps by which some whole rows are prepared, with their own statistics."""
    values, gaps, _ = without_gaps(floating(raw))
    return PassPlan(steps, True, len(columns)).found(values, gaps, rows, columns)[0]


def prepared_rows(
    raw: Matrix,
    ids: Indices,
    steps: MatrixStandardizer,
    scale: float = 1.0,
    *,
    precise: bool = True,
) -> Matrix:
    """`cleaned`, or else `workable`, for whole rows that are to be prepared."""
    if not steps:
        return cleaned(raw, scale) if precise else workable(raw, scale)
    values = prepared(raw, ids, np.arange(raw.shape[1]), steps, precise=precise or scale != 1)
    return values if scale == 1 else values * scale


class Block:
    """A rectangle of the unfolding.

    ``raw`` is the data as it is. ``values`` is safe to compute with: floating point, prepared by
    the ``plan``, multiplied by the unfolding's scale, and zero wherever ``raw`` is not finite.
    Neither may be changed.
    """

    def __init__(
        self,
        raw: Matrix,
        rows: BlockRange,
        columns: BlockRange,
        scale: float,
        plan: PassPlan | None = None,
        watches_means: bool = False,
        summed_axis: int | None = None,
    ) -> None:
        self.watches_means = watches_means
        self.raw, self.rows, self.columns, self.scale = raw, rows, columns, scale
        self.gaps: Matrix | None = None  # True where raw is NaN
        self.infinities: Matrix | None = None
        self.tallies: Tallies = {}
        self.deferred: Deferred | None = None
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            self.values = floating(raw)
            self.energy = energy(self.values)
            if not np.isfinite(self.energy):
                self.values, self.gaps, self.infinities = without_gaps(self.values)
                self.energy = energy(self.values)
            self.checksums = Checksums.of(self.values, self.gaps, rows, columns, summed_axis)
            if plan is not None:
                self._prepare(plan)
            if scale != 1:
                self.values = self.values.astype(double(raw.dtype), copy=False) * scale
            if plan is not None or scale != 1:
                self.energy = energy(self.values)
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

    def _prepare(self, plan: PassPlan) -> None:
        if not SAFE_SINGLE**-2 < self.energy < SAFE_SINGLE**2:
            plan, peak = replace(plan, precise=True), _peak(self.values)
            too_small = 0 < peak < SAFE_DOUBLE**-2 and "scale" in plan.steps.unknown
            if too_small or (peak > SAFE_DOUBLE and plan.steps.unknown):
                raise InputError(
                    f"The data has values of size {peak:.1g}, whose spread cannot be computed. "
                    "Divide it by a constant first."
                )
        found = plan(self.values, self.gaps, self.rows, self.columns)
        self.values, self.tallies, self.deferred = found.values, found.tallies, found.deferred

    def _tame(self) -> None:
        self.magnitude = _peak(self.values)
        if self.magnitude == 0:
            return
        self.values = self.values.astype(double(self.values.dtype), copy=False)
        if not SAFE_DOUBLE**-2 < self.magnitude < SAFE_DOUBLE:
            # Either the block is negligible, or the audit has the pass run again with a scale.
            self.values = self.values * 0
        self.energy = energy(self.values)


def _suits_single(values: Matrix) -> bool:
    with np.errstate(over="ignore", invalid="ignore", under="ignore"):
        return SAFE_SINGLE**-2 < energy(values) < SAFE_SINGLE**2


def _peak(values: Matrix) -> float:
    if isinstance(values, Corrected):
        return max(_peak(values.base), _peak(values.left) * _peak(values.right))
    return float(np.abs(stored(values)).max(initial=0))


def without_gaps(values: Matrix) -> tuple[Matrix, Matrix | None, Matrix | None]:
    """The values with zeros for what is not finite; flags for the NaNs, and for the infinities."""

    def like_values(entries: Array) -> Matrix:
        if not sp.issparse(values):
            return entries
        return sp.csr_array((entries, values.indices, values.indptr), values.shape)

    entries = stored(values)
    gaps, infinities = np.isnan(entries), np.isinf(entries)
    flags = [like_values(found) if found.any() else None for found in (gaps, infinities)]
    if flags[0] is not None or flags[1] is not None:
        values = like_values(np.where(gaps | infinities, 0, entries))
    return values, flags[0], flags[1]


Loader = Callable[
    [Matrix, BlockRange, BlockRange], Block
]  # the values as read, their rows and their columns

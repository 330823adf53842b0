"""A weighted sum of each slab, which the first pass takes so that a later change shows.

Each entry's weight depends only on its position, so the sums do not depend on the chunks. They
are compared up to rounding, since lazy data may be computed in another order the next time.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, reduce
from typing import Any

import numpy as np

from dcur.engine.grid import BlockRange
from dcur.linalg.keyed_random import uniforms
from dcur.linalg.matrices import Array, Explicit, Matrix, double, is_sparse

_RUN = 1024  # entries that are added in the data's own precision
_PERIOD = 4093  # a prime, so that no usual shift of the data meets the same weights again


@dataclass(frozen=True)
class Checksums:
    """The checksums of runs of slabs, by their start and length.

    Each run has two rows: the weighted sums, and the counts of NaNs.
    """

    runs: dict[tuple[int, int], Array] = field(default_factory=dict)

    @staticmethod
    def of(
        values: Matrix,
        gaps: Explicit | None,
        rows: BlockRange,
        columns: BlockRange,
        axis: int | None,
    ) -> "Checksums":
        """Sum a block's values, which are zero at ``gaps``. Slabs run along ``axis``, if any."""
        if axis is None:
            return Checksums()
        if columns.axes != (axis,):
            values = values.T
            gaps = None if gaps is None else gaps.T
            rows, columns = columns, rows
        sums = slab_sums(values, gaps, rows.starts, rows.shape)
        return Checksums({(columns.starts[0], columns.size): sums})

    @staticmethod
    def merge(parts: Sequence["Checksums"]) -> "Checksums":
        runs: dict[tuple[int, int], Array] = {}
        with np.errstate(over="ignore", invalid="ignore"):
            for part in parts:
                for run, sums in part.runs.items():
                    runs[run] = runs[run] + sums if run in runs else sums
        return Checksums(runs)

    def at(self, slabs: Sequence[int] | Array) -> Array | None:
        """Return the two rows at some slabs; None if nothing was summed."""
        if not self.runs:
            return None
        slabs = np.asarray(slabs)
        total = np.zeros((2, len(slabs)), np.result_type(*{s.dtype for s in self.runs.values()}))
        with np.errstate(over="ignore", invalid="ignore"):
            for (start, length), sums in self.runs.items():
                inside = (slabs >= start) & (slabs < start + length)
                total[:, inside] += sums[:, slabs[inside] - start]
        return total


def slab_sums(
    values: Matrix, gaps: Explicit | None, starts: Sequence[int], shape: Sequence[int]
) -> Array:
    """Return both rows for the fibers ``values``, which fill a box of ``shape`` at ``starts``."""
    sums = np.zeros((2, values.shape[1]), double(values.dtype))
    with np.errstate(over="ignore", invalid="ignore", under="ignore"):
        if is_sparse(values):
            sums[0] = _weights(starts, shape, np.float64) @ values
        else:
            weights = _weights(starts, shape, values.real.dtype)
            whole = len(values) // _RUN * _RUN
            runs = weights[:whole].reshape(-1, 1, _RUN) @ values[:whole].reshape(
                -1, _RUN, values.shape[1]
            )
            sums[0] = runs.sum(axis=(0, 1), dtype=sums.dtype) + weights[whole:] @ values[whole:]
    if gaps is not None:
        sums[1] = gaps.sum(axis=0)
    return sums


def _weights(starts: Sequence[int], shape: Sequence[int], dtype: Any) -> Array:
    """Return products of a few factors, since hashing each position would cost too much."""
    along = []
    for axis, (start, length) in enumerate(zip(starts, shape, strict=True)):
        first, skipped = divmod(start, _PERIOD)
        table = _table(axis).astype(dtype)
        periods = _factors((axis, 1), np.arange(first, (start + length - 1) // _PERIOD + 1))
        along.append(np.outer(periods.astype(dtype), table).ravel()[skipped : skipped + length])
    return reduce(np.multiply.outer, along).ravel()


@cache
def _table(axis: int) -> Array:
    return _factors((axis, 0), np.arange(_PERIOD))


def _factors(key: tuple[int, int], ids: Array) -> Array:
    """Return numbers of either sign, from 0.75 to 1.25 in size, so that every entry counts."""
    centred = uniforms(key, ids) - 0.5
    return centred + np.copysign(0.75, centred)

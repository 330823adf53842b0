"""A weighted sum of each slab, which the first pass takes so that a later change shows.

Each entry's weight depends only on its position, so the sums do not depend on the chunks. They
are compared up to rounding, since lazy data may be computed in another order the next time.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from dcur.engine.grid import BlockRange
from dcur.linalg.keyed_random import uniforms
from dcur.linalg.matrices import Array, Matrix, double

_RUN = 1024  # entries that are added in the data's own precision
_PERIOD = 4093  # a prime, so that no usual shift of the data meets the same weights again


@dataclass(frozen=True)
class Checksums:
    """For runs of slabs, by their start and length: two rows, the sums and the counts of NaNs."""

    runs: dict[tuple[int, int], Array] = field(default_factory=dict)

    @staticmethod
    def of(
        values: Matrix, gaps: Matrix | None, rows: BlockRange, columns: BlockRange, axis: int | None
    ) -> "Checksums":
        """Of a block's own values, with zeros at ``gaps``. Slabs run along ``axis``, if any."""
        if axis is None:
            return Checksums()
        if columns.axes != (axis,):
            values, gaps, rows, columns = values.T, gaps if gaps is None else gaps.T, columns, rows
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
        """The two rows at some slabs; None if nothing was summed."""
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
    values: Matrix, gaps: Matrix | None, starts: Sequence[int], shape: Sequence[int]
) -> Array:
    """Two rows, for a matrix whose rows are the fibers in the box at ``starts`` of ``shape``."""
    sums = np.zeros((2, values.shape[1]), double(values.dtype))
    with np.errstate(over="ignore", invalid="ignore", under="ignore"):
        if sp.issparse(values):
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
    """Products of a few factors. Hashing each position would cost as much as a narrow block."""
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
    """Of either sign, and between 0.75 and 1.25 in size, so that no entry counts for little."""
    centred = uniforms(key, ids) - 0.5
    return centred + np.copysign(0.75, centred)

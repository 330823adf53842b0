"""The one check of NaNs and infinities in data that is read only in part.

A *slab* is all entries at one position of an axis; in a matrix, a row or a column. One that is NaN
throughout is *missing*, and is left out. So an entry has to be NaN if it lies in a missing slab,
and finite if not. Any other NaN is *stray*, and is refused.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NoReturn

import numpy as np

from dcur.engine.block import stored
from dcur.engine.entries import Index
from dcur.engine.unfolding import Unfolding
from dcur.linalg.matrices import Array, Indices, Matrix, dense

AMONG = " in the part that was read"  # follows the count in a refusal

# Raises, given "NaN" or "infinite", how many such values were found, and the position of one.
Refusal = Callable[[str, int, tuple[int, ...]], NoReturn]


class Mask:
    """The slabs that are taken to be missing, with which all entries that are read have to agree.

    ``present[axis]`` has a flag for each position along that axis. At first all are set.
    """

    def __init__(self, shape: Sequence[int], refuse: Refusal) -> None:
        self.present = [np.ones(length, bool) for length in shape]
        self._refuse = refuse
        self._has_missing = False
        # For each axis, where along the other axes the line lies that `learn` was given.
        self._references = np.zeros((len(shape), len(shape) - 1), np.intp)

    def learn(self, axis: int, position: Indices, line: Array) -> None:
        """Take the NaNs of one ``line`` along ``axis`` to show which of its slabs are missing.

        The line lies at ``position`` along the other axes. Should one of those slabs turn out to
        have a value, then the line's NaN was stray.
        """
        self._references[axis] = position
        self.mark_missing(axis, np.flatnonzero(np.isnan(line)))

    def mark_missing(self, axis: int, slabs: Indices) -> None:
        """Record that some slabs along ``axis`` are missing."""
        self.present[axis][slabs] = False
        self._has_missing |= bool(len(slabs))

    def check_lines(self, axis: int, positions: Indices, values: Array) -> None:
        """Check k lines along ``axis``, (k, n), at ``positions``, (k, d − 1), along the others."""
        if self._has_missing or not np.isfinite(values).all():
            index = [at[:, None] for at in positions.T]
            index.insert(axis, np.arange(values.shape[1])[None])
            self.check(index, values)

    def check(self, index: Index, values: Array) -> None:
        """Refuse infinities and stray NaNs among some entries.

        ``index`` has their positions along each axis, in arrays that broadcast to ``values``.
        """
        if not self._has_missing and np.isfinite(values).all():
            return
        self._refuse_any("infinite", index, np.isinf(values))
        has_value = ~np.isnan(values)
        in_present_slab = [present[at] for present, at in zip(self.present, index, strict=True)]
        expected = reduce(np.logical_and, in_present_slab)
        if (has_value == expected).all():
            return
        self._refuse_any("NaN", index, expected & ~has_value)
        for axis, at in enumerate(index):
            slabs = np.broadcast_to(at, values.shape)[has_value & ~in_present_slab[axis]]
            if len(slabs):
                stray = np.insert(self._references[axis], axis, slabs[0])
                self._refuse("NaN", len(np.unique(slabs)), tuple(stray.tolist()))

    def _refuse_any(self, kind: str, index: Index, flags: Array) -> None:
        if flags.any():
            first = tuple(int(np.broadcast_to(at, flags.shape)[flags][0]) for at in index)
            self._refuse(kind, int(flags.sum()), first)


def missing_columns_in(A: Unfolding, ids: Indices, rows: Matrix) -> Indices:
    """Return the columns that are NaN in all ``rows``, which are the rows ``ids`` of A.

    Other NaNs among them are refused, and so are infinities.
    """
    if np.isfinite(stored(rows)).all():
        return np.zeros(0, np.intp)

    def refuse(kind: str, count: int, position: tuple[int, ...]) -> NoReturn:
        row, column = position
        A.refuse(kind, count, (ids[row], column), among=AMONG)

    values = dense(rows)
    missing = np.flatnonzero(np.isnan(values).all(axis=0))
    mask = Mask(values.shape, refuse)
    mask.mark_missing(1, missing)
    mask.check_lines(1, np.arange(len(ids))[:, None], values)
    return missing

"""A matrix that is read line by line. A *line* is a row or a column."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NoReturn

import numpy as np

from dcur.engine.block import cleaned
from dcur.engine.entries import Entries
from dcur.linalg.matrices import Array, Indices, dense
from dcur.passes.entries.mask import AMONG, Mask
from dcur.passes.estimate import cheap_to_read
from dcur.standardize.matrix import Standardized

# The axis that numbers the rows, and the one that numbers the columns. The other is 1 − axis.
ROW = 0
COLUMN = 1

# A probe reads one entry in so many, within these limits.
_ENTRIES_PER_PROBE = 8
_FEWEST_PROBES = 64
MOST_PROBES = 1000


@dataclass(frozen=True)
class MatrixEntries:
    """k scattered entries of a matrix. Each array has shape (k,)."""

    rows: Indices
    columns: Indices
    values: Array


class LineSource(ABC):
    """A matrix as a search for pivots sees it: in double precision, with zeros where missing."""

    shape: tuple[int, int]
    dtype: np.dtype  # of the data, whose rounding is noise
    present: Sequence[Array]  # for the rows and the columns: False once one is known to be missing

    @abstractmethod
    def read(self, axis: int, ids: Indices) -> Array:
        """Return k rows or k columns, each as a row: (k, shape[1 − axis])."""

    @abstractmethod
    def probe(self, rng: np.random.Generator, among: Sequence[Indices] = ()) -> MatrixEntries:
        """Read random entries, as many as are cheap; mostly ``among`` some rows and columns."""

    @abstractmethod
    def support(self) -> Sequence[Indices]:
        """Return the rows and the columns in which a value other than zero has been seen."""

    def _draw(
        self, rng: np.random.Generator, count: int, among: Sequence[Indices]
    ) -> list[Indices]:
        """Draw the rows and the columns of ``count`` entries for `probe`."""
        drawn = [rng.integers(length, size=count) for length in self.shape]
        # One third keeps its uniform rows and another its uniform columns, since the values other
        # than zero may reach further than has been seen.
        thirds = np.array_split(np.arange(count), 3)
        for ids, likely, uniform in zip(drawn, among, thirds, strict=False):
            redrawn = np.delete(np.arange(count), uniform)
            ids[redrawn] = rng.choice(likely, len(redrawn))
        return drawn


class LineReader(LineSource):
    """A reader of the lines of an unfolding, which learns as it goes which of them are missing.

    The NaNs of the first row that has values show the missing columns, and the other way round.
    """

    def __init__(self, A: Standardized) -> None:
        self._standardizer = A.entry_standardizer()
        self._A = A
        self.entries = Entries.of(A.source)
        self.shape = A.shape
        self.dtype = A.dtype
        self._mask = Mask(A.shape, partial(_refuse, A))
        self.present = self._mask.present
        self._checked: list[set[int]] = [set(), set()]  # the rows and columns read with values
        self._non_zero = [np.zeros(length, bool) for length in A.shape]

    @property
    def present_shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns that are not known to be missing."""
        return int(self.present[ROW].sum()), int(self.present[COLUMN].sum())

    @property
    def knows_mask(self) -> bool:
        """Whether both a row and a column with values have been read."""
        return all(self._checked)

    def raw(self, axis: int, ids: Indices) -> Array:
        """Return the lines of `read`, with their values as they are in the data."""
        view = self._view(axis)
        values = self.entries.lines(view.column_axes, np.unravel_index(ids, view.row_shape))
        for number, line in zip(ids.tolist(), values, strict=True):
            if number not in self._checked[axis]:
                self._check_line(axis, number, line)
        return values

    def read(self, axis: int, ids: Indices) -> Array:
        return dense(self._view(axis).standardize_rows(self.raw(axis, ids), ids))

    def support(self) -> Sequence[Indices]:
        return [np.flatnonzero(flags) for flags in self._non_zero]

    def probe(self, rng: np.random.Generator, among: Sequence[Indices] = ()) -> MatrixEntries:
        size = self.shape[ROW] * self.shape[COLUMN]
        count = min(MOST_PROBES, max(_FEWEST_PROBES, size // _ENTRIES_PER_PROBE))
        rows, columns = self._draw(rng, count, among)
        if self._A.is_sparse and (stored := self.entries.stored(count, rng)) is not None:
            rows, columns = self._A.ids(stored)  # nearly all others are zero
        is_cheap = cheap_to_read(self.entries, self._A.index(rows, columns))
        rows = rows[is_cheap]
        columns = columns[is_cheap]
        return self.standardized(rows, columns, self.entries.at(self._A.index(rows, columns)))

    def standardized(self, rows: Indices, columns: Indices, values: Array) -> MatrixEntries:
        """Check some entries of the data, and return those that are not missing, standardised."""
        if self.knows_mask:  # until then, any NaN may lie in a missing line
            self._mask.check((rows, columns), values)
        has_value = ~np.isnan(values)
        rows = rows[has_value]
        columns = columns[has_value]
        values = values[has_value]
        if not self.knows_mask:
            self._mask.check((rows, columns), values)
        values = self._standardizer.at(dense(cleaned(values)), rows, columns)
        return MatrixEntries(rows, columns, values)

    def confirm_mask(self) -> None:
        """Read a second line where only one has shown NaNs, since those could be stray."""
        for axis in (ROW, COLUMN):
            if len(self._checked[axis]) == 1 and not self.present[1 - axis].all():
                others = np.setdiff1d(np.flatnonzero(self.present[axis]), [*self._checked[axis]])
                if len(others):
                    self.raw(axis, others[:1])

    def _view(self, axis: int) -> Standardized:
        """Return the matrix whose rows are the lines that ``axis`` numbers."""
        return self._A if axis == ROW else self._A.T

    def _check_line(self, axis: int, number: int, line: Array) -> None:
        position = np.array([number])
        if np.isnan(line).all():
            self._mask.mark_missing(axis, position)
            return
        if not self._checked[axis]:
            self._mask.learn(1 - axis, position, line)
        self._mask.check_lines(1 - axis, position[None], line[None])
        self._checked[axis].add(number)
        self._non_zero[1 - axis] |= line != 0


def _refuse(A: Standardized, kind: str, count: int, position: tuple[int, ...]) -> NoReturn:
    """Refuse an entry. A method of the reader would make a cycle, which keeps the data alive."""
    A.refuse(kind, count, (position[ROW], position[COLUMN]), among=AMONG)

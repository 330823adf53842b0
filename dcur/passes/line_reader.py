"""A matrix that is read row by row and column by column, and learns its mask as it goes."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np

from dcur.engine.block import cleaned
from dcur.engine.reading.entries import Entries
from dcur.linalg.matrices import Array, Indices
from dcur.passes.estimate import scout
from dcur.passes.partial_audit import AMONG
from dcur.standardize.matrix import Standardized

ROW, COLUMN = 0, 1
Points = tuple[Indices, Indices, Array]  # rows, columns and the values there


class Lines(ABC):
    """What a pivoting search sees. Values are in double precision, with zeros where missing."""

    shape: tuple[int, int]
    dtype: np.dtype  # of the data, whose rounding is noise
    present: tuple[Array, Array]  # for each side, False once a line is known to be missing

    @abstractmethod
    def read(self, side: int, ids: Indices) -> Array:
        """Some rows or some columns, each as a row."""

    @abstractmethod
    def look_around(self, rng: np.random.Generator, among: Sequence[Indices] = ()) -> Points:
        """Random entries, as many as are cheap; mostly ``among`` some lines, if those are given."""

    @abstractmethod
    def support(self) -> Sequence[Indices]:
        """The rows and the columns in which a value other than zero has been seen."""

    def _draw(
        self, rng: np.random.Generator, count: int, among: Sequence[Indices]
    ) -> list[Indices]:
        drawn = [rng.integers(length, size=count) for length in self.shape]
        # Some rows and some columns stay anywhere, since the object may reach further.
        for ids, likely, share in zip(
            drawn, among, np.array_split(np.arange(count), 3), strict=False
        ):
            moved = np.delete(np.arange(count), share)
            ids[moved] = rng.choice(likely, len(moved))
        return drawn


class MatrixLines(Lines):
    """An unfolding. A line that is NaN throughout is missing; other NaNs are refused."""

    def __init__(self, A: Standardized) -> None:
        self.standardizer = A.entry_standardizer()
        self.A, self.entries, self.shape, self.dtype = A, Entries.of(A.source), A.shape, A.dtype
        self.present = (np.ones(A.shape[ROW], bool), np.ones(A.shape[COLUMN], bool))
        # For each side, the lines with values. The first one's NaNs are the other side's mask.
        self.witnesses: tuple[dict[int, None], dict[int, None]] = ({}, {})
        self._non_zero = [np.zeros(length, bool) for length in A.shape]

    @property
    def present_shape(self) -> tuple[int, int]:
        return int(self.present[ROW].sum()), int(self.present[COLUMN].sum())

    def raw(self, side: int, ids: Indices) -> Array:
        """`read`, with the values as they are in the data."""
        view = self.A if side == ROW else self.A.T
        values = self.entries.lines(view.column_axes, np.unravel_index(ids, view.row_shape))
        for line, row in zip(ids.tolist(), values, strict=True):
            if line not in self.witnesses[side]:
                self._audit(side, line, row)
        return values

    def read(self, side: int, ids: Indices) -> Array:
        return (self.A if side == ROW else self.A.T).standardize_rows(self.raw(side, ids), ids)

    def support(self) -> Sequence[Indices]:
        return [np.flatnonzero(flags) for flags in self._non_zero]

    def look_around(self, rng: np.random.Generator, among: Sequence[Indices] = ()) -> Points:
        count = min(1000, max(64, self.shape[ROW] * self.shape[COLUMN] // 8))
        rows, columns = self._draw(rng, count, among)
        if self.A.is_sparse and (stored := self.entries.stored(count, rng)) is not None:
            rows, columns = self.A.ids(stored)  # nearly all others are zero
        near = scout(self.entries, self.A.index(rows, columns))
        rows, columns = rows[near], columns[near]
        return self.checked(rows, columns, self.entries.at(self.A.index(rows, columns)))

    def checked(self, rows: Indices, columns: Indices, values: Array) -> Points:
        """Entries without the missing ones, once they are seen to agree with the mask."""
        for at in np.flatnonzero(np.isinf(values))[:1]:
            self._refuse("infinite", np.isinf(values).sum(), ROW, rows[at], columns[at])
        gaps = np.isnan(values)
        if all(self.witnesses):
            masked = ~(self.present[ROW][rows] & self.present[COLUMN][columns])
            for at in np.flatnonzero(gaps & ~masked)[:1]:
                self._refuse("NaN", (gaps & ~masked).sum(), ROW, rows[at], columns[at])
            for at in np.flatnonzero(masked & ~gaps)[:1]:
                # Either line has a value after all, which its audit will find.
                self.raw(ROW, rows[at : at + 1])
                self.raw(COLUMN, columns[at : at + 1])
        rows, columns = rows[~gaps], columns[~gaps]
        return rows, columns, self.standardizer.at(cleaned(values[~gaps]), rows, columns)

    def confirm_mask(self) -> None:
        """One line cannot tell a stray NaN from a missing line; have a second one agree."""
        for side in (ROW, COLUMN):
            if len(self.witnesses[side]) == 1 and not self.present[1 - side].all():
                others = np.setdiff1d(np.flatnonzero(self.present[side]), [*self.witnesses[side]])
                if len(others):
                    self.raw(side, others[:1])

    def _audit(self, side: int, line: int, values: Array) -> None:
        if (infinite := np.isinf(values)).any():
            self._refuse("infinite", infinite.sum(), side, line, infinite.argmax())
        found, across, witnesses = ~np.isnan(values), self.present[1 - side], self.witnesses[side]
        if not found.any():
            self.present[side][line] = False
            return
        if not witnesses:
            across &= found
        if (strays := across & ~found).any():
            self._refuse("NaN", strays.sum(), side, line, strays.argmax())
        if (strays := found & ~across).any():
            self._refuse("NaN", strays.sum(), side, next(iter(witnesses)), strays.argmax())
        witnesses[line] = None
        self._non_zero[1 - side] |= values != 0

    def _refuse(self, kind: str, count: Any, side: int, line: Any, at: Any) -> NoReturn:
        place = (int(line), int(at))
        self.A.refuse(kind, int(count), place if side == ROW else place[::-1], among=AMONG)

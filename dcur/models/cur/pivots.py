"""The search that Greedy-CUR, cross and maxvol share: a column, then a row, and so on.

A rule proposes each column. The plain rules stall on one that the skeleton already reproduces,
or nearly so, while much is still missed elsewhere. Then the search turns to random entries and
lines for what is left. Each step tries a bounded number, so it always ends.

They can also creep, along a step or a ridge: each pivot is large, but mends little more than its
own line. From then on, columns are drawn at random, by how much of each is missed.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from dcur.linalg import skeleton
from dcur.linalg.matrices import EPS, Array, double, first_best, safe_row_norms
from dcur.linalg.rounding import rounding
from dcur.linalg.skeleton import Side, best_of
from dcur.passes.line_reader import COLUMN, ROW, Lines, Points

_WEAK = 1e-3  # a pivot under this share of its row's residual would cost digits
_SLUMP = 32  # pivots that shrink this fast may have lost track of the residual
_FAR_WORSE = 8  # and have, if a random entry is missed by this many times as much
_STEADY = 0.75  # a pivot that keeps this share of the last one
_NARROW = 0.01  # and whose residual fills less of its row or column may be creeping
_CREEP = 32  # and is, if this many times its energy is still missed
_MOST_REFERENCES = 8
_MOST_MOVES = 2  # from a weak pivot to the largest entry of its row
_MOST_SWEEPS = 50


@dataclass(frozen=True)
class Rule:
    pivot: skeleton.Pivot  # scores the rows, given a new column's residual
    column: Callable[[Array, Array], Array]  # scores the columns, given the last row's residual
    extra: skeleton.Worth  # scores the lines that make W oblong


GREEDY = Rule(
    skeleton.by_least_norm,
    lambda coefficients, _: skeleton.by_norm_removed(coefficients),
    skeleton.by_norm_removed,
)
CROSS = Rule(skeleton.by_size, skeleton.by_size, skeleton.by_volume)


@dataclass
class Watch:
    """Some entries, and the residual there, which every new pivot updates."""

    points: Points
    missed: Array


class Search:
    """A skeleton of a matrix, grown a pivot at a time."""

    def __init__(self, lines: Lines, rule: Rule, rng: np.random.Generator) -> None:
        self.lines, self.rule, self.rng = lines, rule, rng
        dtype = double(lines.dtype)
        self.sides = [Side([], np.zeros((0, length), dtype)) for length in lines.shape]
        self.values: list[list[Array]] = [[], []]  # the chosen rows, and the chosen columns
        self._scattered: Watch | None = None
        self._closer: Watch | None = None
        # Unlike scattered entries, whole rows are cheap whatever the chunks. So while they suffice,
        # the chunks have no say in the picks.
        self._references: deque[Watch] = deque(maxlen=_MOST_REFERENCES)
        self._row_order = iter(rng.integers(lines.shape[ROW], size=min(lines.shape) + 16))
        self._far_worse = _FAR_WORSE
        self._last_pivot = 0.0
        self._tried = [np.zeros(length, bool) for length in lines.shape]
        self._last_row = np.zeros(lines.shape[COLUMN], dtype)
        self._peak = 0.0
        self._has_crept = False

    @property
    def rank(self) -> int:
        return len(self.sides[ROW].chosen)

    def grow(self, patience: int) -> bool:
        """Add a pivot. False if none is found, even on ``patience`` random lines."""
        return any(self._pivot_in(column) for column in self._candidates(patience))

    def watch(self, points: Points) -> None:
        """Look at these entries from now on, in place of the earlier `scattered` ones."""
        self._scattered = self._watching(points)

    def scattered(self) -> Watch:
        if self._scattered is None:
            self._scattered = self._watching(self.lines.look_around(self.rng))
        return self._scattered

    def swap_to_dominance(self) -> None:
        """Maxvol: swap rows, then columns, until neither side has a large coefficient."""
        for turn in range(2 * _MOST_SWEEPS if self.rank else 0):
            side, other = turn % 2, 1 - turn % 2
            if skeleton.maxvol(self.sides[side]):
                lines = self.lines.read(side, np.array(self.sides[side].chosen))
                self.values[side] = list(lines)
                self.sides[other] = skeleton.interpolating(lines, self.sides[other].chosen)
            elif turn:
                break
        for tried, found in zip(self._tried, self.sides, strict=True):
            tried[:] = False
            tried[found.chosen] = True
        for watch in self._watches():
            watch.missed = self._watching(watch.points).missed

    def _watches(self) -> list[Watch]:
        return [*self._references, *filter(None, [self._scattered, self._closer])]

    def _watching(self, points: Points) -> Watch:
        rows, columns, missed = points
        for weights, row in zip(self.sides[ROW].coefficients, self.values[ROW], strict=True):
            missed = missed - weights[rows] * row[columns]
        return Watch(points, missed)

    def _add_reference(self) -> bool:
        untried = self._untried(ROW)
        if (i := next((i for i in self._row_order if untried[i]), None)) is not None:
            row = self._read(ROW, i)
            self._references.append(
                self._watching((np.full(len(row), i), np.arange(len(row)), row))
            )
        return i is not None

    def _check_for_creep(self, down: Array, across: Array, pivot: float) -> None:
        """Compare the term that was just added with what is still missed."""
        N, lines = self.lines.shape[ROW], (down, across)
        widths = [np.mean(np.abs(line / np.abs(line).max()) ** 2) for line in lines]
        if min(widths) > _NARROW:
            return
        while len(self._references) < 2 and self._add_reference():
            pass
        missed = np.concatenate([np.zeros(1), *(watch.missed for watch in self._references)])
        whole = safe_row_norms(missed[None])[0] * np.sqrt(N / max(len(self._references), 1))
        norms = [safe_row_norms(line[None])[0] for line in lines]
        self._has_crept = whole > np.sqrt(_CREEP) * norms[0] / pivot * norms[1]

    def _drawn_column(self) -> int | None:
        """A column with a chance in proportion to its squared residual on a few random rows."""
        self._add_reference()
        missed = np.array([np.abs(watch.missed) for watch in self._references])
        chances = (missed / (missed.max() or 1)) ** 2 * self._untried(COLUMN)
        if not chances.any():
            return None
        return int(self.rng.choice(missed.shape[1], p=chances.sum(axis=0) / chances.sum()))

    def _untried(self, side: int) -> Array:
        return self.lines.present[side] & ~self._tried[side]

    def _candidates(self, patience: int) -> Iterator[int]:
        if self.rank == min(int(present.sum()) for present in self.lines.present):
            return
        if self._has_crept and (drawn := self._drawn_column()) is not None:
            yield drawn
        if self._untried(COLUMN).any():
            scores = self.rule.column(self.sides[COLUMN].coefficients, self._last_row)
            proposed = best_of(scores, self._untried(COLUMN))
            column, residual = self._residual(COLUMN, proposed)
            size = 0.0 if residual is None else np.abs(residual).max()
            if not self._references and _SLUMP * size <= self._last_pivot:
                self._add_reference()
                self._add_reference()
            if size and _WEAK * size < self._noise(column):
                self.scattered()  # so near to rounding, the pivot may be spurious
            if (worst := self._column_missed_by(self._far_worse * size)) is not None:
                self._far_worse = 2  # the rule does not suit this matrix
                self._add_reference()
                yield worst
            yield proposed
        self.scattered()
        if (worst := self._column_missed_by(0)) is not None:
            yield worst
        if self._look_closer() and (worst := self._column_missed_by(0)) is not None:
            yield worst
        # With nothing found at all, the answer would be zero, so look for much longer.
        for turn in range(patience * (1 if self.rank else 16)):
            side = turn % 2
            if not len(untried := np.flatnonzero(self._untried(side))):
                return
            likely = np.intersect1d(untried, self.lines.support()[side], assume_unique=True)
            line = int(self.rng.choice(likely if len(likely) and turn % 4 < 2 else untried))
            if side == COLUMN:
                yield line
            elif (residual := self._residual(ROW, line)[1]) is not None:
                yield int(np.abs(residual).argmax())

    def _look_closer(self) -> bool:
        """Entries drawn from everywhere can all miss a small object on a background of zeros."""
        rows, columns = support = self.lines.support()
        is_small = 0 < len(rows) * len(columns) < 0.9 * self.lines.shape[0] * self.lines.shape[1]
        if is_small:
            self._closer = self._watching(self.lines.look_around(self.rng, support))
        return is_small

    def _column_missed_by(self, least: float) -> int | None:
        """The column of the watched entry that is missed most, if it is by over ``least``."""
        worst, untried = None, self._untried(COLUMN)
        for watch in self._watches():
            _, columns, values = watch.points
            missed = np.abs(watch.missed) * untried[columns]
            if len(values) and missed.max() > max(least, self._noise(values)):
                worst, least = int(columns[first_best(missed)]), missed.max()
        return worst

    def _pivot_in(self, j: int) -> bool:
        open_columns = self._untried(COLUMN)
        for moves_left in reversed(range(_MOST_MOVES + 1) if open_columns[j] else ()):
            open_columns[j] = False
            column, down = self._residual(COLUMN, j)
            if down is None:
                break
            i = first_best(self.rule.pivot(self.sides[ROW].coefficients, down))
            row = self._read(ROW, i)
            across = self.sides[COLUMN].residual(row)
            sizes = np.abs(across) * open_columns
            if moves_left and _WEAK * sizes.max() > abs(down[i]):
                j = int(sizes.argmax())
                continue
            # The two are equal unless the lines are approximations. Then each side needs its own.
            if abs(across[j]) < _WEAK * abs(down[i]):
                across[j] = down[i]
            for side, position, line, residual in (
                (ROW, i, row, down),
                (COLUMN, j, column, across),
            ):
                self.sides[side].add(position, residual)
                self.values[side].append(line)
                self._tried[side][position] = True
            is_steady = 0 < _STEADY * self._last_pivot <= abs(down[i])
            self._last_row, self._last_pivot = across, abs(down[i])
            for watch in self._watches():
                rows, columns, _ = watch.points
                watch.missed = watch.missed - down[rows] / down[i] * across[columns]
            if is_steady and not self._has_crept:
                self._check_for_creep(down, across, abs(down[i]))
            return True
        return False

    def _read(self, side: int, position: int) -> Array:
        (line,) = self.lines.read(side, np.array([position]))
        self._peak = max(self._peak, np.abs(line).max())
        return line

    def _residual(self, side: int, position: int) -> tuple[Array, Array | None]:
        """A line, and what the skeleton misses of it; None if that is only rounding."""
        line = self._read(side, position)
        residual = self.sides[1 - side].residual(line)
        if np.abs(residual).max() > self._noise(line):
            return line, residual
        self._tried[side][position] = True
        return line, None

    def _noise(self, values: Array) -> float:
        return max(rounding(self.lines.dtype) * np.abs(values).max(), 16 * EPS * self._peak)

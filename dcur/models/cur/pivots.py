"""The search for pivots that Greedy-CUR, cross and maxvol share.

It is Gaussian elimination on a matrix of which only a few lines are read. With k pivots in the rows
I and the columns J, the *residual* is A − A[:, J]·A[I, J]⁻¹·A[I, :]. Each step takes a column,
finds a pivot in its residual, and reads that pivot's row.

A `PivotRule` proposes each column. The published rules can fail in two ways:

- They *stall* on a column whose residual is zero or tiny, while it is large elsewhere. So the
  residual is also tracked at random entries and on random rows, which propose other columns. Each
  step tries a bounded number, so it always ends.
- They *creep* along a step or a ridge: each pivot is large, but removes little more than its own
  line. Once that is seen, columns are drawn at random, in proportion to their squared residuals.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from dcur import progress_bars
from dcur.linalg import skeleton
from dcur.linalg.matrices import EPS, Array, double, first_best, safe_row_norms
from dcur.linalg.rounding import rounding
from dcur.linalg.skeleton import Interpolant, best_of
from dcur.passes.entries.lines import COLUMN, ROW, LineSource, MatrixEntries

_WEAK = 1e-3  # a pivot under this share of its row's residual would cost digits
_MOST_MOVES = 2  # from a weak pivot to the largest entry of its row
_PEAK_ULPS = 16  # a residual within so many roundings of the largest entry seen is noise

# A pivot that is this many times smaller than the last may be a stall, so random rows are read.
_SHARP_DROP = 32
# It is one, if a tracked residual is this many times as large. After one stall, less will do.
_STALL_RATIO = 8
_REPEATED_STALL_RATIO = 2

# The search is creeping if a pivot keeps this share of the last one, its residual fills less than
# this share of its row or column, and this many times the energy that it removed is left.
_STEADY = 0.75
_NARROW = 0.01
_CREEP = 32

_FEWEST_RANDOM_ROWS = 2  # by which a stall or a creep is judged
_MOST_RANDOM_ROWS = 8  # that are tracked, since each costs an update at every pivot
_SPARE_ROW_DRAWS = 16  # beyond one for each pivot, since some rows are chosen or missing
_PATIENCE_AT_RANK_ZERO = 16  # times the usual, because giving up would return zero
_SMALL_SUPPORT = 0.9  # if less of the matrix is known to be non-zero, that part is probed apart
_MOST_SWEEPS = 50  # of maxvol over rows and columns; each raises the volume, so few are needed


@dataclass(frozen=True)
class PivotRule:
    """How a method scores lines. Each function takes interpolation coefficients first."""

    row: skeleton.Pivot  # scores the rows, given a new column's residual
    column: Callable[[Array, Array], Array]  # scores the columns, given the last row's residual
    extra: skeleton.LineScore  # scores the lines that make W oblong


GREEDY = PivotRule(
    row=skeleton.by_least_norm,
    column=lambda coefficients, _: skeleton.by_norm_removed(coefficients),
    extra=skeleton.by_norm_removed,
)
CROSS = PivotRule(row=skeleton.by_size, column=skeleton.by_size, extra=skeleton.by_volume)


@dataclass
class TrackedEntries:
    """k entries, and the residual at them, (k,), which every new pivot updates."""

    entries: MatrixEntries
    residual: Array


class PivotSearch:
    """A skeleton of a matrix, grown a pivot at a time.

    ``interpolants[ROW]`` has the chosen rows, and every row as a combination of them.
    ``interpolants[COLUMN]`` has the same for the columns.
    """

    def __init__(self, lines: LineSource, rule: PivotRule, rng: np.random.Generator) -> None:
        self.rule = rule
        self._lines = lines
        self._rng = rng
        dtype = double(lines.dtype)
        self.interpolants = [
            Interpolant([], np.zeros((0, length), dtype)) for length in lines.shape
        ]
        self._chosen_rows: list[Array] = []  # their values
        # The lines that are chosen, or whose residual was found to be noise.
        self._tried = [np.zeros(length, bool) for length in lines.shape]
        self._last_pivot = 0.0  # its magnitude
        self._last_row_residual = np.zeros(lines.shape[COLUMN], dtype)
        self._peak = 0.0  # the largest magnitude in any line so far
        self._stall_ratio = _STALL_RATIO
        self._has_crept = False

        self._scattered: TrackedEntries | None = None
        self._in_support: TrackedEntries | None = None
        # Unlike scattered entries, whole rows are read whatever the chunks. So while they suffice,
        # the chunks have no say in the picks.
        self._random_rows: deque[TrackedEntries] = deque(maxlen=_MOST_RANDOM_ROWS)
        n_draws = min(lines.shape) + _SPARE_ROW_DRAWS
        self._row_draws = iter(rng.integers(lines.shape[ROW], size=n_draws))

    @property
    def rank(self) -> int:
        """The number of pivots."""
        return len(self.interpolants[ROW].chosen)

    def grow(self, patience: int) -> bool:
        """Add a pivot, or return False if none is found even on ``patience`` random lines."""
        return any(self._pivot_in(column) for column in self._candidate_columns(patience))

    def scattered(self) -> TrackedEntries:
        """Return the random entries that are tracked. The first call reads them."""
        if self._scattered is None:
            self._scattered = self._tracking(self._lines.probe(self._rng))
        return self._scattered

    def replace_scattered(self, entries: MatrixEntries) -> None:
        """Track these entries from now on, in place of the earlier `scattered` ones."""
        self._scattered = self._tracking(entries)

    def swap_to_dominance(self) -> None:
        """Run maxvol: swap rows and columns in turn, until no coefficient is large."""
        turns = range(2 * _MOST_SWEEPS if self.rank else 0)
        for turn in progress_bars.tracked(turns, "sweeps of swaps"):
            axis = turn % 2
            if skeleton.maxvol(self.interpolants[axis]):
                lines = self._lines.read(axis, np.array(self.interpolants[axis].chosen))
                if axis == ROW:
                    self._chosen_rows = list(lines)
                crossing = self.interpolants[1 - axis].chosen
                self.interpolants[1 - axis] = skeleton.interpolating(lines, crossing)
            elif turn:
                break
        for tried, interpolant in zip(self._tried, self.interpolants, strict=True):
            tried[:] = False
            tried[interpolant.chosen] = True
        for tracked in self._all_tracked():
            tracked.residual = self._tracking(tracked.entries).residual

    def _candidate_columns(self, patience: int) -> Iterator[int]:
        """Yield columns in which to look for a pivot, from the likeliest to the last resort."""
        if self.rank == min(int(present.sum()) for present in self._lines.present):
            return
        if self._has_crept and (drawn := self._draw_column()) is not None:
            yield drawn
        if self._untried(COLUMN).any():
            yield from self._columns_by_rule()
        self.scattered()
        if (worst := self._worst_column(0)) is not None:
            yield worst
        if self._probe_support() and (worst := self._worst_column(0)) is not None:
            yield worst
        yield from self._random_columns(patience * (1 if self.rank else _PATIENCE_AT_RANK_ZERO))

    def _columns_by_rule(self) -> Iterator[int]:
        """Yield the rule's column; but before it a better one, if the rule has stalled."""
        scores = self.rule.column(self.interpolants[COLUMN].coefficients, self._last_row_residual)
        proposed = best_of(scores, self._untried(COLUMN))
        column, residual = self._read_with_residual(COLUMN, proposed)
        size = 0.0 if residual is None else np.abs(residual).max()
        if not self._random_rows and _SHARP_DROP * size <= self._last_pivot:
            for _ in range(_FEWEST_RANDOM_ROWS):
                self._add_random_row()
        if size and _WEAK * size < self._noise(column):
            self.scattered()  # so near to rounding, the pivot may be spurious
        if (worst := self._worst_column(self._stall_ratio * size)) is not None:
            self._stall_ratio = _REPEATED_STALL_RATIO
            self._add_random_row()
            yield worst
        yield proposed

    def _random_columns(self, count: int) -> Iterator[int]:
        """Try ``count`` random lines: columns, and in turn rows, which give their worst column.

        Every other pair is drawn from the lines that are known not to be zero, if there are any.
        """
        for turn in range(count):
            pair, axis = divmod(turn, 2)
            untried = np.flatnonzero(self._untried(axis))
            if not len(untried):
                return
            likely = np.intersect1d(untried, self._lines.support()[axis], assume_unique=True)
            line = int(self._rng.choice(likely if len(likely) and pair % 2 == 0 else untried))
            if axis == COLUMN:
                yield line
                continue
            _, residual = self._read_with_residual(ROW, line)
            if residual is not None:
                yield int(np.abs(residual).argmax())

    def _draw_column(self) -> int | None:
        """Draw a column in proportion to its squared residual on the random rows, if any."""
        self._add_random_row()
        sizes = np.array([np.abs(row.residual) for row in self._random_rows])
        energies = (sizes / (sizes.max() or 1)) ** 2 * self._untried(COLUMN)
        if not energies.any():
            return None
        return int(self._rng.choice(sizes.shape[1], p=energies.sum(axis=0) / energies.sum()))

    def _worst_column(self, least: float) -> int | None:
        """Return the untried column of the largest tracked residual, if that is over ``least``."""
        worst = None
        untried = self._untried(COLUMN)
        for tracked in self._all_tracked():
            entries = tracked.entries
            sizes = np.abs(tracked.residual) * untried[entries.columns]
            if len(sizes) and sizes.max() > max(least, self._noise(entries.values)):
                worst = int(entries.columns[first_best(sizes)])
                least = sizes.max()
        return worst

    def _pivot_in(self, j: int) -> bool:
        """Add a pivot in column j, and return whether it has one.

        If that pivot is weak, move to the column of the largest residual in its row, as rook
        pivoting does.
        """
        open_columns = self._untried(COLUMN)
        if not open_columns[j]:
            return False
        moves_left = _MOST_MOVES
        while True:
            open_columns[j] = False
            _, column_residual = self._read_with_residual(COLUMN, j)
            if column_residual is None:
                return False
            i = first_best(self.rule.row(self.interpolants[ROW].coefficients, column_residual))
            row = self._read(ROW, i)
            row_residual = self.interpolants[COLUMN].residual(row)
            sizes = np.abs(row_residual) * open_columns
            is_weak = _WEAK * sizes.max() > abs(column_residual[i])
            if not (is_weak and moves_left):
                self._eliminate(i, j, row, row_residual, column_residual)
                return True
            j = int(sizes.argmax())
            moves_left -= 1

    def _eliminate(
        self, i: int, j: int, row: Array, row_residual: Array, column_residual: Array
    ) -> None:
        """Pivot on (i, j), which takes column_residual·row_residual / pivot off the residual."""
        pivot = column_residual[i]
        # The two are equal unless the lines are approximations. Then each axis keeps its own
        # pivot, unless the row's is too small to divide by.
        if abs(row_residual[j]) < _WEAK * abs(pivot):
            row_residual[j] = pivot
        self.interpolants[ROW].add(i, column_residual)
        self.interpolants[COLUMN].add(j, row_residual)
        self._chosen_rows.append(row)
        self._tried[ROW][i] = True
        self._tried[COLUMN][j] = True
        for tracked in self._all_tracked():
            at = tracked.entries
            removed = column_residual[at.rows] / pivot * row_residual[at.columns]
            tracked.residual = tracked.residual - removed
        is_steady = 0 < _STEADY * self._last_pivot <= abs(pivot)
        self._last_row_residual = row_residual
        self._last_pivot = abs(pivot)
        if is_steady and not self._has_crept:
            self._has_crept = self._is_creeping(column_residual, row_residual, abs(pivot))

    def _is_creeping(self, column_residual: Array, row_residual: Array, pivot: float) -> bool:
        """Return whether the term that was just removed is narrow, and far less than is left."""
        lines = (column_residual, row_residual)
        filled_shares = [np.mean(np.abs(line / np.abs(line).max()) ** 2) for line in lines]
        if min(filled_shares) > _NARROW:
            return False
        while len(self._random_rows) < _FEWEST_RANDOM_ROWS and self._add_random_row():
            pass
        sampled = np.concatenate([np.zeros(1), *(row.residual for row in self._random_rows)])
        rows_per_sample = self._lines.shape[ROW] / max(len(self._random_rows), 1)
        left = _norm(sampled) * np.sqrt(rows_per_sample)
        return left > np.sqrt(_CREEP) * _norm(column_residual) / pivot * _norm(row_residual)

    def _all_tracked(self) -> list[TrackedEntries]:
        return [*self._random_rows, *filter(None, [self._scattered, self._in_support])]

    def _tracking(self, entries: MatrixEntries) -> TrackedEntries:
        """Return some entries with their present residual."""
        residual = entries.values
        coefficients = self.interpolants[ROW].coefficients
        for weights, row in zip(coefficients, self._chosen_rows, strict=True):
            residual = residual - weights[entries.rows] * row[entries.columns]
        return TrackedEntries(entries, residual)

    def _add_random_row(self) -> bool:
        """Track one more random row, or return False if the draws have run out."""
        untried = self._untried(ROW)
        i = next((i for i in self._row_draws if untried[i]), None)
        if i is None:
            return False
        row = self._read(ROW, i)
        entries = MatrixEntries(np.full(len(row), i), np.arange(len(row)), row)
        self._random_rows.append(self._tracking(entries))
        return True

    def _probe_support(self) -> bool:
        """Track fresh entries among the non-zero lines, and return True, if those lines are few.

        Entries that are drawn from everywhere can all miss a small object among zeros.
        """
        rows, columns = self._lines.support()
        height, width = self._lines.shape
        is_small = 0 < len(rows) * len(columns) < _SMALL_SUPPORT * height * width
        if is_small:
            self._in_support = self._tracking(self._lines.probe(self._rng, (rows, columns)))
        return is_small

    def _untried(self, axis: int) -> Array:
        return self._lines.present[axis] & ~self._tried[axis]

    def _read(self, axis: int, number: int) -> Array:
        (line,) = self._lines.read(axis, np.array([number]))
        self._peak = max(self._peak, np.abs(line).max())
        return line

    def _read_with_residual(self, axis: int, number: int) -> tuple[Array, Array | None]:
        """Return a line and its residual. If that is noise it is None, and the line is tried."""
        line = self._read(axis, number)
        residual = self.interpolants[1 - axis].residual(line)
        if np.abs(residual).max() > self._noise(line):
            return line, residual
        self._tried[axis][number] = True
        return line, None

    def _noise(self, values: Array) -> float:
        """Return the size up to which a residual of these values may be only rounding."""
        of_data = rounding(self._lines.dtype) * np.abs(values).max()
        return max(of_data, _PEAK_ULPS * EPS * self._peak)


def _norm(values: Array) -> float:
    """Return the 2-norm of a vector, without overflow."""
    return safe_row_norms(values[None])[0]

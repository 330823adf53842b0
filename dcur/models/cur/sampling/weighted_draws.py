"""Draw columns and rows with replacement: by squared norm, uniformly, or by given weights."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp

from dcur.engine.block import Block, stored
from dcur.engine.grid import BlockRange
from dcur.engine.passes import Pass
from dcur.engine.unfolding import Unfolding
from dcur.errors import InputError
from dcur.linalg.keyed_random import Key
from dcur.linalg.matrices import (
    Array,
    Indices,
    Matrix,
    dense,
    place_columns,
    precise_row_energies,
)
from dcur.models.cur.request import Request
from dcur.passes.entries.mask import missing_columns_in
from dcur.passes.reservoir import Arrivals, Draws

# Parts of a random key, which keep the draws of columns independent of those of rows.
COLUMN_STREAM = 0
ROW_STREAM = 1

# When drawn rows prove missing, the list of candidates grows by the ratio of all to those present,
# up to a limit, and by a margin, so that one more read usually suffices.
_MOST_GROWTH = 8
_MARGIN = 1.5
_SPARE_ROWS = 16


@dataclass(frozen=True)
class DrawnLines:
    """The columns and the rows that were drawn."""

    columns: Draws
    rows: Draws
    row_values: Matrix | None  # as they are in the data, if they had to be read already


def draw(A: Unfolding, c: int, r: int, request: Request, *, by_norm: bool) -> DrawnLines:
    """Make c draws of a column and r of a row, in proportion to squared norms or uniformly.

    The request's weights take the place of either. Missing columns and rows are never drawn.
    """
    N, n = A.shape
    column_key = [request.seed, COLUMN_STREAM]
    row_key = [request.seed, ROW_STREAM]
    column_weights = request.slab_weights
    row_weights = request.fiber_weights
    norms = None
    if by_norm and (column_weights is None or row_weights is None):
        norms = A.run(_NormPass(r, row_key))
        if not norms.first_rows.total:
            norms = None  # data that is all zeros gives no reason to prefer anything
    if column_weights is None:
        column_weights = np.ones(n) if norms is None else norms.of_columns

    values = None
    if row_weights is not None:
        rows, values = _draw_present_rows(A, partial(_by_weight, row_weights), r, row_key)
    elif norms is None:
        rows, values = _draw_present_rows(A, partial(Arrivals.uniform, N), r, row_key)
    else:
        rows = norms.first_rows.draws(r, row_key)

    missing = A.missing_columns if values is None else missing_columns_in(A, rows.ids, values)
    weights = column_weights / column_weights.max()
    weights[missing] = 0
    if not weights.any():
        raise InputError(
            "slab_weights is zero on every slab that has values. Weight some of those."
        )
    columns = Arrivals.of(np.arange(n), weights, c, column_key).draws(c, column_key)
    return DrawnLines(columns, rows, values)


def _draw_present_rows(
    A: Unfolding, first_rows: Callable[[int, Key], Arrivals], count: int, key: Key
) -> tuple[Draws, Matrix]:
    """Make ``count`` draws of a row that is not missing, and return them with the rows' values.

    ``first_rows`` gives the start of one random order of all rows. A row shows that it is missing
    only once it is read, and then the next in that order take its place.
    """
    draws = first_rows(count, key).draws(count, key)
    values = A.rows(draws.ids)
    present = _has_values(values)
    if present.all():
        return draws, values
    length = count
    while True:
        growth = min(len(present) / (present.sum() + 1), _MOST_GROWTH)
        length = int(_MARGIN * length * growth) + _SPARE_ROWS
        candidates = first_rows(length, key)
        values = A.rows(candidates.ids)
        present = _has_values(values)
        if present.sum() >= count or len(candidates.ids) < length:
            break
    if not present.any():
        raise InputError("Every fiber that can be drawn is NaN. Check the data and the weights.")
    draws = candidates.keep(present).draws(count, key)
    return draws, values[np.flatnonzero(present)[: len(draws.ids)]]


def _has_values(rows: Matrix) -> Array:
    """Flag the rows that are not NaN throughout."""
    if not np.isnan(stored(rows)).any():
        return np.ones(rows.shape[0], bool)
    if isinstance(rows, np.ndarray):
        return np.isnan(rows).sum(axis=1) < rows.shape[1]
    entries = sp.coo_array(rows)
    gaps = np.bincount(entries.row[np.isnan(entries.data)], minlength=rows.shape[0])
    return gaps < rows.shape[1]


def check_weights(name: str, weights: Array) -> None:
    """Refuse the option ``name`` if any of its weights is negative or not finite."""
    bad = ~(np.isfinite(weights) & (weights >= 0))
    if bad.any():
        raise InputError(
            f"{name} holds {weights[bad][0]}. Weights must be finite and not negative; use 0 for "
            "what must not be drawn, as in weights.fillna(0)."
        )


def _by_weight(weights: Unfolding, count: int, key: Key) -> Arrivals:
    """Return the first ``count`` rows in a random order by ``weights``, (N, 1)."""
    first = weights.run(_WeightPass(count, key))
    if not first.total:
        raise InputError("fiber_weights is zero throughout. Give some fiber a positive weight.")
    return first


@dataclass
class _WeightPass(Pass):
    """A pass over one column of weights, which keeps the first rows in a random order by them."""

    count: int
    key: Key
    label = "drawing fibers"

    def block(self, block: Block, prepared: None) -> Arrivals:
        check_weights("fiber_weights", dense(block.raw))
        return Arrivals.of(block.rows.ids(), dense(block.values, float)[:, 0], self.count, self.key)

    def merge(self, summaries: Sequence[Arrivals]) -> Arrivals:
        return Arrivals.merge(summaries, self.count)


@dataclass(frozen=True)
class _BlockNorms:
    """The squared norms within some blocks of one panel."""

    of_rows: Array
    of_columns: list[tuple[Indices, Array]]  # each block's columns, with their norms as one row


@dataclass(frozen=True)
class _Norms:
    """The first rows in a random order by their squared norms, and every column's, (n,)."""

    first_rows: Arrivals
    of_columns: Array


@dataclass
class _NormPass(Pass):
    """A pass that finds `_Norms`. The rows' norms are too many to keep, so it draws as it goes."""

    count: int
    key: Key
    label = "norms"

    def block(self, block: Block, prepared: None) -> _BlockNorms:
        of_columns = precise_row_energies(block.values.T)[None]
        return _BlockNorms(precise_row_energies(block.values), [(block.columns.ids(), of_columns)])

    def join(self, parts: Sequence[_BlockNorms]) -> _BlockNorms:
        of_rows = np.add.reduce([part.of_rows for part in parts])
        return _BlockNorms(of_rows, super().join([part.of_columns for part in parts]))

    def close(self, part: _BlockNorms, rows: BlockRange, prepared: None) -> _Norms:
        first_rows = Arrivals.of(rows.ids(), part.of_rows, self.count, self.key)
        return _Norms(first_rows, dense(place_columns(part.of_columns))[0])

    def merge(self, summaries: Sequence[_Norms]) -> _Norms:
        first_rows = Arrivals.merge([part.first_rows for part in summaries], self.count)
        return _Norms(first_rows, np.add.reduce([part.of_columns for part in summaries]))

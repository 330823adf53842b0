"""Candidate columns from a sketch, where there are too many columns for a Gram matrix.

The search runs on the sketch, and its choice is padded with the closest alternatives. For a
tolerance the count is not known. A guess that proves too low after the projection costs another
read, and one that the sketch itself shows to be too low costs none, so the sketch is asked first.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dcur.constraints.axis import AxisConstraints, require_present
from dcur.engine.block import cleaned
from dcur.engine.threads import idle_cores
from dcur.linalg.factor import (
    GRAM_RESOLUTION,
    gram,
    gram_values,
    singular_values,
    tail_shares,
    top_directions,
)
from dcur.linalg.matrices import (
    Array,
    Indices,
    Matrix,
    double,
    energy,
    is_single,
    row_energies,
    transposed,
)
from dcur.linalg.projection import PanelBasis
from dcur.linalg.rounding import rounding
from dcur.linalg.subset.additions import MANY_PICKS
from dcur.linalg.subset.compress import compressed_factor, shorten
from dcur.linalg.subset.prescreen import random_keys_by_position
from dcur.linalg.subset.search import shortlist
from dcur.linalg.subset.subspace import Subspace
from dcur.passes.routes import is_large
from dcur.passes.rows import ample_rank
from dcur.passes.sketch import sketch, sketch_height
from dcur.standardize.matrix import Standardized

# The fewer the columns, the taller and truer the sketch, and the less an alternative adds.
_COLUMNS_PER_ALTERNATIVE = 48
_MOST_ALTERNATIVES_PER_PICK = 2
# Prescreening leaves this many columns for the search: in all, or for each pick.
_LEAST_SEARCHED = 768
_SEARCHED_PER_PICK = 16
# Up to this many, for each pick and besides, are too few for prescreening to pay at a high rank.
_UNSCREENED_PER_PICK = 8
_UNSCREENED_BESIDES = 512
# Float32 resolves the error if the chosen columns, or else the SVD, leave this share of the energy.
_ROUGH_LOSS = 1e-3
_ROUGH_SVD_LOSS = 1e-4

_LARGE_SKETCH = 2**22  # entries, from which products with it are worth all cores
_SKETCH_ROWS_PER_PICK = 4  # a shorter sketch overrates the columns that were chosen on it
# A list has to meet a tolerance with one part in so many to spare. Long lists are judged better.
_SPARE_OF_SHORT_LIST = 8
_SPARE_OF_LONG_LIST = 32
_ALTERNATIVES_OF_LONG_LIST = 6  # a long list is cut to one alternative for so many picks
_GROWTH_AFTER_MISS = 3  # a miss after the projection has cost a read, so the next list is generous
# The least relative errors that a sketch in single and in double precision can tell from zero.
_LEAST_SINGLE_TOL = 1e-6
_LEAST_DOUBLE_TOL = 1e-14


@dataclass(frozen=True)
class Shortlist:
    """Candidate columns in ascending order."""

    columns: Indices
    best: Indices  # the sketch's own choice, as positions in ``columns``
    rough: bool  # whether float32 should do for the projection

    @staticmethod
    def of(ranked: Indices, count: int, rough: bool) -> "Shortlist":
        """Return the shortlist of some columns, of which the first ``count`` are the choice."""
        columns = np.sort(ranked)
        return Shortlist(columns, np.searchsorted(columns, ranked[:count]), rough)

    @staticmethod
    def union(lists: Sequence["Shortlist"]) -> "Shortlist":
        """Return the first shortlist, with the columns of the others added."""
        first = lists[0]
        columns = np.unique(np.concatenate([one.columns for one in lists]))
        return Shortlist(columns, np.searchsorted(columns, first.columns[first.best]), first.rough)


def shortlist_on_sketch(
    A: Standardized,
    sketched: Matrix,
    count: int,
    seed: int,
    constraints: AxisConstraints,
    *,
    swaps: bool = True,
    sketch_gram: Array | None = None,
) -> Shortlist:
    """Return the best ``count`` columns on a sketch of A, and some alternatives to them.

    ``sketch_gram`` is the sketch's Gram matrix, if the caller has it.
    """
    columns = A.present_columns
    require_present(A, 1 if constraints.most else count, 1)
    constraints.require_some(columns, count)
    alternatives = max(A.shape[1] // _COLUMNS_PER_ALTERNATIVE, count if A.used_pilot_scale else 0)
    length = count + min(alternatives, _MOST_ALTERNATIVES_PER_PICK * count)
    most_unscreened = min(_UNSCREENED_PER_PICK * count + _UNSCREENED_BESIDES, sketched.shape[0])

    with idle_cores(count > MANY_PICKS or math.prod(sketched.shape) > _LARGE_SKETCH):
        if count > MANY_PICKS and len(columns) <= most_unscreened:
            # Their Gram matrix holds all that the search needs, unless rounding hides the loss.
            products = gram(sketched) if sketch_gram is None else sketch_gram
            objective = Subspace.of_gram(products[np.ix_(columns, columns)])
            feasible = constraints.feasible(columns)
            best, order = shortlist(objective, count, length, feasible, swaps=swaps)
            if (loss := objective.loss_of(best)) > GRAM_RESOLUTION:
                return Shortlist.of(columns[order], len(best), loss > _ROUGH_LOSS and is_large(A))
        columns, objective, rough = _prescreen(sketched, columns, count, seed, constraints)
        if swaps:  # for a rank, that is; a tol is pursued even below the rounding of float32
            objective.rounding = rounding(A.dtype)
        feasible = constraints.feasible(columns)
        best, order = shortlist(objective, count, length, feasible, swaps=swaps)
    return Shortlist.of(columns[order], len(best), rough and is_large(A))


def shortlists_for_tol(
    A: Standardized, tol: float, seed: int, constraints: AxisConstraints
) -> Iterator[Shortlist]:
    """Yield a shortlist that should meet ``tol``, and in case it does not, ever longer ones."""
    count = max(constraints.fewest, 1)
    forecast = None
    while True:
        if forecast is None or forecast.height < _height_needed(A, count):
            forecast = _Forecast(A, sketch_height(A, count), tol, seed)
            count = min(max(count, forecast.first_count()), *A.present_shape)
            continue
        # Swaps would suit the columns to this count, but the rank will be a lower one.
        listed = shortlist_on_sketch(
            A, forecast.sketched, count, seed, constraints, swaps=False, sketch_gram=forecast.gram
        )
        if count == min(A.present_shape) or len(listed.best) < count:
            yield listed  # no list can be longer
            return
        ranked = listed.columns[listed.best]
        needed = forecast.count_needed(ranked)
        is_long = needed > MANY_PICKS
        spare = count // (_SPARE_OF_LONG_LIST if is_long else _SPARE_OF_SHORT_LIST)
        if needed + spare > count:
            count = max(needed + needed // 4, 2 * min(count, MANY_PICKS))
        else:
            length = needed + needed // _ALTERNATIVES_OF_LONG_LIST
            is_cut = is_long and not constraints.partitions  # a quota may need the last ones
            yield Shortlist.of(ranked[:length], needed, listed.rough) if is_cut else listed
            count *= _GROWTH_AFTER_MISS
        count = min(count, *A.present_shape)


class _Prescreened(NamedTuple):
    """The columns worth a search, its objective, and whether float32 resolves the error."""

    columns: Indices
    objective: Subspace
    rough: bool


def _prescreen(
    sketched: Matrix, columns: Indices, count: int, seed: int, constraints: AxisConstraints
) -> _Prescreened:
    """Thin the columns to those that best serve the sketch's ``count`` leading directions."""
    wanted = compressed_factor(sketched, count).astype(double(sketched.dtype), copy=False)
    directions = top_directions(wanted.T, count)
    captured = float(directions.values @ directions.values)
    rough = captured < (1 - _ROUGH_SVD_LOSS) * energy(sketched)

    as_rows = transposed(sketched if len(columns) == sketched.shape[1] else sketched[:, columns])
    size = max(_LEAST_SEARCHED, _SEARCHED_PER_PICK * count)
    keys = random_keys_by_position([seed], len(columns))
    kept = constraints.prescreen([as_rows], columns, directions, size, keys)
    candidates, wanted = shorten(cleaned(as_rows[kept]).T, wanted, precise=not rough)
    return _Prescreened(columns[kept], Subspace.of_columns(candidates, wanted), rough)


def _height_needed(A: Standardized, count: int) -> int:
    """Return the height of a sketch on which a list of ``count`` columns can be judged.

    A long list asks for more, being too costly to make on a sketch that may prove too short for it.
    """
    return min(_SKETCH_ROWS_PER_PICK * count + 2 * max(count - 2 * MANY_PICKS, 0), A.shape[0])


class _Forecast:
    """A sketch of A, and what it says about the number of columns that meet a tolerance."""

    def __init__(self, A: Standardized, height: int, tol: float, seed: int) -> None:
        sketched = sketch(A, height, seed)
        self.sketched = sketched
        self.height = height
        self.tol = max(tol, _LEAST_SINGLE_TOL if is_single(sketched.dtype) else _LEAST_DOUBLE_TOL)
        # Each direction fits one row of a sketch exactly, whatever it would do on A. A sketch that
        # is as tall as A has no such bias.
        self.degrees_of_freedom = np.inf if height >= A.shape[0] else sketched.shape[0]
        self.gram = None
        with idle_cores(min(sketched.shape) > 8 * MANY_PICKS):
            if sketched.shape[0] >= sketched.shape[1] and self.tol**2 >= GRAM_RESOLUTION:
                self.gram = gram(sketched)
                values = gram_values(self.gram, self.tol)
            else:
                values = singular_values(sketched, self.tol)
        self.svd_shares = tail_shares(values)  # the SVD's squared error at the ranks 0, 1, 2, …

    def first_count(self) -> int:
        """Return the length of the first list to try, from the rank at which the SVD meets tol."""
        # The bias counts twice for a singular vector, which is itself fitted to the sketch.
        unfitted = 1 - np.arange(len(self.svd_shares)) / self.degrees_of_freedom
        meets = self.svd_shares <= (self.tol * unfitted.clip(0.5)) ** 2
        rank = max(1, int(np.argmax(meets)))
        # A long list can be cut later, which is cheaper than making a longer one.
        return ample_rank(rank) + (rank // 2 if rank > MANY_PICKS else 0)

    def count_needed(self, ranked: Indices) -> int:
        """Return how many of these columns, and of their like after them, should meet tol."""
        errors = self._errors(ranked)
        if errors[-1] <= self.tol:
            return int(np.argmax(errors <= self.tol)) + 1
        # The error runs at a fairly steady multiple of the SVD's.
        count = len(ranked)
        svd_share = self.svd_shares[min(count, len(self.svd_shares) - 1)]
        meets = self.svd_shares <= svd_share * (self.tol / errors[-1]) ** 2
        return int(np.clip(np.argmax(meets), count + 1, 2 * count))

    def _errors(self, ranked: Indices) -> Array:
        """Return the error of the first 1, 2, … columns, if rows lose as much to the SVD."""
        total = energy(self.sketched)
        basis = PanelBasis(self.sketched[:, ranked], double(self.sketched.dtype))
        inside, outside = basis.project(self.sketched, total)
        in_later_columns = np.zeros(len(ranked))
        in_later_columns[: len(inside) - 1] = np.cumsum(row_energies(inside)[:0:-1])[::-1]
        counts = np.arange(len(ranked)) + 1
        svd_shares = self.svd_shares[counts.clip(max=len(self.svd_shares) - 1)]
        shares = 2 * (outside + in_later_columns) / (total or 1) - svd_shares
        return np.sqrt(shares.clip(0) / (1 - counts / self.degrees_of_freedom))

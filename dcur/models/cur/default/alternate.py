"""The search for columns and rows together, among candidates that fit in memory.

With the optimal core, the error of columns J and rows I is ‖A − P_J A P_I‖_F, where P_J and P_I
project on their spans. With one side fixed, that is a column subset selection for the other, so
the two sides take turns.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from dcur.linalg.cores import CUTOFF
from dcur.linalg.factor import GRAM_RESOLUTION, exact_directions
from dcur.linalg.matrices import EPS, Array, Indices, Matrix, adjoint, energy, row_energies
from dcur.linalg.projection import Projection
from dcur.linalg.subset.additions import MANY_PICKS
from dcur.linalg.subset.alternatives import Swaps
from dcur.linalg.subset.compress import compressed_factor, shorten
from dcur.linalg.subset.feasible import Feasible
from dcur.linalg.subset.repair import fewest
from dcur.linalg.subset.search import search
from dcur.linalg.subset.subspace import (
    DOUBLE_ROUNDING,
    Subspace,
    basis_of,
    column_norms,
    unit_columns,
)
from dcur.progress_bars import tracked

# There are this many rounds for up to `MANY_PICKS` picks, fewer after that, and none beyond this
# many times as many picks: the more there are, the less one side's choice depends on the other's.
_MOST_ROUNDS = 3
_LEAST_SIGNAL = 1e-6  # of the noise, so that a row of zeros has a finite relative noise
# A plain greedy choice replaces the rows if it is better by this factor, and by more than rounding.
_CLEAR_GAIN = 1.01
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Selection:
    """Positions among the candidate columns and rows, and their relative error."""

    columns: Indices
    rows: Indices
    error: float
    is_infeasible: bool = False  # whether the constraints, not the candidates, keep it from a tol
    swaps: dict[str, Swaps] = field(default_factory=dict)  # by side, once the search is over


@dataclass(frozen=True)
class AlternatingSearch:
    """The candidates of both sides in short coordinates, with the constraints on each.

    ``data``, (q, p), is A in orthonormal bases of the column space and of the row space.
    ``columns``, (q, c), and ``rows``, (p, r), hold the candidates in those bases as unit vectors.
    """

    data: Array
    columns: Array
    rows: Array
    column_norms: Array  # before they were made unit vectors
    row_norms: Array  # likewise
    outside: float  # the energy of A that lies outside ``data``
    total: float  # the energy of A
    height: int  # of A, without its missing rows
    feasible_columns: Feasible
    feasible_rows: Feasible
    first_choice: Indices | None = None  # columns that are known to be feasible together
    cutoff: float = CUTOFF  # singular values under this share of the largest are rounding
    rounding: float = DOUBLE_ROUNDING  # the relative error of the values, as for a `Subspace`
    fixed_columns: Callable[[int], Indices] | None = None  # by their count; only rows are searched

    @staticmethod
    def over(projection: Projection, rows: Matrix, height: int) -> "AlternatingSearch":
        """Return the unconstrained search among a projection's columns and standardised rows."""
        total = projection.total or 1.0
        is_nearly_exact = projection.outside < GRAM_RESOLUTION * total
        row_vectors, data = shorten(rows.T, projection.data.T, precise=is_nearly_exact)
        return AlternatingSearch(
            data=data.T,
            columns=unit_columns(projection.columns),
            rows=unit_columns(row_vectors),
            column_norms=column_norms(projection.columns),
            row_norms=np.sqrt(row_energies(row_vectors.T)),
            outside=projection.outside,
            total=total,
            height=height,
            feasible_columns=Feasible.none(projection.columns.shape[1]),
            feasible_rows=Feasible.none(rows.shape[0]),
        )

    @property
    def is_unconstrained(self) -> bool:
        return self.feasible_columns.is_free and self.feasible_rows.is_free

    def error(self, columns: Indices, rows: Indices) -> float:
        """Return ‖A − P_J A P_I‖_F / ‖A‖_F."""
        left = basis_of(self.columns[:, columns])
        right = basis_of(self.rows[:, rows])
        rebuilt = left @ (adjoint(left) @ self.data @ right.conj()) @ right.T
        return float(np.sqrt((self.outside + energy(self.data - rebuilt)) / self.total))

    def best(self, n_columns: int, n_rows: int, start: Selection | None = None) -> Selection:
        """Choose columns for A and rows for what those express, then each again for the other.

        An earlier selection, of any size, may be given as the ``start``.
        """
        n_columns = max(n_columns, fewest(self.feasible_columns))
        n_rows = max(n_rows, fewest(self.feasible_rows))
        columns = self._first_columns(n_columns, start)
        best = self._with_rows(columns, n_rows, start.rows if start else None)
        if self.fixed_columns or best.error <= self.rounding:  # further rounds would fit rounding
            return best
        rank = min(len(best.columns), len(best.rows))
        rounds = min(_MOST_ROUNDS, _MOST_ROUNDS * MANY_PICKS // rank)
        for _ in tracked(range(rounds), "slabs and fibers in turn"):
            within_rows = self.data @ basis_of(self.rows[:, best.rows]).conj()
            objective = self._among_columns(within_rows)
            columns = search(objective, n_columns, self.feasible_columns, best.columns)
            if set(columns) == set(best.columns):
                break
            trial = self._with_rows(columns, n_rows, best.rows)
            if trial.error >= best.error:
                break
            best = trial
        return best

    def best_within_budget(self, n_columns: int, n_rows: int, *, matched: bool) -> Selection:
        """Return `best` where a side may have a budget. If ``matched``, both get as many."""
        found = self._best_matched(n_columns, n_rows, matched)
        if self.feasible_columns.cost is None and self.feasible_rows.cost is None:
            return found
        # The search weighs costs against one side's loss, which is not the whole error. So as many
        # of the cheapest as the budget buys are tried too.
        among_cheapest = replace(
            self,
            feasible_columns=self.feasible_columns.cheapest(),
            feasible_rows=self.feasible_rows.cheapest(),
        )
        cheap = among_cheapest._best_matched(n_columns, n_rows, matched)
        return cheap if cheap.error < found.error else found

    def no_worse_than_greedy(self, selection: Selection) -> Selection:
        """Return the selection, with rows chosen without regard to noise if that is clearly better.

        Where constraints leave only a small region, much is learned from the faint differences of
        neighbours, which the allowance for noise in `_with_rows` would forgo.
        """
        columns = selection.columns
        count = len(selection.rows)
        expressed = self.data.T @ basis_of(self.columns[:, columns]).conj()
        objective = Subspace(self.rows, expressed, norms=self.row_norms, rounding=self.rounding)
        greedy = search(objective, count, self.feasible_rows, swaps=False)
        if len(greedy) < count or self.feasible_rows.shortfall(greedy):
            return selection
        if selection.error <= _CLEAR_GAIN * self.error(columns, greedy) + _ROUNDING:
            return selection
        rows = search(objective, count, self.feasible_rows, greedy)
        return Selection(columns, rows, self.error(columns, rows))

    def _best_matched(self, n_columns: int, n_rows: int, matched: bool) -> Selection:
        """Return `best`, cut to as many on each side as the budget has bought if ``matched``."""
        found = self.best(n_columns, n_rows)
        bought = len(found.rows if self.feasible_columns.cost is None else found.columns)
        if matched and bought < max(n_columns, n_rows):
            return self.best(bought, bought, found)
        return found

    def _among_columns(self, target: Array) -> Subspace:
        """Return the problem of choosing columns for this target."""
        return Subspace(self.columns, target, norms=self.column_norms, rounding=self.rounding)

    def _first_columns(self, count: int, start: Selection | None) -> Indices:
        """Return the columns that best rebuild A by themselves."""
        if self.fixed_columns:
            return self.fixed_columns(count)
        objective = self._among_columns(compressed_factor(self.data, count))
        if start is None:
            return search_columns(objective, count, self.feasible_columns, self.first_choice)
        return search(objective, count, self.feasible_columns, start.columns)

    def _with_rows(self, columns: Indices, count: int, start: Indices | None) -> Selection:
        """Return these columns with the rows that best rebuild what the columns express."""
        basis = basis_of(self.columns[:, columns])
        expressed = adjoint(basis) @ self.data
        missed = self.outside + energy(self.data - basis @ expressed)
        if count < len(columns):
            missed += energy(np.linalg.svd(expressed, compute_uv=False)[None, count:])

        # Among many rows, some fit the rest by chance, with huge weights that fail on new columns.
        # Treating a typical row's residual as noise in each rules them out.
        noise = np.sqrt(max(missed, EPS**2 * self.total) / self.height)
        relative_noise = noise / np.maximum(self.row_norms, _LEAST_SIGNAL * noise)

        candidates = self.rows
        wanted = expressed.T
        if self.cutoff > CUTOFF and missed < self.cutoff**2 * self.total:
            # To fit a direction that is only rounding, any rows would need huge weights.
            resolved = exact_directions(expressed).resolved(self.cutoff).vectors.T
            if resolved.size:
                candidates = resolved @ candidates
                wanted = resolved @ wanted
        objective = Subspace(candidates, wanted, norms=self.row_norms, rounding=self.rounding)
        rows = search(objective, count, self.feasible_rows, start, relative_noise)
        return Selection(columns, rows, self.error(columns, rows))


def search_columns(
    objective: Subspace, count: int, feasible: Feasible, first_choice: Indices | None
) -> Indices:
    """Return the better of a fresh search and one that starts from a feasible ``first_choice``.

    Among few candidates, a fresh search under a spacing, a quota or a budget may run out of room.
    """
    fresh = search(objective, count, feasible)
    if first_choice is None or not (
        feasible.spacing or feasible.quota or feasible.cost is not None
    ):
        return fresh
    continued = search(objective, count, feasible, first_choice[feasible.allowed[first_choice]])

    def shortfall_and_loss(picks: Indices) -> tuple[int, float]:
        shortfall = count - len(picks) if feasible.cost is None else 0
        return shortfall + feasible.shortfall(picks), objective.loss_of(picks)

    return min(fresh, continued, key=shortfall_and_loss)

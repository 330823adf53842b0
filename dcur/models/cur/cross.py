"""Greedy-CUR, cross and maxvol: A ≈ C·W⁺·R from only the columns and rows that they read.

C = A[:, J] holds c columns, R = A[I, :] holds r rows, and W = A[I, J] is where they cross. See
Caiafa and Cichocki, "Reconstructing matrices and tensors from few vectors", 2009.

pivots.py has the search. This module stops it, and builds the core and the error estimate.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from dcur.constraints.axis import require_present
from dcur.engine.workers.delegating import on_a_worker
from dcur.engine.workers.placement import build_core
from dcur.errors import InputError
from dcur.linalg.cores import Core, intersection_core
from dcur.linalg.estimate import ErrorEstimate
from dcur.linalg.matrices import Indices, Matrix, dense, double, safe_row_norms
from dcur.linalg.rounding import rounding
from dcur.linalg.skeleton import extend
from dcur.models.cur.core import ChosenIndices, assemble, check_core_size
from dcur.models.cur.pivots import CROSS, GREEDY, PivotRule, PivotSearch
from dcur.models.cur.request import Decomposition, Request
from dcur.passes.entries.lines import COLUMN, ROW, LineReader
from dcur.passes.estimate import AxisScores, draw_sample, leverage
from dcur.progress_bars import searching
from dcur.settings import check_limit
from dcur.standardize.matrix import Standardized

# The search gives up after as many fruitless random lines as hold about this many entries.
_PATIENCE_ENTRIES = 2**14
_LEAST_PATIENCE = 4  # lines, however long they are
_WELL_UNDER_TOL = 0.25  # pivots that leave less than this share of tol are not what falls short
_LINE_COPIES = 4  # the lines as read and as assembled, their coefficients, and an update of those


def greedy(A: Standardized, request: Request) -> Decomposition:
    """Run Greedy-CUR: add in turn the row and the column that leave ‖C̄·W⁺‖_F least.

    C̄ is C without the chosen rows.
    """
    return _decompose(A, request, GREEDY, swaps=False)


def cross(A: Standardized, request: Request) -> Decomposition:
    """Run cross approximation: pivot on the largest residual of a column, then of that row."""
    return _decompose(A, request, CROSS, swaps=False)


def maxvol(A: Standardized, request: Request) -> Decomposition:
    """Run `cross`, then swap lines until no entry of C·W⁻¹ or W⁻¹·R is above `DOMINANCE`.

    Each swap raises the volume |det W|.
    """
    return _decompose(A, request, CROSS, swaps=True)


def _decompose(A: Standardized, request: Request, rule: PivotRule, swaps: bool) -> Decomposition:
    """Search on a worker where the columns are long, else here; then build the core asked for."""
    if request.threshold is not None and request.core == "optimal":
        raise InputError("threshold applies to the intersection core. Leave out one of them.")
    if request.tol is not None and A.is_sparse:
        raise InputError(
            "A sample of a sparse array is nearly all zeros, so it cannot tell when tol is "
            "met. Give a rank, or use method='auto'."
        )
    A.entry_standardizer()  # finds any statistics here, before A goes to a worker
    found = on_a_worker(partial(_fit_on_worker, request, rule, swaps), A, "pivoting")
    if found is None:
        found = _SkeletonFit(A, request, rule, swaps).run()
    else:
        core, built_on = _core(A, request, found.slabs, found.fibers, found.rows)
        found = replace(found, core=core, built_on=built_on)
    if request.core != "optimal":
        return found
    exact = assemble(A, ChosenIndices(found.slabs, found.fibers), "optimal")
    return replace(exact, slab_values=found.slab_values)


def _fit_on_worker(
    request: Request, rule: PivotRule, swaps: bool, A: Standardized
) -> Decomposition:
    """Return the decomposition without the values of its columns, which are too long to send."""
    return replace(_SkeletonFit(A, request, rule, swaps).run(), slab_values=None)


def _core(
    A: Standardized, request: Request, column_ids: Indices, row_ids: Indices, rows: Matrix
) -> tuple[Core, str]:
    """Return W⁺, and where it was built."""
    return build_core(
        intersection_core,
        ChosenIndices(column_ids, row_ids).intersection(A.standardize_rows(rows, row_ids)),
        cutoff=rounding(A.dtype),
        threshold=request.threshold or 0.0,
    )


class _SkeletonFit:
    """One search, to the counts or the ``tol`` of a request. With ``swaps`` it ends in maxvol."""

    def __init__(self, A: Standardized, request: Request, rule: PivotRule, swaps: bool) -> None:
        self.A = A
        self.request = request
        self.swaps = swaps
        self.lines = LineReader(A)
        self.rng = np.random.default_rng(request.seed)
        self.search = PivotSearch(self.lines, rule, self.rng)
        self.patience = max(_LEAST_PATIENCE, _PATIENCE_ENTRIES // sum(A.shape))
        self._entry_scales = np.ones(1)  # the roots of the weights of the scattered entries

    def run(self) -> Decomposition:
        tol = self.request.tol
        return self._by_rank() if tol is None else self._by_tol(tol)

    def _by_rank(self) -> Decomposition:
        c, r = self.request.counts(self.A.shape)
        self._check_room(c, r, "Ask for fewer")
        with searching("pivots", min(c, r)) as report:
            while self.search.rank < min(c, r) and self.search.grow(self.patience):
                report(self.search.rank)
                require_present(self.lines, c, r)
        if self.swaps:
            self.search.swap_to_dominance()
        found = self._assemble(c, r)
        # An unbiased sample of a store would read chunks that the decomposition does not need.
        distant_corners, _ = self.lines.entries.distant_chunks()
        if len(distant_corners) or self.A.is_sparse or self.request.core == "optimal":
            return found
        return replace(found, error_estimate=self._estimate(found))

    def _by_tol(self, tol: float) -> Decomposition:
        """Grow until the tracked entries meet ``tol``, and stop if a fresh sample does too."""
        search = self.search
        with searching("pivots") as report:
            while True:
                report(search.rank)
                self._check_room(search.rank + 1, search.rank + 1, f"Use a larger tol than {tol:g}")
                grew = search.grow(self.patience)
                if grew and self._tracked_error() > tol:
                    continue
                if self.swaps:
                    search.swap_to_dominance()
                rank = max(search.rank, 1)
                found = self._assemble(rank, rank)
                error = self._estimate(found, thorough=True)
                if error is not None and (error.high if grew else error.value) <= tol:
                    return replace(found, error_estimate=error)
                # The pivots would do, but W⁺ drops some: more of them would be dropped too.
                drops_some = found.core.left.shape[1] < rank
                is_truncated = drops_some and self._tracked_error() < _WELL_UNDER_TOL * tol
                if is_truncated or not grew:
                    cause = "threshold" if is_truncated and self.request.threshold else "rounding"
                    raise InputError(
                        f"tol={tol:g} cannot be met: with {rank} slabs the error stops at "
                        f"{error or 'an unknown value'}, because of {cause}. Use a larger tol, "
                        "or a rank."
                    )

    def _tracked_error(self) -> float:
        """Return the relative error at the scattered entries, which the search biases low."""
        tracked = self.search.scattered()
        scaled = np.array([tracked.residual, tracked.entries.values]) * self._entry_scales
        residual_norm, norm = safe_row_norms(scaled)
        return residual_norm / norm if norm else 0.0

    def _check_room(self, c: int, r: int, remedy: str) -> None:
        """Refuse c columns and r rows that would pass the limits on memory."""
        N, n = self.A.shape
        itemsize = double(self.A.dtype).itemsize
        what = f"{c:,} slabs of {N:,} values and {r:,} fibers of {n:,}, with their coefficients,"
        lines = itemsize * (c * N + r * n)
        check_limit("factor", 2 * lines, what, remedy, peak=_LINE_COPIES * lines)
        check_core_size(c, r, itemsize, remedy)

    def _assemble(self, c: int, r: int) -> Decomposition:
        """Return the decomposition with c columns and r rows."""
        if not self.lines.knows_mask:
            raise InputError(
                "Every slab or fiber that was read is NaN. Check the variable and its fill value, "
                "or use method='auto', which reads them all."
            )
        require_present(self.lines, c, r)
        column_ids = self._chosen(COLUMN, c)
        row_ids = self._chosen(ROW, r)
        columns = self.lines.raw(COLUMN, column_ids)
        rows = self.lines.raw(ROW, row_ids)
        self.lines.confirm_mask()
        core, built_on = _core(self.A, self.request, column_ids, row_ids, rows)
        if self.A.is_sparse:
            return Decomposition(column_ids, row_ids, sp.csr_array(rows), core, built_on)
        return Decomposition(column_ids, row_ids, rows, core, built_on, slab_values=columns)

    def _chosen(self, axis: int, count: int) -> Indices:
        """Return the pivots' rows or columns, and further ones by the rule up to ``count``."""
        interpolant = self.search.interpolants[axis]
        return extend(interpolant, count, self.lines.present[axis], self.search.rule.extra)

    def _estimate(self, found: Decomposition, *, thorough: bool = False) -> ErrorEstimate | None:
        """Estimate the error from a fresh sample, which the search tracks from then on."""
        A = self.A
        assert found.slab_values is not None
        C = dense(A.T.standardize_rows(found.slab_values, found.slabs))  # transposed: (c, N)
        R = dense(A.standardize_rows(found.rows, found.fibers))
        rank = max(self.search.rank, 1)
        importance = [
            AxisScores(A.row_axes, leverage(C, rank)),
            AxisScores(A.column_axes, leverage(R, rank)),
        ]
        sample = draw_sample(self.lines.entries, importance, self.rng, thorough=thorough)
        rows, columns = A.ids(sample.index)

        self.search.replace_scattered(self.lines.standardized(rows, columns, sample.values))
        weights = sample.weights[~np.isnan(sample.values)]
        self._entry_scales = np.sqrt(weights / weights.max(initial=0))

        approximations = np.einsum("ij,ij->j", C[:, rows], found.core.apply(R[:, columns]))
        values = A.entry_standardizer().at(sample.values, rows, columns)
        return replace(sample, values=values).estimate(approximations)

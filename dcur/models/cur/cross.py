"""Greedy-CUR, cross and maxvol: A ≈ C·W⁺·R from only the slabs and fibers that they look at.

Caiafa and Cichocki, "Reconstructing matrices and tensors from few vectors", 2009.

Greedy-CUR adds the row, then the column, that leaves ‖C̄·W⁺‖_F least. Cross pivots on the largest
residual entry. Maxvol starts from cross, and swaps lines until no coefficient is above 1.02.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from dcur.constraints.axis import require_present
from dcur.engine.cluster.delegating import on_a_worker
from dcur.engine.cluster.placement import build_core
from dcur.errors import InputError
from dcur.linalg.cores import Core, intersection_core
from dcur.linalg.estimate import ErrorEstimate
from dcur.linalg.matrices import Indices, Matrix, double, safe_row_norms
from dcur.linalg.rounding import rounding
from dcur.linalg.skeleton import extend
from dcur.models.cur.core import Choice, assemble
from dcur.models.cur.pivots import CROSS, GREEDY, Rule, Search
from dcur.models.cur.request import Decomposition, Request
from dcur.passes.estimate import draw_sample, leverage
from dcur.passes.line_reader import COLUMN, ROW, MatrixLines
from dcur.settings import check_limit
from dcur.standardize.matrix import Standardized


def greedy(A: Standardized, request: Request) -> Decomposition:
    return _decompose(A, request, GREEDY, swaps=False)


def cross(A: Standardized, request: Request) -> Decomposition:
    return _decompose(A, request, CROSS, swaps=False)


def maxvol(A: Standardized, request: Request) -> Decomposition:
    return _decompose(A, request, CROSS, swaps=True)


def _decompose(A: Standardized, request: Request, rule: Rule, swaps: bool) -> Decomposition:
    if request.threshold is not None and request.core == "optimal":
        raise InputError("threshold applies to the intersection core. Leave out one of them.")
    if request.tol is not None and A.is_sparse:
        raise InputError(
            "A sample of a sparse array is nearly all zeros, so it cannot tell when tol is "
            "met. Give a rank, or use method='auto'."
        )
    A.entry_standardizer()
    found = on_a_worker(partial(_without_slabs, request, rule, swaps), A, "pivoting")
    if found is None:
        found = _Run(A, request, rule, swaps).skeleton()
    else:
        core, built_on = _core(A, request, found.slabs, found.fibers, found.rows)
        found = replace(found, core=core, built_on=built_on)
    if request.core != "optimal":
        return found
    exact = assemble(A, Choice(found.slabs, found.fibers), "optimal")
    return replace(exact, slab_values=found.slab_values)


def _without_slabs(request: Request, rule: Rule, swaps: bool, A: Standardized) -> Decomposition:
    return replace(_Run(A, request, rule, swaps).skeleton(), slab_values=None)


def _core(
    A: Standardized, request: Request, slabs: Indices, fibers: Indices, rows: Matrix
) -> tuple[Core, str]:
    return build_core(
        intersection_core,
        Choice(slabs, fibers).intersection(A.standardize_rows(rows, fibers)),
        cutoff=rounding(A.dtype),
        threshold=request.threshold or 0.0,
    )


class _Run:
    def __init__(self, A: Standardized, request: Request, rule: Rule, swaps: bool) -> None:
        self.A, self.request, self.swaps, self.lines = A, request, swaps, MatrixLines(A)
        self.rng = np.random.default_rng(request.seed)
        self.search = Search(self.lines, rule, self.rng)
        self.patience = max(4, 2**14 // sum(A.shape))
        self._point_scales = np.ones(1)  # the roots of the weights of the search's points

    def skeleton(self) -> Decomposition:
        tol = self.request.tol
        return self._by_rank() if tol is None else self._by_tol(tol)

    def _by_rank(self) -> Decomposition:
        c, r = self.request.counts(self.A.shape)
        self._check_room(c, r, "Ask for fewer")
        while self.search.rank < min(c, r) and self.search.grow(self.patience):
            require_present(self.lines, c, r)
        if self.swaps:
            self.search.swap_to_dominance()
        found = self._assemble(c, r)
        # An honest sample of a store would read chunks that the decomposition does not need.
        is_free = not len(self.lines.entries.distant_chunks()[0])
        if is_free and not self.A.is_sparse and self.request.core != "optimal":
            return replace(found, error_estimate=self._estimate(found))
        return found

    def _by_tol(self, tol: float) -> Decomposition:
        """Grow until known entries look good; then let entries never seen before decide."""
        search = self.search
        while True:
            self._check_room(search.rank + 1, search.rank + 1, f"Use a larger tol than {tol:g}")
            grew = search.grow(self.patience)
            if grew and self._apparent_error() > tol:
                continue
            if self.swaps:
                search.swap_to_dominance()
            rank = max(search.rank, 1)
            found = self._assemble(rank, rank)
            error = self._estimate(found, thorough=True)
            if error is not None and (error.high if grew else error.value) <= tol:
                return replace(found, error_estimate=error)
            # The pivots would do, but W⁺ drops some: more of them would be dropped too.
            truncated = found.core.left.shape[1] < rank and self._apparent_error() < tol / 4
            if truncated or not grew:
                cause = "threshold" if truncated and self.request.threshold else "rounding"
                raise InputError(
                    f"tol={tol:g} cannot be met: with {rank} slabs the error stops at "
                    f"{error or 'an unknown value'}, because of {cause}. Use a larger tol, or a "
                    "rank."
                )

    def _apparent_error(self) -> float:
        watch = self.search.scattered()
        missed, whole = safe_row_norms(
            np.array([watch.missed, watch.points[2]]) * self._point_scales
        )
        return missed / whole if whole else 0.0

    def _check_room(self, c: int, r: int, remedy: str) -> None:
        (N, n), entry = self.A.shape, double(self.A.dtype).itemsize
        what = f"{c:,} slabs of {N:,} values and {r:,} fibers of {n:,}, with their coefficients,"
        check_limit("factor", 2 * entry * (c * N + r * n), what, remedy)
        check_limit("core", entry * c * r, f"A core of {c:,} × {r:,}", remedy)

    def _assemble(self, c: int, r: int) -> Decomposition:
        """The skeleton, with further lines where more were asked for than it has pivots."""
        if not all(self.lines.witnesses):
            raise InputError(
                "Every slab or fiber that was read is NaN. Check the variable and its fill value, "
                "or use method='auto', which reads them all."
            )
        require_present(self.lines, c, r)
        slabs, fibers = self._chosen(COLUMN, c), self._chosen(ROW, r)
        columns, rows = self.lines.raw(COLUMN, slabs), self.lines.raw(ROW, fibers)
        self.lines.confirm_mask()
        core, built_on = _core(self.A, self.request, slabs, fibers, rows)
        if self.A.is_sparse:
            return Decomposition(slabs, fibers, sp.csr_array(rows), core, built_on)
        return Decomposition(slabs, fibers, rows, core, built_on, slab_values=columns)

    def _chosen(self, side: int, count: int) -> Indices:
        search = self.search
        return extend(search.sides[side], count, self.lines.present[side], search.rule.extra)

    def _estimate(self, found: Decomposition, *, thorough: bool = False) -> ErrorEstimate | None:
        A, rank = self.A, max(self.search.rank, 1)
        assert found.slab_values is not None
        C, R = (
            A.T.standardize_rows(found.slab_values, found.slabs),
            A.standardize_rows(found.rows, found.fibers),
        )
        scores = [(A.row_axes, leverage(C, rank)), (A.column_axes, leverage(R, rank))]
        sample = draw_sample(self.lines.entries, scores, self.rng, thorough=thorough)
        rows, columns = A.ids(sample.index)
        self.search.watch(self.lines.checked(rows, columns, sample.values))
        weights = sample.weights[~np.isnan(sample.values)]
        self._point_scales = np.sqrt(weights / weights.max(initial=0))
        mixed = found.core.apply(R[:, columns])
        sample = replace(sample, values=A.entry_standardizer().at(sample.values, rows, columns))
        return sample.estimate(np.einsum("ij,ij->j", C[:, rows], mixed))

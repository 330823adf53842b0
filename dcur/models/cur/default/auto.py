"""The default method: a greedy choice with swaps, among candidates that one or two passes find.

1. `scan` reads A, and keeps candidate columns, candidate rows and a small projection of A.
2. `select` chooses among the candidates, with no read.
3. `decompose` forms U = C⁺AR⁺ and the exact error, again from the projection alone.

Wide data takes the same steps transposed. `dcur.summarize` is the first step, for many ranks.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from dcur.linalg.cores import solve
from dcur.linalg.matrices import Indices
from dcur.models.cur.default.candidates import scan, scans_for_tol
from dcur.models.cur.default.select import decompose, refuse_intersection_core, select, select_cx
from dcur.models.cur.request import Decomposition, Request, SlabChoice
from dcur.passes.routes import prefers_transpose, suits_gram
from dcur.passes.svd import transposed_product
from dcur.standardize.matrix import Standardized

# More candidates cannot lower an error that is only rounding. This is under `ROUNDING_ERROR`, so
# that a tol near rounding is tried in earnest before it is refused.
_LEAST_TOL = 1e-14
_VERY_WIDE = 2**15  # columns, from which a CX too is quicker by the Gram matrix of a few rows


def auto(A: Standardized, request: Request) -> Decomposition:
    """Return the CUR decomposition of A that the request asks for."""
    refuse_intersection_core(request)
    orient = Orientation(is_transposed=request.target is None and prefers_transpose(A))
    B = orient(A)
    # A misleading sample of the panels costs further passes. Transposed data whose rows are split
    # over blocks needs two extra ones already, for those rows and for R, so it is never sampled.
    may_sample = B is A or B.has_whole_rows
    return orient.undo(_fit(B, orient(request), may_sample), A.rows)


def auto_cx(A: Standardized, request: Request) -> SlabChoice:
    """Return the columns of a CX decomposition, with A projected on them."""
    if request.target is not None or A.shape[1] < _VERY_WIDE or not suits_gram(A.T):
        return select_cx(A, scan(A, request, with_rows=False, may_sample=True), request)
    count, _ = request.counts(A.shape)
    transposed = replace(request, n_slabs=count, n_fibers=min(count, A.shape[0])).T
    found = select_cx(A, scan(A.T, transposed).rows_as_columns(A.T), request).in_order()
    inverse = solve(found.projection.columns, np.eye(A.shape[0]))
    return found._replace(weights=transposed_product(A.T, inverse.T))


def _fit(A: Standardized, request: Request, may_sample: bool) -> Decomposition:
    """Return the decomposition of A as it stands, without transposing it."""
    if request.tol is None or suits_gram(A):
        candidates = scan(A, request, may_sample=may_sample)
        return decompose(A, candidates, select(A, candidates, request), request)
    for candidates in scans_for_tol(A, request):
        selection = select(A, candidates, request)
        if selection.error <= max(request.tol, _LEAST_TOL) or selection.is_infeasible:
            break
    return decompose(A, candidates, selection, request)


class _HasTranspose(Protocol):
    @property
    def T(self) -> Self: ...


Transposable = TypeVar("Transposable", bound=_HasTranspose)
Side = TypeVar("Side")


@dataclass(frozen=True)
class Orientation:
    """Whether the method works on Aᵀ. Nothing that it calls has to know."""

    is_transposed: bool

    def __call__(self, item: Transposable) -> Transposable:
        """Return a matrix or a request as the method sees it, or the other way round."""
        return item.T if self.is_transposed else item

    def pair(self, first: Side, second: Side) -> tuple[Side, Side]:
        """Return a pair for the method's columns and rows as one for A's, or the reverse."""
        return (second, first) if self.is_transposed else (first, second)

    def undo(self, found: Decomposition, read_rows: Callable[[Indices], Any]) -> Decomposition:
        """Return the decomposition of A. One of Aᵀ lacks R, which ``read_rows`` then gives."""
        if not self.is_transposed:
            return found
        return replace(
            found,
            slabs=found.fibers,
            fibers=found.slabs,
            rows=read_rows(found.slabs),
            core=found.core.transposed(),
            pick_factors=found.pick_factors and found.pick_factors.T,
            swaps={"slabs": found.swaps["fibers"], "fibers": found.swaps["slabs"]},
        )

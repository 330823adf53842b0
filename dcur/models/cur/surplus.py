"""The provenance of a CUR or a CX whose picks pass the numerical rank. No data is read for it."""

from typing import Any

from dcur.linalg.matrices import transposed
from dcur.linalg.rounding import rounding
from dcur.models.cur.request import Decomposition, LazyRows, Request, SlabChoice
from dcur.models.surplus import numerical_rank, provenance_of
from dcur.standardize.matrix import Standardized

_SIDES = ("slabs", "fibers")
_EXACT_ROUNDINGS = 1000  # an estimated error within so many roundings is that of an exact fit


def surplus_of_cur(A: Standardized, request: Request, found: Decomposition) -> dict[str, Any]:
    """Return the entries for the provenance of a CUR."""
    if not request.is_sized:  # a tol or a budget stops at the rank
        return {}
    is_read = not isinstance(found.rows, LazyRows)
    growth = A.rounding_growth(found.rows, found.fibers) if is_read else 1.0
    ranks = {}
    if found.pick_factors:
        rows = found.pick_factors.rows
        ranks["slabs"] = numerical_rank(found.pick_factors.columns, A.dtype, growth)
    else:
        rows = A.standardize_rows(found.rows, found.fibers, A.overflow_factor)
        # C is not at hand, but W has its rank if R spans all the rows.
        error = found.error_estimate
        is_exact = error is not None and error.high < _EXACT_ROUNDINGS * rounding(A.dtype)
        if is_exact or len(found.fibers) == A.shape[0]:
            ranks["slabs"] = numerical_rank(rows[:, found.slabs], A.dtype, growth)
    assert rows is not None
    ranks["fibers"] = numerical_rank(transposed(rows), A.dtype, growth)
    return _provenance(A, request, ranks, (len(found.slabs), len(found.fibers)))


def surplus_of_cx(A: Standardized, request: Request, found: SlabChoice) -> dict[str, Any]:
    """Return the entries for the provenance of a CX."""
    if not request.is_sized:
        return {}
    ranks = {"slabs": numerical_rank(found.projection.columns, A.dtype)}
    return _provenance(A, request, ranks, (len(found.slabs), 0))


def _provenance(
    A: Standardized, request: Request, ranks: dict[str, int], counts: tuple[int, int]
) -> dict[str, Any]:
    """Return the entry for the sides on which more was asked for than the rank.

    The sampling methods draw several times the ``rank`` by design, which is no cause for a note.
    """
    sides = {}
    for noun, count, asked in zip(_SIDES, counts, request.counts(A.shape), strict=True):
        if noun in ranks and asked > ranks[noun]:
            sides[noun] = (count, ranks[noun])
    return provenance_of(sides)

"""The default method: greedy choice with swaps, on a summary of the data.

1. Summarise A. With few columns and blocks that hold whole rows, one pass gives AᴴA. Otherwise a
   sketch gives a shortlist of slabs, and a pass projects A on them exactly. The same pass collects
   candidate fibers.
2. Choose slabs and fibers among the candidates, each for what the others can express.
3. U = C⁺AR⁺. The summary determines it, and the error, with no further pass.

Wide data goes through the same steps transposed.
"""

from dataclasses import replace

import numpy as np

from dcur.errors import InputError
from dcur.linalg.factor import tail_shares
from dcur.models.cur.core import Choice, assemble
from dcur.models.cur.default.alternate import Selection
from dcur.models.cur.default.candidates import Candidates, summarise
from dcur.models.cur.default.select import choose_both, choose_slabs, standing_for_target
from dcur.models.cur.default.shortlist_for_tol import shortlists_for
from dcur.models.cur.request import Decomposition, Request, SlabChoice
from dcur.passes.gram_and_sketch import prefers_transpose, suits_gram
from dcur.passes.rows import RowScreen
from dcur.standardize.matrix import Standardized


def auto(A: Standardized, request: Request) -> Decomposition:
    refuse_intersection_core(request)
    if request.target is not None or not prefers_transpose(A):
        return _decompose(A, request)
    # With split rows and the gather below, a sample that misleads could cost a sixth read.
    found = _decompose(A.T, request.T, may_sample=A.T.has_whole_rows)
    rows, core = A.rows(found.slabs), found.core.transposed()
    found = replace(found, slabs=found.fibers, fibers=found.slabs, rows=rows, core=core)
    return replace(found, standings=found.standings and found.standings.T)


def refuse_intersection_core(request: Request) -> None:
    if request.tol is not None and request.core == "intersection":
        raise InputError("tol is met with the optimal core. Leave out core, or give a rank.")


def auto_slabs(A: Standardized, request: Request) -> SlabChoice:
    """The first half alone, for CX."""
    return slabs_from(A, summarise(A, request, fibers=False), request)


def slabs_from(A: Standardized, summary: Candidates, request: Request) -> SlabChoice:
    chosen = choose_slabs(A, summary, request)
    standing = standing_for_target(summary, chosen, request)
    return SlabChoice(summary.slabs[chosen], summary.projection.keep(chosen), standing)


def assembled(
    A: Standardized, summary: Candidates, pairing: Selection, request: Request
) -> Decomposition:
    assert summary.pool is not None
    projection, rows = summary.projection.keep(pairing.slabs), summary.pool.raw[pairing.fibers]
    choice = Choice(summary.slabs[pairing.slabs], summary.pool.ids[pairing.fibers])
    found = assemble(A, choice, request.core or "optimal", rows, projection)
    found = replace(found, for_target=standing_for_target(summary, pairing.slabs, request))
    error = found.error or 0.0
    if request.tol is not None and error > request.tol:
        raise _unmet(request, pairing, error)
    if not summary.is_whole:
        return found
    tails = tail_shares(summary.singular_values())
    rank = min(len(pairing.slabs), len(pairing.fibers), len(tails) - 1)
    return replace(found, svd_error=min(float(np.sqrt(tails[rank])), error))


def _decompose(A: Standardized, request: Request, *, may_sample: bool = True) -> Decomposition:
    if request.tol is None or suits_gram(A):
        summary = summarise(A, request, may_sample=may_sample)
        return assembled(A, summary, choose_both(A, summary, request), request)
    for listed in shortlists_for(A, request.tol, request.seed, request.slab_rules):
        scout = RowScreen.over(A, len(listed.best), request.seed, request.fiber_rules)
        summary = Candidates.on(listed, *listed.project(A, scout))
        pairing = choose_both(A, summary, request)
        if pairing.error <= max(request.tol, 1e-14) or pairing.is_hemmed_in:
            break
    return assembled(A, summary, pairing, request)


def _unmet(request: Request, pairing: Selection, error: float) -> InputError:
    sides = (request.slab_rules, pairing.slabs), (request.fiber_rules, pairing.fibers)
    names = dict.fromkeys(n for rules, _ in sides for n in rules.names if n != "keep")
    if names and error > 1e-12:
        counts = " and ".join(f"{len(picks):,} {rules.noun}" for rules, picks in sides if rules)
        return InputError(
            f"tol={request.tol:g} cannot be met under {' and '.join(names)}: {counts} would fit, "
            f"and the error stops at {error:.2g}. Use a larger tol, or loosen the rules."
        )
    return InputError(
        f"tol={request.tol:g} cannot be met: the error stops at {error:.2g}, with "
        f"{len(pairing.slabs)} slabs, because of rounding. Use a larger tol, or a rank."
    )

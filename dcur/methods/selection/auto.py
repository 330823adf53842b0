"""The default method: greedy choice with swaps, on a summary of the data.

1. Summarise A. With few columns and blocks that hold whole rows, one pass gives AᴴA. Otherwise a
   sketch gives a shortlist of slabs, and a pass projects A on them exactly. The same pass collects
   candidate fibers.
2. Choose slabs and fibers among the candidates, each for what the others can express.
3. U = C⁺AR⁺. The summary determines it, and the error, with no further pass.

Wide data goes through the same steps transposed.
"""

from dataclasses import dataclass, replace

import numpy as np

from dcur.engine.unfolding import Unfolding
from dcur.errors import InputError
from dcur.linalg.factor import tail_shares
from dcur.linalg.matrices import Array, Indices
from dcur.linalg.projection import Projection
from dcur.methods.decomposition import Decomposition, Request, require_present
from dcur.methods.selection.pairing import Pairer, Pairing, best_slabs
from dcur.methods.selection.shortlist import project_on_shortlist
from dcur.methods.selection.shortlist_for_tol import shortlists_for
from dcur.methods.shared.assembly import Choice, assemble
from dcur.methods.shared.fiber_pool import Pool, Scout
from dcur.methods.shared.gram_and_sketch import gram_factor, prefers_transpose, suits_gram


@dataclass(frozen=True)
class _Summary:
    slabs: Indices  # the candidates, which are the columns of projection.slabs
    projection: Projection
    pool: Pool
    singular_values: Array | None = None

    def pairer(self, A: Unfolding) -> Pairer:
        return Pairer(self.projection, self.pool.values(A.steps), A.present_shape[0])

    def smallest(self, A: Unfolding, tol: float) -> Pairing:
        return self.pairer(A).smallest(tol, min(len(self.slabs), len(self.pool.ids)))


def auto(A: Unfolding, request: Request) -> Decomposition:
    if request.tol is not None and request.core == "intersection":
        raise InputError("tol is met with the optimal core. Leave out core, or give a rank.")
    if not prefers_transpose(A):
        return _decompose(A, request)
    swapped = replace(request, n_slabs=request.n_fibers, n_fibers=request.n_slabs)
    # With split rows and the gather below, a sample that misleads could cost a sixth read.
    found = _decompose(A.T, swapped, may_sample=A.T.spans)
    rows, core = A.rows(found.slabs), found.core.transposed()
    found = replace(found, slabs=found.fibers, fibers=found.slabs, rows=rows, core=core)
    return replace(found, standings=found.standings and found.standings.T)


def auto_slabs(A: Unfolding, request: Request) -> tuple[Indices, Projection]:
    """The first half alone, for CX: slabs, and A projected on them."""
    (count, _), seed = request.counts(A.shape), request.seed
    if suits_gram(A):
        factor, _ = gram_factor(A, count)
        candidates = A.present_columns
        projection = Projection(factor[:, candidates], factor)
    else:
        candidates, projection, _ = project_on_shortlist(A, count, seed)
    require_present(A, count, 1)
    chosen = best_slabs(projection, count)
    return candidates[chosen], projection.keep(chosen)


def _decompose(A: Unfolding, request: Request, *, may_sample: bool = True) -> Decomposition:
    if request.tol is None:
        c, r = request.counts(A.shape)
        summary = _summarise(A, c, r, request.seed, may_sample)
        pairing = summary.pairer(A).best(c, r)
    else:
        summary, pairing = _meet(A, request.tol, request.seed)
    projection = summary.projection.keep(pairing.slabs)
    rows = summary.pool.raw[pairing.fibers]
    choice = Choice(summary.slabs[pairing.slabs], summary.pool.ids[pairing.fibers])
    found = assemble(A, choice, request.core or "optimal", rows, projection)
    error = found.error or 0.0
    if request.tol is not None and error > request.tol:
        raise InputError(
            f"tol={request.tol:g} cannot be met: the error stops at {error:.2g}, with "
            f"{len(pairing.slabs)} slabs, because of rounding. Use a larger tol, or a rank."
        )
    if summary.singular_values is None:
        return found
    tails = tail_shares(summary.singular_values)
    rank = min(len(pairing.slabs), len(pairing.fibers), len(tails) - 1)
    return replace(found, svd_error=min(float(np.sqrt(tails[rank])), error))


def _summarise(A: Unfolding, c: int, r: int, seed: int, may_sample: bool) -> _Summary:
    scout = Scout.over(A, r, seed)
    if suits_gram(A):
        summary = _from_gram(A, *gram_factor(A, min(c, r), scout=scout))
    else:
        summary = _Summary(*project_on_shortlist(A, c, seed, scout, may_sample=may_sample))
    require_present(A, c, r)
    return summary


def _meet(A: Unfolding, tol: float, seed: int) -> tuple[_Summary, Pairing]:
    if suits_gram(A):
        summary = _from_gram(A, *gram_factor(A, None, tol=tol, scout=Scout.over(A, 1, seed)))
        return summary, summary.smallest(A, tol)
    for listed in shortlists_for(A, tol, seed):
        summary = _Summary(listed.slabs, *listed.project(A, Scout.over(A, len(listed.best), seed)))
        pairing = summary.smallest(A, tol)
        if pairing.error <= max(tol, 1e-14):
            break
    return summary, pairing


def _from_gram(A: Unfolding, factor: Array, pool: Pool) -> _Summary:
    slabs = A.present_columns
    values = np.linalg.svd(factor, compute_uv=False)
    return _Summary(slabs, Projection(factor[:, slabs], factor), pool, values)

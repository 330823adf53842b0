"""From a summary to the slabs and fibers that a request asks for, under its rules."""

from dataclasses import replace
from functools import cache

from dcur.constraints.axis import require_present
from dcur.engine.threads import idle_cores
from dcur.linalg.matrices import Indices
from dcur.linalg.subset.compress import compressed_factor
from dcur.linalg.subset.order import PickOrder
from dcur.linalg.subset.search import MANY, unit_columns
from dcur.linalg.subset.subspace import Subspace
from dcur.models.cur.core import cutoff_for
from dcur.models.cur.default.alternate import AlternatingSearch, Selection, best_within
from dcur.models.cur.default.candidates import Candidates
from dcur.models.cur.request import Request
from dcur.standardize.matrix import Standardized


def choose_slabs(A: Standardized, summary: Candidates, request: Request) -> Indices:
    """Slabs alone, as positions among the summary's: for the data, or for the target."""
    (count, _), rules, target = request.counts(A.shape), request.slab_rules, request.target
    require_present(A, 1 if rules.most else count, 1)
    rules.require_some(summary.slabs, count)
    limits, projection, span = rules.feasible(summary.slabs), summary.projection, None
    if target is None or target.mix:
        span = Subspace(unit_columns(projection.slabs), compressed_factor(projection.data, count))
    if target is not None:
        assert summary.lesson is not None
        span = summary.lesson.aim(target, count, limits, span)
    assert span is not None
    with idle_cores(count > MANY):
        slabs = best_within(span, count, limits, summary.feasible)
    rules.require_room(len(slabs), count)
    return slabs


def choose_both(A: Standardized, summary: Candidates, request: Request) -> Selection:
    """Positions among the summary's slabs and in its pool."""
    assert summary.pool is not None
    rules, ids = (request.slab_rules, request.fiber_rules), (summary.slabs, summary.pool.ids)
    counts = (1, 1) if request.tol else request.counts(A.shape)
    if not request.is_sized:  # by a budget, or by tol
        needed = [1, 1]
    else:
        needed = [1 if own.most else count for own, count in zip(rules, counts, strict=True)]
    require_present(A, *needed)
    for own, among, count in zip(rules, ids, needed, strict=True):
        own.require_some(among, count)
    limits = rules[0].feasible(ids[0]), rules[1].feasible(ids[1])
    values = summary.pool.values(A.standardizer)
    pairer = AlternatingSearch(
        summary.projection, values, A.present_shape[0], limits, summary.feasible
    )
    pairer.cutoff = cutoff_for(A, summary.pool.raw, summary.pool.ids)
    if request.tol is not None:
        with idle_cores(len(summary.slabs) > 4 * MANY):
            return pairer.smallest(request.tol)
    if request.target is not None:
        pairer.given_slabs = cache(lambda n: choose_slabs(A, summary, replace(request, n_slabs=n)))
    with idle_cores(max(counts) > MANY):
        pairing = pairer.affordable(*counts, matched=not request.is_sized)
        if request.fiber_rules:
            pairing = pairer.no_worse_than_greedy(pairing)
    for own, picks, count in zip(rules, (pairing.slabs, pairing.fibers), needed, strict=True):
        own.require_room(len(picks), count)
    return pairing


def standing_for_target(summary: Candidates, slabs: Indices, request: Request) -> PickOrder | None:
    if request.target is None or summary.lesson is None:
        return None
    order, errors = summary.lesson.among(slabs, request.target).ranked(request.target)
    return PickOrder(summary.slabs[slabs[order]], errors)

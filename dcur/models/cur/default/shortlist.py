"""Where slabs are many: a sketch gives a shortlist, and a pass projects A on it exactly.

If the rows of large data are much alike, a few panels give as good a shortlist as all of them.
So the sketch begins with two samples, far apart. If they agree, the projection follows at once,
and shows for every panel whether they spoke for it. Otherwise the sketch is finished first.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dcur.constraints.axis import AxisConstraints, require_present
from dcur.engine.block import cleaned
from dcur.engine.threads import idle_cores
from dcur.linalg.factor import GRAM_RESOLUTION, gram, top_directions
from dcur.linalg.matrices import Array, Indices, Matrix, double, energy, transposed
from dcur.linalg.projection import Projection
from dcur.linalg.subset.compress import compressed_factor, shorten
from dcur.linalg.subset.prescreen import luck_by_position
from dcur.linalg.subset.search import MANY, shortlist, unit_columns
from dcur.linalg.subset.subspace import Subspace
from dcur.models.cur.default.subsample import (
    Checked,
    look_alike,
    project_if_foreseen,
    sampled_panels,
)
from dcur.passes.gram_and_sketch import (
    begin_sketch,
    is_large,
    joined_sketch,
    sketch,
    sketch_height,
)
from dcur.passes.projection import project
from dcur.passes.rows import RowScreen
from dcur.standardize.matrix import Standardized


@dataclass(frozen=True)
class Shortlist:
    slabs: Indices
    best: Indices  # the sketch's own choice, as positions in ``slabs``
    rough: bool  # whether float32 should do for the projection

    @staticmethod
    def of(ranked: Indices, count: int, rough: bool) -> "Shortlist":
        listed = np.sort(ranked)
        return Shortlist(listed, np.searchsorted(listed, ranked[:count]), rough)

    def project(self, A: Standardized, scout: RowScreen | None) -> tuple[Projection, Any]:
        return project(A, self.slabs, rank=len(self.best), scout=scout, rough=self.rough)


def project_on_shortlist(
    A: Standardized,
    count: int,
    seed: int,
    rules: AxisConstraints,
    scout: RowScreen | None,
    *,
    may_sample: bool,
) -> tuple[Shortlist, Projection, Any]:
    """Candidates for ``count`` slabs, A projected on them, and the scout's pool."""
    height = sketch_height(A, count)
    groups = sampled_panels(A, height, count) if may_sample else []
    samples = begin_sketch(A, height, seed, groups) if groups else []
    if samples and look_alike(A, samples, count):
        listed = shortlist_on_sketch(A, joined_sketch(samples), count, seed, rules)
        job = Checked(A, listed.slabs, listed.best, scout, listed.rough)
        if found := project_if_foreseen(A, job, samples):
            return listed, *found
    listed = shortlist_on_sketch(A, sketch(A, height, seed, samples), count, seed, rules)
    return listed, *listed.project(A, scout)


def shortlist_on_sketch(
    A: Standardized,
    sketched: Matrix,
    count: int,
    seed: int,
    rules: AxisConstraints,
    *,
    swaps: bool = True,
    known: Array | None = None,
) -> Shortlist:
    """``known`` is the sketch's Gram matrix, if the caller has it."""
    require_present(A, 1 if rules.most else count, 1)
    rules.require_some(slabs := A.present_columns, count)
    # The fewer the slabs, the taller and truer the sketch, and the less a second opinion adds.
    length = count + min(2 * count, max(A.shape[1] // 48, count * A.has_rough_sketch))
    with idle_cores(count > MANY):
        if count > MANY and len(slabs) <= min(8 * count + 512, sketched.shape[0]):
            # Too few to thin out, so their Gram matrix holds all that the search needs.
            known = gram(sketched) if known is None else known
            span = Subspace.of_gram(known[np.ix_(slabs, slabs)])
            best, order = shortlist(span, count, length, rules.feasible(slabs), swaps=swaps)
            if (loss := span.loss_of(best)) > GRAM_RESOLUTION:
                return Shortlist.of(slabs[order], len(best), loss > 1e-3 and is_large(A))
        slabs, span, rough = _nominees(sketched, slabs, count, seed, rules)
        best, order = shortlist(span, count, length, rules.feasible(slabs), swaps=swaps)
    return Shortlist.of(slabs[order], len(best), rough and is_large(A))


def _nominees(
    sketched: Matrix, slabs: Indices, count: int, seed: int, rules: AxisConstraints
) -> tuple[Indices, Subspace, bool]:
    """The slabs worth a search, their span, and whether the error will be far above rounding."""
    target = compressed_factor(sketched, count).astype(double(sketched.dtype), copy=False)
    directions = top_directions(target.T, count)
    rough = float(directions.values @ directions.values) < (1 - 1e-4) * energy(sketched)
    columns = transposed(sketched if len(slabs) == sketched.shape[1] else sketched[:, slabs])
    luck = luck_by_position([seed], len(slabs))
    kept = rules.prescreen([columns], slabs, directions, max(768, 16 * count), luck)
    candidates, target = shorten(cleaned(columns[kept]).T, target, precise=not rough)
    return slabs[kept], Subspace(unit_columns(candidates), target), rough

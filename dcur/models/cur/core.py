"""From chosen slabs and fibers to a decomposition with either of the common cores."""

from dataclasses import dataclass, replace

import numpy as np

from dcur.engine.block import cleaned, floating, without_gaps
from dcur.engine.cluster.placement import build_core
from dcur.engine.unfolding import Unfolding
from dcur.linalg.cores import CUTOFF, intersection_core, optimal_core
from dcur.linalg.matrices import Array, Indices, Matrix, dense, energy
from dcur.linalg.projection import Projection
from dcur.linalg.rounding import spread
from dcur.linalg.subset.order import PickFactors
from dcur.models.cur.request import Decomposition
from dcur.passes.projection import project
from dcur.settings import check_limit


@dataclass(frozen=True)
class Choice:
    """Slabs and fibers. Sampled ones come with the diagonals of D_C and D_R."""

    slabs: Indices
    fibers: Indices
    slab_scales: Array | None = None
    fiber_scales: Array | None = None

    def intersection(self, values: Matrix) -> Array:
        """W = A[fibers, slabs], from the prepared fibers."""
        c, r = len(self.slabs), len(self.fibers)
        check_limit("core", 8 * c * r, f"A core of {c:,} × {r:,}", "Ask for fewer slabs or fibers")
        return dense(values[:, self.slabs])


def cutoff_for(A: Unfolding, rows: Matrix, fibers: Indices) -> float:
    """The share of the largest singular value under which the prepared data is only rounding.

    Centring takes away a rank, and leaves in its place the rounding of values as large as the mean.
    """
    if A.steps.mean is None:
        return CUTOFF
    some = spread(len(fibers), 64)
    rows, fibers = rows[some], fibers[some]
    steps = replace(A.steps_of(rows, fibers), mean=None)
    whole = energy(steps.apply(cleaned(rows), without_gaps(floating(rows))[1]) * A.scale)
    left = energy(A.prepared(rows, fibers, A.scale))
    return CUTOFF * float(np.clip(np.sqrt(whole / (left or np.inf)), 1, 1e6))


def assemble(
    A: Unfolding,
    choice: Choice,
    core: str,
    rows: Matrix | None = None,
    projection: Projection | None = None,
) -> Decomposition:
    """Read whatever the core needs and is not given. A projection also gives the error."""
    if core == "optimal" and projection is None:
        projection, pool = project(A, choice.slabs, fibers=choice.fibers)
        rows = pool.rows(choice.fibers)
    if rows is None:
        rows = A.rows(choice.fibers)
    values = A.prepared(rows, choice.fibers)
    if projection is not None and core == "optimal":
        U, built_on = build_core(
            optimal_core,
            projection.slabs,
            projection.data,
            values,
            cutoff_for(A, rows, choice.fibers),
        )
    else:
        scales = choice.slab_scales, choice.fiber_scales
        U, built_on = build_core(intersection_core, choice.intersection(values), *scales)
    error = None if projection is None else projection.error(U.apply(values))
    standings = PickFactors.of(projection, values * A.scale) if projection else None
    return Decomposition(choice.slabs, choice.fibers, rows, U, built_on, error, standings=standings)

"""From chosen slabs and fibers to a decomposition with either of the common cores."""

from dataclasses import dataclass

from dcur.engine.workers.placement import build_core
from dcur.linalg.cores import CUTOFF, intersection_core, optimal_core
from dcur.linalg.matrices import Array, Indices, Matrix, dense
from dcur.linalg.projection import Projection
from dcur.linalg.subset.order import PickFactors
from dcur.models.cur.request import Decomposition
from dcur.passes.projection import project_with_rows
from dcur.settings import check_limit
from dcur.standardize.matrix import Standardized

_CORE_COPIES = 4  # W, the copy that its SVD overwrites, and the two factors


@dataclass(frozen=True)
class ChosenIndices:
    """Chosen columns and rows. Sampled ones come with the diagonal scalings D_C and D_R."""

    slabs: Indices
    fibers: Indices
    slab_scales: Array | None = None
    fiber_scales: Array | None = None

    def intersection(self, values: Matrix) -> Array:
        """Return W = A[fibers, slabs], from the standardised rows ``values``."""
        c = len(self.slabs)
        r = len(self.fibers)
        check_core_size(c, r, 8, "Ask for fewer slabs or fibers")
        return dense(values[:, self.slabs])


def check_core_size(c: int, r: int, itemsize: int, remedy: str) -> None:
    """Refuse an intersection of c columns and r rows that is too large to invert."""
    nbytes = itemsize * c * r
    check_limit("core", nbytes, f"A core of {c:,} × {r:,}", remedy, peak=_CORE_COPIES * nbytes)


def cutoff_for(A: Standardized, rows: Matrix, fibers: Indices) -> float:
    """Return the share of the largest singular value under which A is only rounding."""
    return CUTOFF * A.rounding_growth(rows, fibers)


def assemble(
    A: Standardized,
    choice: ChosenIndices,
    core: str,
    rows: Matrix | None = None,
    projection: Projection | None = None,
) -> Decomposition:
    """Build the ``core``, and read whatever it needs that is not given.

    ``"optimal"`` is U = C⁺AR⁺, which needs a ``projection`` of A on C. ``"intersection"`` is
    U = W⁺. With a projection the exact error is known too.
    """
    if core == "optimal" and projection is None:
        projection, sample = project_with_rows(A, choice.slabs, choice.fibers)
        rows = sample.rows(choice.fibers)
    if rows is None:
        rows = A.rows(choice.fibers)
    values = A.standardize_rows(rows, choice.fibers)
    if projection is not None and core == "optimal":
        U, built_on = build_core(
            optimal_core,
            projection.columns,
            projection.data,
            values,
            cutoff_for(A, rows, choice.fibers),
        )
    else:
        scales = choice.slab_scales, choice.fiber_scales
        U, built_on = build_core(intersection_core, choice.intersection(values), *scales)
    error = None if projection is None else projection.error(U.apply(values))
    pick_factors = PickFactors.of(projection, values * A.overflow_factor) if projection else None
    return Decomposition(
        choice.slabs, choice.fibers, rows, U, built_on, error, pick_factors=pick_factors
    )

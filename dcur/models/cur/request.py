"""What a method is asked for, and what it hands back."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from dcur.constraints.axis import AxisConstraints, Target
from dcur.engine.unfolding import Unfolding
from dcur.linalg.cores import Core
from dcur.linalg.estimate import ErrorEstimate
from dcur.linalg.matrices import Array, Indices, Matrix
from dcur.linalg.projection import Projection
from dcur.linalg.subset.alternatives import Swaps
from dcur.linalg.subset.order import PickFactors, PickOrder


@dataclass(frozen=True)
class Request:
    """The caller's checked options. Each method reads those that it declares."""

    rank: int | None = None
    tol: float | None = None
    n_slabs: int | None = None
    n_fibers: int | None = None
    core: str | None = None
    seed: int = 0
    slab_weights: Array | None = None
    fiber_weights: Unfolding | None = None  # one column, with a row for each fiber
    epsilon: float | None = None
    delta: float | None = None
    n_trials: int = 1
    sample: bool = True
    threshold: float | None = None
    column_constraints: AxisConstraints = field(default_factory=AxisConstraints)
    row_constraints: AxisConstraints = field(default_factory=AxisConstraints)
    target: Target | None = None

    @property
    def T(self) -> "Request":
        """The same request for the transposed data."""
        counts = replace(self, n_slabs=self.n_fibers, n_fibers=self.n_slabs)
        return replace(
            counts, column_constraints=self.row_constraints, row_constraints=self.column_constraints
        )

    @property
    def is_sized(self) -> bool:
        """Whether a rank or a count was given, as opposed to ``tol`` or only a budget."""
        return bool(self.rank or self.n_slabs or self.n_fibers)

    def counts(self, shape: tuple[int, int]) -> tuple[int, int]:
        """Return how many slabs and fibers to choose from a matrix of this shape.

        Each is as given, else the rank, else as many as the other. For a side with a budget it is
        the most that the budget could buy.
        """
        c = self.column_constraints.most or self.n_slabs
        r = self.row_constraints.most or self.n_fibers
        default = self.rank or self.n_slabs or self.n_fibers or c or r
        assert default is not None
        return c or min(default, shape[1]), r or min(default, shape[0])


@dataclass(frozen=True)
class LazyRows:
    """Rows of a factor that are as long as the data, and are read only when they are needed."""

    read: Callable[[Indices], Matrix]
    ids: Indices

    def __getitem__(self, some: Indices) -> "LazyRows":
        return replace(self, ids=self.ids[some])

    def __call__(self) -> Matrix:
        return self.read(self.ids)


class SlabChoice(NamedTuple):
    """What a method finds for a CX: the slabs, and A in their span."""

    slabs: Indices
    projection: Projection
    for_target: PickOrder | None = None  # its order is of the slabs' own numbers
    weights: Array | None = None  # X = C⁺A, if the projection is of a compressed A
    swaps: Swaps | None = None  # if a search with swaps has chosen

    def in_order(self) -> "SlabChoice":
        """Return the same choice with the slabs in the order of the data."""
        order = np.argsort(self.slabs)
        if (np.diff(order) > 0).all():
            return self
        weights = None if self.weights is None else self.weights[order]
        projection = self.projection.keep(order)
        return self._replace(slabs=self.slabs[order], projection=projection, weights=weights)


@dataclass(frozen=True)
class Decomposition:
    """A ≈ A[:, slabs] · core · A[fibers], for the standardised m × n matrix A.

    ``slabs`` has the shape (c,), ``fibers`` (r,) and ``core`` (c, r). ``rows``, of shape (r, n),
    holds the fibers as they are in the data, not standardised.
    """

    slabs: Indices
    fibers: Indices
    rows: Matrix  # or `LazyRows`
    core: Core
    built_on: str
    error: float | None = None
    svd_error: float | None = None
    error_estimate: ErrorEstimate | None = None
    slab_values: Array | None = None  # each slab as a row, if the method has read them anyway
    pick_factors: PickFactors | None = None  # if a pass has related the picks to the whole
    for_target: PickOrder | None = None  # as in `SlabChoice`
    swaps: dict[str, Swaps] = field(default_factory=dict)  # likewise, by side
    notes: dict[str, Any] = field(default_factory=dict)  # added to the provenance

    def in_order(self, numbered: Callable[[Indices], Indices] = np.asarray) -> "Decomposition":
        """Return the same with slabs and fibers in the order of the data.

        ``numbered`` gives the data's numbers for rows of A.
        """
        across = np.argsort(self.slabs)
        down = np.argsort(numbered(self.fibers))
        core = Core(self.core.left[across], self.core.right[:, down])
        slabs = self.slabs[across]
        fibers = self.fibers[down]
        values = None if self.slab_values is None else self.slab_values[across]
        pick_factors = self.pick_factors and self.pick_factors.reordered(across, down)
        moved = replace(self, slabs=slabs, fibers=fibers, rows=self.rows[down], core=core)
        return replace(moved, slab_values=values, pick_factors=pick_factors)

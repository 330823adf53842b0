"""From what a method found in the prepared unfolding to a result in the data's own units.

With gains a and b, the prepared data is diag(a)·(A − mean)·diag(b). The core in the data's units
is then diag(b at the slabs)·U·diag(a at the fibers), so nothing is divided by a weight of zero.
"""

from typing import Any

import numpy as np

from dcur.api.problem import Problem
from dcur.engine import chunks, function, lazy
from dcur.engine.preparation.steps import inverse
from dcur.linalg.cores import Core
from dcur.linalg.matrices import Array, Indices
from dcur.methods.decomposition import Decomposition
from dcur.results.cur import CUR
from dcur.results.cx import CX


def as_cur(problem: Problem, found: Decomposition, provenance: dict[str, Any]) -> CUR:
    about, core, row_means = problem.preparation(), found.core, None
    if about:
        steps = problem.A.steps_of(found.rows, found.fibers)
        down, across = steps.side_gains(np.arange(len(found.fibers)), found.slabs)
        core, row_means = Core(across[:, None] * core.left, core.right * down), about.of_rows(steps)
    fit = CUR(
        *_slabs(problem, found.slabs, found.slab_values),
        found.error,
        provenance,
        about,
        fibers=found.fibers,
        rows=found.rows,
        core=core,
        svd_error=found.svd_error,
        row_means=row_means,
    )
    fit.error_estimate = found.error_estimate
    fit._witness = problem.witness(fit._slabs, found.slabs, (found.fibers, found.rows))
    return fit


def as_cx(
    problem: Problem, slabs: Indices, X: Array, error: float, provenance: dict[str, Any]
) -> CX:
    about = problem.preparation()
    gains = about.slab_gains()
    weights = gains[slabs, None] * X * inverse(gains)
    weights[:, problem.A.missing_columns] = np.nan
    fit = CX(*_slabs(problem, slabs), error, provenance, about, weights=weights)
    fit._witness = problem.witness(fit._slabs, slabs)
    return fit


def _slabs(problem: Problem, positions: Indices, known: Any = None) -> tuple[Any, ...]:
    """The arguments that describe C. Slabs that are ``known`` are not read a second time."""
    array, axis = problem.array, problem.axis
    if known is None:
        return problem.frame, axis, positions, function.take_slabs(array, positions, axis)
    values: Any = chunks.fold_along(known.T, array.shape, axis)
    if lazy.is_lazy(array):
        values = lazy.as_lazy(values, whole_axis=axis)
    return problem.frame, axis, positions, values

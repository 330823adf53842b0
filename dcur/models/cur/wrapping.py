"""From what a method found in the prepared unfolding to a result in the data's own units.

With gains a and b, the prepared data is diag(a)·(A − mean)·diag(b). The core in the data's units
is then diag(b at the slabs)·U·diag(a at the fibers), so nothing is divided by a weight of zero.
"""

from functools import partial
from typing import Any

import numpy as np

from dcur.constraints.parse import Constraints
from dcur.engine import chunks, lazy
from dcur.engine.reading import function
from dcur.engine.unfolding import Unfolding
from dcur.linalg.cores import Core
from dcur.linalg.matrices import Array, Indices
from dcur.linalg.subset.order import PickFactors, PickOrder
from dcur.models.cur.cur import CUR
from dcur.models.cur.cx import CX
from dcur.models.cur.dataset import DatasetCUR, DatasetCX
from dcur.models.cur.ranking import TARGET, Ranking
from dcur.models.cur.request import Decomposition, SlabChoice, Unread
from dcur.problem.problem import Problem
from dcur.problem.variables import DatasetProblem
from dcur.standardize.blocks import inverse


def as_cur(
    problem: Problem, found: Decomposition, provenance: dict[str, Any], asked: Constraints
) -> CUR:
    about, core, row_means = problem.preparation(), found.core, None
    if about:
        steps = problem.A.steps_of(found.rows, found.fibers)
        down, across = steps.side_gains(np.arange(len(found.fibers)), found.slabs)
        core, row_means = Core(across[:, None] * core.left, core.right * down), about.of_rows(steps)
    common, slabs = _slabs(problem, found.slabs, found.slab_values)
    fit = (DatasetCUR if isinstance(problem, DatasetProblem) else CUR)(
        *common,
        found.error,
        provenance,
        about,
        fibers=problem.numbered(found.fibers),
        rows=found.rows,
        core=core,
        svd_error=found.svd_error,
        row_means=row_means,
    )
    fit.error_estimate = found.error_estimate
    seen = None if isinstance(found.rows, Unread) else (found.fibers, found.rows)
    fit._witness = problem.witness(slabs, found.slabs, seen)
    fit._ranking = _ranking(found.standings, found) if found.standings else None
    fit._rules = asked.record_for(slabs=found.slabs, fibers=found.fibers)
    return fit


def as_cx(
    problem: Problem,
    found: SlabChoice,
    X: Array,
    provenance: dict[str, Any],
    asked: Constraints,
    unread: Unread | None = None,
) -> CX:
    """If the X of the data is ``unread``, the given one is that of a stand-in for the data."""
    about, slabs, error = problem.preparation(), found.slabs, found.projection.error(X)
    in_units = partial(_in_units, problem.A, about.slab_gains(), slabs)
    weights = partial(in_units, unread) if unread else in_units(X)
    common, values = _slabs(problem, slabs)
    kind = DatasetCX if isinstance(problem, DatasetProblem) else CX
    fit = kind(*common, error, provenance, about, weights=weights)
    fit._witness = problem.witness(values, slabs)
    fit._ranking = _ranking(PickFactors.of(found.projection), found)
    fit._rules = asked.record_for(slabs=slabs)
    return fit


def _in_units(A: Unfolding, gains: Array, slabs: Indices, X: Array | Unread) -> Array:
    weights = gains[slabs, None] * (X() if isinstance(X, Unread) else X) * inverse(gains)
    weights[:, A.missing_columns] = np.nan
    return weights


def _ranking(standings: PickFactors, found: Decomposition | SlabChoice) -> Ranking:
    if found.for_target is None:
        return Ranking(standings)
    slabs, errors = found.for_target
    return Ranking(standings, {TARGET: PickOrder(np.searchsorted(found.slabs, slabs), errors)})


def _slabs(problem: Problem, positions: Indices, known: Any = None) -> tuple[tuple[Any, ...], Any]:
    """The arguments that describe C, and those slabs of the array that A unfolds.

    Slabs that are ``known`` are not read a second time.
    """
    array, (axis,) = problem.array, problem.A.column_axes
    if known is None:
        values = function.take_slabs(array, positions, axis)
    else:
        values = chunks.fold_along(known.T, array.shape, axis)
        values = lazy.as_lazy(values, whole_axis=axis) if lazy.is_lazy(array) else values
    own = values
    if isinstance(problem, DatasetProblem):
        pairs = zip(problem.A.arrays, problem.A.axes, strict=True)
        own = [function.take_slabs(part, positions, along) for part, along in pairs]
    return (problem.frame, problem.axis, positions, own), values

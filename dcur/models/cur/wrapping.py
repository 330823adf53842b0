"""From what a method found in the standardised matrix to a model in the data's own units.

With factors a of the rows and b of the columns, that matrix is A = diag(a)·(data − mean)·diag(b).
The core in the data's units is then diag(b at the slabs)·U·diag(a at the fibers), so nothing is
divided by a weight of zero.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dcur.constraints.constraints import Constraints
from dcur.engine import chunks, function, lazy
from dcur.linalg.cores import Core
from dcur.linalg.matrices import Array, Indices, dense
from dcur.linalg.subset.order import PickFactors, PickOrder
from dcur.models.cur.cur import CUR, RightFactors
from dcur.models.cur.cx import CX
from dcur.models.cur.ranking import TARGET, Ranking
from dcur.models.cur.request import Decomposition, LazyRows, SlabChoice
from dcur.models.picks import Picks
from dcur.models.product import Product
from dcur.problem.problem import Problem
from dcur.standardize.blocks import inverse
from dcur.standardize.matrix import Standardized


def as_cur(
    problem: Problem, found: Decomposition, provenance: dict[str, Any], constraints: Constraints
) -> CUR:
    """Label what a method found, and bring its core into the data's units."""
    standardizer = problem.fitted_standardizer()
    core = found.core
    means = None
    if standardizer:
        of_rows = problem.A.standardizer_of(found.rows, found.fibers)
        a, b = of_rows.side_factors(np.arange(len(found.fibers)), found.slabs)
        core = Core(b[:, None] * core.left, core.right * a)
        means = standardizer.row_means(of_rows)
    C, stacked = _take_slabs(problem, found.slabs, found.slab_values)
    record = constraints.record_for(slabs=found.slabs, fibers=found.fibers)
    seen = None if isinstance(found.rows, LazyRows) else (found.fibers, found.rows)
    swaps = dict(found.swaps)
    if swaps:
        swaps["fibers"] = replace(swaps["fibers"], ids=problem.fibers_of(swaps["fibers"].ids))
    return CUR(
        standardizer,
        C,
        RightFactors(core, found.rows, means, standardizer),
        Picks(problem.frame, problem.axis, found.slabs, problem.fibers_of(found.fibers), record),
        provenance=provenance,
        error=found.error,
        svd_error=found.svd_error,
        error_estimate=found.error_estimate,
        ranking=_ranking(found.pick_factors, found) if found.pick_factors else None,
        swaps=swaps,
        fingerprint=problem.fingerprint(stacked, found.slabs, seen),
    )


def as_cx(
    problem: Problem,
    found: SlabChoice,
    X: Array,
    provenance: dict[str, Any],
    constraints: Constraints,
    unread: LazyRows | None = None,
) -> CX:
    """Label chosen slabs with their weights X.

    If the X of the data is still ``unread``, the given one is that of a compressed factor.
    """
    standardizer = problem.fitted_standardizer()
    slabs = found.slabs
    in_units = partial(_in_units, problem.A, standardizer.along_slabs.slab_factors(), slabs)
    whole = X if found.weights is None else found.weights
    weights = partial(in_units, unread) if unread else in_units(whole)
    C, stacked = _take_slabs(problem, slabs)
    return CX(
        Product(standardizer, C, weights, slabs),
        Picks(problem.frame, problem.axis, slabs, None, constraints.record_for(slabs=slabs)),
        provenance=provenance,
        error=found.projection.error(X),
        ranking=_ranking(PickFactors.of(found.projection), found),
        swaps={"slabs": found.swaps} if found.swaps else {},
        fingerprint=problem.fingerprint(stacked, slabs),
    )


def _in_units(A: Standardized, factors: Array, slabs: Indices, X: Array | LazyRows) -> Array:
    """Return X for the data itself, from that for the data times ``factors`` by column."""
    weights = dense(X()) if isinstance(X, LazyRows) else X
    if (factors != 1).any() or len(A.missing_columns):  # X may be as large as the data
        weights = factors[slabs, None] * weights
        weights *= inverse(factors)
    weights[:, A.missing_columns] = np.nan
    return weights


def _ranking(factors: PickFactors, found: Decomposition | SlabChoice) -> Ranking:
    if found.for_target is None:
        return Ranking(factors)
    slabs, errors = found.for_target
    return Ranking(factors, {TARGET: PickOrder(np.searchsorted(found.slabs, slabs), errors)})


def _take_slabs(problem: Problem, positions: Indices, known: Any = None) -> tuple[list[Any], Any]:
    """Return the chosen slabs of each variable, and those of the stacked array.

    Slabs that are ``known``, as rows of a matrix, are not read a second time.
    """
    array = problem.stacked.array
    axis = problem.stacked.axis
    if known is None:
        stacked = function.take_slabs(array, positions, axis)
    else:
        stacked = chunks.fold_along(known.T, array.shape, axis)
        stacked = lazy.as_lazy(stacked, whole_axis=axis) if lazy.is_lazy(array) else stacked
    variables = zip(problem.arrays, problem.frame.variable_axes(problem.axis), strict=True)
    return [
        stacked if own is array else function.take_slabs(own, positions, own_axis)
        for own, own_axis in variables
    ], stacked

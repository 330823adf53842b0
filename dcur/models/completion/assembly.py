"""From the outcome of a route to a `Completion`: its labels, its factors and its errors."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dcur.engine import lazy
from dcur.linalg.matrices import double
from dcur.models.completion.bounded import BoundedProduct
from dcur.models.completion.bounds import BoundsByVariable
from dcur.models.completion.error_model import LEAST_HELD_OUT, ErrorModel
from dcur.models.completion.fiber_statistics import fitted_statistics
from dcur.models.completion.filler import CompletionFit, Filler
from dcur.models.completion.filling import Filling
from dcur.models.completion.missing import gaps_without_mean, missing_notes
from dcur.models.completion.model import Completion
from dcur.models.completion.refine import CompletionOptions
from dcur.models.completion.stated_errors import bounded_errors, held_out_rmse, relative_error
from dcur.models.picks import Picks
from dcur.problem.problem import Problem
from dcur.standardize.standardizer import Standardizer
from dcur.standardize.variable import VariableStandardizer


def as_completion(
    problem: Problem,
    found: CompletionFit,
    options: CompletionOptions,
    smooth_dims: Sequence[Hashable],
    bounds: BoundsByVariable,
) -> Completion:
    """Label a fit, and bring its factors and errors into the data's units."""
    A = problem.A
    standardizer = problem.fitted_standardizer()
    without_mean, extra_passes = gaps_without_mean(problem, standardizer)
    never_observed = math.prod(A.shape) - math.prod(A.present_shape) + without_mean
    notes: dict[str, Any] = {
        "held_out": len(found.held_out.values),
        "filled": int(A.column_gaps.sum()) - never_observed,
        "left_missing": never_observed,
        **missing_notes(problem, found.empty_rows),
        **found.notes,
    }
    if smooth_dims:
        notes["smooth"] = [str(dim) for dim in smooth_dims]
    provenance = problem.provenance(found.route, options.seed, found.built_on, **notes)
    provenance["passes"] += extra_passes

    filler = replace(found.filler, error_model=_error_model(problem, found))
    pairs = zip(standardizer.variables, problem.arrays, strict=True)
    factors = [_left_factor(filler, own, array) for own, array in pairs]
    weights = filler.weights
    if (scale := standardizer.along_slabs.scale) is not None and scale.varies_by_slab:
        weights = weights * np.asarray(scale.values).ravel()

    held_out = bounded_errors(problem, standardizer, found.held_out, bounds)
    is_measured = len(held_out.values) >= LEAST_HELD_OUT and found.is_error_known
    whole_fibers = problem.fibers_of(found.whole_rows)
    return Completion(
        BoundedProduct(standardizer, factors, weights, bounds),
        Picks(problem.frame, problem.axis, filler.whole_columns, whole_fibers),
        held_out_rmse(problem, standardizer, held_out) if is_measured else None,
        filler,
        _fiber_statistics(filler, standardizer, problem.arrays),
        provenance=provenance,
        error_estimate=relative_error(held_out, options) if is_measured else None,
        fingerprint=problem.fingerprint(),
    )


def _error_model(problem: Problem, found: CompletionFit) -> ErrorModel | None:
    """Return the error model, if it is valid, with the statistics that fibers give themselves."""
    if found.filler.error_model is None or not found.is_error_known:
        return None
    scales = (own.scale for own in problem.standardizer.variables)
    return replace(
        found.filler.error_model,
        has_fiber_means=problem.standardizer.estimates_fiber_means,
        has_fiber_scales=any(own and own.values is None and own.varies_by_fiber for own in scales),
    )


def _fiber_statistics(
    filler: Filler, standardizer: Standardizer, arrays: Sequence[Any]
) -> list[Any]:
    """Return those of each variable, lazy if it is; or none, without an error model."""
    if filler.error_model is None:
        return []
    found = []
    for own, array in zip(standardizer.variables, arrays, strict=True):
        statistics = fitted_statistics(Filling(filler, own, array), filler.error_model)
        found.append(statistics if lazy.is_lazy(array) else statistics.compute(scheduler="threads"))
    return found


def _left_factor(filler: Filler, own: VariableStandardizer, array: Any) -> Any:
    """Return one variable's F as a tensor of k slabs, times any scale that all slabs share.

    It is lazy if the variable is.
    """
    if filler.mixing is not None and not own:  # only the whole slabs have to be read
        slabs = lazy.take_slabs(array, filler.whole_columns, own.axis)
        mixing = filler.mixing / filler.units[filler.whole_columns, None]
        factor = lazy.mode_product(slabs, mixing, own.axis, double(own.frame.dtype))
    else:
        factor = Filling(filler, own, array).factor
    if own.scale is not None and not own.scale.varies_by_slab:
        factor = factor * own.scale.like(factor)
    return factor if lazy.is_lazy(array) else factor.compute(scheduler="threads")

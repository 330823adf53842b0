"""The errors that a result states for all gaps together, from its `HeldOutErrors`."""

from collections.abc import Hashable, Iterator
from dataclasses import replace

import numpy as np

from dcur.linalg.estimate import ErrorEstimate, estimate
from dcur.linalg.matrices import Indices, safe_row_norms
from dcur.models.completion.bounds import BoundsByVariable
from dcur.models.completion.filler import HeldOutErrors
from dcur.models.completion.refine import CompletionOptions
from dcur.problem.problem import Problem
from dcur.standardize.standardizer import Standardizer
from dcur.standardize.variable import VariableStandardizer


def bounded_errors(
    problem: Problem, standardizer: Standardizer, held_out: HeldOutErrors, bounds: BoundsByVariable
) -> HeldOutErrors:
    """Return the errors that are left once the predictions are clipped.

    Each keeps the factor by which it was rescaled to stand for the real gaps.
    """
    observed, own_errors = held_out.as_measured or (held_out.values, held_out.errors)
    errors = held_out.errors.copy()
    for name, which, own, index in _by_variable(problem, standardizer, held_out):
        if bounds[name].is_open:
            continue
        scale = 1 if own.scale is None else own.scale.at(index)
        mean = 0 if own.mean is None else own.mean.at(index)
        actual = observed[which] * scale + mean
        missed = own_errors[which] * scale
        predicted = actual - missed
        left = missed - (bounds[name].clip(predicted) - predicted)
        # An observed value is within the bounds, so the share is within [0, 1] but for rounding.
        errors[which] *= np.clip(left / np.where(missed == 0, 1, missed), 0, 1)
    return replace(held_out, errors=errors)


def relative_error(held_out: HeldOutErrors, options: CompletionOptions) -> ErrorEstimate:
    """Estimate the weighted relative error from the held-out entries."""
    factors = np.sqrt(options.row_weights(held_out.rows) * options.column_weights[held_out.columns])
    return estimate(held_out.values * factors, (held_out.values - held_out.errors) * factors)


def held_out_rmse(problem: Problem, standardizer: Standardizer, held_out: HeldOutErrors) -> float:
    """Return the root mean square of the held-out errors, in the data's units."""
    errors = held_out.errors.copy()
    for _, which, own, index in _by_variable(problem, standardizer, held_out):
        if own.scale is not None:
            errors[which] *= own.scale.at(index)
    return float(safe_row_norms(errors[None])[0] / np.sqrt(len(errors)))


def _by_variable(
    problem: Problem, standardizer: Standardizer, held_out: HeldOutErrors
) -> Iterator[tuple[Hashable, Indices, VariableStandardizer, list[Indices]]]:
    """Yield each variable's name, which entries lie in it, its standardiser, and their index."""
    frame = problem.frame
    variables = dict(zip(frame.variables, standardizer.variables, strict=True))
    positions = frame.unravel(problem.axis, problem.fibers_of(held_out.rows))
    fibers = dict(zip(problem.fiber_dims, positions, strict=True))
    for name, which, along in frame.split_fibers(fibers):
        own = variables[name]
        index = {**along, problem.dim: held_out.columns[which]}
        yield name, which, own, [index[dim] for dim in own.frame.dims]

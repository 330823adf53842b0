"""``weights="balanced"``: weights for the fibers under which each class counts alike."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from dcur.constraints.target import class_codes
from dcur.errors import InputError
from dcur.linalg.matrices import Array
from dcur.problem.problem import Problem
from dcur.standardize.parse import BALANCED, asks_for_balance

_WORDS = {"weights": "weighted so that each class counts alike"}


def parse_problem(
    data: Any, dim: Hashable | None, target: Any, *, center: Any, scale: Any, weights: Any
) -> Problem:
    """Return `Problem.parse` for a model that takes a target, and so takes balanced weights."""
    if not (isinstance(weights, str) and weights == BALANCED):
        return Problem.parse(data, dim, center=center, scale=scale, weights=weights)
    plain = Problem.parse(data, dim)
    if not asks_for_balance(plain.frame, weights):
        return Problem.parse(data, dim, center=center, scale=scale, weights=weights)
    weights = _balanced_weights(plain, target)
    problem = Problem.parse(data, dim, center=center, scale=scale, weights=weights)
    found = problem.standardizer
    variables = [replace(own, words=own.words | _WORDS) for own in found.variables]
    standardizer = replace(found, variables=variables, words=found.words | _WORDS)
    return replace(problem, standardizer=standardizer)


def balancing_factors(codes: Array, weights: Array | None = None) -> Array:
    """Return a factor for each of m fibers that gives all classes the same total weight.

    ``codes``, (m,), numbers the classes, with NaN for no label. The labelled fibers together keep
    their total of ``weights``, (m,), and the others have the factor 1.
    """
    is_labelled = ~np.isnan(codes)
    classes = codes[is_labelled].astype(int)
    totals = np.bincount(classes, None if weights is None else weights[is_labelled])
    share = totals.sum() / max(np.count_nonzero(totals), 1)
    factors = np.ones(len(codes))
    factors[is_labelled] = share / np.where(totals > 0, totals, np.inf)[classes]
    return factors


def _balanced_weights(problem: Problem, target: Any) -> Any:
    """Return the weights as a caller would give them."""
    if target is None:
        raise InputError(
            'weights="balanced" makes each class of a target count alike, and there is no target. '
            "Give the class labels as target (--target), or leave out weights."
        )
    codes = class_codes(problem, target)
    if codes is None:
        raise InputError(
            'weights="balanced" needs classes, and target holds numbers. If they stand for '
            "classes, pass them as text or as a pandas.Categorical (--classes). If not, leave out "
            "weights."
        )
    if isinstance(codes, Mapping):
        raise InputError(
            'weights="balanced" needs one target for all variables. Give one, or pass the weights '
            "as arrays."
        )
    if not isinstance(codes, xr.DataArray):  # one value throughout, which the fit refuses
        return 1.0
    return codes.copy(data=balancing_factors(codes.values.ravel()).reshape(codes.shape))

"""`dcur.complete`."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np

from dcur.api.problem import Problem
from dcur.engine import lazy
from dcur.engine.threads import single_threaded_blas
from dcur.errors import InputError, check_count
from dcur.linalg.estimate import estimate
from dcur.linalg.matrices import double, safe_row_norms
from dcur.methods.completion import routing
from dcur.methods.completion.gap_census import Completed
from dcur.results.completion import Completion

_METHODS = ("auto", "cur+", "refinement")


def complete(
    data: Any, rank: int, *, dim: Hashable | None = None, method: str = "auto", seed: int = 0
) -> Completion:
    """Fit a low-rank model to data with gaps, to fill them.

    Parameters
    ----------
    data
        A dense matrix or tensor, in any form that `cur` takes, with NaN where nothing was
        observed.
    rank
        The rank of the unfolding along ``dim``.
    dim
        The dimension that fibers run along; by default the last. A short one, such as time or
        items, is the cheapest.
    method
        ``"cur+"`` needs ``rank`` whole slabs, as many whole fibers and few other entries, and
        takes three passes. ``"refinement"`` takes any pattern of gaps, and ten or more passes.
        ``"auto"`` uses CUR+ where it can, unless it leaves an error that the other entries are
        many enough to lower. ``provenance["method"]`` says which was used.

    Examples
    --------
    >>> import numpy as np, dcur
    >>> table = np.outer(np.arange(1.0, 9), np.arange(1.0, 7))
    >>> table[2, 3] = np.nan
    >>> float(dcur.complete(table, rank=1).fill(table)[2, 3].round(6))
    12.0
    """
    problem = Problem.of(data, dim, allow_gaps=True)
    rank, seed = problem.check_rank(rank), check_count("seed", seed, least=0)
    problem.check_weights(rank)
    if not isinstance(method, str) or method not in _METHODS:
        raise InputError(f"method={method!r} is not known. Use one of {_METHODS}.")
    if problem.A.is_sparse:
        raise InputError(
            "In sparse data an entry that is not stored is a zero, not a gap. Pass dense data, "
            "lazy if need be, with NaN for the gaps; for sparse data without gaps use dcur.cur."
        )
    with single_threaded_blas():
        found = routing.complete(problem.A, rank, method, seed)
    weights = found.weights
    weights[:, problem.A.missing_columns] = np.nan
    values, predictions = found.held_out
    (N, n), gaps = problem.A.present_shape, int(problem.A.column_gaps.sum())
    unobserved = math.prod(problem.A.shape) - N * n
    notes = {"held_out": len(values), "filled": gaps - unobserved, "left_missing": unobserved}
    provenance = problem.provenance(found.route, seed, found.built_on, **notes, **found.notes)
    factor, used = _factor(problem, found), (found.slabs, found.fibers)
    result = Completion(problem.frame, problem.axis, factor, weights, used, None, provenance)
    result._witness = problem.witness()
    if len(values) > 1:
        result.error_estimate = estimate(values, predictions)
        missed = safe_row_norms((values - predictions)[None])[0]
        result.held_out_rmse = float(missed / np.sqrt(len(values)))
    return result


def _factor(problem: Problem, found: Completed) -> Any:
    array, axis, dtype = problem.array, problem.axis, double(problem.frame.dtype)
    if found.mixing is not None:
        factor = lazy.mode_product(
            lazy.take_slabs(array, found.slabs, axis), found.mixing, axis, dtype
        )
    else:
        assert found.fiber_map is not None
        term, finish, width = vars(found.fiber_map).values()
        factor = lazy.map_fibers(array, axis, term, finish, (width, len(found.weights)), dtype)
    return factor if lazy.is_lazy(array) else factor.compute(scheduler="threads")

"""`dcur.complete`."""

from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from dcur.engine import lazy
from dcur.engine.threads import single_threaded_blas
from dcur.errors import InputError, check_count
from dcur.labels.inputs import resolve_dim
from dcur.linalg.matrices import Indices
from dcur.models.completion import routing
from dcur.models.completion.assembly import as_completion
from dcur.models.completion.bounds import check_observed, parse_bounds
from dcur.models.completion.model import Completion
from dcur.models.completion.ordering import check_ordered, is_full_circle
from dcur.models.completion.refine import CompletionOptions
from dcur.models.completion.sample import Geometry, RowGrid
from dcur.models.completion.tuning import LEAST_ALIKE_COLUMNS
from dcur.problem.problem import Problem
from dcur.standardize.parse import parse_standardizer

_METHODS = ("auto", "cur+", "refinement")


def complete(
    data: Any,
    rank: int | None = None,
    *,
    dim: Hashable | None = None,
    smooth: Hashable | Iterable[Hashable] | None = None,
    outliers: bool = False,
    bounds: Any = None,
    center: Any = None,
    scale: Any = None,
    weights: Any = None,
    method: str = "auto",
    seed: int = 0,
) -> Completion:
    """Fit a low-rank model to data with gaps, to fill them.

    Parameters
    ----------
    data
        A dense matrix or tensor, in any form that `cur` takes, with NaN where nothing was
        observed. The variables of a Dataset get one joint model, so each helps to fill the others.
        For `Completion.fill` it is then adapted to each variable, as far as that predicts better.
    rank
        The rank of the unfolding along ``dim``. By default it is the one, up to 128, that best
        predicts observed entries that are held out.
    dim
        The dimension that fibers run along; by default the last. A short one, such as time or
        a table's columns, is the cheapest.
    smooth
        Dimensions along which neighbours are alike, such as ``("lat", "lon")``. What the model
        leaves at the observed entries is interpolated along them into the gaps, as far as that
        helps on held-out entries. Each variable is smoothed along those that it has,
        and around a full circle of longitude.
    outliers
        Treat gross errors as gaps. `Completion.outliers` then marks them, and `Completion.fill`
        replaces them.
    bounds
        The least and the greatest possible value, such as ``(0, None)`` for a concentration. For
        a Dataset it is one pair for all variables, or a dict of pairs for some. The model's values
        are clipped to them, and an observed value outside is refused. That check costs one pass.
    center, scale, weights
        As for `cur`, with statistics of the observed values. Without a ``scale``, slabs whose
        spreads differ widely, such as columns in different units, are each divided by their own
        if that predicts better, and the variables of a Dataset always are. ``scale=False``
        forbids both.
    method
        ``"cur+"`` needs ``rank`` whole slabs, as many whole fibers and few other entries.
        ``"refinement"`` takes any pattern of gaps. Given a rank, ``"auto"`` uses CUR+ where it can,
        unless it leaves an error that the other entries are many enough to lower. ``smooth``,
        ``outliers`` and ``weights`` need refinement. ``provenance["method"]`` says which was used.
        With ``center`` by groups, or on a mean of each fiber's few values, only refinement can
        measure its error, so ``"auto"`` refines.

    Examples
    --------
    >>> import numpy as np, dcur
    >>> table = np.outer(np.arange(1.0, 9), np.arange(1.0, 7))
    >>> table[2, 3] = np.nan
    >>> float(dcur.complete(table).fill(table)[2, 3].round(6))
    12.0
    """
    if not isinstance(outliers, bool | np.bool_):
        raise InputError(f"outliers={outliers!r} is not valid. Use True or False.")
    seed = check_count("seed", seed, least=0)
    problem = Problem.parse(data, dim, center=center, scale=scale, weights=weights)
    if any(own.fiber_grouping for own in problem.standardizer.variables):
        raise InputError(
            "complete cannot take a mean for each group of fibers. Use center='fibers', or fill "
            "each group by itself, or choose the dim along which the groups run."
        )
    problem = problem.unweighted(allow_gaps=True)
    rank = None if rank is None else problem.check_rank(rank)
    problem.check_factor_size(rank)
    if problem.A.is_sparse:
        raise InputError(
            "In sparse data an entry that is not stored is a zero, not a gap. Pass dense data, "
            "lazy if need be, with NaN for the gaps; for sparse data without gaps use dcur.cur."
        )
    if outliers and not problem.A.has_whole_rows:  # a fiber is screened whole
        problem = _with_whole_fibers(problem)
    smooth_dims = _smooth_dims(problem, smooth)
    method = _method(
        method, smooth=bool(smooth_dims), outliers=outliers, weights=weights is not None
    )
    bounds = parse_bounds(problem.frame, bounds)
    earlier_passes = check_observed(bounds, problem.arrays)
    if scale is None and len(problem.arrays) > 1:  # one variable has none to be swamped by
        problem, passes = _with_balanced_variables(problem)
        earlier_passes += passes
    column_weights, row_weights = problem.weights()
    options = CompletionOptions(
        rank=rank,
        seed=seed,
        geometry=_geometry(problem, smooth_dims),
        outliers=bool(outliers),
        # A spread that was measured on outliers is no unit to keep to.
        may_scale=scale is None or (bool(outliers) and scale is not False),
        one_unit=_has_one_unit(problem),
        row_weights=row_weights,
        column_weights=column_weights,
        column_groups=_column_groups(problem),
        has_row_means=problem.standardizer.estimates_fiber_means,
    )
    with single_threaded_blas():
        found = routing.complete(problem.A, method, options)
    completion = as_completion(problem, found, options, smooth_dims, bounds)
    completion.provenance["passes"] += earlier_passes
    return completion


def _with_balanced_variables(problem: Problem) -> tuple[Problem, float]:
    """Return the problem with each variable divided by its spread, and the passes that it took.

    The spread of centred data is its root mean square, which the fit's own passes find. Otherwise
    it is the standard deviation, so that an offset, as of kelvin, does not shrink a variable.
    """
    frame = problem.frame
    standardizer = problem.standardizer
    spreads = parse_standardizer(frame, problem.axis, False, ..., ..., None)
    passes: float = 0
    if standardizer.along_slabs.mean is None:
        measured = Problem.of(spreads, problem.arrays, allow_gaps=True)
        measured.A.entry_standardizer()
        spreads = measured.fitted_standardizer()
        passes = measured.A.source.passes
    words = {"scale": "scaled by the spread of each variable"}
    variables = [
        replace(own, scale=found.scale, words=own.words | words)
        for own, found in zip(standardizer.variables, spreads.variables, strict=True)
    ]
    balanced = replace(standardizer, variables=variables, words=standardizer.words | words)
    return replace(problem, standardizer=balanced).unweighted(allow_gaps=True), passes


def _with_whole_fibers(problem: Problem) -> Problem:
    """Return the same problem in chunks that span ``dim``."""
    arrays = []
    for own, array in zip(problem.standardizer.variables, problem.arrays, strict=True):
        sizes = tuple(-1 if axis == own.axis else "auto" for axis in range(array.ndim))
        arrays.append(lazy.as_lazy(array, sizes))
    return Problem.of(problem.standardizer, arrays).unweighted(allow_gaps=True)


def _smooth_dims(problem: Problem, smooth: Any) -> list[Hashable]:
    """Return the dimensions that ``smooth`` names, in the data's order, or refuse it."""
    if smooth is None or smooth is False:
        return []
    frame = problem.frame
    pairs = zip(frame.variables.values(), problem.arrays, strict=True)
    variables = [own.label(array, is_data=False) for own, array in pairs]
    known = [dim for dim in frame.dims if any(dim in array.dims for array in variables)]
    named = set()
    for name in smooth if isinstance(smooth, list | tuple | set) else [smooth]:
        meanings = set()
        for array in variables if name is not None else ():
            with suppress(InputError):
                meanings.add(array.dims[resolve_dim(array, name)])
        if len(meanings) != 1 or not meanings <= set(known):
            raise InputError(
                f"smooth={smooth!r} does not name dimensions of the data. Name those along which "
                f"neighbours are alike, from {', '.join(map(repr, known))}."
            )
        named |= meanings
    dims = [dim for dim in known if dim in named]
    for dim in dims:
        check_ordered(frame, dim)
    return dims


def _geometry(problem: Problem, smooth_dims: Sequence[Hashable]) -> Geometry:
    """Describe each variable's fibers as a grid, whose axes are some of the data's."""
    dims = problem.frame.dims
    grids = []
    for own in problem.frame.variables.values():
        row_dims = [dim for dim in own.dims if dim != problem.dim]
        axes = [dims.index(dim) if dim in dims else None for dim in row_dims]
        grids.append(RowGrid(tuple(own.sizes[dim] for dim in row_dims), (*axes, problem.axis)))
    is_smooth = tuple(dim in smooth_dims for dim in dims)
    circles = tuple(dims.index(dim) for dim in smooth_dims if is_full_circle(problem.frame, dim))
    return Geometry(grids, problem.stacked.stacking, is_smooth, circles)


def _has_one_unit(problem: Problem) -> bool:
    """Guess whether all slabs are of one quantity.

    Many maps or images are. A table's columns, or slabs with names, need not be.
    """
    frame = problem.frame
    dim = problem.dim
    is_named = dim in frame.coords and all(
        isinstance(label, str) for label in frame.coords[dim].values
    )
    return len(frame.dims) > 2 and frame.sizes[dim] >= LEAST_ALIKE_COLUMNS and not is_named


def _column_groups(problem: Problem) -> Indices | None:
    """Return the group of each slab, if means by group are to be found from the data."""
    mean = problem.standardizer.along_slabs.mean
    return mean.groups if mean is not None and mean.values is None else None


def _method(method: Any, **needing_refinement: bool) -> str:
    """Return the method to use, given which of the options that need refinement are set."""
    if not isinstance(method, str) or method not in _METHODS:
        raise InputError(f"method={method!r} is not known. Use one of {_METHODS}.")
    given = [name for name, is_given in needing_refinement.items() if is_given]
    if given and method == "cur+":
        raise InputError(f"CUR+ does not take {given[0]}. Leave out the method.")
    return "refinement" if given else method

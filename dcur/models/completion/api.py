"""`dcur.complete`."""

import math
from collections.abc import Hashable, Iterable
from functools import partial
from typing import Any

import numpy as np

from dcur.engine import lazy
from dcur.engine.threads import single_threaded_blas
from dcur.errors import InputError, check_count
from dcur.labels.inputs import as_labelled, resolve_dim
from dcur.linalg.estimate import ErrorEstimate, estimate
from dcur.linalg.matrices import Array, Indices, double, safe_row_norms
from dcur.models.completion import routing
from dcur.models.completion.filler import Filler, HeldOutErrors
from dcur.models.completion.filling import Filling
from dcur.models.completion.model import Completion
from dcur.models.completion.refine import CompletionOptions
from dcur.models.completion.smoothing import check_ordered
from dcur.models.completion.tuning import FEW_COLUMNS
from dcur.models.picks import Picks
from dcur.models.product import Product
from dcur.problem.problem import Problem
from dcur.standardize.tables import GroupTable
from dcur.standardize.variable import VariableStandardizer

_METHODS = ("auto", "cur+", "refinement")


def complete(
    data: Any,
    rank: int | None = None,
    *,
    dim: Hashable | None = None,
    smooth: Hashable | Iterable[Hashable] | None = None,
    outliers: bool = False,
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
        observed.
    rank
        The rank of the unfolding along ``dim``. By default it is the one, up to 128, that best
        predicts observed entries that are held out.
    dim
        The dimension that fibers run along; by default the last. A short one, such as time or
        a table's columns, is the cheapest.
    smooth
        Dimensions along which neighbours are alike, such as ``("lat", "lon")``. What the model
        leaves at the observed entries is interpolated along them into the gaps, as far as that
        helps on held-out entries.
    outliers
        Treat gross errors as gaps. `Completion.outliers` then marks them, and `Completion.fill`
        replaces them.
    center, scale, weights
        As for `cur`, with statistics of the observed values. Without a ``scale``, slabs whose
        spreads differ widely, such as columns in different units, are each divided by their own
        if that predicts better; ``scale=False`` forbids it.
    method
        ``"cur+"`` needs ``rank`` whole slabs, as many whole fibers and few other entries.
        ``"refinement"`` takes any pattern of gaps. Given a rank, ``"auto"`` uses CUR+ where it can,
        unless it leaves an error that the other entries are many enough to lower. ``smooth``,
        ``outliers`` and ``weights`` need refinement. ``provenance["method"]`` says which was used.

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
    array, seed = as_labelled(data), check_count("seed", seed, least=0)
    prepare = {"center": center, "scale": scale, "weights": weights}
    problem = Problem.parse(array, dim, **prepare).unweighted(allow_gaps=True)
    rank = None if rank is None else problem.check_rank(rank)
    problem.check_weights(rank)
    if problem.A.is_sparse:
        raise InputError(
            "In sparse data an entry that is not stored is a zero, not a gap. Pass dense data, "
            "lazy if need be, with NaN for the gaps; for sparse data without gaps use dcur.cur."
        )
    if outliers and not problem.A.has_whole_rows:  # a fiber is screened whole
        array = array.chunk({**dict.fromkeys(array.dims, "auto"), problem.dim: -1})
        problem = Problem.parse(array, problem.dim, **prepare).unweighted(allow_gaps=True)
    axes = _smooth_axes(problem, array, smooth)
    method = _method(method, smooth=bool(axes), outliers=outliers, weights=weights is not None)
    # A spread that was measured on outliers is no unit to keep to.
    may_scale = scale is None or (bool(outliers) and scale is not False)
    units = may_scale, _has_one_unit(array, problem.dim)
    options = CompletionOptions(rank, seed, axes, bool(outliers), *units, *_weights(problem))
    with single_threaded_blas():
        found = routing.complete(problem.A, method, options)
    (N, n), gaps = problem.A.present_shape, int(problem.A.column_gaps.sum())
    unobserved = math.prod(problem.A.shape) - N * n
    notes: dict[str, Any] = {"held_out": len(found.held_out.values), "filled": gaps - unobserved}
    notes |= {"left_missing": unobserved, **found.notes}
    notes |= {"smooth": [str(array.dims[axis]) for axis in axes]} if axes else {}
    provenance = problem.provenance(found.route, seed, found.built_on, **notes)
    standardizer = problem.fitted_standardizer()
    about = standardizer.along_slabs
    factor, factor_weights = _factors(problem, about, found.filler)
    error_estimate, held_out_rmse = _held_out_errors(problem, about, found.held_out)
    return Completion(
        Product(standardizer, [factor], factor_weights),
        Picks(problem.frame, problem.axis, found.filler.whole_columns, found.whole_rows),
        held_out_rmse,
        found.filler,
        provenance=provenance,
        error_estimate=error_estimate,
        fingerprint=problem.fingerprint(),
    )


def _smooth_axes(problem: Problem, array: Any, smooth: Any) -> tuple[int, ...]:
    if smooth is None or smooth is False:
        return ()
    axes = set()
    for name in smooth if isinstance(smooth, list | tuple | set) else [smooth]:
        try:
            axes.add(resolve_dim(array, True if name is None else name))
        except InputError:
            raise InputError(
                f"smooth={smooth!r} does not name dimensions of the data. Name those along which "
                f"neighbours are alike, from {', '.join(map(repr, array.dims))}."
            ) from None
    for axis in axes:
        check_ordered(problem.frame, array.dims[axis])
    return tuple(sorted(axes))


def _has_one_unit(array: Any, dim: Hashable) -> bool:
    """Many maps or images are of one quantity. A table's columns, or named slabs, need not be."""
    is_named = dim in array.coords and all(isinstance(label, str) for label in array[dim].values)
    return array.ndim > 2 and array.sizes[dim] >= FEW_COLUMNS and not is_named


def _method(method: Any, **needing_refinement: bool) -> str:
    if not isinstance(method, str) or method not in _METHODS:
        raise InputError(f"method={method!r} is not known. Use one of {_METHODS}.")
    given = [name for name, is_given in needing_refinement.items() if is_given]
    if given and method == "cur+":
        raise InputError(f"CUR+ does not take {given[0]}. Leave out the method.")
    return "refinement" if given else method


def _weights(problem: Problem) -> tuple[Any, Array | None]:
    """Those of the fibers, as a function of their numbers, and those of the slabs."""
    if (term := problem.standardizer.along_slabs.weights) is None:
        return None, None
    if term.varies_by_slab:
        return None, term.values.ravel()
    return partial(_of_fibers, term.field(problem.frame.shape)), None


def _of_fibers(field: GroupTable, ids: Indices) -> Array:
    return field.at(ids, np.zeros_like(ids))


def _factors(problem: Problem, about: VariableStandardizer, filler: Filler) -> tuple[Any, Array]:
    """A tensor with few slabs and a matrix, whose product is the model less the mean."""
    array, axis, weights = problem.stacked.array, problem.axis, filler.weights
    if filler.mixing is not None and not about:  # only the whole slabs have to be read
        slabs = filler.whole_columns
        mixing = filler.mixing / filler.units[slabs, None]
        dtype = double(problem.frame.dtype)
        factor = lazy.mode_product(lazy.take_slabs(array, slabs, axis), mixing, axis, dtype)
    else:
        factor = Filling(filler, about, array).factor
    if about.scale is not None and about.scale.varies_by_slab:
        weights = weights * np.asarray(about.scale.values).ravel()
    elif about.scale is not None:
        factor = factor * about.scale.like(factor)
    return factor if lazy.is_lazy(array) else factor.compute(scheduler="threads"), weights


def _held_out_errors(
    problem: Problem, about: VariableStandardizer, held: HeldOutErrors
) -> tuple[ErrorEstimate | None, float | None]:
    if len(held.values) < 2:
        return None, None
    index = problem.A.index(held.rows, held.columns)
    gains = 1 if about.weights is None else np.sqrt(about.weights.at(index))
    relative = estimate(held.values * gains, (held.values - held.errors) * gains)
    missed = held.errors if about.scale is None else held.errors * about.scale.at(index)
    return relative, float(safe_row_norms(missed[None])[0] / np.sqrt(len(missed)))

"""`dcur.fstd`, `dcur.curt`, `dcur.hierarchical_cur` and `dcur.tt_cross`, with their checks."""

import sys
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from dcur.engine.threads import single_threaded_blas
from dcur.errors import InputError, check_count, check_fraction
from dcur.labels.frame import Frame
from dcur.labels.inputs import as_labelled
from dcur.linalg.matrices import Indices
from dcur.models.tensor import curt as curt_method
from dcur.models.tensor import fstd as fstd_method
from dcur.models.tensor import tt_cross as tt_method
from dcur.models.tensor.fibers import FiberDecomposition, fiber_dim
from dcur.models.tensor.hierarchical import hierarchical, largest_rank
from dcur.models.tensor.hierarchy import HierarchicalCUR
from dcur.models.tensor.train import TensorTrain, rank_dim
from dcur.models.tensor.tucker import TuckerCUR
from dcur.passes.entries.points import EntryCache
from dcur.problem.problem import Problem
from dcur.standardize.matrix import Standardized

_CHOICES = ("adaptive", "random")
_FEWEST_PROBES = 16  # fewer entries give no usable interval
_STRAY_GAPS = (
    "{found}; one is at {where}. A decomposition along every dimension needs whole fibers along "
    "each. It can leave out slabs that are missing throughout, but neither a land mask nor "
    "scattered gaps. Use dcur.cur for a land mask and dcur.complete for gaps, or fill them first."
)
# What to do about each reason for which a train may stop short of tol.
_REMEDIES = {
    "rank": "Raise the rank, or leave it out",
    "max_evaluations": "Raise max_evaluations",
    "memory": "They fill the Dask setting dcur.limits.factor; raise that, or tol",
    "rounding": "What is left is rounding, or too rare to be found again. Raise tol or n_probes",
}


def fstd(data: Any, rank: Any = None, *, indices: Any = "adaptive", seed: int = 0) -> TuckerCUR:
    """Approximate a tensor from a small subtensor and the fibers through it, and read no more.

    This is the fiber sampling tensor decomposition of Caiafa and Cichocki. It is exact when each
    unfolding of the subtensor has the rank of the tensor's. At rank P and order d, each dimension
    has P^(d−1) fibers.

    Parameters
    ----------
    data
        As for `cur`, but dense. Slabs that are NaN throughout, along any dimension, are left out.
    rank
        The number of indices along each dimension: a sequence, ``{dimension: rank}``, or one
        number, of which a shorter dimension takes what it has.
    indices
        ``"adaptive"``, ``"random"``, or in place of ``rank`` the positions themselves, as a
        sequence or ``{dimension: positions}``.
    seed
        The same data, chunks and seed give the same choice.

    Examples
    --------
    >>> import numpy as np, dcur
    >>> x = np.linspace(0, 1, 500)
    >>> wave = dcur.from_function(lambda x, y, z: np.sin(x + y + z), {"x": x, "y": x, "z": x})
    >>> fit = dcur.fstd(wave, 2)
    >>> fit.factors["x"].shape, fit.error_estimate.high < 1e-12
    ((500, 4), True)
    """
    problem = _fiber_problem(data)
    seed = check_count("seed", seed, least=0)
    if isinstance(indices, str):
        if indices not in _CHOICES:
            raise InputError(
                f"indices={indices!r} is not known. Use one of {_CHOICES}, or positions."
            )
        ranks = _ranks(problem.frame, rank)
    else:
        indices = _positions(problem.frame, indices)
        ranks = [len(along) for along in indices]
        if rank is not None and _ranks(problem.frame, rank) != ranks:
            raise InputError(f"The indices give the rank {tuple(ranks)}. Leave out rank.")
    with single_threaded_blas():
        found = fstd_method.fstd(_unfolding(problem, problem.axis), ranks, indices, seed)
    errors = _errors(problem, "fstd", seed, found)
    return TuckerCUR(problem.frame, found.factors, found.core, **errors)


def curt(data: Any, rank: Any, *, seed: int = 0) -> TuckerCUR:
    """Approximate a tensor by ``rank`` of its own fibers along each dimension, with the best core.

    It reads everything, about once for each dimension and once more, so its ``error`` is exact.
    The arguments are those of `fstd`, and the data may be sparse.

    >>> import numpy as np, dcur
    >>> x = np.linspace(0, 1, 30)
    >>> fit = dcur.curt(np.sin(x[:, None, None] + x[:, None] + x), 2)
    >>> fit.core.shape, fit.factors["dim_0"].shape, fit.error < 1e-12
    ((2, 2, 2), (30, 2), True)
    """
    problem = _fiber_problem(data)
    seed = check_count("seed", seed, least=0)
    ranks = _ranks(problem.frame, rank)
    unfoldings = [_unfolding(problem, axis) for axis in range(len(ranks))]
    with single_threaded_blas():
        found = curt_method.curt(unfoldings, ranks, seed)
    errors = _errors(problem, "curt", seed, found)
    return TuckerCUR(problem.frame, found.factors, found.core, **errors)


def hierarchical_cur(data: Any, rank: Any, *, seed: int = 0) -> HierarchicalCUR:
    """Approximate a tensor by Greedy-CUR on an unfolding, and on its rows and columns in turn.

    Each level splits the dimensions into halves, in their order. Only fibers are read and kept.
    One ``rank`` is the most rows and columns at every level, which suffices for a sum of that many
    rank-one terms. Given a rank for each dimension, a level may take the product of those of its
    smaller half, which suffices for that multilinear rank. Otherwise as `fstd`.

    >>> import numpy as np, dcur
    >>> x = np.linspace(0, 1, 100)
    >>> wave = dcur.from_function(lambda *xs: np.sin(sum(xs)), dict.fromkeys("abcd", x))
    >>> fit = dcur.hierarchical_cur(wave, 2)
    >>> fit.factors["a"].shape, fit.error_estimate.high < 1e-12
    ((100, 4), True)
    """
    problem = _fiber_problem(data)
    seed = check_count("seed", seed, least=0)
    if _is_per_dimension(rank):
        rank = _ranks(problem.frame, rank)
    else:
        rank = _one_rank(rank, max(*problem.frame.shape, largest_rank(problem.frame.shape)))
    with single_threaded_blas():
        found = hierarchical(_unfolding(problem, problem.axis), rank, seed)
    errors = _errors(problem, "hierarchical", seed, found)
    return HierarchicalCUR(problem.frame, found.factors, found.core, **errors)


def tt_cross(
    data: Any,
    rank: Any = None,
    *,
    tol: float | None = None,
    max_evaluations: int | None = None,
    n_probes: int = 512,
    seed: int = 0,
) -> TensorTrain:
    """Approximate a tensor of many dimensions by a tensor train, from few of its entries.

    Each rank grows only where the error asks for it. No entry is evaluated twice, and a function
    gets its points in batches, which are shared among Dask's threads or a cluster's workers. Give
    any of ``rank``, ``tol`` and ``max_evaluations``: the first that is reached ends the search. If
    ``tol`` is then not met, a warning says so.

    Parameters
    ----------
    data
        A function from `from_function`, or as for `cur`, but dense and without gaps.
    rank
        The highest rank between two neighbouring dimensions: one number, or one for each pair.
    tol
        The relative Frobenius error to reach, as judged on random entries.
    max_evaluations
        The most entries to evaluate, those for the error estimate included. The result is then the
        best train so far.
    n_probes
        The least number of fresh random entries on which a train has to pass. More of them find
        narrower peaks.
    seed
        The same data and seed give the same train.

    Examples
    --------
    >>> import numpy as np, dcur
    >>> grid = dict.fromkeys("abcdefghij", np.linspace(0, 1, 32))
    >>> fit = dcur.tt_cross(dcur.from_function(lambda *x: np.sin(sum(x)), grid), tol=1e-10)
    >>> max(fit.ranks), fit.provenance["evaluations"] < 2500
    (2, True)
    >>> round(float(fit.at(dict.fromkeys(grid, 1))), 6)  # sin 10
    -0.544021
    """
    problem = _one_tensor(data)
    seed = check_count("seed", seed, least=0)
    problem.reserve(*map(rank_dim, range(len(problem.frame.dims) + 1)))
    if rank is None and tol is None and max_evaluations is None:
        raise InputError("Nothing says when to stop. Give tol, a rank or max_evaluations.")
    if problem.A.is_sparse:
        raise InputError(
            "Nearly every entry of a sparse array is zero, so a few of them say little about it. "
            "Use dcur.curt or dcur.cur, which read it all and keep it sparse."
        )
    ranks = _train_ranks(problem.frame.shape, rank)
    n_probes = check_count("n_probes", n_probes, least=_FEWEST_PROBES)
    tol = None if tol is None else check_fraction("tol", tol)
    budget = None if max_evaluations is None else check_count("max_evaluations", max_evaluations)
    cache = EntryCache(problem.A.source, problem.frame.name_place)
    with single_threaded_blas():
        found = tt_method.tt_cross(cache, ranks, tol or 0, budget, n_probes, seed)
    notes: dict[str, Any] = {"evaluations": len(cache), "stopped_by": found.stopped_by}
    if tol is not None:
        notes |= {"tol": tol, "tol_met": found.stopped_by == "tol"}
    if warning := _early_stop_warning(found, len(cache), tol):
        warnings.warn(warning, stacklevel=2)
    return TensorTrain(
        problem.frame,
        found.train,
        found.positions,
        provenance=problem.provenance("tt", seed, "client", **notes),
        error_estimate=found.estimate,
    )


def _one_tensor(data: Any) -> Problem:
    """Pose the problem of one array. A Dataset of one variable counts as that."""
    why = (
        ": this method works along every dimension of one tensor, and variables need not have the "
        "same dimensions"
    )
    return Problem.parse(as_labelled(data, why_one=why), None)


def _fiber_problem(data: Any) -> Problem:
    """Pose the problem of a model whose factors have a dimension over their fibers."""
    problem = _one_tensor(data)
    problem.reserve(*map(fiber_dim, problem.frame.dims))
    return problem


def _unfolding(problem: Problem, axis: int) -> Standardized:
    """Return the matrix whose rows are the fibers along ``axis``."""
    name_place = problem.frame.name_place
    return Standardized(problem.A.source, [axis], name_place=name_place, stray_gaps=_STRAY_GAPS)


def _errors(
    problem: Problem, method: str, seed: int, found: FiberDecomposition[Any]
) -> dict[str, Any]:
    """Return the keyword arguments of `Approximation`: the provenance and the errors."""
    return {
        "provenance": problem.provenance(method, seed, found.built_on, **found.notes),
        "error": found.error,
        "error_estimate": found.error_estimate,
    }


def _is_per_dimension(value: Any) -> bool:
    return isinstance(value, Mapping | list | tuple) or np.ndim(value) > 0


def _per_dimension(frame: Frame, name: str, value: Any) -> list[Any]:
    """Return the entries of an option that has one for each dimension, in their order."""
    if isinstance(value, Mapping) and value.keys() == set(frame.dims):
        return [value[dim] for dim in frame.dims]
    if isinstance(value, Mapping) or not _is_per_dimension(value) or len(value) != len(frame.dims):
        raise InputError(
            f"{name} needs one entry for each of the dimensions {frame.dims}, in that order or "
            "by those names."
        )
    return list(value)


def _one_rank(rank: Any, most: int) -> int:
    """Return a rank that was given as one number, checked."""
    if rank is None:
        raise InputError("Nothing says how many fibers to choose. Give a rank.")
    if check_count("rank", rank) > most:
        raise InputError(f"rank={rank} is too large for data of this shape. Use at most {most:,}.")
    return int(rank)


def _ranks(frame: Frame, rank: Any) -> list[int]:
    """Return the rank along each dimension. One number is cut to each dimension's length."""
    if not _is_per_dimension(rank):
        rank = _one_rank(rank, max(frame.shape))
        return [min(rank, length) for length in frame.shape]
    ranks = [check_count("rank", along) for along in _per_dimension(frame, "rank", rank)]
    for along, (dim, length) in zip(ranks, frame.sizes.items(), strict=True):
        if along > length:
            raise InputError(f"rank={along} is too large along {dim!r}. Use at most {length:,}.")
    return ranks


def _positions(frame: Frame, indices: Any) -> list[Indices]:
    """Return the caller's positions along each dimension, checked."""
    positions = [np.asarray(along) for along in _per_dimension(frame, "indices", indices)]
    for along, (dim, length) in zip(positions, frame.sizes.items(), strict=True):
        is_list = along.ndim == 1 and along.size and along.dtype.kind in "iu"
        if not is_list or along.min() < 0 or along.max() >= length or len(set(along)) < len(along):
            raise InputError(
                f"The indices along {dim!r} are not valid. Use a list of distinct whole positions "
                f"from 0 to {length - 1:,}."
            )
    return [along.astype(np.intp) for along in positions]


def _train_ranks(shape: tuple[int, ...], rank: Any) -> list[int]:
    """Return the highest rank between each dimension and the next."""
    count = len(shape) - 1
    if rank is None:
        return [sys.maxsize] * count
    ranks = [rank] * count if np.ndim(rank) == 0 else list(rank)
    if isinstance(rank, Mapping) or len(ranks) != count:
        raise InputError(
            "A train has a rank between each dimension and the next. Give one rank, or a list of "
            f"{count}."
        )
    return [check_count("rank", given) for given in ranks]


def _early_stop_warning(found: tt_method.TrainCross, count: int, tol: float | None) -> str | None:
    """Say why a train of ``count`` evaluations is not what was asked for, if it is not."""
    if found.stopped_by == "zeros":
        return (
            f"All {count:,} entries that were probed are zero, and so is the train. If there are "
            "others, raise n_probes, or narrow the coordinates to where they lie."
        )
    if found.stopped_by == "tol" or (tol is None and found.stopped_by != "memory"):
        return None
    what = "The search stopped early"
    if tol is not None:
        what = f"tol={tol:g} was not met" + " for certain" * (found.estimate.high <= tol)
    return (
        f"{what}: after {count:,} evaluations the error is {found.estimate}. "
        f"{_REMEDIES[found.stopped_by]}."
    )

"""`dcur.fstd`, `dcur.curt` and `dcur.hierarchical_cur`: fibers along every dimension."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from dcur.engine.threads import single_threaded_blas
from dcur.errors import InputError, check_count
from dcur.labels.frame import Frame
from dcur.labels.inputs import as_labelled
from dcur.linalg.matrices import Indices
from dcur.models.tensor import curt as curt_method
from dcur.models.tensor import fstd as fstd_method
from dcur.models.tensor.fibers import FiberResult, fiber_dim
from dcur.models.tensor.hierarchical import hierarchical, largest_rank
from dcur.models.tensor.hierarchical_model import HierarchicalCUR
from dcur.models.tensor.tucker import TuckerCUR
from dcur.passes.fiber_reader import STRAY_GAPS, FiberDecomposition
from dcur.problem.problem import Problem
from dcur.standardize.matrix import Standardized

Fit = TypeVar("Fit", bound=FiberResult)
_CHOICES = ("adaptive", "random")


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
    problem, seed = _problem(data), check_count("seed", seed, least=0)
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
    return _wrap(TuckerCUR, problem, "fstd", seed, found, core=found.core)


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
    problem, seed = _problem(data), check_count("seed", seed, least=0)
    ranks = _ranks(problem.frame, rank)
    unfoldings = [_unfolding(problem, axis) for axis in range(len(ranks))]
    with single_threaded_blas():
        found = curt_method.curt(unfoldings, ranks, seed)
    return _wrap(TuckerCUR, problem, "curt", seed, found, core=found.core)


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
    problem, seed = _problem(data), check_count("seed", seed, least=0)
    if _is_per_dimension(rank):
        rank = _ranks(problem.frame, rank)
    else:
        rank = _one_rank(rank, max(*problem.frame.shape, largest_rank(problem.frame.shape)))
    with single_threaded_blas():
        found = hierarchical(_unfolding(problem, problem.axis), rank, seed)
    return _wrap(HierarchicalCUR, problem, "hierarchical", seed, found, cores=found.core)


def _problem(data: Any) -> Problem:
    problem = Problem.parse(as_labelled(data), None)
    problem.reserve(*map(fiber_dim, problem.frame.dims))
    return problem


def _unfolding(problem: Problem, axis: int) -> Standardized:
    name_place = problem.frame.name_place
    return Standardized(problem.A.source, [axis], name_place=name_place, stray_gaps=STRAY_GAPS)


def _wrap(
    kind: type[Fit], problem: Problem, name: str, seed: int, found: FiberDecomposition, **core: Any
) -> Fit:
    provenance = problem.provenance(name, seed, found.built_on, **found.notes)
    errors = {"error": found.error, "error_estimate": found.error_estimate}
    return kind(problem.frame, found.factors, provenance=provenance, **errors, **core)


def _is_per_dimension(value: Any) -> bool:
    return isinstance(value, Mapping | list | tuple) or np.ndim(value) > 0


def _per_dimension(frame: Frame, name: str, value: Any) -> list[Any]:
    if isinstance(value, Mapping) and value.keys() == set(frame.dims):
        return [value[dim] for dim in frame.dims]
    if isinstance(value, Mapping) or not _is_per_dimension(value) or len(value) != len(frame.dims):
        raise InputError(
            f"{name} needs one entry for each of the dimensions {frame.dims}, in that order or "
            "by those names."
        )
    return list(value)


def _one_rank(rank: Any, most: int) -> int:
    if rank is None:
        raise InputError("Nothing says how many fibers to choose. Give a rank.")
    if check_count("rank", rank) > most:
        raise InputError(f"rank={rank} is too large for data of this shape. Use at most {most:,}.")
    return int(rank)


def _ranks(frame: Frame, rank: Any) -> list[int]:
    if not _is_per_dimension(rank):
        rank = _one_rank(rank, max(frame.shape))
        return [min(rank, length) for length in frame.shape]
    ranks = [check_count("rank", along) for along in _per_dimension(frame, "rank", rank)]
    for along, (dim, length) in zip(ranks, frame.sizes.items(), strict=True):
        if along > length:
            raise InputError(f"rank={along} is too large along {dim!r}. Use at most {length:,}.")
    return ranks


def _positions(frame: Frame, indices: Any) -> list[Indices]:
    positions = [np.asarray(along) for along in _per_dimension(frame, "indices", indices)]
    for along, (dim, length) in zip(positions, frame.sizes.items(), strict=True):
        is_list = along.ndim == 1 and along.size and along.dtype.kind in "iu"
        if not is_list or along.min() < 0 or along.max() >= length or len(set(along)) < len(along):
            raise InputError(
                f"The indices along {dim!r} are not valid. Use a list of distinct whole positions "
                f"from 0 to {length - 1:,}."
            )
    return [along.astype(np.intp) for along in positions]

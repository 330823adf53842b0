"""Norms and leverage scores of slabs and fibers."""

from collections.abc import Hashable
from typing import Any

import xarray as xr

from dcur.engine import lazy
from dcur.errors import check_count
from dcur.models.cur.labelled_scores import labelled_scores
from dcur.problem.problem import Problem


def slab_norms(data: Any, *, dim: Hashable | None = None) -> Any:
    """Return the Euclidean norm of each slab, as a lazy DataArray over ``dim``.

    NaNs are skipped, and a slab that is NaN throughout has the norm NaN. A Dataset gives a
    Dataset, with the norms of each variable.

    >>> import dcur
    >>> dcur.slab_norms([[3, 0], [4, 1]]).values
    array([5., 1.])
    """
    return _norms(Problem.parse(data, dim), of_slabs=True)


def fiber_norms(data: Any, *, dim: Hashable | None = None) -> Any:
    """Return the Euclidean norm of each fiber, as a lazy DataArray over the other dimensions.

    NaNs are skipped, and a fiber that is NaN throughout has the norm NaN. A Dataset gives a
    Dataset, with the norms of each variable.

    >>> import dcur
    >>> dcur.fiber_norms([[3, 4], [0, 1]]).values
    array([5., 1.])
    """
    return _norms(Problem.parse(data, dim), of_slabs=False)


def _norms(problem: Problem, *, of_slabs: bool) -> Any:
    norms = []
    for own, array in zip(problem.frame.variables.values(), problem.arrays, strict=True):
        values = lazy.norms(array, own.dims.index(problem.dim), of_slabs=of_slabs)
        dims = [dim for dim in own.dims if (dim == problem.dim) == of_slabs]
        name = "slab_norms" if of_slabs else "fiber_norms"
        norms.append(own.label(values, dims, is_data=False).rename(name))
    return problem.frame.combine(norms)


def leverage_scores(
    data: Any,
    rank: int,
    *,
    dim: Hashable | None = None,
    center: Any = None,
    scale: Any = None,
    weights: Any = None,
    seed: int = 0,
) -> xr.Dataset:
    """Return each slab's and each fiber's share in the best approximation of this rank.

    The variables ``slabs`` and ``fibers`` each sum to 1; what is missing scores 0. ``fibers`` is
    lazy if the data is. The attribute ``rank`` is lower than asked if the data's own rank is.
    ``center``, ``scale`` and ``weights`` are those of `dcur.cur`. For a Dataset, the scores of the
    fibers are apart by variable, as ``fibers_sst`` and so on.

    >>> import numpy as np, dcur
    >>> dcur.leverage_scores(np.diag([1.0, 5.0, 2.0]), rank=2).slabs.values.round(3)
    array([0. , 0.5, 0.5])
    """
    problem = Problem.parse(data, dim, center=center, scale=scale, weights=weights)
    problem.reserve("slabs", "fibers")
    rank = problem.check_rank(rank)
    seed = check_count("seed", seed, least=0)
    problem.check_factor_size(rank)
    return labelled_scores(problem, rank, seed)

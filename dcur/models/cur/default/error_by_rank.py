"""What a choice of slabs and fibers gives at each lower rank, beside the SVD."""

import numpy as np

from dcur.linalg.cores import solve
from dcur.linalg.factor import GRAM_RESOLUTION, tail_shares
from dcur.linalg.matrices import Array, Indices
from dcur.linalg.projection import Projection
from dcur.models.cur.default.alternate import AlternatingSearch, best_slabs
from dcur.passes.gram_and_sketch import gram_factor, suits_gram
from dcur.passes.projection import project
from dcur.passes.svd import leading_directions
from dcur.standardize.matrix import Standardized

_MOST_RANKS = 16


def rank_errors(
    A: Standardized, slabs: Indices, fibers: Indices | None
) -> tuple[Array, Array, Array]:
    """Ranks k; the error with the best k found among these slabs and fibers; and the SVD's."""
    most = len(slabs) if fibers is None else min(len(slabs), len(fibers))
    ranks = np.unique(np.linspace(1, most, _MOST_RANKS).round().astype(int))
    if suits_gram(A):
        factor = gram_factor(A, None)[0]
        projection, best = Projection(factor[:, slabs], factor), _tails(factor, ranks)
    else:
        projection = project(A, slabs)[0]
        best = _svd_errors(A, projection.total, ranks)
    if fibers is None:
        errors = [_slabs_error(projection, rank) for rank in ranks]
    else:
        pairer = AlternatingSearch(
            projection,
            A.standardize_rows(A.rows(fibers), fibers, A.overflow_factor),
            A.present_shape[0],
        )
        errors = [pairer.best(rank, rank).error for rank in ranks]
    return ranks, np.array(errors), best


def _slabs_error(projection: Projection, rank: int) -> float:
    chosen = best_slabs(projection, rank)
    return projection.keep(chosen).error(solve(projection.slabs[:, chosen], projection.data))


def _tails(factor: Array, ranks: Array) -> Array:
    shares = tail_shares(np.linalg.svd(factor, compute_uv=False))
    return np.sqrt(shares[ranks.clip(max=len(shares) - 1)])


def _svd_errors(A: Standardized, total: float, ranks: Array) -> Array:
    if suits_gram(A.T):
        return _tails(gram_factor(A.T, None)[0], ranks)
    kept = np.cumsum([0, *leading_directions(A, ranks[-1], 0).values ** 2])
    shares = 1 - kept[ranks.clip(max=len(kept) - 1)] / (total or 1)
    # What is left of a subtraction below this is rounding.
    return np.sqrt(np.where(shares > GRAM_RESOLUTION, shares, np.nan))

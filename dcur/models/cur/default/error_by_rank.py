"""The error that a fit's columns and rows would give at each lower rank, beside the SVD's."""

from typing import NamedTuple

import numpy as np

from dcur.linalg.cores import solve
from dcur.linalg.factor import GRAM_RESOLUTION, tail_shares
from dcur.linalg.matrices import Array, Indices
from dcur.linalg.projection import Projection
from dcur.linalg.subset.compress import compressed_factor
from dcur.linalg.subset.search import choose
from dcur.linalg.subset.subspace import unit_columns
from dcur.models.cur.default.alternate import AlternatingSearch
from dcur.passes.gram import gram_factor
from dcur.passes.projection import project
from dcur.passes.routes import suits_gram
from dcur.passes.svd import leading_directions
from dcur.standardize.matrix import Standardized

_MOST_RANKS = 16  # each costs a search, and this many make a smooth curve


class ErrorCurve(NamedTuple):
    """Some ranks, the relative error of a choice at each, and that of the SVD (NaN if unknown)."""

    ranks: Array
    errors: Array
    svd_errors: Array


def rank_errors(A: Standardized, columns: Indices, rows: Indices | None) -> ErrorCurve:
    """Return the error of the best k found among these columns and rows, for k up to their number.

    Without ``rows`` it is the error of a CX.
    """
    most = len(columns) if rows is None else min(len(columns), len(rows))
    ranks = np.unique(np.linspace(1, most, _MOST_RANKS).round().astype(int))
    if suits_gram(A):
        factor = gram_factor(A)
        projection = Projection(factor[:, columns], factor)
        best = svd_errors_from_gram(factor, ranks)
    else:
        projection = project(A, columns)
        best = _svd_errors(A, projection.total, ranks)
    if rows is None:
        errors = [_cx_error(projection, rank) for rank in ranks]
    else:
        values = A.standardize_rows(A.rows(rows), rows, A.overflow_factor)
        search = AlternatingSearch.over(projection, values, A.present_shape[0])
        errors = [search.best(rank, rank).error for rank in ranks]
    return ErrorCurve(ranks, np.array(errors), best)


def svd_errors_from_gram(factor: Array, ranks: Array) -> Array:
    """Return the relative error of the SVD at these ranks, given a factor of AᴴA."""
    shares = tail_shares(np.linalg.svd(factor, compute_uv=False))
    return np.sqrt(shares[ranks.clip(max=len(shares) - 1)])


def _cx_error(projection: Projection, rank: int) -> float:
    chosen = choose(
        unit_columns(projection.columns), compressed_factor(projection.data, rank), rank
    )
    return projection.keep(chosen).error(solve(projection.columns[:, chosen], projection.data))


def _svd_errors(A: Standardized, total: float, ranks: Array) -> Array:
    """Return the SVD's relative errors for a matrix of many columns, whose energy is ``total``."""
    if suits_gram(A.T):
        return svd_errors_from_gram(gram_factor(A.T), ranks)
    kept = np.cumsum([0, *leading_directions(A, ranks[-1], 0).values ** 2])
    shares = 1 - kept[ranks.clip(max=len(kept) - 1)] / (total or 1)
    # What is left of a subtraction below this is rounding.
    return np.sqrt(np.where(shares > GRAM_RESOLUTION, shares, np.nan))

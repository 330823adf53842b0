"""`dcur.svd`."""

from collections.abc import Hashable
from functools import partial
from typing import Any

from dcur.engine import lazy
from dcur.engine.fingerprint import Fingerprint
from dcur.engine.threads import single_threaded_blas
from dcur.errors import InputError, check_count
from dcur.linalg.matrices import Array
from dcur.models.cur.summary.choosing import refuse_fixed_options
from dcur.models.cur.summary.data import require_unchanged
from dcur.models.cur.summary.model import Summary
from dcur.models.cur.summary.state import SummaryState
from dcur.models.svd import modes
from dcur.models.svd.factors import patterns_and_loadings
from dcur.models.svd.model import MODE, SVD
from dcur.problem.problem import Problem
from dcur.problem.resuming import resuming


def svd(
    data: Any,
    rank: int,
    *,
    dim: Hashable | None = None,
    center: Any = None,
    scale: Any = None,
    weights: Any = None,
    seed: int = 0,
    checkpoint: Any = None,
) -> SVD:
    """Find the leading modes: the EOFs, or principal components, which no CUR of this rank beats.

    With up to about a thousand slabs, in chunks that span ``dim``, the data is read once and the
    result is exact; with so few fibers, twice. Otherwise the passes go on until the singular values
    are within an estimated 0.1%, or five have been made after a sketch. The result says which.

    Parameters
    ----------
    data
        As for `cur`. From a `Summary`, the singular values need no read.
    rank
        The number of modes. Those past the numerical rank of the data are zero.
    dim, center, scale, weights, seed, checkpoint
        As for `cur`. Nothing is subtracted unless ``center`` says so.

    Examples
    --------
    >>> import numpy as np, dcur
    >>> modes = dcur.svd(np.diag([1.0, 4.0, 2.0, 2.0]), rank=1)
    >>> modes.singular_values.values, modes.explained.values.round(2)
    (array([4.]), array([0.64]))
    """
    arguments = dict(locals())
    if isinstance(data, Summary):
        refuse_fixed_options(data._state, arguments)
        return _from_summary(data._state, rank)
    problem = Problem.parse(data, dim, center=center, scale=scale, weights=weights)
    rank = _checked_rank(problem, rank)
    seed = check_count("seed", seed, least=0)
    with single_threaded_blas(), resuming("svd", problem, arguments):
        spectrum, vectors = modes.leading_modes(problem.A, rank, seed)
        standardizer = problem.fitted_standardizer()
        factors = patterns_and_loadings(problem, standardizer.along_slabs.slab_factors(), vectors)
    provenance = problem.provenance("svd", seed, "client")
    return SVD(standardizer, spectrum, factors, provenance, _fingerprint(problem))


def _from_summary(state: SummaryState, rank: int) -> SVD:
    """Return the modes that a summary holds. Their factors are made when they are first needed."""
    problem = state.problem
    rank = _checked_rank(problem, rank)
    candidates = state.candidates
    if not candidates.has_gram and rank > state.max_rank:
        raise InputError(
            f"rank={rank} is more than the summary serves, which is up to max_rank="
            f"{state.max_rank}. Ask for fewer, or summarize with a larger max_rank."
        )
    if state.matrix.standardizer.unknown:  # a statistic that was not kept is taken from the data
        require_unchanged(state)
    with single_threaded_blas():
        if candidates.has_gram:
            spectrum, vectors = modes.from_gram(problem.A, candidates.projection.data, rank)
        else:
            columns = candidates.columns
            spectrum, vectors = modes.from_columns(problem.A, columns, candidates.projection, rank)
    standardizer = problem.fitted_standardizer()
    factors = partial(_factors_from, state, standardizer.along_slabs.slab_factors(), vectors)
    notes = {"passes": state.passes, "summary": {"max_rank": state.max_rank}}
    provenance = problem.provenance("svd", state.seed, "client", **notes)
    return SVD(standardizer, spectrum, factors, provenance, _fingerprint(problem))


def _factors_from(
    state: SummaryState, slab_factors: Array, vectors: modes.Vectors
) -> tuple[list[Any], Array]:
    """Return `patterns_and_loadings`. A summary of Aᵀ lacks the loadings, so they take a read."""
    require_unchanged(state)
    with single_threaded_blas():
        if state.orient.is_transposed:
            vectors = modes.from_transpose(state.problem.A, vectors)
        return patterns_and_loadings(state.problem, slab_factors, vectors)


def _checked_rank(problem: Problem, rank: Any) -> int:
    problem.reserve(MODE)
    rank = problem.check_rank(rank)
    problem.check_factor_size(rank)
    return rank


def _fingerprint(problem: Problem) -> Fingerprint | None:
    """Return what the fit saw of lazy data. The patterns of any other do not refer to it."""
    return problem.fingerprint() if any(map(lazy.is_lazy, problem.arrays)) else None

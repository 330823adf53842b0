"""Choose between CUR+ and refinement, by what was observed and what was asked for."""

import bisect
import warnings

import numpy as np

from dcur.engine.unfolding import Unfolding
from dcur.errors import InputError
from dcur.linalg.matrices import Indices, safe_row_norms
from dcur.models.completion.cur_plus import cur_plus
from dcur.models.completion.fiber_model import working_bytes
from dcur.models.completion.filler import Completed
from dcur.models.completion.gap_pattern import GapPattern, take_census
from dcur.models.completion.refinement import Refinement, Request
from dcur.models.completion.validation import RANKS
from dcur.settings import check_limit, size_setting

_RECOVERED = 1e-6  # a held-out error that leaves nothing to refine


def complete(A: Unfolding, method: str, request: Request) -> Completed:
    """CUR+ needs k whole slabs and fibers. Refinement does better where much else is observed."""
    k, seed = request.rank, request.seed
    if method == "refinement" or k is None or (method == "auto" and not _core_fits(k)):
        _check_refinement(A, k or 1)
    elif method == "cur+":
        _check_core(k)
    census = take_census(A, max(8 * (k or RANKS[-1]), min(2**22 // A.shape[1], 4096)), seed)
    _check_observed(A, census, k or 1)
    refinement = None
    if k is None:
        refinement = Refinement(A, census, request, _highest_rank(A, census, method))
        k = refinement.rank
    (N, n), (slabs, fibers) = A.present_shape, _whole(A, census, k)
    is_possible = min(len(slabs), len(fibers)) >= k
    if method == "cur+" and not is_possible:
        raise InputError(
            f"CUR+ at rank {k} needs {k} whole slabs and {k} whole fibers; the data has "
            f"{len(slabs)} and {len(fibers)}. Leave out the method, to fit by refinement."
        )
    # Where validation has chosen a rank for refinement, it vouches for nothing else.
    if method == "cur+" or (method == "auto" and is_possible and _core_fits(k) and not refinement):
        _check_core(k)
        scattered = census.observed - len(slabs) * N - len(fibers) * (n - len(slabs))
        found = cur_plus(A, k, slabs, fibers, scattered, seed)
        missed, whole = safe_row_norms(np.array([found.held_out.missed, found.held_out.values]))
        is_exact = len(found.held_out.values) and missed <= _RECOVERED * whole
        if method == "cur+" or scattered < _unknowns(A, k) or is_exact:
            return found
    _check_refinement(A, k)
    return (refinement or Refinement(A, census, request, k)).finish()


def _whole(A: Unfolding, census: GapPattern, k: int) -> tuple[Indices, Indices]:
    """Half of each side at most, so that entries are left to fit the core and to hold out."""
    N, n = A.present_shape
    slabs = census.whole_columns[: max(k, min(max(8 * k, 256), n // 2))]
    return np.sort(slabs), np.sort(census.whole_rows[: max(k, N // 2)])


def _unknowns(A: Unfolding, k: int) -> int:
    return k * (sum(A.present_shape) - k)


def _highest_rank(A: Unfolding, census: GapPattern, method: str) -> int:
    """That the observations and the memory allow."""
    most, room = min(*A.present_shape, RANKS[-1]), size_setting("limits.summary")
    if method == "cur+":
        most = min(most, len(census.whole_columns), len(census.whole_rows))

    def is_too_high(k: int) -> bool:
        return _unknowns(A, k) > census.observed or working_bytes(A.shape[1], k) > room

    return max(1, bisect.bisect_left(range(1, most + 1), True, key=is_too_high))


def _check_observed(A: Unfolding, census: GapPattern, k: int) -> None:
    N, n = A.present_shape
    if k > min(N, n) or census.observed < _unknowns(A, k):
        raise InputError(
            f"Too few observations for rank {k}: {census.observed:,} entries are observed in "
            f"{N:,} fibers and {n:,} slabs, and a fit of that rank has {_unknowns(A, k):,} "
            f"unknowns. {'Use a lower rank, or observe' if k > 1 else 'Observe'} more."
        )
    if census.groups > 1:
        warnings.warn(
            f"The slabs fall into {census.groups} groups, and no fiber is observed in two of them. "
            "Nothing determines the gaps between groups, and the held-out error does not cover "
            "them. Complete each group by itself, or observe some fibers across groups.",
            stacklevel=4,
        )


def _core_bytes(k: int) -> int:
    """The normal equations of CUR+ are held four times while they are added up and solved."""
    return 4 * 8 * k**4


def _core_fits(k: int) -> bool:
    return _core_bytes(k) <= size_setting("limits.core")


def _check_core(k: int) -> None:
    what = f"The {k**2:,} normal equations of rank {k}"
    check_limit("core", _core_bytes(k), what, "Use a lower rank or method='refinement'")


def _check_refinement(A: Unfolding, k: int) -> None:
    what = f"The normal equations of {A.shape[1]:,} slabs at rank {k}"
    check_limit("summary", working_bytes(A.shape[1], k), what, "Use a lower rank or a shorter dim")

"""Choose between CUR+ and refinement, by what was observed and what was asked for."""

import bisect
import warnings
from dataclasses import replace

import numpy as np

from dcur.errors import InputError
from dcur.linalg.matrices import Indices, safe_row_norms
from dcur.models.completion.cur_plus import cur_plus
from dcur.models.completion.filler import CompletionFit, HeldOutErrors
from dcur.models.completion.gap_pattern import GapPattern, find_gap_pattern
from dcur.models.completion.refine import CompletionOptions, Refinement
from dcur.models.completion.tuning import RANK_GRID
from dcur.models.completion.vbpca import working_bytes
from dcur.settings import check_limit, size_setting
from dcur.standardize.matrix import Standardized

_EXACT_ERROR = 1e-6  # a relative held-out error that leaves nothing to refine

# More whole rows and columns give CUR+ better bases, but they are held in memory. It takes this
# many of each for a unit of rank, or the numbers below if those are larger.
_WHOLE_PER_RANK = 8
_WHOLE_COLUMNS = 256
_WHOLE_ROWS = 4096
_WHOLE_ROW_ENTRIES = 2**22  # lowers that number of rows where they are long

# With fewer observations in a row, its mean gives a held-out entry away by more than about 3%.
_FEW_FOR_A_MEAN = 64

_CORE_COPIES = 4  # of the normal matrix of CUR+, while it is added up and solved


def complete(A: Standardized, method: str, options: CompletionOptions) -> CompletionFit:
    """Fit A by ``method``, which is "cur+", "refinement" or "auto".

    Given a rank k, "auto" tries CUR+ if k columns and k rows are whole. It keeps that fit if it is
    exact, or if the other entries are too few for refinement to do better. A rank that is not given
    is chosen by cross-validating refinement, which says nothing of CUR+, so "auto" then refines.
    """
    k = options.rank
    # CUR+ cannot take a held-out entry out of its group's mean, and so cannot measure its error.
    has_groups = options.column_groups is not None
    suits_cur_plus = k is not None and _core_fits(k) and not has_groups
    tries_cur_plus = method == "cur+" or (method == "auto" and suits_cur_plus)
    # The limits on memory are checked before any data is read.
    if k is not None and tries_cur_plus:
        _check_core(k)
    else:
        _check_refinement(A, k or 1)
    affordable_rows = min(_WHOLE_ROW_ENTRIES // A.shape[1], _WHOLE_ROWS)
    most_whole_rows = max(_WHOLE_PER_RANK * (k or RANK_GRID[-1]), affordable_rows)
    pattern = find_gap_pattern(A, most_whole_rows, options.seed)
    _check_observed(A, pattern, k or 1)
    is_mean_unsure = pattern.n_observed < _FEW_FOR_A_MEAN * A.present_shape[0]
    if options.has_row_means and is_mean_unsure and not has_groups:
        options = replace(options, column_groups=np.zeros(A.shape[1], np.intp))
        has_groups = True
        tries_cur_plus = method == "cur+"

    refinement = None
    if k is None:
        refinement = Refinement(A, pattern, options, _highest_rank(A, pattern, method))
        k = refinement.rank
    if tries_cur_plus:
        fit = _try_cur_plus(A, pattern, k, options.seed, is_required=method == "cur+")
        if fit is not None:
            return replace(fit, is_error_known=not has_groups, empty_rows=pattern.empty_rows)
    _check_refinement(A, k)
    fit = (refinement or Refinement(A, pattern, options, k)).finish()
    return replace(fit, empty_rows=pattern.empty_rows)


def _try_cur_plus(
    A: Standardized, pattern: GapPattern, k: int, seed: int, *, is_required: bool
) -> CompletionFit | None:
    """Return the fit by CUR+, or None if it is not required and refinement should take over."""
    columns, rows = _whole_columns_and_rows(A, pattern, k)
    if min(len(columns), len(rows)) < k:
        if is_required:
            raise InputError(
                f"CUR+ at rank {k} needs {k} whole slabs and {k} whole fibers; the data has "
                f"{len(columns)} and {len(rows)}. Leave out the method, to fit by refinement."
            )
        return None
    _check_core(k)
    N, n = A.present_shape
    n_scattered = pattern.n_observed - len(columns) * N - len(rows) * (n - len(columns))
    fit = cur_plus(A, k, columns, rows, n_scattered, seed)
    if is_required or n_scattered < _unknowns(A, k) or _is_exact(fit.held_out):
        return fit
    return None


def _whole_columns_and_rows(
    A: Standardized, pattern: GapPattern, k: int
) -> tuple[Indices, Indices]:
    """Choose those for CUR+: at most half of each, so that entries are left to fit the core."""
    N, n = A.present_shape
    wanted_columns = max(_WHOLE_PER_RANK * k, _WHOLE_COLUMNS)
    columns = pattern.whole_columns[: max(k, min(wanted_columns, n // 2))]
    rows = pattern.whole_rows[: max(k, N // 2)]
    return np.sort(columns), np.sort(rows)


def _is_exact(held_out: HeldOutErrors) -> bool:
    """Say whether some entries were held out, and were recovered almost to rounding."""
    error_norm, value_norm = safe_row_norms(np.array([held_out.errors, held_out.values]))
    return len(held_out.values) > 0 and error_norm <= _EXACT_ERROR * value_norm


def _unknowns(A: Standardized, k: int) -> int:
    """Return k·(N + n − k), the degrees of freedom of an N × n matrix of rank k."""
    return k * (sum(A.present_shape) - k)


def _highest_rank(A: Standardized, pattern: GapPattern, method: str) -> int:
    """Return the highest rank that the observations and the memory allow."""
    most = min(*A.present_shape, RANK_GRID[-1])
    if method == "cur+":
        most = min(most, len(pattern.whole_columns), len(pattern.whole_rows))
    memory = size_setting("limits.summary")

    def is_too_high(k: int) -> bool:
        return _unknowns(A, k) > pattern.n_observed or working_bytes(A.shape[1], k) > memory

    return max(1, bisect.bisect_left(range(1, most + 1), True, key=is_too_high))


def _check_observed(A: Standardized, pattern: GapPattern, k: int) -> None:
    """Refuse a rank that the observations cannot determine, and warn of unconnected columns."""
    N, n = A.present_shape
    if k > min(N, n) or pattern.n_observed < _unknowns(A, k):
        raise InputError(
            f"Too few observations for rank {k}: {pattern.n_observed:,} entries are observed in "
            f"{N:,} fibers and {n:,} slabs, and a fit of that rank has {_unknowns(A, k):,} "
            f"unknowns. {'Use a lower rank, or observe' if k > 1 else 'Observe'} more."
        )
    if pattern.n_groups > 1:
        warnings.warn(
            f"The slabs fall into {pattern.n_groups} groups, and no fiber is observed in two of "
            "them. Nothing determines the gaps between groups, and the held-out error does not "
            "cover them. Complete each group by itself, or observe some fibers across groups.",
            stacklevel=4,
        )


def _core_bytes(k: int) -> int:
    """Return the memory that the k² × k² normal equations of CUR+ take."""
    return _CORE_COPIES * 8 * k**4


def _core_fits(k: int) -> bool:
    return _core_bytes(k) <= size_setting("limits.core")


def _check_core(k: int) -> None:
    what = f"The {k**2:,} normal equations of rank {k}"
    check_limit("core", _core_bytes(k), what, "Use a lower rank or method='refinement'")


def _check_refinement(A: Standardized, k: int) -> None:
    what = f"The normal equations of {A.shape[1]:,} slabs at rank {k}"
    check_limit("summary", working_bytes(A.shape[1], k), what, "Use a lower rank or a shorter dim")

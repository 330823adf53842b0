"""Choose between CUR+ and refinement, by what was observed."""

import warnings

import numpy as np

from dcur.engine.unfolding import Unfolding
from dcur.errors import InputError
from dcur.linalg.matrices import safe_row_norms
from dcur.methods.completion.cur_plus import cur_plus
from dcur.methods.completion.gap_census import Completed, take_census
from dcur.methods.completion.refinement import refine
from dcur.settings import check_limit

_RECOVERED = 1e-6  # a held-out error that leaves nothing to refine


def complete(A: Unfolding, k: int, method: str, seed: int) -> Completed:
    """CUR+ needs k whole slabs and fibers. Refinement does better where much else is observed."""
    census = take_census(A, max(8 * k, min(2**22 // A.shape[1], 4096)), seed)
    N, n = A.present_shape
    unknowns = k * (N + n - k)
    if k > min(N, n) or census.observed < unknowns:
        raise InputError(
            f"Too few observations for rank {k}: {census.observed:,} entries are observed in "
            f"{N:,} fibers and {n:,} slabs, and a fit of that rank has {unknowns:,} unknowns. "
            "Use a lower rank, or observe more."
        )
    if census.groups > 1:
        warnings.warn(
            f"The slabs fall into {census.groups} groups, and no fiber is observed in two of them. "
            "Nothing determines the gaps between groups, and the held-out error does not cover "
            "them. Complete each group by itself, or observe some fibers across groups.",
            stacklevel=3,
        )
    # Half of each side at most, so that entries are left to fit the core and to hold out.
    slabs = np.sort(census.whole_columns[: max(k, min(max(8 * k, 256), n // 2))])
    fibers = np.sort(census.whole_rows[: max(k, N // 2)])
    scattered = census.observed - len(slabs) * N - len(fibers) * (n - len(slabs))
    is_possible = min(len(slabs), len(fibers)) >= k
    if method == "cur+" and not is_possible:
        raise InputError(
            f"CUR+ at rank {k} needs {k} whole slabs and {k} whole fibers; the data has "
            f"{len(slabs)} and {len(fibers)}. Leave out the method, to fit by refinement."
        )
    if is_possible and method != "refinement":
        what = f"The {k**2:,} normal equations of rank {k}"
        check_limit("core", 8 * k**4, what, "Use a lower rank or method='refinement'")
        found = cur_plus(A, k, slabs, fibers, scattered, seed)
        values, predictions = found.held_out
        missed, whole = safe_row_norms(np.array([values - predictions, values]))
        is_exact = len(values) and missed <= _RECOVERED * whole
        if method == "cur+" or scattered < unknowns or is_exact:
            return found
    what = f"The normal equations of {A.shape[1]:,} slabs at rank {k}"
    check_limit("summary", 32 * A.shape[1] * k * k, what, "Use a lower rank or a shorter dim")
    return refine(A, k, census, seed)

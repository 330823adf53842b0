"""A summary of the old data and some more, from a read of the new alone.

New data has to be further *rows* of the scanned matrix B, whose Gram matrix the summary holds. The
new rows are scanned by themselves. Then the statistics and the Gram matrices of the two runs are
pooled, and their candidate rows are merged as those of two panels would be.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr

from dcur._version import __version__
from dcur.constraints.parse import parse_constraints
from dcur.engine import chunks, lazy
from dcur.engine.identity import local_stamps
from dcur.engine.validity import Validity
from dcur.errors import InputError
from dcur.linalg.factor import top_directions
from dcur.linalg.matrices import Array, dense, is_scipy, is_sparse
from dcur.models.cur.default.auto import Orientation
from dcur.models.cur.default.candidates import Candidates, scan
from dcur.models.cur.default.each_target import merged
from dcur.models.cur.default.target_moments import TargetMoments
from dcur.models.cur.request import Request
from dcur.models.cur.summary.data import detached, require_unchanged, stacked_alike
from dcur.models.cur.summary.extend import Extension
from dcur.models.cur.summary.growth import Growth, changed_dims, growing_dims, new_variables
from dcur.models.cur.summary.state import (
    SummaryState,
    absent_arrays,
    request_for,
    stacked_chunks,
    with_whole_rows,
)
from dcur.passes.routes import MOST_GRAM_COLUMNS
from dcur.passes.rows import MultiRankScreen
from dcur.problem.problem import Problem
from dcur.standardize.matrix import Standardized
from dcur.standardize.parse import asks_for_balance, parse_standardizer
from dcur.standardize.pooling import (
    Pooled,
    RowMap,
    RowRun,
    check_poolable,
    groups_of_run,
    lookup_of_run,
    pool_runs,
    standardizer_of_run,
    with_statistics,
)
from dcur.standardize.tables import Groups


def update(
    state: SummaryState, more: Any, along: Hashable | None, continued: dict[str, Any]
) -> SummaryState:
    """Return the state of the old data followed by ``more``. See `Extension` for ``continued``."""
    if asks_for_balance(state.frame, state.named.get("weights")):
        raise InputError(
            'A summary with weights="balanced" cannot be updated, because new fibers change the '
            "weights of those already read. Summarize all the data anew, or give summarize and "
            "each update an array of weights that is fixed for each class."
        )
    arrays = new_variables(state.frame, more)
    growth = Growth.of(state.frame, arrays, _growing_dim(state, arrays, along))
    values = {name: arrays[name].data for name in growth.variables}
    _require_same_storage(state, values)
    require_unchanged(state)

    state = _with_rows_along(state, growth.dim)
    state = _append_rows(state, growth, values, Extension(state, growth, continued))

    # With few slabs, go back from Aᵀ to A, so that later fits get R and X without a read.
    has_few_slabs = state.problem.A.shape[1] <= MOST_GRAM_COLUMNS
    if state.orient.is_transposed and has_few_slabs and not state.constraints and _holds_all(state):
        return _transposed(state)
    return state


@dataclass(frozen=True)
class _ScannedRun:
    """The old or the new rows of B, with what their own scan has found."""

    matrix: Standardized
    in_whole: RowMap
    candidates: Candidates


def _append_rows(
    state: SummaryState, growth: Growth, values: Mapping[Hashable, Any], extension: Extension
) -> SummaryState:
    """Return the state of the whole, where the growing variables' ``values`` are rows of B."""
    orient = state.orient

    # Pose the whole problem, which is never read, and that of the new data.
    standardizer = extension.standardizer(is_sparse(state.candidates.row_sample.raw))
    whole = Problem.of(standardizer, _whole_arrays(state, growth, values))
    B = orient(whole.A)
    check_poolable(B, repr(growth.dim))
    new = _new_problem(state, growth, list(values.values()))
    constraints = extension.constraints(whole, new)
    request = orient(request_for(constraints, min(state.max_rank, *B.shape), state.seed))

    old_candidates = _with_classes(state, constraints.record.classes)
    old_rows = growth.renumbering(state.problem, whole, is_new=False)
    new_rows = growth.renumbering(new, whole, is_new=True)
    if request.target and request.target.groups.count > 1:
        groups = groups_of_run(request.target.groups, old_rows)
        old_candidates = _with_groups(old_candidates, state.matrix, groups)
    old_run = _ScannedRun(state.matrix, old_rows, old_candidates)
    new_run = _scan_new_rows(new, orient, B, request, new_rows)
    runs = [old_run, new_run]

    validity = _joined_validity(runs, orient)
    grams = [RowRun(run.matrix, run.in_whole, run.candidates.projection.data) for run in runs]
    pooled = pool_runs(B, grams)
    found = orient(pooled.standardizer)
    entries_read = state.passes * growth.old.size + new_run.matrix.source.entries_read
    return replace(
        state,
        candidates=_merged_candidates(runs, pooled, B, request),
        validity=validity,
        mean_share=None,
        passes=_rounded(entries_read / growth.whole.size),
        standardizer=with_statistics(standardizer, found, whole.stacked.stacking),
        constraints=constraints.record,
        grows=growth.dim,
        chunks=stacked_chunks(whole),
        arrays=whole.arrays if state.arrays else None,
        version=__version__,
        stamps=local_stamps(whole.arrays),
    )


# What is added, and where.


def _growing_dim(
    state: SummaryState, arrays: Mapping[Hashable, xr.DataArray], along: Hashable | None
) -> Hashable:
    """Return the one dimension along which the new data differs, and refuse any other."""
    changed = changed_dims(state.frame, arrays)
    possible = _possible_dims(state, list(changed), along)
    possible = [dim for dim in possible if dim in changed] or possible
    if others := [dim for dim in changed if dim != possible[0]]:
        length = changed[others[0]]
        expected = state.frame.sizes.get(others[0], 1)
        how = "other labels" if length == expected else f"length {length:,}, not {expected:,},"
        remedy = "Align it with sel or reindex."
        if len(changed) == 1 and others[0] in growing_dims(state.frame):
            remedy += f" Or, to add it along {others[0]!r}, give along={others[0]!r} (--grows)."
        raise InputError(
            f"The new data has {how} along {others[0]!r}, where its labels must match the "
            f"summarised data's; only {possible[0]!r} may grow. {remedy}"
        )
    if len(possible) > 1:
        raise InputError(
            f"Nothing says along which of {', '.join(map(repr, possible))} the new data follows. "
            "Name it with along=."
        )
    return possible[0]


def _possible_dims(
    state: SummaryState, changed: list[Hashable], along: Hashable | None
) -> list[Hashable]:
    """Return the dimension that was named now or before, or else those of the long side of A."""
    dims = growing_dims(state.frame)
    if along is not None and along not in dims:
        raise InputError(f"along={along!r} is not a dimension that can grow. Use one of {dims}.")
    if along is not None or state.grows is not None:
        return [state.grows if along is None else along]
    slab_dim = state.problem.dim
    fiber_dims = [dim for dim in dims if dim != slab_dim]
    n_fibers, n_slabs = state.problem.A.shape
    is_wide = n_slabs > n_fibers and changed in ([], [slab_dim])
    return [slab_dim] if state.orient.is_transposed or is_wide or not fiber_dims else fiber_dims


def _require_same_storage(state: SummaryState, values: Mapping[Hashable, Any]) -> None:
    new = "sparse" if any(map(lazy.holds_sparse, values.values())) else "dense"
    old = "sparse" if is_sparse(state.candidates.row_sample.raw) else "dense"
    if new != old:
        raise InputError(f"The new data is {new}, and the summarised is {old}. Convert it.")


def _whole_arrays(state: SummaryState, growth: Growth, values: Mapping[Hashable, Any]) -> list[Any]:
    """Return each variable of the whole as a lazy array, which is absent if the old data is."""
    if not state.arrays:
        arrays = absent_arrays(growth.whole)
    else:
        arrays = []
        axes = state.frame.variable_axes(state.axis)
        for name, old, axis in zip(state.frame.variables, state.arrays, axes, strict=True):
            parts = [old, values[name]] if name in values else [old]
            parts = [lazy.as_lazy(detached(part), whole_axis=axis) for part in parts]
            along = growth.variables[name].axis if name in values else axis
            arrays.append(da.concatenate(parts, along))
    # If the fibers are the columns of B, they have to keep their numbers.
    return stacked_alike(state, growth.whole, arrays) if state.orient.is_transposed else arrays


def _new_problem(state: SummaryState, growth: Growth, given: list[Any]) -> Problem:
    """Return the new data, not yet standardised, in blocks that hold whole rows of B."""
    frame = growth.added
    arrays = stacked_alike(state, frame, given) if state.orient.is_transposed else given
    axis = frame.dims.index(state.problem.dim)
    plain = parse_standardizer(frame, axis, False, center=None, scale=None, weights=None)
    return with_whole_rows(Problem.of(plain, arrays), growth.dim, given)


def _scan_new_rows(
    new: Problem, orient: Orientation, B: Standardized, request: Request, in_whole: RowMap
) -> _ScannedRun:
    """Read the new rows, with their share of the whole's standardiser, masks and target."""
    standardizer = standardizer_of_run(B, in_whole, height=orient(new.A).shape[0])
    stacked = new.stacked
    A = Standardized(
        stacked.array, [stacked.axis], orient(standardizer), name_place=stacked.name_place
    )

    masks = tuple(lookup_of_run(mask, in_whole) for mask in request.row_constraints.masks)
    request = replace(request, row_constraints=replace(request.row_constraints, masks=masks))
    if target := request.target:
        columns = tuple(lookup_of_run(column, in_whole) for column in target.columns)
        groups = groups_of_run(target.groups, in_whole)
        request = replace(request, target=replace(target, columns=columns, groups=groups))
    candidates = scan(orient(A), request, every_rank=True, force_gram=True)
    return _ScannedRun(orient(A), in_whole, candidates)


# Merging the two runs.


def _with_classes(state: SummaryState, classes: Array | None) -> Candidates:
    """Return the old candidates, with a place in their moments for each of the whole's classes."""
    candidates = state.candidates
    if not isinstance(candidates.target, TargetMoments) or classes is None:
        return candidates
    positions = pd.Index(classes).get_indexer(pd.Index(state.constraints.classes))
    return replace(candidates, target=candidates.target.with_classes(positions, len(classes)))


def _with_groups(candidates: Candidates, old: Standardized, groups: Groups) -> Candidates:
    """Return the old candidates, with a place in their moments for each of the whole's groups."""
    mean = old.standardizer.mean
    assert mean is not None
    assert candidates.target is not None
    rows = np.arange(old.shape[0])
    places = np.zeros((groups.count, mean.rows.count))
    places[groups.of(rows), mean.rows.of(rows)] = 1
    return replace(candidates, target=candidates.target.with_groups(places))


def _joined_validity(runs: Sequence[_ScannedRun], orient: Orientation) -> Validity:
    """Return the whole's missing rows and columns, or refuse runs that do not fit together."""
    old, new = (run.matrix for run in runs)
    if old.overflow_factor != 1 or new.overflow_factor != 1:
        raise InputError("The values are too large or too small for an update. Change their units.")
    if count := len(np.setxor1d(old.missing_columns, new.missing_columns)):
        columns, _ = orient.pair("slabs", "fibers")
        raise InputError(
            f"{count:,} of the {columns} are NaN throughout in only one of the summarised data and "
            "the new, so the whole would have gaps. Mask the same ones in both, or fill them."
        )
    rows = np.sort(np.concatenate([run.in_whole(run.matrix.validity.missing_rows) for run in runs]))
    return Validity(old.missing_row_count + new.missing_row_count, old.missing_columns, rows)


def _merged_candidates(
    runs: Sequence[_ScannedRun], pooled: Pooled, B: Standardized, request: Request
) -> Candidates:
    """Return the candidates of the whole B, with rows that are screened for its own directions."""
    samples = []
    for run in runs:
        sample = run.candidates.row_sample
        samples.append(replace(sample, ids=run.in_whole(sample.ids)))
    _, rank = request.counts(B.shape)
    screen = MultiRankScreen.over(B, rank, request.seed, request.row_constraints)
    rows = screen.merge(samples, top_directions(pooled.gram_factor, rank), pooled.standardizer)
    moments = [run.candidates.target for run in runs if run.candidates.target]
    target = merged(moments) if moments else None
    return Candidates.from_gram(pooled.gram_factor, runs[0].candidates.columns, rows, target)


def _rounded(passes: float) -> float:
    """Return a count of passes to three digits, and a whole number as an int."""
    passes = float(f"{passes:.3g}")
    return int(passes) if passes.is_integer() else passes


# Small data lies wholly among the candidates, so it can be scanned either way without a read.


def _with_rows_along(state: SummaryState, dim: Hashable) -> SummaryState:
    """Return a state with the Gram matrix of a B that gains rows as ``dim`` grows."""
    candidates = state.candidates
    if candidates.has_gram and state.orient.is_transposed == (dim == state.problem.dim):
        return state
    if candidates.has_gram and candidates.target is None and _holds_all(state):
        return _transposed(state)
    raise InputError(
        f"This summary cannot grow along {dim!r}: it holds no Gram matrix of the other side. "
        f"Summarize all the data anew, with grows={dim!r} if more is to come."
    )


def _holds_all(state: SummaryState) -> bool:
    """Tell whether every row of B that holds data is a candidate."""
    return len(state.candidates.row_sample.ids) == state.matrix.present_shape[0]


def _transposed(state: SummaryState) -> SummaryState:
    """Return the state that a scan of Bᵀ gives, for a summary that `_holds_all`."""
    problem = state.problem
    slab_axis, _ = state.orient.pair(1, 0)
    A = Standardized(_rebuilt_matrix(state), [slab_axis], problem.A.standardizer)
    orient = Orientation(is_transposed=not state.orient.is_transposed)
    B = orient(A)
    constraints = parse_constraints(problem, allow=state.constraints.options.get("allow"))
    request = orient(request_for(constraints, state.max_rank, state.seed))
    candidates = scan(B, request, every_rank=True, force_gram=True)
    return replace(
        state,
        candidates=candidates,
        orient=orient,
        validity=B.validity,
        mean_share=B.mean_share,
        standardizer=with_statistics(state.standardizer, A.standardizer, problem.stacked.stacking),
    )


def _rebuilt_matrix(state: SummaryState) -> Any:
    """Return the raw values of B, from candidates that lack only the rows that are all NaN."""
    sample = state.candidates.row_sample
    height, width = state.matrix.shape
    if len(sample.ids) == height:
        matrix = sample.rows(np.arange(height))
    else:
        matrix = np.full((height, width), np.nan, sample.raw.dtype)
        matrix[sample.ids] = dense(sample.raw)
    return chunks.to_coo(sp.csr_array(matrix)) if is_scipy(sample.raw) else matrix

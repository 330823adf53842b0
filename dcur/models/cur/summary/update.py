"""A summary of the old data and some more, from a read of the new alone."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr

from dcur.constraints.parse import parse_constraints
from dcur.engine import chunks, lazy
from dcur.engine.validity import Validity
from dcur.errors import InputError
from dcur.labels.frame import Frame
from dcur.linalg.matrices import Array, dense, is_sparse
from dcur.models.cur.default import merging
from dcur.models.cur.default.survey import Survey, scout_for, surveyed
from dcur.models.cur.summary.extend import Extension
from dcur.models.cur.summary.growth import Growth, differing, like
from dcur.models.cur.summary.making import request_of, require_whole_rows
from dcur.models.cur.summary.state import State, absent_array, settled_after
from dcur.passes.gram_and_sketch import FEW
from dcur.passes.rows import RowSample
from dcur.problem.problem import Problem
from dcur.standardize.broadcast import Broadcast
from dcur.standardize.matrix import Standardized
from dcur.standardize.standardizer import Standardizer
from dcur.standardize.tables import Each
from dcur.standardize.variable import VariableStandardizer

_ANEW = "Summarize all the data anew"


def updated(state: State, more: Any, along: Hashable | None, rest: dict[str, Any]) -> State:
    if state.chunks:
        raise InputError(f"A summary of several variables cannot be updated. {_ANEW}.")
    array = like(state.frame, more, "new data")
    growth = Growth(state.frame, Frame.of(array), _growing(state, array, along))
    if (sparse := lazy.holds_sparse(array.data)) != is_sparse(state.survey.pool.raw):
        kinds = ("sparse", "dense") if sparse else ("dense", "sparse")
        raise InputError("The new data is {}, and the summarised is {}. Convert it.".format(*kinds))
    state = _extended(_facing(state, growth.dim), array.data, growth, rest)
    # While slabs are few, a summary of the whole would have their Gram matrix, and R and X with it.
    is_small = state.problem.A.shape[1] <= FEW and not state.record
    return _turned_over(state) if state.survey.is_turned and is_small and _is_held(state) else state


def _extended(state: State, more: Any, growth: Growth, rest: dict[str, Any]) -> State:
    extension, old, axis = Extension(state, growth, rest), state.survey, state.axis
    asked = extension.preparation(lazy.holds_sparse(more))
    arrays = [_joined(state.arrays[0], more, growth, axis)] if state.arrays else None
    values = arrays[0] if arrays else absent_array(growth.whole)
    whole = Problem.of(_alone(asked), [values])
    across = _across(whole, old, growth.dim)
    new = _new_part(more, growth, asked, across, old.is_turned)
    require_whole_rows(new, growth.dim)
    rules = extension.asked(whole, new)
    request = request_of(rules, old.seed)

    own = merging.for_run(request, growth.renumbering(axis, of_new=True), turned=old.is_turned)
    added = surveyed(new.A, own, old.max_rank, gram=True, turned=old.is_turned)
    findings = _joined_findings(state, old.view(new.A).validity, growth)

    parts = _regrouped(state.parts[0], asked, across), settled_after(new).along_slabs
    runs = [
        _run(_among_classes(state, rules.record.classes), state.problem, parts[0], across, growth),
        _run(added, new, parts[1], across, growth),
    ]
    tables, between = merging.pooled_statistics(runs, across)
    settled = _alone(_settled(asked, parts, tables, growth, old.is_turned))
    B = old.view(Problem.of(settled, [values]).A)
    scout = scout_for(B, old.seen(request), old.max_rank)
    summary = merging.merged(B, runs, across, between, scout)
    read = state.passes * growth.old.size + new.A.source.entries_read
    passes = float(f"{read / growth.whole.size:.3g}")
    return replace(
        state,
        frame=growth.whole,
        settled=settled,
        record=rules.record,
        survey=replace(old, summary=summary),
        findings=findings,
        passes=int(passes) if passes.is_integer() else passes,
        grows=growth.dim,
        arrays=arrays,
        mean_share=None,
    )


def _growing(state: State, array: xr.DataArray, along: Hashable | None) -> Hashable:
    """The dimension that grows: as named, or that of the long side which differs."""
    frame, problem = state.frame, state.problem
    if along is not None and along not in frame.dims:
        raise InputError(f"along={along!r} is not a dimension. Use one of {frame.dims}.")
    changed, (N, n) = differing(frame, array), problem.A.shape
    if along is not None or state.grows is not None:
        open_ = [state.grows if along is None else along]
    elif state.survey.is_turned or (n > N and changed in ([], [problem.dim])):
        open_ = [problem.dim]
    else:
        open_ = problem.fiber_dims
    open_ = [dim for dim in open_ if dim in changed] or open_
    for dim in (dim for dim in changed if dim != open_[0]):
        sizes = array.sizes[dim], frame.sizes[dim]
        how = "other labels" if sizes[0] == sizes[1] else "length {:,}, not {:,},".format(*sizes)
        raise InputError(
            f"The new data has {how} along {dim!r}, where its labels must match the summarised "
            f"data's; only {open_[0]!r} may grow. Align it with sel or reindex."
        )
    if len(open_) > 1:
        raise InputError(
            f"Nothing says along which of {', '.join(map(repr, open_))} the new data follows. Name "
            "it with along=."
        )
    return open_[0]


def _facing(state: State, along: Hashable) -> State:
    """A summary whose rows grow along this dimension."""
    summary = state.survey.summary
    if summary.is_whole and state.survey.is_turned == (along == state.problem.dim):
        return state
    if not summary.is_whole or summary.lesson or not _is_held(state):
        raise InputError(
            f"This summary cannot grow along {along!r}: it holds no Gram matrix of the other side. "
            f"{_ANEW}, with grows={along!r} if more is to come."
        )
    return _turned_over(state)


def _is_held(state: State) -> bool:
    """Whether the data is so small that the pool has all of it."""
    return len(state.survey.pool.ids) == state.survey.view(state.problem.A).present_shape[0]


def _turned_over(state: State) -> State:
    """Data that `_is_held`, summarised the other way round."""
    old, problem = state.survey, state.problem
    rows = _held(old.pool, old.view(problem.A).shape)
    A = Standardized(rows, [0 if old.is_turned else 1], problem.A.standardizer)
    request = request_of(
        parse_constraints(problem, allow=state.record.options.get("allow")), old.seed
    )
    survey = surveyed(A, request, old.max_rank, gram=True, turned=not old.is_turned)
    settled = settled_after(replace(problem, A=A, standardizer=state.settled))
    return replace(
        state,
        settled=settled,
        survey=survey,
        findings=survey.view(A).validity,
        mean_share=survey.view(A).mean_share,
    )


def _held(pool: RowSample, shape: tuple[int, int]) -> Any:
    """The whole unfolding, from a pool that lacks only the rows that are NaN throughout."""
    if len(pool.ids) == shape[0]:
        matrix = pool.rows(np.arange(shape[0]))
    else:
        matrix = np.full(shape, np.nan, pool.raw.dtype)
        matrix[pool.ids] = dense(pool.raw)
    return chunks.to_coo(sp.csr_array(matrix)) if is_sparse(pool.raw) else matrix


def _across(whole: Problem, survey: Survey, along: Hashable) -> list[str]:
    """The statistics that are taken along the growing dimension, and so will move."""
    B = survey.view(whole.A)
    names = [name for name, field in B.standardizer.unknown.items() if not field.rows.is_each]
    if "mean" in names and (mean := B.standardizer.mean):
        gains = {"this scale": B.standardizer.scale, "these weights": B.standardizer.weights}
        causes = [name for name, gain in gains.items() if gain and gain.rows.count > 1]
        for cause in causes + ["one mean for all"] * (mean.columns.count < B.shape[1]):
            raise InputError(
                f"The mean would move as {along!r} grows, and with {cause} "
                f"that changes what was already summarised. {_ANEW}, and give center an array if "
                "more is to come."
            )
    return names


def _joined(old: Any, new: Any, growth: Growth, slab_axis: int) -> Any:
    return da.concatenate([lazy.as_lazy(a, whole_axis=slab_axis) for a in (old, new)], growth.axis)


def _new_part(
    array: Any, growth: Growth, whole: VariableStandardizer, across: list[str], turned: bool
) -> Problem:
    """The new data, with its share of the whole's terms."""
    own = (*[slice(None)] * growth.axis, slice(growth.start, None))
    terms: dict[str, Any] = {}
    for name, term in whole.terms():
        if turned and term.groups is not None:
            terms[name] = replace(term, groups=term.groups[growth.start :])
        elif term.shape[growth.axis] > 1:
            values = None if term.values is None else term.values[own]
            shape = growth.with_length(term.shape, growth.new.shape[growth.axis])
            terms[name] = replace(term, shape=shape, values=values)
    asked = replace(whole, frame=growth.new, **terms)
    steps = asked.for_matrix().T if turned else asked.for_matrix()
    # A lone row's own statistic would pass for one over all rows.
    lone = {n: f for n, f in steps.unknown.items() if n not in across and f.rows.count == 1}
    steps = replace(steps, **{name: replace(f, rows=Each(1)) for name, f in lone.items()})
    steps = steps.T if turned else steps
    A = Standardized(array, [whole.axis], steps, name_place=growth.new.name_place)
    return replace(Problem.of(_alone(asked), [array]), A=A)


def _joined_findings(state: State, new: Validity, growth: Growth) -> Validity:
    old = state.findings
    if old.overflow_factor != 1 or new.overflow_factor != 1:
        raise InputError("The values are too large or too small for an update. Change their units.")
    if not np.array_equal(old.missing_columns, new.missing_columns):
        side = "fibers" if state.survey.is_turned else "slabs"
        count = len(np.setxor1d(old.missing_columns, new.missing_columns))
        raise InputError(
            f"{count:,} of the {side} are NaN throughout in only one of the summarised data and "
            "the new, so the whole would have gaps. Mask the same ones in both, or fill them."
        )
    listed = np.append(old.missing_rows, growth.start + new.missing_rows)
    return Validity(old.missing_row_count + new.missing_row_count, old.missing_columns, listed)


def _regrouped(
    old: VariableStandardizer, whole: VariableStandardizer, across: list[str]
) -> VariableStandardizer:
    """The old preparation, with a mean for each of the whole's groups of slabs."""
    if "mean" not in across or not (old.mean and old.grouping and whole.mean and whole.grouping):
        return old
    at = pd.Index(whole.grouping.labels).get_indexer(pd.Index(old.grouping.labels))
    values = np.full(whole.mean.shape, np.nan, old.mean.values.dtype)
    values[(*[slice(None)] * old.axis, at)] = np.asarray(old.mean.values)
    return replace(old, mean=Broadcast.of(values, old.axis, at[old.mean.groups]))


def _among_classes(state: State, classes: Array | None) -> Survey:
    """The survey, with a place for each class of the whole's target."""
    summary = state.survey.summary
    if summary.lesson is None or classes is None:
        return state.survey
    at = pd.Index(classes).get_indexer(pd.Index(state.record.classes))
    lesson = merging.with_classes(summary.lesson, at, len(classes))
    return replace(state.survey, summary=replace(summary, lesson=lesson))


def _run(
    survey: Survey, part: Problem, about: VariableStandardizer, across: list[str], growth: Growth
) -> merging.Run:
    B, steps = survey.view(part.A), about.for_matrix()
    counts = np.array([B.present_shape[0]])
    if "mean" in across and about.mean and about.mean.groups is not None:
        groups = np.delete(about.mean.groups, B.validity.missing_rows)
        counts = np.bincount(groups, minlength=about.mean.shape[about.axis])
    in_whole = growth.renumbering(part.axis, of_new=part.frame is growth.new)
    return merging.Run(survey.summary, steps.T if survey.is_turned else steps, counts, in_whole)


def _settled(
    asked: VariableStandardizer, parts: Any, tables: dict[str, Array], growth: Growth, turned: bool
) -> VariableStandardizer:
    """The whole's preparation, with the statistics that moved, and those of each row joined."""
    found: dict[str, Any] = {}
    for name, term in asked.terms():
        own = [getattr(part, name).values for part in parts]
        if name in tables:
            found[name] = term.holding(tables[name].T if turned else tables[name])
        elif term.values is None and all(values is not None for values in own):
            found[name] = replace(term, values=growth.joined(*map(np.asarray, own)))
    return replace(asked, **found)


def _alone(variable: VariableStandardizer) -> Standardizer:
    return Standardizer.of(variable.frame, variable.axis, [variable])

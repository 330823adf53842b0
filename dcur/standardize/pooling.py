"""The statistics and the Gram matrix of a whole, from those of runs of its rows.

Each run was centred and scaled by its own statistics. About a common mean and at a common scale
their Gram matrices add up, with one more row for each mean that moved.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dcur.engine.stacking import Stacking
from dcur.errors import InputError
from dcur.linalg.factor import triangular
from dcur.linalg.matrices import Array, Indices, squared
from dcur.linalg.moments import pool_means
from dcur.standardize.blocks import MatrixStandardizer, inverse
from dcur.standardize.matrix import Standardized
from dcur.standardize.standardizer import Standardizer
from dcur.standardize.tables import Each, Groups, GroupTable, Lookup

RowMap = Callable[[Indices], Indices]  # from the numbers of a run's rows to those in the whole


def statistic_names(asked: Standardizer) -> list[list[str]]:
    """Return, for each variable, the terms that are not given and that passes have to find."""
    return [[name for name, term in own.terms() if term.values is None] for own in asked.variables]


def with_statistics(
    asked: Standardizer, found: MatrixStandardizer, stacking: Stacking
) -> Standardizer:
    """Return a standardiser with the statistics that were ``found``, in a form that can be pooled.

    Unlike `Standardizer.fitted`, it keeps a scale of 0 for what is constant, and has no values for
    a statistic of each row that the passes did not keep.
    """
    variables = []
    for own, tables in zip(asked.variables, asked.split(found, stacking), strict=True):
        terms: dict[str, Any] = {
            name: term.holding(_nan_where_empty(getattr(tables, name)))
            for name, term in own.terms()
            if term.values is None and name not in tables.unknown
        }
        variables.append(replace(own, **terms))
    return replace(asked, variables=variables)


def without_statistics(fitted: Standardizer, names: Sequence[Sequence[str]]) -> Standardizer:
    """Return the standardiser as it was asked for, given its `statistic_names`."""
    variables = [
        replace(own, **{name: replace(getattr(own, name), values=None) for name in own_names})
        for own, own_names in zip(fitted.variables, names, strict=True)
    ]
    return replace(fitted, variables=variables)


def check_poolable(whole: Standardized, along: str) -> None:
    """Refuse statistics that further rows, ``along`` a dimension, would move beyond repair."""
    standardizer = whole.standardizer
    shared = _shared_by_rows(standardizer)
    if "mean" in shared and shared["mean"].is_trend:
        raise InputError(
            f"The trend would move as {along} grows, which changes what was already summarised. "
            "Summarize all the data anew."
        )
    if "mean" in shared:
        factors = {"this scale": standardizer.scale, "these weights": standardizer.weights}
        causes = [name for name, table in factors.items() if table and table.rows.count > 1]
        if shared["mean"].columns.count < whole.shape[1]:
            causes.append("one mean for all")
        if causes:
            raise InputError(
                f"The mean would move as {along} grows, and with {causes[0]} that changes what "
                "was already summarised. Summarize all the data anew, and give center an array if "
                "more is to come."
            )
    if "scale" in shared and shared["scale"].rows.count > 1:
        raise InputError(
            f"The scale of each variable would move as {along} grows, which changes what was "
            "already summarised. Summarize all the data anew, and if more is to come give scale a "
            "number for each variable, in a dict or a Dataset."
        )


def standardizer_of_run(whole: Standardized, in_whole: RowMap, height: int) -> MatrixStandardizer:
    """Return the whole's standardiser for a run of ``height`` rows. Groups keep their numbers."""

    def restricted(table: GroupTable) -> GroupTable:
        if not table.rows.is_each:
            return replace(table, rows=groups_of_run(table.rows, in_whole))
        values = None if table.table is None else table.table[in_whole(np.arange(height))]
        return GroupTable(Each(height), table.columns, values)

    tables = vars(whole.standardizer)
    return MatrixStandardizer(**{name: t and restricted(t) for name, t in tables.items()})


def lookup_of_run(lookup: Lookup, in_whole: RowMap) -> Lookup:
    """Return a lookup over the whole's rows as one over those of a run."""
    return Lookup(groups_of_run(lookup.groups, in_whole), lookup.table)


@dataclass(frozen=True)
class RowRun:
    """Some rows of the whole after their own pass, and the factor of their Gram matrix."""

    matrix: Standardized
    in_whole: RowMap
    gram_factor: Array


class Pooled(NamedTuple):
    """The whole's standardiser with its statistics known, and the factor of its Gram matrix."""

    standardizer: MatrixStandardizer
    gram_factor: Array


def pool_runs(whole: Standardized, runs: Sequence[RowRun]) -> Pooled:
    """Return what a pass over ``whole`` would find. All runs have the same missing columns."""
    asked = whole.standardizer
    width = whole.shape[1]
    shared = _shared_by_rows(asked)
    found = {
        name: _joined_by_row(table, name, runs)
        for name, table in asked.unknown.items()
        if name not in shared
    }
    between = np.zeros((0, width))
    if "mean" in shared:
        found["mean"], between = _pooled_mean(shared["mean"], runs)
    factors = [run.gram_factor for run in runs]
    if "scale" in shared:
        scale = _pooled_scale(shared["scale"], runs, between)
        found["scale"] = scale
        factors = [run.gram_factor * _rescaling(run, scale) for run in runs]
    standardizer = replace(asked, **found)
    _, column_factors = standardizer.side_factors(np.arange(0), np.arange(width))
    return Pooled(standardizer, triangular(np.concatenate([between * column_factors, *factors])))


def _shared_by_rows(standardizer: MatrixStandardizer) -> dict[str, GroupTable]:
    """Return the statistics that are taken over several rows, and so move as rows are added."""
    return {name: table for name, table in standardizer.unknown.items() if not table.rows.is_each}


def _joined_by_row(table: GroupTable, name: str, runs: Sequence[RowRun]) -> GroupTable:
    """Return a statistic of each row. It stays unknown unless every run has kept its own."""
    if any(name in run.matrix.standardizer.unknown for run in runs):
        return table
    rows = [np.arange(run.matrix.shape[0]) for run in runs]
    values = [_statistic_at(run, name, own, table) for run, own in zip(runs, rows, strict=True)]
    places = np.concatenate([run.in_whole(own) for run, own in zip(runs, rows, strict=True)])
    return table.holding(np.concatenate(values)[np.argsort(places, kind="stable")])


def _pooled_mean(table: GroupTable, runs: Sequence[RowRun]) -> tuple[GroupTable, Array]:
    """Return each column's mean over each group of rows, and the rows that moving to it adds."""
    counts = []
    means = []
    for run in runs:
        count, members = _group_sizes(table.rows, run)
        counts.append(count[:, None])
        means.append(_statistic_at(run, "mean", members, table))
    mean, between = pool_means(np.array(counts, float), np.array(means))
    mean = np.where(np.sum(counts, axis=0) > 0, mean, np.nan)
    return table.holding(mean), np.nan_to_num(between).reshape(-1, mean.shape[1])


def _pooled_scale(table: GroupTable, runs: Sequence[RowRun], between: Array) -> GroupTable:
    """Return the root mean square of each group of columns, about the mean that has moved."""
    present = runs[0].matrix.present_columns
    groups = table.columns.of(present)
    moved = np.bincount(groups, squared(between).sum(axis=0)[present], table.columns.count)
    squares = moved * inverse(np.bincount(groups, minlength=table.columns.count))
    heights = [run.matrix.present_shape[0] for run in runs]
    for run, height in zip(runs, heights, strict=True):
        squares = squares + height * _statistic_at(run, "scale", np.arange(1), table) ** 2
    return table.holding(np.sqrt(squares / sum(heights)))


def _rescaling(run: RowRun, scale: GroupTable) -> Array:
    """Return the factor, (n,), that takes each of a run's columns to the whole's ``scale``."""
    ratios = _statistic_at(run, "scale", np.arange(1), scale) * inverse(scale.known)
    return np.nan_to_num(ratios)[0, scale.columns.of(np.arange(run.matrix.shape[1]))]


def _group_sizes(groups: Groups, run: RowRun) -> tuple[Array, Indices]:
    """Return how many rows with data a run has in each of the whole's groups, and one of each."""
    members = np.zeros(groups.count, np.intp)
    if groups.count == 1:
        return np.array([run.matrix.present_shape[0]]), members
    rows = np.delete(np.arange(run.matrix.shape[0]), run.matrix.validity.missing_rows)
    codes = groups.of(run.in_whole(rows))
    members[codes] = rows
    return np.bincount(codes, minlength=groups.count), members


def _statistic_at(run: RowRun, name: str, rows: Indices, like: GroupTable) -> Array:
    """Return a run's own statistic at some of its rows, for each group of columns in ``like``."""
    own = getattr(run.matrix.standardizer, name)
    if own.is_trend:  # whose ends are the same in every run
        return _nan_where_empty(own)[rows]
    _, columns = np.unique(like.columns.of(np.arange(run.matrix.shape[1])), return_index=True)
    return _nan_where_empty(own)[np.ix_(own.rows.of(rows), own.columns.of(columns))]


def _nan_where_empty(statistic: GroupTable) -> Array:
    if statistic.empty is None:
        return statistic.known
    return np.where(statistic.empty, np.nan, statistic.known)


def groups_of_run(groups: Groups, in_whole: RowMap) -> Groups:
    """Return the whole's groups of rows as those of a run."""
    return groups if groups.count == 1 else _GroupsOfRun(groups, in_whole)


class _GroupsOfRun(Groups):
    """The whole's groups, for rows that are numbered as in one run."""

    def __init__(self, whole: Groups, in_whole: RowMap) -> None:
        self.whole = whole
        self.in_whole = in_whole
        self.count = whole.count

    def of(self, ids: Indices) -> Indices:
        return self.whole.of(self.in_whole(ids))

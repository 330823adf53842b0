"""The survey of two runs of rows, from a Gram matrix of each.

Each was centred and scaled by its own statistics. About a common mean, their Gram matrices add up,
with one more row for each mean that moved (Chan, Golub and LeVeque).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dcur.constraints.axis import AxisConstraints
from dcur.linalg.factor import top_directions, triangular
from dcur.linalg.matrices import Array, Indices, squared
from dcur.linalg.projection import Projection
from dcur.models.cur.default.candidates import Candidates
from dcur.models.cur.default.target_moments import TargetMoments
from dcur.models.cur.request import Request
from dcur.passes.rows import RowScreen
from dcur.standardize.blocks import MatrixStandardizer, inverse
from dcur.standardize.matrix import Standardized
from dcur.standardize.tables import Groups, Lookup

Renumbering = Callable[[Indices], Indices]


@dataclass(frozen=True)
class Run:
    """Some of the rows. A mean of groups of rows has the groups of the whole."""

    summary: Candidates
    steps: MatrixStandardizer
    counts: Array  # of the rows that hold data, in each group
    in_whole: Renumbering


def pooled_statistics(runs: Sequence[Run], names: Sequence[str]) -> tuple[dict[str, Array], Array]:
    """The tables of these statistics over all rows, and the rows that moving the means adds."""
    present, tables = runs[0].summary.slabs, {}
    between = np.zeros((0, runs[0].summary.projection.data.shape[1]))
    counts = np.array([run.counts for run in runs], float)[:, :, None]
    if "mean" in names:
        means = np.array([run.steps.mean.known for run in runs if run.steps.mean])
        means = np.where(counts > 0, means, 0)
        # From one of the means, so that what is constant stays exactly so.
        first = np.where(counts[0] > 0, means[0], means[-1])
        shift = (counts * (means - first)).sum(axis=0) * inverse(counts.sum(axis=0))
        tables["mean"] = np.where(counts.sum(axis=0) > 0, first + shift, np.nan)
        between = np.nan_to_num(np.sqrt(counts) * (means - tables["mean"]))
        between = between.reshape(-1, means.shape[2])
    if "scale" in names:
        scales = np.array([run.steps.scale.known for run in runs if run.steps.scale])
        heights, moved = counts.sum(axis=1, keepdims=True), squared(between).sum(axis=0)
        moved = moved if scales.shape[2] == len(moved) else moved[present].mean()
        tables["scale"] = np.sqrt(((heights * scales**2).sum(axis=0) + moved) / heights.sum())
    return tables, between


def merged(
    A: Standardized, runs: Sequence[Run], names: Sequence[str], between: Array, scout: RowScreen
) -> Candidates:
    """``A`` is the whole, with the `pooled_statistics` of these ``names``."""
    roots = [between * A.standardizer.side_gains(np.arange(0), np.arange(A.shape[1]))[1]]
    for run in runs:
        roots.append(run.summary.projection.data)
        if "scale" in names and run.steps.scale and A.standardizer.scale:
            roots[-1] = roots[-1] * np.nan_to_num(
                run.steps.scale.known * inverse(A.standardizer.scale.known)
            )
    factor = triangular(np.concatenate(roots))
    pools = [replace(p, ids=run.in_whole(p.ids)) for run in runs if (p := run.summary.pool)]
    pool = scout.merge(pools, top_directions(factor, scout.wanted), A.standardizer)
    lessons = [run.summary.lesson for run in runs if run.summary.lesson]
    slabs, lesson = runs[0].summary.slabs, TargetMoments.merge(lessons) if lessons else None
    return Candidates(slabs, Projection(factor[:, slabs], factor), pool, True, lesson)


def with_classes(lesson: TargetMoments, places: Indices, count: int) -> TargetMoments:
    """The same among ``count`` classes, in which its own are at ``places``."""
    slabs = len(lesson.mean) - len(places)
    at = np.append(np.arange(slabs), slabs + places)
    mean = np.zeros(slabs + count, lesson.mean.dtype)
    scatter = np.zeros((len(mean),) * 2, lesson.scatter.dtype)
    mean[at], scatter[np.ix_(at, at)] = lesson.mean, lesson.scatter
    return replace(lesson, mean=mean, scatter=scatter)


def for_run(request: Request, in_whole: Renumbering, *, turned: bool) -> Request:
    """The masks and the target of the whole, by the numbers that one run has for its rows."""

    def own(lookups: Sequence[Lookup]) -> tuple[Lookup, ...]:
        return tuple(Lookup(_Within(one.classes, in_whole), one.table) for one in lookups)

    def masked(rules: AxisConstraints) -> AxisConstraints:
        return replace(rules, masks=own(rules.masks))

    if turned:
        return replace(request, slab_rules=masked(request.slab_rules))
    target = request.target and replace(request.target, columns=own(request.target.columns))
    return replace(request, fiber_rules=masked(request.fiber_rules), target=target)


class _Within(Groups):
    def __init__(self, whole: Groups, in_whole: Renumbering) -> None:
        self.whole, self.in_whole, self.count = whole, in_whole, whole.count

    def of(self, ids: Indices) -> Indices:
        return self.whole.of(self.in_whole(ids))

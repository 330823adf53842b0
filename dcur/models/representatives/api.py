"""`dcur.apps.representatives`."""

import warnings
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dcur.constraints.axis import AxisConstraints
from dcur.constraints.constraints import Constraints
from dcur.constraints.parse import parse_constraints
from dcur.engine import lazy
from dcur.engine.threads import single_threaded_blas
from dcur.errors import InputError, check_count
from dcur.labels.inputs import is_pandas_like
from dcur.linalg.matrices import Array, Indices
from dcur.models.picks import Picks
from dcur.models.representatives.clock import check_period
from dcur.models.representatives.clustering import Clustering
from dcur.models.representatives.coordinates import Whitening, as_points
from dcur.models.representatives.kept import (
    check_extremes,
    extreme_slabs,
    with_period_labels,
    with_slabs,
)
from dcur.models.representatives.model import Representatives
from dcur.models.representatives.periods import Periods, dim_to_cut, with_labels
from dcur.models.representatives.search import Clusters, find_clusters
from dcur.models.representatives.series import asks_for_range, scale_of_series
from dcur.models.representatives.totals import TOLERANCE, SwapSearch, Totals
from dcur.models.representatives.weighting import (
    totals_of,
    warn_of_missed_totals,
    with_irregular_periods,
)
from dcur.problem.problem import OVER_DIM, Problem
from dcur.standardize.standardizer import Standardizer


def representatives(
    data: Any,
    n: int,
    *,
    dim: Hashable | None = None,
    period: int | str | None = None,
    extremes: Mapping[Any, Any] | None = None,
    totals: bool = False,
    keep: Any = None,
    allow: Any = None,
    spacing: Any = None,
    quota: Any = None,
    center: Any = None,
    scale: Any = None,
    weights: Any = None,
    whiten: bool = False,
    seed: int = 0,
) -> Representatives:
    """Choose ``n`` actual slabs, such as days or scenes, that can stand in for all of them.

    They leave the least squared error found when each slab is replaced by the nearest of them
    (k-medoids). Their counts are weights for a model that is run on them alone.

    Parameters
    ----------
    data
        Anything that `dcur.cur` takes. Lazy data is read a chunk at a time.
    n
        How many, with those in ``keep``.
    dim
        The dimension to choose along; by default the last.
    period
        First cut ``dim`` into periods, and choose among them: a duration on the local clock, such
        as ``"1D"`` or ``"7D"``, or a number of steps, which is refused if the dates skip some.
        Each period has the label of its first step, and a new dimension ``step``. A period with
        fewer or more steps than usual is never chosen, but counts in the weights and the totals.
    extremes
        Keep the period that holds the extreme of a variable or column: ``{"load": "max"}``,
        ``"min"``, or a list of both.
    totals
        Make `Representatives.weights` the positive weights, nearest to the counts, with which every
        series has the data's total. If there are none, picks are changed. A warning gives the
        errors that remain.
    keep, allow, spacing, quota
        Rules for the choice, as in `dcur.cur`. A date in ``keep`` means the period that holds it.
    center, scale, weights
        As in `dcur.cur`; they set what counts as near. Give ``scale`` where units differ. A mean
        over ``dim`` changes no distance, and is the default. ``scale="range"`` divides each series
        by its range. That, ``scale=dim`` and ``scale=...`` go by all steps, whatever the periods.
    whiten
        Take distances after dividing each principal direction by the root of its singular value,
        so that faint directions count for more. It suits samples that will train a regression.
        Only the leading 128 directions count. `error` is still that of the data.
    seed
        The same data, chunks and seed give the same choice.

    Examples
    --------
    >>> import numpy as np, dcur.apps
    >>> days = np.array([[0.0, 1], [0, 2], [0, 3], [9, 9]])
    >>> found = dcur.apps.representatives(days, 2, dim=0)
    >>> found.selected, found.counts.values
    ({'dim_0': array([1, 3])}, array([3, 1]))
    """
    n = check_count("n", n)
    seed = check_count("seed", seed, least=0)
    for name, flag in (("whiten", whiten), ("totals", totals)):
        if not isinstance(flag, bool | np.bool_):
            raise InputError(f"{name}={flag!r} is not valid. Use True or False.")
    period = None if period is None else check_period(period)
    extremes = check_extremes(extremes)
    record = with_labels(data)
    along = dim_to_cut(record, dim, period)
    periods = None if period is None else Periods.of(record, along, period)
    by_range = asks_for_range(scale, record)
    scale = scale_of_series(
        record,
        along,
        scale,
        is_cut=periods is not None,
        is_table=is_pandas_like(data) or "dim_1" in record.indexes,  # as `dcur.open` gives one
        has_own_center=center is not None,
    )
    slabs = data = record
    if periods is not None:
        _check_whole_periods(periods, n)
        dim = along
        keep = with_period_labels(keep, periods)
        slabs = periods.cut_padded(record)
        data = periods.only_whole(slabs)
    center = OVER_DIM if center is None else center
    problem = Problem.parse(data, dim, center=center, scale=scale, weights=weights)
    slab_weights, fiber_weights = problem.weights()
    if fiber_weights.groups.count == 1:  # a slab's weight counts it, and changes no distance
        problem = problem.unweighted()
    if n > len(slab_weights):
        raise InputError(
            f"n={n} is too large: there are {len(slab_weights):,} slabs along {problem.dim!r}. Ask "
            "for fewer, or choose another dim."
        )
    if extremes:
        keep = with_slabs(keep, problem, extreme_slabs(record, along, periods, extremes))
    constraints = parse_constraints(problem, keep, allow, spacing, quota=quota)
    if constraints.fibers:
        raise InputError(
            f"Representatives are slabs. Give {constraints.fibers.names[0]} along {problem.dim!r}."
        )
    constraints.slabs.require_count(n)

    def cluster(rules: AxisConstraints) -> tuple[Clusters, Clustering]:
        with single_threaded_blas():
            found = find_clusters(problem.A, n, slab_weights, rules, seed, whiten=whiten)
        clustering = _clustering(problem, constraints, found, slabs, slab_weights)
        return found, with_irregular_periods(clustering, record, periods) if periods else clustering

    found, clustering = cluster(constraints.slabs)
    if totals:
        wanted = totals_of(record, along, periods, slab_weights)
        compressed = wanted.compressed()
        if compressed.weigh(found.medoids, clustering.weights).miss > TOLERANCE:
            picks = _swapped(problem, clustering, compressed, constraints.slabs, seed, whiten)
            if not np.array_equal(picks, found.medoids):
                found, clustering = cluster(replace(constraints.slabs, kept=picks))
        total_weights = compressed.weigh(found.medoids, clustering.weights).weights
        clustering = replace(clustering, total_weights=total_weights)
        warn_of_missed_totals(wanted.errors(found.medoids, total_weights), record, along, n)

    if by_range:
        clustering = replace(clustering, standardizer=_said_by_range(clustering.standardizer))

    stacked_slabs = lazy.take_slabs(problem.stacked.array, found.medoids, problem.stacked.axis)
    return Representatives(
        clustering,
        periods=periods,
        record=record,
        error=found.error,
        provenance=problem.provenance("representatives", seed, "client"),
        fingerprint=problem.fingerprint(stacked_slabs, found.medoids),
    )


def _said_by_range(standardizer: Standardizer) -> Standardizer:
    """Say that the scale is the range, since the standardizer was handed only its values."""
    said = {"scale": "scaled by the range of each series"}
    variables = [replace(own, words=own.words | said) for own in standardizer.variables]
    return replace(standardizer, variables=variables, words=standardizer.words | said)


def _check_whole_periods(periods: Periods, count: int) -> None:
    """Mention the periods that cannot be chosen, and refuse a ``count`` that would need them."""
    if periods.is_whole.all():
        return
    whole = periods.is_whole.sum()
    irregular = f"the usual {periods.length} steps: {periods.describe_irregular()}"
    if count > whole:
        raise InputError(
            f"n={count} is too large: there are {whole:,} whole periods along {periods.dim!r}. The "
            f"others do not have {irregular}. Ask for fewer, or give a shorter period."
        )
    warnings.warn(
        f"Some periods along {periods.dim!r} do not have {irregular}. They are left out of the "
        "choice, and count in the weights and the totals.",
        stacklevel=3,
    )


def _clustering(
    problem: Problem, constraints: Constraints, found: Clusters, slabs: Any, slab_weights: Array
) -> Clustering:
    """Label the clusters, and copy their medoids from all the ``slabs``."""
    record = constraints.record_for(slabs=found.medoids)
    picks = Picks(problem.frame, problem.axis, found.medoids, constraints=record)
    return Clustering(
        picks=picks,
        slabs=picks.pick(slabs, "slabs").copy(deep=True),
        members=found.members,
        slab_weights=slab_weights,
        standardizer=problem.fitted_standardizer(),
        slab_statistics=_slab_statistics(problem),
        whitening=found.whitening and _by_fiber(problem, found.whitening),
        scores=found.scores,
    )


def _swapped(
    problem: Problem,
    clustering: Clustering,
    totals: Totals,
    rules: AxisConstraints,
    seed: int,
    whiten: bool,
) -> Indices:
    """Return picks whose weights can give the totals, or come nearer to them."""
    present = problem.A.present_columns
    weights = np.zeros(len(clustering.members))
    weights[present] = clustering.slab_weights[present]
    rng = np.random.default_rng(seed)
    with single_threaded_blas():
        points = as_points(problem.A, seed, whiten=whiten).coordinates
        search = SwapSearch(totals, points, weights, clustering.weights.sum(), rules, rng)
        return search.improve(clustering.positions, present[rules.may_join(present)])


def _by_fiber(problem: Problem, whitening: Whitening) -> Whitening:
    """Put the rows of the basis, which are those of A, in the order of the frame's fibers."""
    rows = problem.rows_of(np.arange(len(whitening.basis)))
    return whitening._replace(basis=whitening.basis[rows])


def _slab_statistics(problem: Problem) -> list[str]:
    """Name those of the mean and the scale that each slab takes from its own values."""
    return [
        name
        for name, term in problem.standardizer.along_slabs.terms()
        if term.values is None and term.varies_by_slab and term.groups is None
    ]

"""`dcur.apps.representatives`."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from dcur.constraints.parse import parse_constraints
from dcur.engine import lazy
from dcur.engine.threads import single_threaded_blas
from dcur.errors import InputError, check_count
from dcur.models.picks import Picks
from dcur.models.representatives.clustering import Clustering
from dcur.models.representatives.coordinates import Whitening
from dcur.models.representatives.model import Representatives
from dcur.models.representatives.periods import (
    dim_to_cut,
    in_periods,
    scale_of_steps,
    warn_of_split_dates,
    with_labels,
)
from dcur.models.representatives.search import find_clusters
from dcur.problem.problem import OVER_DIM, Problem


def representatives(
    data: Any,
    n: int,
    *,
    dim: Hashable | None = None,
    period: int | None = None,
    keep: Any = None,
    allow: Any = None,
    spacing: Any = None,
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
        First cut ``dim`` into runs of this many steps, such as 24 hours, and choose among the
        runs. Each has the label of its first step, and a new dimension ``step``. Rules and
        weights go by these labels; ``scale=dim`` and ``scale=...`` still take the spread over all
        steps. Dates that show steps to be absent from a run give a warning.
    keep, allow, spacing
        Rules for the choice, as in `dcur.cur`. ``keep`` is for extreme days.
    center, scale, weights
        As in `dcur.cur`; they set what counts as near. Give ``scale`` where units differ. A mean
        over ``dim`` changes no distance, and is the default.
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
    if not isinstance(whiten, bool | np.bool_):
        raise InputError(f"whiten={whiten!r} is not valid. Use True or False.")
    data = with_labels(data)
    if period is not None:
        period = check_count("period", period)
        dim = dim_to_cut(data, dim)
        uncut = data
        data = in_periods(uncut, dim, period)
        scale = scale_of_steps(uncut, dim, scale, has_own_center=center is not None)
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
    constraints = parse_constraints(problem, keep, allow, spacing)
    if constraints.fibers:
        raise InputError(
            f"Representatives are slabs. Give {constraints.fibers.names[0]} along {problem.dim!r}."
        )
    constraints.slabs.require_count(n)
    if period is not None:
        warn_of_split_dates(uncut, dim, period, keep)
    with single_threaded_blas():
        found = find_clusters(problem.A, n, slab_weights, constraints.slabs, seed, whiten=whiten)

    record = constraints.record_for(slabs=found.medoids)
    picks = Picks(problem.frame, problem.axis, found.medoids, constraints=record)
    clustering = Clustering(
        picks=picks,
        slabs=picks.pick(data, "slabs").copy(deep=True),
        members=found.members,
        slab_weights=slab_weights,
        standardizer=problem.fitted_standardizer(),
        slab_statistics=_slab_statistics(problem),
        whitening=found.whitening and _by_fiber(problem, found.whitening),
    )
    stacked_slabs = lazy.take_slabs(problem.stacked.array, found.medoids, problem.stacked.axis)
    return Representatives(
        clustering,
        period=period,
        error=found.error,
        provenance=problem.provenance("representatives", seed, "client"),
        fingerprint=problem.fingerprint(stacked_slabs, found.medoids),
    )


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

"""`dcur.apps.representatives`."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from dcur.constraints.parse import parse_constraints
from dcur.engine.threads import single_threaded_blas
from dcur.errors import InputError, check_count
from dcur.labels.inputs import as_labelled, resolve_dim
from dcur.labels.variables import has_several_variables
from dcur.models.representatives.model import Representatives
from dcur.models.representatives.search import represent
from dcur.problem.problem import OVER_DIM, Problem

_STEP = "step"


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
        weights go by these labels; ``scale=dim`` still takes the spread over all steps.
    keep, allow, spacing
        Rules for the choice, as in `dcur.cur`. ``keep`` is for extreme days.
    center, scale, weights
        As in `dcur.cur`; they set what counts as near. Give ``scale`` where units differ. A mean
        over ``dim`` changes no distance, and is the default.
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
    n, seed = check_count("n", n), check_count("seed", seed, least=0)
    data = data if has_several_variables(data) else as_labelled(data, least_order=1)
    if period is not None:
        data, dim = _in_periods(data, dim, check_count("period", period))
        if isinstance(scale, str) and scale == dim:  # over all steps, as it would be uncut
            scale = data.std([dim, _STEP]).compute()
    center = OVER_DIM if center is None else center
    problem = Problem.parse(data, dim, center=center, scale=scale, weights=weights)
    dim = problem.dim
    slab_weights, fiber_weights = problem.weights()
    if fiber_weights.classes.count == 1:  # a slab's weight counts it, and changes no distance
        problem = problem.unweighted()
    if n > problem.A.shape[1]:
        raise InputError(
            f"n={n} is too large: there are {problem.A.shape[1]:,} slabs along {dim!r}. Ask for "
            "fewer, or choose another dim."
        )
    asked = parse_constraints(problem, keep, allow, spacing)
    if asked.fibers:
        raise InputError(f"Representatives are slabs. Give {asked.fibers.names[0]} along {dim!r}.")
    rules = asked.slabs
    rules.require_count(n)
    with single_threaded_blas():
        found = represent(problem.A, n, slab_weights, rules, seed)
    provenance = problem.provenance("representatives", seed, "client")
    chosen = found.slabs, found.members, slab_weights, found.error
    return Representatives(data, problem.frame, problem.axis, *chosen, provenance)


def _in_periods(data: Any, dim: Hashable | None, period: int) -> tuple[Any, Hashable]:
    if isinstance(data, xr.DataArray):
        dim = data.dims[resolve_dim(data, dim)]
    elif dim not in data.dims:
        raise InputError(f"period needs dim to name one of the dimensions {tuple(data.dims)}.")
    if _STEP in data.dims or _STEP in data.coords:
        raise InputError(f"period adds a dimension {_STEP!r}, which the data has. Rename that one.")
    if left := data.sizes[dim] % period:
        raise InputError(
            f"The {data.sizes[dim]:,} steps along {dim!r} do not divide into periods of {period}: "
            f"{left} are left over. Cut the data to whole periods."
        )
    along = [name for name, coord in data.coords.items() if dim in coord.dims]
    firsts = {
        name: data.coords[name].variable.isel({dim: slice(None, None, period)}) for name in along
    }
    runs = data.drop_vars(along).coarsen({dim: period}).construct({dim: ("dcur_run", _STEP)})
    runs = runs.rename(dcur_run=dim).assign_coords({**firsts, _STEP: np.arange(period)})
    return runs, dim

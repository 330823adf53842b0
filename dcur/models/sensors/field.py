"""The last reads of a fit, which regress every place of the field on the chosen sensors."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dcur.engine import lazy
from dcur.engine.streaming import in_memory
from dcur.models.sensors.gaps import GapModel, least_observed
from dcur.models.sensors.maps import MapKernels
from dcur.problem.problem import Problem
from dcur.settings import check_limit
from dcur.standardize.broadcast import Broadcast
from dcur.standardize.standardizer import Standardizer

_HELD_BYTES = 2**28  # larger maps of lazy data stay lazy


class FieldMaps(NamedTuple):
    """The p + 1 maps of each variable, and the mean that their predictions are about."""

    maps: list[Any]
    centring: Standardizer
    is_held: bool  # whether both are in memory, so that the data is needed no longer
    passes: int


def regress_field(
    problem: Problem, centring: Standardizer, kernels: MapKernels, gap_model: GapModel | None
) -> FieldMaps:
    """Make the maps of all places. Small ones are computed, in one pass with the means."""
    width = len(kernels.readings) + 1
    maps = []
    means: list[Any] = []
    passes = 0
    first_id = 0
    for own, array in zip(centring.variables, problem.arrays, strict=True):
        anomalies = lazy.as_lazy(own.centred(array), whole_axis=own.axis)
        if gap_model is None:
            sums = _sums(anomalies, own.axis, kernels)
        else:
            passes = max(passes, int(anomalies.numblocks[own.axis] > 1))
            sums = _sums_with_gaps(problem, anomalies, own.axis, kernels, gap_model)
        finish = partial(kernels.maps, first_id)
        maps.append(lazy.map_whole_fibers(sums, own.axis, finish, width, float))
        means.append(own.mean and own.mean.values)
        if kernels.recentres:
            means[-1] = _slabs(sums, own.axis, slice(-1, None)) + means[-1]
        first_id += own.frame.size // own.frame.shape[own.axis]

    is_local = problem.A.source.in_memory
    is_held = is_local or sum(own.nbytes for own in maps) <= _HELD_BYTES
    if is_held:
        found = in_memory([*maps, *means], "regression", local=is_local)
        maps, means = found[: len(maps)], found[len(maps) :]
    variables = [
        replace(own, mean=own.mean and Broadcast.of(values, own.axis, own.mean.groups))
        for own, values in zip(centring.variables, means, strict=True)
    ]
    return FieldMaps(maps, replace(centring, variables=variables), is_held, passes + is_held)


def _sums(anomalies: Any, axis: int, kernels: MapKernels) -> Any:
    """Return `MapKernels.sums` over all slabs, as a lazy tensor of p + 2 slabs."""
    width = len(kernels.readings) + 2
    return lazy.sum_over_pieces(anomalies, axis, kernels.sums, np.real, (width, width), float)


def _sums_with_gaps(
    problem: Problem, anomalies: Any, axis: int, kernels: MapKernels, gap_model: GapModel
) -> Any:
    """Return `_sums` of the filled anomalies, with the gap variances added to the mean squares."""
    solve = partial(gap_model.solve_side_by_side, least_observed(problem.A.present_shape[1]))
    widths = (gap_model.width, len(gap_model.basis) + 1)
    fits = lazy.sum_over_pieces(anomalies, axis, gap_model.sums, solve, widths, float)
    if anomalies.numblocks[axis] > 1:
        # In one graph, every chunk would wait in memory until its places were fitted.
        what = f"The coefficients that fill the gaps of {fits.size // widths[1]:,} places"
        check_limit("factor", fits.nbytes, what, f"Use chunks that span {problem.dim!r}")
        (held,) = in_memory([fits], "fitting the gaps", local=problem.A.source.in_memory)
        fits = lazy.as_lazy(held, fits.chunks)
    guesses = lazy.mode_product(_slabs(fits, axis, slice(-1)), gap_model.basis, axis, float)
    sums = _sums(lazy.fill_gaps(anomalies, guesses), axis, kernels)
    is_mean_square = np.arange(sums.shape[axis]) == len(kernels.readings)
    others = [other for other in range(sums.ndim) if other != axis]
    # A place that is left out has a gap variance of NaN, which makes all of its sums NaN.
    return sums + _slabs(fits, axis, slice(-1, None)) * np.expand_dims(is_mean_square, others)


def _slabs(tensor: Any, axis: int, which: slice) -> Any:
    return tensor[(slice(None),) * axis + (which,)]

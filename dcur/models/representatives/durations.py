"""Duration curves: the values of a series in falling order, each lasting for its weight."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from dcur.engine.streaming import in_memory
from dcur.linalg.matrices import Array, Indices
from dcur.models.representatives.series import matrices_of

SHARES = np.linspace(0, 1, 501)  # of the time, at which a curve is kept
_MOST_SERIES = 4  # that fit side by side in a picture


class Durations(NamedTuple):
    """The record's duration curves for s of its series."""

    series: Indices  # (s, 2): the number of the variable, and the series' flat position in it
    curves: Array  # (s, 501): the value that is reached for each of the `SHARES` of the time


def duration_curve(values: Array, weights: Array) -> Array:
    """Return the value that is reached for each of the `SHARES`. Missing steps do not count."""
    counted = np.flatnonzero(~np.isnan(values) & (weights > 0))
    if not counted.size:
        return np.full(len(SHARES), np.nan)
    order = counted[np.argsort(-values[counted])]
    ends = weights[order].cumsum()
    return values[order[np.searchsorted(ends / ends[-1], SHARES)]]


def leading_series(chosen: Any, dims: list[Hashable]) -> Indices:
    """Return, as in `Durations`, the few series that vary most in the ``chosen`` periods.

    The variables take turns, since their units differ. Each series runs along ``dims``.
    """
    spreads = [own.std(axis=tuple(range(len(dims)))) for own in matrices_of(chosen, dims)]
    ranked = []
    for variable, spread in enumerate(in_memory(spreads, "spreads")):
        spread = np.ravel(spread)
        widest = np.argsort(-spread, kind="stable")[:_MOST_SERIES]
        widest = widest[~np.isnan(spread[widest])]
        ranked += [(turn, variable, position) for turn, position in enumerate(widest)]
    series = sorted(own[1:] for own in sorted(ranked)[:_MOST_SERIES])
    return np.array(series, np.intp).reshape(-1, 2)


def read_series(data: Any, dims: list[Hashable], series: Indices) -> Array:
    """Return the values of s series over ``dims``, or their magnitudes if they are complex."""
    matrices = matrices_of(data, dims)
    taken = []
    for variable, position in series:
        matrix = matrices[variable]
        taken.append(matrix[..., *np.unravel_index(position, matrix.shape[len(dims) :])])
    values = np.array(in_memory(taken, "series"))
    return np.abs(values) if values.dtype.kind == "c" else values.astype(float)


def durations_of(record: Any, dim: Hashable, series: Indices, step_weights: Array) -> Durations:
    """Read some series of the uncut ``record``, and return their curves."""
    curves = [duration_curve(own, step_weights) for own in read_series(record, [dim], series)]
    return Durations(series, np.array(curves))

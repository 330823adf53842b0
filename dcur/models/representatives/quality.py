"""How well weighted representatives stand for each series of a record."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from dcur.engine import lazy
from dcur.engine.streaming import in_memory
from dcur.linalg.matrices import Array
from dcur.models.representatives.series import matrices_of, require_real

FIGURES = ("rmse", "total_error", "duration_error", "peak_kept", "range")


def figures_by_series(
    record: Any,
    rebuilt: Any,
    chosen: Any,
    chosen_dims: list[Hashable],
    step_weights: Array,
    weights: Array,
) -> Array:
    """Return the `FIGURES` of all m series, in one read: shape (m, 5).

    The ``record`` and its reconstruction run along the first of ``chosen_dims``, and have the
    ``step_weights``. The ``chosen`` slabs run along all of them, and have the ``weights``.
    """
    require_real(record, "quality")
    along = chosen_dims[:1]
    parts = zip(
        matrices_of(record, along),
        matrices_of(rebuilt, along),
        matrices_of(chosen, chosen_dims),
        strict=True,
    )
    found = []
    for values, fitted, picked in parts:
        picked = picked.reshape(-1, *values.shape[1:])
        of_steps = np.repeat(weights, len(picked) // len(weights))
        judge = partial(_figures, step_weights=step_weights, weights=of_steps)
        found.append(_over_series(judge, values, fitted, picked))
    return np.vstack([own.reshape(-1, len(FIGURES)) for own in in_memory(found, "quality")])


def _over_series(judge: Any, *arrays: Any) -> Any:
    """Apply a function to each series, which runs along the first axis of each of the arrays."""
    vectorized = np.vectorize(judge, [float], signature="(t),(t),(s)->(f)")
    if not any(map(lazy.is_lazy, arrays)):
        return vectorized(*(np.moveaxis(array, 0, -1) for array in arrays))
    moved = [da.moveaxis(da.asarray(array), 0, -1) for array in arrays]
    chunks = moved[0].rechunk((*["auto"] * (moved[0].ndim - 1), -1)).chunks[:-1]
    return da.map_blocks(
        vectorized,
        *(array.rechunk((*chunks, -1)) for array in moved),
        chunks=(*chunks, (len(FIGURES),)),
        meta=np.zeros((0,) * moved[0].ndim),
    )


def _figures(
    values: Array, fitted: Array, picked: Array, *, step_weights: Array, weights: Array
) -> Array:
    """Return the `FIGURES` of one series. Its missing steps do not count."""
    values, fitted, picked = (np.asarray(own, float) for own in (values, fitted, picked))
    counted = ~np.isnan(values) & (step_weights > 0)
    if not counted.any() or np.isnan(picked).any():
        return np.full(len(FIGURES), np.nan)
    values, fitted, step_weights = values[counted], fitted[counted], step_weights[counted]
    extent = np.ptp(values)
    is_fitted = ~np.isnan(fitted)
    squares = np.average((values - fitted)[is_fitted] ** 2, weights=step_weights[is_fitted])
    total_error = weights @ picked - step_weights @ values
    return np.array(
        [
            np.sqrt(squares) / (extent or 1),
            total_error / (step_weights @ np.abs(values) or 1),
            _duration_error(values, step_weights, picked, weights) / (extent or 1),
            _peak_kept(values.max(), picked.max()),
            extent,
        ]
    )


def _peak_kept(peak: float, kept: float) -> float:
    """Return kept / peak, in a form that stays at or below 1 if the peak is negative."""
    if peak == kept:
        return 1.0
    return 1 - (peak - kept) / abs(peak) if peak else np.nan


def _duration_error(values: Array, weights: Array, others: Array, other_weights: Array) -> float:
    """Return the RMS difference of two sorted series, in which a value lasts for its weight."""
    curves = []
    for own, durations in ((values, weights), (others, other_weights)):
        order = np.argsort(own)
        ends = durations[order].cumsum()
        curves.append((own[order], ends / ends[-1]))
    edges = np.union1d(curves[0][1], curves[1][1])
    one, other = (heights[np.searchsorted(ends, edges)] for heights, ends in curves)
    return float(np.sqrt(np.diff(edges, prepend=0) @ (one - other) ** 2))

"""Data that is given to a summary again has to be the data that it summarises."""

from dataclasses import replace
from typing import Any

import numpy as np

from dcur.engine import lazy
from dcur.engine.block import cleaned
from dcur.engine.reading.entries import Entries
from dcur.errors import InputError
from dcur.linalg.matrices import dense
from dcur.models.cur.summary.state import State

_ROUNDING = 1e-5  # lazy data in single precision may be computed in another order


def checked_arrays(state: State, data: Any) -> list[Any]:
    """The values of each variable."""
    arrays = state.frame.values_of(data)
    if state.chunks and (
        any(map(lazy.is_lazy, arrays)) or any(len(c) > 1 for own in state.chunks for c in own)
    ):
        arrays = [
            lazy.as_lazy(array, _keeping(sizes, array, part.axis))
            for array, sizes, part in zip(arrays, state.chunks, state.parts, strict=True)
        ]
    _check_values(replace(state, arrays=arrays))
    return arrays


def _keeping(sizes: Any, array: Any, axis: int) -> tuple[Any, ...]:
    own = array.chunks[axis] if lazy.is_lazy(array) else sizes[axis]
    return (*sizes[:axis], own, *sizes[axis + 1 :])


def _check_values(state: State) -> None:
    """Look up the largest entry of the first candidate, and that of the last."""
    A, pool = state.survey.view(state.problem.A), state.survey.pool
    ends = np.array([pool.ids.argmin(), pool.ids.argmax()])
    rows = dense(cleaned(pool.raw[ends]))
    columns = abs(rows).argmax(axis=1)
    index, then = A.index(pool.ids[ends], columns), rows[[0, 1], columns]
    now = np.nan_to_num(Entries.of(A.source, keep=False).at(index))
    if not np.allclose(now, then, _ROUNDING, 0):
        raise InputError(
            "The data does not hold the values that were summarised. Pass that very data, before "
            "any centring or scaling, or summarize this."
        )

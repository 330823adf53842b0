"""The periods that have to be chosen: those that hold a date in ``keep``, or an extreme."""

import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dcur.constraints.keep import find_label, kept_picks, listed_labels
from dcur.engine.streaming import in_memory
from dcur.errors import InputError
from dcur.labels.frame import listed, text
from dcur.labels.times import Times
from dcur.linalg.matrices import Indices
from dcur.models.representatives.periods import Periods, densified
from dcur.models.representatives.series import arrays_of, require_real
from dcur.problem.problem import Problem

_SIGNS = {"max": 1, "min": -1}


def with_period_labels(keep: Any, periods: Periods) -> Any:
    """Return ``keep`` with each time replaced by the label of the period that holds it."""
    labels = periods.labels
    if not isinstance(keep, Mapping) or periods.dim not in keep or labels is None:
        return keep
    if isinstance(labels, pd.MultiIndex):
        return keep
    numbers = [_period_of(label, periods) for label in listed_labels(labels, keep[periods.dim])]
    return {**keep, periods.dim: list(labels[periods.starts[numbers]])}


def _period_of(label: Any, periods: Periods) -> int:
    """Return the period that holds at least half of the steps which a label names."""
    what = f"keep names {text(label)}"
    shares = np.bincount(periods.numbers[_steps_at(label, periods)])
    *others, number = np.argsort(shares, kind="stable")[-np.count_nonzero(shares) :]
    if 2 * shares[number] < shares.sum():
        raise InputError(f"{what}, which spans {len(others) + 1} periods. Be more exact.")
    if not periods.is_whole[number]:
        raise InputError(
            f"{what}, in the period from {periods.name(number)}. That has {periods.sizes[number]} "
            f"steps and not the usual {periods.length}, so it cannot stand for others. Keep "
            "another, or make it whole; a clock without daylight saving has no such periods."
        )
    if others:
        warnings.warn(
            f"{what}, and so the period from {periods.name(number)}. Some of its steps lie in the "
            f"period from {periods.name(others[-1])}. Name a time of day to choose that one.",
            stacklevel=5,
        )
    return int(number)


def _steps_at(label: Any, periods: Periods) -> Indices:
    """Return the steps that a label names. A time between two steps names the earlier one."""
    if isinstance(label, np.datetime64) and np.datetime_data(label)[0] == "D":
        label = str(label)
    try:
        return find_label(periods.labels, periods.dim, None, label)
    except InputError:
        times = Times.of(periods.labels)
        wanted = times and Times.of([label], times.calendar)
        if not times or not wanted or wanted.calendar != times.calendar:
            raise
        time = wanted.clock_of(times)[0]
        day = np.flatnonzero(times.clock.strftime("%Y-%m-%d") == time.strftime("%Y-%m-%d"))
        if not day.size:
            raise
        earlier = day[times.clock[day] <= time]
        return earlier[-1:] if earlier.size else day[:1]


def check_extremes(extremes: Any) -> dict[Hashable, list[str]]:
    """Return, for each name, a list of "max" and "min"."""
    extremes = {} if extremes is None else extremes
    if isinstance(extremes, Mapping):
        kinds = {name: np.ravel(np.array(own, object)).tolist() for name, own in extremes.items()}
        if all(own and all(kind in [*_SIGNS] for kind in own) for own in kinds.values()):
            return kinds
    raise InputError(
        f'extremes={extremes!r} is not valid. Give "max", "min" or a list of both for a variable '
        'or column, as in extremes={"load": "max"} (--extremes load=max).'
    )


def extreme_slabs(
    record: Any, dim: Hashable, periods: Periods | None, extremes: Mapping[Hashable, list[str]]
) -> list[int]:
    """Return the whole period, or the slab, that holds each extreme of the uncut ``record``."""
    wanted = [(name, kind) for name, kinds in extremes.items() for kind in kinds]
    lazily = []
    for name, kind in wanted:
        series = _named(record, dim, name)
        require_real(series, "extremes")
        signed = (_SIGNS[kind] * densified(series).astype(float)).fillna(-np.inf)
        lazily.append(signed.max([own for own in signed.dims if own != dim]).data)

    found = []
    for (name, kind), heights in zip(wanted, in_memory(lazily, "extremes"), strict=True):
        if np.isneginf(heights).all():
            raise InputError(f"extremes names {name!r}, which is NaN throughout. Leave it out.")
        if periods is None:
            found.append(int(heights.argmax()))
            continue
        step = np.where(periods.is_whole[periods.numbers], heights, -np.inf).argmax()
        found.append(int(periods.numbers[step]))
        if heights[step] < heights.max():
            warnings.warn(
                f"The {kind} of {name!r} lies in the period from "
                f"{periods.name(periods.numbers[heights.argmax()])}, which is not whole. The whole "
                f"period that comes nearest to it is kept, from {periods.name(found[-1])}.",
                stacklevel=3,
            )
    return found


def _named(record: Any, dim: Hashable, name: Hashable) -> xr.DataArray:
    """Return the variable with this name, or the column with this label."""
    known: list[Any] = []
    for array in arrays_of(record):
        if array.name == name:
            return array
        known += [] if array.name is None else [array.name]
    for other in record.dims if isinstance(record, xr.DataArray) else ():
        labels = [] if other == dim else list(record.get_index(other))
        if places := [at for at, label in enumerate(labels) if name in (label, str(label))]:
            return record.isel({other: places})
        known += labels
    raise InputError(
        f"extremes names {name!r}, which is no variable or column. Use one of: {listed(known)}."
    )


def with_slabs(keep: Any, problem: Problem, positions: list[int]) -> Any:
    """Return ``keep`` with the slabs at these ``positions`` too."""
    kept = {} if keep is None else kept_picks(problem, keep)
    if not positions or "fibers" in kept:
        return keep
    numbers = np.union1d(positions, kept["slabs"][0]) if kept else np.unique(positions)
    labels = problem.frame.coords.indexes.get(problem.dim)
    return {problem.dim: list(numbers if labels is None else labels[numbers])}

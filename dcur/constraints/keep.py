"""Parse the option ``keep``: from labels to the numbers of slabs and fibers."""

import datetime
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from functools import cache, partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dcur.constraints.nearest import Places
from dcur.errors import InputError
from dcur.labels.frame import Frame, text
from dcur.labels.geographic import is_longitude
from dcur.labels.times import Times, comparable
from dcur.labels.units import is_radians, metres_in
from dcur.linalg.matrices import Indices
from dcur.problem.problem import Problem

_PRINTING_TOLERANCE = 1e-6  # labels are printed with seven digits, which is also what float32 holds
_STEP_TOLERANCE = 1e-3  # a grid that was computed in float32 has -4.999992 for -5


class _Named(NamedTuple):
    """One entry of ``keep``: its ``labels``, and how to ``find`` one along a dimension."""

    name: Hashable
    find: Callable[[Any], Indices]
    labels: list[Any]

    def label(self, pick: int) -> Any:
        return self.labels[pick % len(self.labels)]


def kept_picks(problem: Problem, keep: Any) -> dict[str, tuple[Indices, tuple[str, ...]]]:
    """Return, by side, the frame's numbers for the distinct picks, and their labels in words."""
    if not isinstance(keep, Mapping):
        raise InputError(
            f"keep takes labels by dimension, as in keep={{{problem.dim!r}: [...]}}, or an earlier "
            "result's selected."
        )
    frame = problem.frame
    along: dict[Hashable, list[_Named]] = {}
    if places := Places.named(frame, keep):
        along = _by_position(problem, places, keep)
    for name, labels in keep.items():
        if places and name in places.names:
            continue
        dim = _dimension(frame, name)
        if dim in along and dim in keep:
            raise InputError(f"keep names {dim!r} twice, once as {name!r}. Leave one out.")
        index = _index(frame, name)
        find = partial(find_label, index, name, _period(frame, name))
        along.setdefault(dim, []).append(_Named(name, find, listed_labels(index, labels)))
    found = {}
    if problem.dim in along:
        named = along.pop(problem.dim)
        picks = range(_count({own.name: own.labels for own in named}))
        slabs = [_position(named, pick) for pick in picks]
        found["slabs"] = _distinct(slabs, [_words(named, pick) for pick in picks])
    if along:
        found["fibers"] = _distinct(*_fibers(problem, along))
    return {side: picks for side, picks in found.items() if len(picks[0])}


def _by_position(
    problem: Problem, places: Places, keep: Mapping[Hashable, Any]
) -> dict[Hashable, list[_Named]]:
    """Return, for each dimension of the ``places``, the entry that finds the nearest along it."""
    what = f"keep names positions in {text(places.names)}"
    if problem.dim in places.dims and len(places.dims) > 1:
        raise InputError(
            f"{what}, which vary along both dim={problem.dim!r} and another dimension. Give labels "
            "by dimension."
        )
    given = [listed_labels(pd.Index([]), keep[name]) for name in places.names]
    count = _count(dict(zip(places.names, given, strict=True)))
    try:
        positions = [tuple(float(own[pick % len(own)]) for own in given) for pick in range(count)]
    except (TypeError, ValueError):
        raise InputError(f"{what}, but not all are numbers. Give them in their unit.") from None
    nearest = cache(places.nearest)

    def find(dim: Hashable, position: tuple[float, ...]) -> Indices:
        return np.unique(nearest(position)[dim])

    return {dim: [_Named(places.names, partial(find, dim), positions)] for dim in places.dims}


def _fibers(problem: Problem, along: dict[Hashable, list[_Named]]) -> tuple[Indices, list[str]]:
    """Return the numbers and names of the fibers whose labels ``along`` each dimension pair up."""
    frame = problem.frame
    count = _count({own.name: own.labels for named in along.values() for own in named})
    dims = problem.fiber_dims
    positions = np.zeros((len(dims), count), np.intp)
    names = []
    for pick in range(count):
        own = frame.dims
        words = []
        for row, dim in enumerate(dims):
            if dim not in own or (dim not in along and frame.sizes[dim] == 1):
                continue
            if dim not in along:
                raise InputError(
                    f"keep does not say where its fibers lie along {dim!r}. Give a label along "
                    f"each of {', '.join(map(repr, dims))}."
                )
            positions[row, pick] = _position(along[dim], pick)
            words.append(_words(along[dim], pick))
            own = tuple(d for d in frame.dims_at(dim, positions[row, pick]) if d in own)
        words = list(dict.fromkeys(words))  # A position on a curvilinear grid serves two.
        names.append(f"({', '.join(words)})" if len(words) > 1 else "".join(words))
    return frame.ravel(problem.axis, list(positions)), names


def _count(labels: Mapping[Hashable, list[Any]]) -> int:
    """Return how many picks some labels make, which pair up. A single label serves all."""
    lengths = {len(own) for own in labels.values()} - {1}
    if len(lengths) > 1:
        counts = ", ".join(f"{len(own)} for {name!r}" for name, own in labels.items())
        raise InputError(f"The labels in keep pair up, but there are {counts}. Give as many each.")
    return max(lengths, default=1)


def _words(named: list[_Named], pick: int) -> str:
    return ", ".join(f"{text(own.name)}={text(own.label(pick))}" for own in named)


def _position(named: list[_Named], pick: int) -> int:
    """Return the one position along a dimension at which all its coordinates have their label."""
    found = reduce(np.intersect1d, [own.find(own.label(pick)) for own in named])
    what = f"keep names {_words(named, pick)}"
    if len(found) > 1:
        raise InputError(
            f"{what}, which {len(found):,} labels match. Be more exact, or make the labels unique."
        )
    if not len(found):
        raise InputError(f"{what}, which the data does not have together. Check how they pair up.")
    return int(found[0])


def _distinct(numbers: Any, names: list[str]) -> tuple[Indices, tuple[str, ...]]:
    distinct, first = np.unique(np.array(numbers, np.intp), return_index=True)
    return distinct, tuple(names[at] for at in first)


def _dimension(frame: Frame, name: Hashable) -> Hashable:
    if name in frame.dims:
        return name
    if name in frame.coords and frame.coords[name].ndim == 1:
        return frame.coords[name].dims[0]
    raise InputError(
        f"keep names {name!r}, which is neither a dimension nor a coordinate along one. Use "
        f"{', '.join(map(repr, frame.dims))}, or both coordinates of a position."
    )


def _period(frame: Frame, name: Hashable) -> float | None:
    """Return a full circle in the unit of a longitude, and None for any other coordinate."""
    attrs = frame.coords[name].attrs if name in frame.coords.variables else None
    if attrs is None or not is_longitude(name, attrs) or metres_in(attrs):
        return None
    return 2 * np.pi if is_radians(attrs) else 360.0


def _index(frame: Frame, name: Hashable) -> pd.Index:
    if name not in frame.coords.variables:
        return pd.RangeIndex(frame.sizes[name])
    if name in frame.dims and name in frame.coords.indexes:
        return frame.coords.indexes[name]  # In an older xarray only this has the zone.
    return frame.coords[name].variable.to_index()


def listed_labels(index: pd.Index, labels: Any) -> list[Any]:
    """Return one label or several as a list. Under a MultiIndex, a tuple is one label."""
    if isinstance(index, pd.MultiIndex) and isinstance(labels, tuple):
        return list(labels) if all(isinstance(label, tuple) for label in labels) else [labels]
    if hasattr(labels, "dims"):
        times = Times.of(labels)
        if times and times.zone and times.utc is not None:  # which ``values`` would drop
            return list(times.utc.tz_localize("UTC").tz_convert(times.zone))
        labels = np.atleast_1d(labels.values)
    return list(labels) if pd.api.types.is_list_like(labels) else [np.asarray(labels, object)[()]]


def _matches(index: pd.Index, label: Any) -> Any:
    """Return the positions at which pandas finds a label."""
    try:
        at = index.get_loc(label)
    except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
        return []
    if isinstance(at, slice):
        return range(len(index))[at]
    return np.flatnonzero(at) if np.asarray(at).dtype == bool else np.atleast_1d(at)


def _matching_times(times: Times, label: Any) -> Any:
    """Return the positions of a time in another form. One without a zone is in local time."""
    if (wanted := Times.of([label], times.calendar)) is None:
        return []
    if wanted.utc is not None:
        return [] if times.utc is None else _matches(times.utc, wanted.utc[0])
    if isinstance(label, str | datetime.date) and len(found := _matches(times.clock, str(label))):
        return found  # A day or a month matches every time in it.
    ours, theirs = comparable(times.clock, wanted.clock)
    return _matches(ours, theirs[0])


def find_label(index: pd.Index, name: Hashable, period: float | None, label: Any) -> Indices:
    """Return all positions of a label. A number may come as text, and rounded as it is printed."""
    what = f"keep names {text(name)}={text(label)}"
    hint = "Check its spelling."
    found = _matches(index, label)
    if not len(found) and isinstance(label, str):  # Classic NetCDF holds names as bytes.
        found = _matches(index, label.encode()) if index.inferred_type == "bytes" else []
    if not len(found) and (times := Times.of(index)) is not None:
        found = _matching_times(times, label)
        hint = f"Name one of its times, which run from {text(index[0])} to {text(index[-1])}."
    if not len(found) and index.dtype.kind in "iuf" and not isinstance(label, bool | np.bool_):
        with suppress(TypeError, ValueError):
            gaps = np.abs(index.to_numpy(float) - float(label))
            if period:
                gaps = np.minimum(gaps % period, -gaps % period)
            nearest = int(np.nanargmin(gaps))
            step = np.min(gaps, where=gaps > gaps[nearest], initial=np.inf)
            slack = max(
                _PRINTING_TOLERANCE * abs(float(label)),
                _STEP_TOLERANCE * np.nan_to_num(step, posinf=0),
            )
            slack *= index.dtype.kind == "f"
            found = np.flatnonzero(gaps == gaps[nearest]) if gaps[nearest] <= slack else []
            hint = f"The nearest is {text(index[nearest])}; use that."
    if not len(found):
        raise InputError(f"{what}, which the data does not have. {hint}")
    return np.asarray(found, np.intp)

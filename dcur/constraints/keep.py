"""Parse the option ``keep``: from labels to the numbers of slabs and fibers."""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from dcur.errors import InputError
from dcur.labels.frame import Frame, text
from dcur.linalg.matrices import Indices
from dcur.problem.problem import Problem

_PRINTING_TOLERANCE = 1e-6  # labels are printed with seven digits, which is also what float32 holds
_STEP_TOLERANCE = 1e-3  # a grid that was computed in float32 has -4.999992 for -5


def kept_picks(problem: Problem, keep: Any) -> dict[str, tuple[Indices, tuple[str, ...]]]:
    """Return, by side, the frame's numbers for the distinct picks, and their labels in words."""
    if not isinstance(keep, Mapping):
        raise InputError(
            f"keep takes labels by dimension, as in keep={{{problem.dim!r}: [...]}}, or an earlier "
            "result's selected."
        )
    frame = problem.frame
    along = {}
    for name, labels in keep.items():
        dim = _dimension(frame, name)
        if dim in along:
            raise InputError(f"keep names {dim!r} twice, once as {name!r}. Leave one out.")
        along[dim] = name, _listed(_index(frame, name), labels)
    found = {}
    if problem.dim in along:
        name, labels = along.pop(problem.dim)
        index = _index(frame, name)
        slabs = [_position(index, name, label) for label in labels]
        found["slabs"] = _distinct(slabs, [f"{text(name)}={text(label)}" for label in labels])
    if along:
        found["fibers"] = _distinct(*_fibers(problem, along))
    return {side: picks for side, picks in found.items() if len(picks[0])}


def _fibers(
    problem: Problem, along: dict[Hashable, tuple[Hashable, list[Any]]]
) -> tuple[Indices, list[str]]:
    """Return the numbers and names of the fibers whose labels ``along`` each dimension pair up."""
    frame = problem.frame
    lengths = {len(labels) for _, labels in along.values()}
    if len(lengths - {1}) > 1:
        counts = ", ".join(f"{len(labels)} for {name!r}" for name, labels in along.values())
        raise InputError(f"The labels in keep pair up, but there are {counts}. Give as many each.")
    count = max(lengths - {1}, default=1)
    dims = problem.fiber_dims
    indexes = {dim: _index(frame, name) for dim, (name, _) in along.items()}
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
            name, labels = along[dim]
            positions[row, pick] = _position(indexes[dim], name, labels[pick % len(labels)])
            words.append(f"{text(name)}={text(labels[pick % len(labels)])}")
            own = tuple(d for d in frame.dims_at(dim, positions[row, pick]) if d in own)
        names.append(f"({', '.join(words)})" if len(words) > 1 else "".join(words))
    return frame.ravel(problem.axis, list(positions)), names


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
        f"{', '.join(map(repr, frame.dims))}."
    )


def _index(frame: Frame, name: Hashable) -> pd.Index:
    if name not in frame.coords.variables:
        return pd.RangeIndex(frame.sizes[name])
    return frame.coords[name].variable.to_index()


def _listed(index: pd.Index, labels: Any) -> list[Any]:
    """Return one label or several as a list. Under a MultiIndex, a tuple is one label."""
    if isinstance(index, pd.MultiIndex) and isinstance(labels, tuple):
        return list(labels) if all(isinstance(label, tuple) for label in labels) else [labels]
    if hasattr(labels, "dims"):
        labels = np.atleast_1d(labels.values)
    return list(labels) if pd.api.types.is_list_like(labels) else [np.asarray(labels, object)[()]]


def _position(index: pd.Index, name: Hashable, label: Any) -> int:
    """Find one label. A number may come as text, and rounded as it is printed."""
    what = f"keep names {text(name)}={text(label)}"
    hint = "Check its spelling."
    found: Any = []
    with suppress(KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
        at = index.get_loc(label)
        if isinstance(at, slice):
            found = range(len(index))[at]
        else:
            found = np.flatnonzero(at) if np.asarray(at).dtype == bool else np.atleast_1d(at)
    if not len(found) and index.dtype.kind in "iuf" and not isinstance(label, bool | np.bool_):
        with suppress(TypeError, ValueError):
            gaps = np.abs(index.to_numpy(float) - float(label))
            nearest = int(np.nanargmin(gaps))
            step = np.min(gaps, where=gaps > gaps[nearest], initial=np.inf)
            slack = max(
                _PRINTING_TOLERANCE * abs(float(label)),
                _STEP_TOLERANCE * np.nan_to_num(step, posinf=0),
            )
            slack *= index.dtype.kind == "f"
            found = np.flatnonzero(gaps == gaps[nearest]) if gaps[nearest] <= slack else []
            hint = f"The nearest is {text(index[nearest])}; use that."
    if len(found) > 1:
        raise InputError(
            f"{what}, which {len(found):,} labels match. Be more exact, or make the labels unique."
        )
    if not len(found):
        raise InputError(f"{what}, which the data does not have. {hint}")
    return int(found[0])

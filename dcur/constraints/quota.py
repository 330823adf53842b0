"""Parse the option ``quota``: from named coordinates to groups with bounds on their picks."""

import datetime
import numbers
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dcur.constraints.arrays import lookup
from dcur.constraints.groups import Partition
from dcur.errors import InputError
from dcur.labels.frame import listed, text
from dcur.linalg.matrices import Array
from dcur.problem.problem import Problem
from dcur.standardize.variable import group_labels

_EXAMPLE = 'quota={"batch": (2, 5)} or {"batch": {"a": (1, None), "b": (None, 3)}}'


def partitions(problem: Problem, quota: Any) -> Iterator[tuple[str, Partition, Any]]:
    """Yield for each entry of ``quota`` its side, its groups, and itself as a store can hold it."""
    if not isinstance(quota, Mapping):
        raise InputError(f"quota takes (least, most) by coordinate, as in {_EXAMPLE}.")
    for name, given in quota.items():
        array, labels = _coded(problem, name)
        side, codes = lookup(problem, array, "quota", -1.0)
        if problem.dim in getattr(array, "dims", ()):
            side = "slabs"  # also if there is only one
        table = np.where(codes.table < 0, len(labels), codes.table).astype(np.intp)
        bounds = np.tile([0, np.inf], (len(labels) + 1, 1))
        recorded: Any
        if isinstance(given, Mapping):
            pairs = _by_group(name, labels, given)
            recorded = {_plain(labels[group]): pair for group, pair in pairs.items()}
            for group, pair in pairs.items():
                bounds[group] = _as_numbers(pair)
        else:
            recorded = _pair(text(name), given)
            bounds[:-1] = _as_numbers(recorded)
        yield side, Partition(name, labels, replace(codes, table=table), *bounds.T), recorded


def _coded(problem: Problem, name: Hashable) -> tuple[Any, Array]:
    """Return a coordinate with numbers for its labels, −1 where it has none; and those labels."""
    frame = problem.frame
    if name == "variable" and len(frame.variables) > 1:
        names = list(frame.variables)
        return {key: float(code) for code, key in enumerate(names)}, np.array(names, object)
    own = group_labels(frame.coords, name) if isinstance(name, str) else None
    if own is None and name in frame.coords.variables:
        own = frame.coords.variables[name]
    if own is None and name in frame.dims:
        own = xr.Variable([name], np.arange(frame.sizes[name]))
    if own is None or not own.ndim:
        along = [key for key, labels in frame.coords.variables.items() if labels.ndim]
        known = ", ".join(map(repr, dict.fromkeys([*frame.dims, *along])))
        raise InputError(
            f"quota names {name!r}, which is no coordinate along a dimension. Use {known}, or a "
            'part of times as in "time.month".'
        )
    values = np.asarray(own.values).ravel()
    try:
        codes, labels = pd.factorize(values, sort=True)
    except TypeError:  # labels of several types have no order
        codes, labels = pd.factorize(values)
    return xr.DataArray(codes.reshape(own.shape).astype(float), dims=own.dims), np.asarray(labels)


def _by_group(name: Hashable, labels: Array, given: Mapping[Any, Any]) -> dict[int, Any]:
    """Return the checked pairs by the number of their group. The key ``...`` is for all others.

    Labels are matched as they print, so that the text of a command line finds numbers and dates.
    """
    groups = {text(label): group for group, label in enumerate(labels)}
    groups |= {str(_plain(label)): group for group, label in enumerate(labels)}
    pairs = {}
    for key, pair in given.items():
        if key is Ellipsis:
            continue
        label = pd.Timestamp(key).to_datetime64() if isinstance(key, datetime.date) else key
        group = groups.get(str(_plain(label)), groups.get(text(label)))
        if group is None:
            raise InputError(
                f"quota names {text(name)} = {text(key)}, which the data does not have. Use "
                f"{listed(labels)}."
            )
        if group in pairs:
            raise InputError(f"quota names {text(name)} = {text(key)} twice. Leave one out.")
        pairs[group] = _pair(f"{text(name)} = {text(key)}", pair)
    if ... in given:
        return dict.fromkeys(range(len(labels)), _pair(text(name), given[...])) | pairs
    return pairs


def _plain(label: Any) -> Any:
    """Return a label as a number or as text."""
    if isinstance(label, np.number | np.bool_ | np.str_) and not isinstance(label, np.timedelta64):
        return label.item()
    return label if isinstance(label, int | float | str) else text(label)


def _pair(what: str, given: Any) -> tuple[int | None, int | None]:
    def is_bound(value: Any) -> bool:
        is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
        return value is None or (is_whole and value >= 0)

    if not (isinstance(given, tuple | list) and len(given) == 2 and all(map(is_bound, given))):
        raise InputError(
            f"quota for {what} is {given!r}. Give (least, most): whole numbers from 0, or None for "
            f"no bound, as in {_EXAMPLE}."
        )
    least, most = (None if bound is None else int(bound) for bound in given)
    if least is not None and most is not None and least > most:
        raise InputError(f"quota for {what} is at least {least} but at most {most}. Swap them.")
    return least, most


def _as_numbers(pair: tuple[int | None, int | None]) -> tuple[float, float]:
    least, most = pair
    return least or 0, np.inf if most is None else most

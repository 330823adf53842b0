"""Cut a long record into runs of equal length, such as hours into days."""

import re
import warnings
from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dcur.errors import InputError
from dcur.labels.frame import Frame, has_default_dims, text
from dcur.labels.inputs import as_labelled, resolve_dim
from dcur.labels.variables import has_several_variables
from dcur.models.readings import renamed
from dcur.standardize.parse import names_dimensions

STEP = "step"
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_RUN = "dcur_run"  # names the runs until the dimension that was cut is gone


def with_labels(data: Any) -> Any:
    """Return any input as an xarray object. A single series will do, since it can be cut."""
    return data if has_several_variables(data) else as_labelled(data, least_order=1)


def dim_to_cut(data: Any, dim: Hashable | None) -> Hashable:
    """Return the name of the dimension that ``dim`` means. Several variables need it by name."""
    return dim if has_several_variables(data) else data.dims[resolve_dim(data, dim)]


def in_periods(data: Any, dim: Hashable, period: int) -> Any:
    """Return labelled data with ``dim`` cut into runs, each with the labels of its first step."""
    if dim not in data.dims:
        raise InputError(f"period needs dim to name one of the dimensions {tuple(data.dims)}.")
    if STEP in data.dims or STEP in data.coords:
        raise InputError(f"period adds a dimension {STEP!r}, which the data has. Rename that one.")
    if left := data.sizes[dim] % period:
        raise InputError(
            f"The {data.sizes[dim]:,} steps along {dim!r} do not divide into periods of {period}: "
            f"{left} are left over. Cut the data to whole periods."
        )
    along = [name for name, coord in data.coords.items() if dim in coord.dims]
    starts = {dim: slice(None, None, period)}
    labels = {name: data.coords[name].variable.isel(starts) for name in along}
    _warn_of_absent_steps(data, dim, period)
    # The other coordinates are set aside, since coarsen would take a MultiIndex apart.
    others = data.coords.to_dataset().drop_vars(along).coords
    runs = data.drop_vars(list(data.coords)).coarsen({dim: period}).construct({dim: (_RUN, STEP)})
    runs = runs.rename({_RUN: dim}).assign_coords(others)
    return runs.assign_coords({**labels, STEP: np.arange(period)})


def scale_of_steps(data: Any, dim: Hashable, scale: Any, *, has_own_center: bool) -> Any:
    """Return ``scale`` for the cut data, so that it means what it does for the uncut ``data``.

    A spread over the runs alone would leave out the cycle that they share.
    """
    if scale is Ellipsis and not has_own_center and has_several_variables(data):
        return np.sqrt(data.var(dim).mean()).compute()
    if scale is Ellipsis or isinstance(scale, bool | np.bool_) or not names_dimensions(scale):
        return scale
    names = set(scale) if isinstance(scale, list | tuple | set) else {scale}
    number = list(data.dims).index(dim)
    is_over_dim = names - {STEP} in ({dim}, {number})
    return data.std(dim).compute() if is_over_dim else scale


def warn_of_split_dates(data: Any, dim: Hashable, period: int, keep: Any) -> None:
    """Warn if ``keep`` names a date that begins in the run before the one which has its label."""
    times = _times(data, dim)
    if not (isinstance(keep, Mapping) and dim in keep and isinstance(times, pd.DatetimeIndex)):
        return
    for label in filter(_DATE.fullmatch, map(str, np.ravel(keep[dim]))):
        steps = np.flatnonzero(times.strftime("%Y-%m-%d") == label)
        if len(steps) and steps[0] % period:
            earlier = times[steps[0] - steps[0] % period]
            warnings.warn(
                f"keep names {label}, and so the period that begins on that date. The date's first "
                f"steps lie in the period from {earlier}. Keep that one too, or cut the data so "
                "that it begins at midnight.",
                stacklevel=3,
            )


def _times(data: Any, dim: Hashable) -> pd.Index | None:
    """Return the labels along ``dim`` as dates or durations, or None if they are neither."""
    index = data.indexes.get(dim)
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex | xr.CFTimeIndex):
        return index
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if index is not None and len(index) and isinstance(index[0], str) and _DATE.match(index[0]):
        with suppress(ValueError):
            has_offset = pd.Timestamp(index[0]).tz is not None
            return pd.to_datetime(index, format="ISO8601", utc=has_offset)
    return None


def _warn_of_absent_steps(data: Any, dim: Hashable, period: int) -> None:
    """Warn if the times show that some runs hold other parts of the cycle than the rest.

    Whole runs may be absent, and so may steps that every run lacks, such as nights. Half a step is
    tolerated, for months and for clocks that waver.
    """
    times = _times(data, dim)
    if times is None or period == 1 or len(times) < 2 * period:
        return
    seconds = np.asarray(pd.to_timedelta(times - times[0]).total_seconds())
    tolerance = np.median(np.abs(np.diff(seconds))) / 2
    runs = seconds.reshape(-1, period)
    within = np.diff(runs, axis=1)
    is_odd = (np.abs(within - np.median(within, axis=0)) > tolerance).any(axis=1)
    between = np.diff(runs[:, 0])
    if usual := np.quantile(between, 0.5, method="lower"):
        is_odd[:-1] |= np.abs(between - usual * np.round(between / usual)) > tolerance
    if is_odd.any():
        start = data.indexes[dim][is_odd.argmax() * period]
        warnings.warn(
            f"Steps along {dim!r} are absent or repeated in the period from {text(start)}, or just "
            f"after it. Periods are runs of {period} steps, so later ones may begin at another "
            "time. Fill in the absent steps, or leave out all of each period that lacks some.",
            stacklevel=4,
        )


def in_fitted_periods(data: Any, frame: Frame, dim: Hashable, period: int | None) -> Any:
    """Return later data cut as the fitted data in ``frame`` was, unless it is cut already."""
    if period is None:
        return data
    labelled = with_labels(data)
    if STEP in labelled.dims:
        return data
    uncut_dims = [own for own in frame.dims if own != STEP]
    if has_default_dims(labelled.dims) or has_default_dims(uncut_dims):
        if len(labelled.dims) != len(uncut_dims):
            return data
        labelled = renamed(labelled, uncut_dims)
    if dim not in labelled.dims:
        raise InputError(f"The data has no dimension {dim!r} to cut into periods. Rename one.")
    return in_periods(labelled, dim, period)

"""Whether neighbouring positions along a dimension are neighbours by their labels too."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from dcur.errors import InputError
from dcur.labels.frame import Frame
from dcur.labels.geographic import is_longitude

_FULL_CIRCLE = 360  # degrees of longitude
_STEP_TOLERANCE = 0.02  # as a share of a step, for labels that were rounded
_ROUNDING = 1e-3  # as a share of the circle


def check_ordered(frame: Frame, dim: Hashable) -> None:
    """Refuse to smooth along a dimension whose adjacent entries are not neighbours in the world.

    A dimension without labels, such as an image's rows, is in order as it stands.
    """
    index = frame.coords.indexes.get(dim)
    if index is None or (isinstance(index, pd.CategoricalIndex) and _rises_or_falls(index)):
        return
    is_scale = index.dtype.kind in "iufmM" or isinstance(
        index, xr.CFTimeIndex | pd.PeriodIndex | pd.IntervalIndex
    )
    if not is_scale:
        raise InputError(
            f"smooth names {dim!r}, whose labels are names and have no order. Smooth along "
            "dimensions such as latitude or time; if these are in order, drop the labels with "
            f"drop_vars({dim!r}). On the command line, leave it out of --smooth, or drop them "
            f"with NCO: ncks -C -x -v {dim} IN.nc OUT.nc"
        )
    # Longitudes may wrap around once, as in 350, 355, 0, 5.
    if is_full_circle(frame, dim):
        return
    if (
        index.dtype.kind in "iuf"
        and index.max() - index.min() <= _FULL_CIRCLE
        and not _rises_or_falls(index)
    ):
        index = pd.Index(np.unwrap(index.to_numpy(float), period=_FULL_CIRCLE))
    if not _rises_or_falls(index):
        raise InputError(
            f"smooth names {dim!r}, whose labels are not in order, so entries side by side are no "
            f"neighbours. Sort the data first: data.sortby({dim!r}). On the command line: "
            f"python -c \"import xarray; xarray.open_dataset('IN.nc').sortby({dim!r})"
            ".to_netcdf('OUT.nc')\""
        )


def is_full_circle(frame: Frame, dim: Hashable) -> bool:
    """Say whether ``dim`` holds longitudes, in degrees or radians, that go once around.

    From the last on to the first it is then a step like the others, or none if they are the same.
    """
    index = frame.coords.indexes.get(dim)
    if index is None or index.dtype.kind not in "iuf" or len(index) < 3:
        return False
    attrs = frame.coords[dim].attrs
    if not is_longitude(dim, attrs):
        return False
    is_in_degrees = str(attrs.get("units", "")).lower().startswith("deg")
    for period in (_FULL_CIRCLE,) if is_in_degrees else (_FULL_CIRCLE, 2 * np.pi):
        moves = np.diff(np.unwrap(index.to_numpy(float), period=period))
        if not ((moves > 0).all() or (moves < 0).all()):
            continue
        if period != _FULL_CIRCLE and np.ptp(index.to_numpy(float)) > period * (1 + _ROUNDING):
            continue
        steps = np.abs(moves)
        closing = period - steps.sum()
        slack = _STEP_TOLERANCE * steps.min()
        if abs(closing) <= slack or steps.min() - slack <= closing <= steps.max() + slack:
            return True
    return False


def _rises_or_falls(index: pd.Index) -> bool:
    """Say whether the labels have an order, and are sorted by it in either direction."""
    has_order = getattr(index, "ordered", True)
    return bool(has_order and (index.is_monotonic_increasing or index.is_monotonic_decreasing))

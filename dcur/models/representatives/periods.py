"""Cut a long record into runs of equal length, such as hours into days."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from dcur.errors import InputError
from dcur.labels.frame import Frame, has_default_dims
from dcur.labels.inputs import as_labelled, resolve_dim
from dcur.labels.variables import has_several_variables
from dcur.models.readings import renamed

STEP = "step"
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
    runs = data.drop_vars(along).coarsen({dim: period}).construct({dim: (_RUN, STEP)})
    return runs.rename({_RUN: dim}).assign_coords({**labels, STEP: np.arange(period)})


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

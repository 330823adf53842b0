"""Parse the options ``target`` and ``mix``, and line the target up with the fibers."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dcur.constraints.arrays import labelled, lookup
from dcur.constraints.axis import Target
from dcur.constraints.constraints import Constraints
from dcur.errors import InputError
from dcur.linalg.matrices import Array
from dcur.problem.problem import Problem
from dcur.standardize.tables import ALL, Groups

_MOST_COLUMNS = 1024  # the moments of the target grow with the square of this


def with_target(problem: Problem, constraints: Constraints, target: Any, mix: Any) -> Constraints:
    """Add the checked target, if there is one, to the constraints."""
    if isinstance(mix, bool) or not isinstance(mix, numbers.Real) or not 0 <= float(mix) <= 1:
        raise InputError(f"mix={mix!r} is not valid. Give a share from 0 to 1.")
    if target is None:
        if mix:
            raise InputError("mix weighs the data against a target. Give target too.")
        return constraints
    coded = [_coded(problem, column) for column in _columns(problem, target)]
    classes = coded[0][1]
    if len(coded) > 1 and any(labels is not None for _, labels in coded):
        raise InputError("A target of several columns must be numbers. Give one column of classes.")
    if (width := len(coded if classes is None else classes)) > _MOST_COLUMNS:
        raise InputError(
            f"target has {width:,} {'columns' if classes is None else 'classes'}, and at most "
            f"{_MOST_COLUMNS:,} can be used. Group them, or pass numbers as numbers."
        )
    arrays = [labelled(problem, values, "target", _as_numbers) for values, _ in coded]
    sides, columns = zip(*(lookup(problem, a, "target", np.nan) for a in arrays), strict=True)
    if "slabs" in sides:
        raise InputError(
            f"target runs along dim={problem.dim!r}, where the slabs are chosen. Give a value for "
            f"each fiber, over {', '.join(map(repr, problem.fiber_dims))}, or choose another dim."
        )
    recorded = target if isinstance(target, str) else arrays if len(arrays) > 1 else arrays[0]
    options = {
        **constraints.record.options,
        "target": recorded,
        **({"mix": float(mix)} if mix else {}),
    }
    names = _names(problem, target) if len(coded) > 1 else None
    parsed = Target(columns, 0 if classes is None else len(classes), float(mix), _groups(problem))
    return replace(
        constraints,
        target=parsed,
        record=replace(constraints.record, options=options, classes=classes, target_names=names),
    )


def with_classes(constraints: Constraints, classes: Array | None) -> Constraints:
    """Mark a target that was given as numbers as the codes of these ``classes``, if any."""
    if classes is None or constraints.target is None:
        return constraints
    target = replace(constraints.target, n_classes=len(classes))
    return replace(constraints, target=target, record=replace(constraints.record, classes=classes))


def class_codes(problem: Problem, target: Any) -> Any:
    """Return the numbers of a target's classes with the data's labels, or None if it has none."""
    checked = with_target(problem, Constraints(), target, 0)
    if checked.record.classes is None:
        return None
    codes, _ = _coded(problem, _columns(problem, target)[0])
    return labelled(problem, codes, "target", _as_numbers)


def _groups(problem: Problem) -> Groups:
    """Return the groups of fibers within which the data is centred, and so must the target be."""
    mean = problem.A.standardizer.mean
    is_grouped = any(own.fiber_grouping for own in problem.standardizer.variables)
    return mean.rows if mean is not None and is_grouped else ALL


def _columns(problem: Problem, target: Any) -> list[Any]:
    """Split a target into one array or name for each thing to predict."""
    frame = problem.frame
    if isinstance(target, pd.DataFrame):
        return [column for _, column in target.items()]
    if isinstance(target, xr.Dataset):
        return list(target.data_vars.values())
    if isinstance(target, list | tuple) and target:
        if all(isinstance(item, xr.DataArray) and item.ndim for item in target):
            return list(target)
        if all(isinstance(item, str) and item in frame.coords for item in target):
            return list(target)
    if isinstance(target, xr.DataArray):
        extra = [dim for dim in target.dims if dim not in frame.dims]
        if len(extra) == 1 and target.ndim > 1:
            return list(target.reset_coords(drop=True).transpose(extra[0], ...))
    if isinstance(target, str | xr.DataArray | pd.Series):
        return [target]
    if isinstance(getattr(target, "dtype", None), pd.CategoricalDtype):
        return [pd.Series(target).array]
    values = np.asarray(target, object if isinstance(target, list | tuple) else None)
    shape = tuple(frame.sizes[dim] for dim in problem.fiber_dims)
    return list(np.moveaxis(values, -1, 0)) if values.shape[:-1] == shape else [values]


def _names(problem: Problem, target: Any) -> list[str] | None:
    """Return the names of a target's several columns, if they have some."""
    if isinstance(target, xr.DataArray):
        (extra,) = (dim for dim in target.dims if dim not in problem.frame.dims)
        names = list(target.indexes.get(extra, []))
    elif isinstance(target, pd.DataFrame | xr.Dataset | list | tuple):
        names = [getattr(own, "name", own) for own in target]
    else:
        return None
    return names if names and all(isinstance(name, str) for name in names) else None


def _coded(problem: Problem, column: Any) -> tuple[Any, Array | None]:
    """Return the column with numbers for its values, and the classes if those are their codes."""
    frame = problem.frame
    if isinstance(column, str):
        if column not in frame.coords.variables:
            return column, None  # refused as any such name is
        column = frame.coords[column]
    if isinstance(column.dtype, pd.CategoricalDtype):
        flat = pd.Series(pd.Categorical(np.asarray(column, object)))
    else:
        flat = pd.Series(np.asarray(column).ravel()).infer_objects()
    kind = pd.api.types.infer_dtype(flat)
    classes = None
    if kind in ("floating", "integer", "mixed-integer-float", "decimal", "empty"):
        values = flat.to_numpy(float, na_value=np.nan)
    elif kind in ("string", "bytes", "boolean", "categorical", "mixed", "mixed-integer"):
        codes, labels = pd.factorize(flat)
        values = np.where(codes < 0, np.nan, codes)
        classes = np.asarray(labels, object)
    else:
        raise InputError(f"target holds {kind} values. Pass real numbers, or class labels.")
    values = values.reshape(np.shape(column))
    if isinstance(column, xr.DataArray):
        return xr.DataArray(values, column.coords, column.dims), classes
    if isinstance(column, pd.Series) and any(
        dim in frame.coords.indexes or frame.labels_like(dim, column.index) is not None
        for dim in problem.fiber_dims
    ):
        return pd.Series(values, column.index), classes
    is_plain = values.shape == tuple(frame.sizes[dim] for dim in problem.fiber_dims)
    return np.expand_dims(values, problem.axis) if is_plain else values, classes


def _as_numbers(values: Array) -> Array:
    if np.isinf(values).any():
        raise InputError("target has infinite values. Use NaN for a fiber that has no label.")
    return values

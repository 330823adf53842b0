"""A Dataset as a problem: each option is taken apart by variable, and the parts are joined."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from dcur.constraints.axis import Lookup
from dcur.engine import lazy
from dcur.engine.stacking import JoinedUnfolding
from dcur.errors import InputError
from dcur.labels.alignment import broadcastable
from dcur.labels.frame import Frame
from dcur.labels.variables import (
    VARIABLE,
    DatasetFrame,
    concerning,
    has_several_variables,
    open_variables,
)
from dcur.linalg.matrices import Array, Indices
from dcur.problem.problem import Problem
from dcur.standardize.broadcast import Broadcast
from dcur.standardize.joint_preparation import JointPreparation
from dcur.standardize.parse import FIBERS, latitudes, names_dimensions, parse_preparation
from dcur.standardize.standardizer import Preparation
from dcur.standardize.tables import ALL, GroupTable


@dataclass(frozen=True)
class DatasetProblem(Problem):
    """``array`` is the joined matrix, and ``axis`` that of ``dim`` in the frame."""

    frame: DatasetFrame
    A: JoinedUnfolding
    asked: JointPreparation

    def preparation(self) -> JointPreparation:
        return self.asked.learned_from(self.A)

    def field(self, given: Any, name: str, default: Any = None) -> GroupTable:
        fields = []
        for (variable, part), axis in zip(self.frame.parts.items(), self.frame.axes, strict=True):
            with concerning(variable):
                own = _array_for(self.frame, variable, given, name, default)
                fields.append(
                    Broadcast.of(broadcastable(part, axis, own, name), axis).field(part.shape)
                )
        _require_alike(name, [field.columns.count for field in fields], self.dim)
        return self.A.joining.field(fields)

    def numbered(self, rows: Indices) -> Indices:
        return self.A.joining.plain(rows)

    def rows_of(self, fibers: Indices) -> Indices:
        return self.A.joining.rows(fibers)

    def _mean_that_dominates(self) -> dict[str, Any]:
        # A mean over the fibers of all variables together is not one that could be asked for.
        found = super()._mean_that_dominates()
        return found if found and found["dominant_mean"]["over"] == [str(self.dim)] else {}


def problem_of(
    data: Any, dim: Hashable | None, *, center: Any, scale: Any, weights: Any
) -> Problem:
    """`Problem.of`, for the functions that also take a Dataset."""
    if not has_several_variables(data):
        return Problem.of(data, dim, center=center, scale=scale, weights=weights)
    frame, arrays = open_variables(data, dim)
    is_sparse, parts = any(map(lazy.holds_sparse, arrays)), []
    for (variable, part), axis in zip(frame.parts.items(), frame.axes, strict=True):
        with concerning(variable):
            options = (
                _statistic_for(frame, variable, center, "center"),
                _statistic_for(frame, variable, scale, "scale"),
                _weights_for(frame, variable, weights),
            )
            parts.append(parse_preparation(part, axis, is_sparse, *options))
    _check_slabs_alike(parts, frame.dim)
    asked = JointPreparation.of(frame, parts)
    if isinstance(weights, str):
        asked = replace(asked, words={**asked.words, "weights": f"weighted by {weights}"})
    A = asked.unfolding(arrays)
    return DatasetProblem(frame, A.source.array, frame.dims.index(frame.dim), A, asked)


def weights_apart(data: Any, dim: Hashable | None, weights: Any) -> tuple[Hashable, Array, Lookup]:
    """For a method that applies them itself: the name of ``dim``, and each side's weights."""
    problem = problem_of(data, dim, center=None, scale=None, weights=weights)
    field, slabs = problem.A.steps.weights, np.arange(problem.A.shape[1])
    if field is None or field.columns.count > 1:
        along = np.ones(len(slabs)) if field is None else field.known[0, field.columns.of(slabs)]
        return problem.dim, along, Lookup(ALL, np.ones(1))
    return problem.dim, np.ones(len(slabs)), Lookup(field.rows, field.known[:, 0])


def _statistic_for(frame: DatasetFrame, variable: Hashable, value: Any, option: str) -> Any:
    if value is None or value is False:
        return None
    if not names_dimensions(value):
        return _array_for(frame, variable, value, option, None)
    part = frame.parts[variable]
    names = list(value) if isinstance(value, list | tuple | set) else [value]
    if any(isinstance(name, int) and not isinstance(name, bool) for name in names):
        raise InputError(f"{option} counts axes, which differ between variables. Use their names.")
    if not all(name in frame.dims or name in frame.coords for name in names):
        return value
    own = [name for name in names if name in part.dims or name in part.coords]
    if part.size == part.sizes[frame.dim] and len(own) < len(names):
        return [frame.dim] if frame.dim in own else FIBERS
    return own if own and len(own) < len(names) else value


def _weights_for(frame: DatasetFrame, variable: Hashable, value: Any) -> Any:
    if value is None or isinstance(value, bool | np.bool_):
        return value
    if isinstance(value, str) and value == "coslat" and value not in frame.coords:
        is_elsewhere = latitudes(frame.parts[variable]) is None and latitudes(frame) is not None
        return 1.0 if is_elsewhere else value
    return _array_for(frame, variable, value, "weights", 1.0)


def _array_for(frame: DatasetFrame, variable: Hashable, given: Any, name: str, default: Any) -> Any:
    """One variable's share of an array. It gets the ``default`` if the array passes it by."""
    if isinstance(given, str) and given in frame.coords:
        given = frame.coords[given]
    if isinstance(given, xr.DataArray) and VARIABLE in given.dims:
        if VARIABLE not in given.indexes:
            raise InputError(f"{name} runs over {VARIABLE!r} without naming any. Label it.")
        given = given.to_dataset(VARIABLE)
    if isinstance(given, Mapping):
        # A Dataset, such as a climatology, may well hold more than was fitted.
        unknown = [key for key in given if key not in frame.parts]
        if unknown and (not isinstance(given, xr.Dataset) or len(unknown) == len(given)):
            raise InputError(f"{name} names {unknown[0]!r}, which is no variable. Check it.")
        if variable in given and isinstance(given[variable], str):
            raise InputError(f"{name} by variable takes arrays or numbers. Give a name only once.")
        if variable in given:
            return given[variable]
    elif not _passes_by(given, frame, frame.parts[variable]):
        return given
    if default is None:
        raise InputError(f"{name} has no value here. Give a Dataset with one for each variable.")
    return default


def _passes_by(given: Any, frame: DatasetFrame, part: Frame) -> bool:
    """Whether an array runs only over dimensions of other variables."""
    dims = set(given.dims) if isinstance(given, xr.DataArray) else set()
    return bool(dims) and dims <= set(frame.dims) - set(part.dims)


def _check_slabs_alike(parts: list[Preparation], dim: Hashable) -> None:
    for name, option in (("mean", "center"), ("scale", "scale"), ("weights", "weights")):
        terms = [getattr(part, name) for part in parts]
        if terms[0] is None:
            continue
        codes = [
            term.codes(part.frame.sizes[dim]).tobytes()
            for term, part in zip(terms, parts, strict=True)
        ]
        _require_alike(option, codes, dim)
        if name == "mean" or not terms[0].varies_by_slab:
            continue
        if any(
            t.values is None or not np.array_equal(t.values.ravel(), terms[0].values.ravel())
            for t in terms
        ):
            raise InputError(
                f"{option} would differ both along {dim!r} and between the variables, so that no "
                f"one blend of slabs could serve them all. Use one DataArray over {dim!r} for all, "
                f"or scale={dim!r}, or scale=... for one figure for each variable."
            )


def _require_alike(name: str, forms: list[Any], dim: Hashable) -> None:
    if len(set(forms)) > 1:
        raise InputError(
            f"{name} runs along {dim!r} in one way for some variables, and in another or not at "
            "all for others. Give it the same form for all."
        )

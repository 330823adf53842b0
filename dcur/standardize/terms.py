"""Turn one variable's ``center``, ``scale`` or ``weights`` into a term, in line with its data."""

import numbers
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dcur.errors import InputError
from dcur.labels.alignment import broadcastable
from dcur.labels.frame import FIBERS, Frame, listed, text
from dcur.labels.geographic import checked_degrees, latitudes
from dcur.labels.matching import check_units
from dcur.labels.times import Times
from dcur.linalg.matrices import Array, Indices, double
from dcur.settings import check_limit
from dcur.standardize.broadcast import Broadcast
from dcur.standardize.fiber_groups import ByFiberGroup
from dcur.standardize.timeline import TREND, Timeline
from dcur.standardize.variable import GIVEN_MEAN, Grouping, group_labels

_POLE_ROUNDING = 1e-7  # the cosine of a pole in single precision is negative by about this


class TermParser:
    """Turns each option into a `Broadcast` for one variable, with words that describe it."""

    def __init__(self, frame: Frame, axis: int) -> None:
        self.frame = frame
        self.axis = axis
        self.dim = frame.dims[axis]
        self.others = [dim for dim in frame.dims if dim != self.dim]

    def mean(self, value: Any) -> tuple[Broadcast, Grouping | None, str]:
        if (groups := self._groups(value)) is not None:
            codes, labels = pd.factorize(groups, sort=True)
            if (codes < 0).any():
                raise InputError(f"center={value!r} leaves some slabs in no group. Label them all.")
            shape = (
                *self.frame.shape[: self.axis],
                len(labels),
                *self.frame.shape[self.axis + 1 :],
            )
            grouping = Grouping.of(value, np.asarray(labels), self.frame)
            return (
                Broadcast(shape, self.axis, None, codes),
                grouping,
                f"about the mean of each {value}",
            )
        if (groups := self._fiber_groups(value)) is not None:
            grouping = Grouping.of(value, _labels_of_fiber_groups(value, groups), self.frame)
            means = self._by_fiber_group(grouping, self.frame.shape[self.axis])
            return means, grouping, f"about the mean of each {value}"
        if (line := self._timeline(value)) is not None:
            shape = (*self.frame.shape[: self.axis], 2, *self.frame.shape[self.axis + 1 :])
            term = Broadcast(shape, self.axis, None, line.fitted_positions())
            return term, line, f"about the straight line over {value.rpartition('.')[0]}"
        if names_dimensions(value):
            self._refuse_part_of_times(value)
            term, over = self._statistic("center", value)
            return term, None, f"about the mean over {over}"
        return (*self._given_mean(value), GIVEN_MEAN)

    def scale(self, value: Any) -> tuple[Broadcast, str]:
        if names_dimensions(value):
            term, over = self._statistic("scale", value)
            return term, f"scaled by the spread over {over}"
        values = self._one_sided("scale", value)
        if (values < 0).any() or np.isinf(values).any():
            raise InputError("scale has negative or infinite values. Pass spreads, such as a std.")
        return Broadcast.of(np.where(values == 0, 1, values), self.axis), "scaled as given"

    def weights(self, value: Any) -> Broadcast:
        if isinstance(value, bool | np.bool_):
            raise InputError('weights takes an array, a coordinate\'s name, or "coslat".')
        if isinstance(value, str) and value == "coslat" and value not in self.frame.coords:
            value = self._coslat()
        values = self._one_sided("weights", value)
        if (bad := ~(np.isfinite(values) & (values >= 0))).any():
            is_pole = bad & (values > -_POLE_ROUNDING * np.nanmax(values, initial=0)) & (values < 0)
            if (bad & ~is_pole).any():
                raise InputError(
                    f"weights holds {values[bad & ~is_pole][0]}. Weights must be finite and not "
                    "negative; use 0 for what does not count, as in weights.fillna(0)."
                )
        if not values.any():
            raise InputError("weights is zero throughout. Give something a positive weight.")
        return Broadcast.of(values.clip(0), self.axis)

    def _groups(self, value: Any) -> Array | None:
        """Return the group of each slab, if ``value`` names groups of them."""
        labels = self._group_labels(value)
        return None if labels is None or labels.dims != (self.dim,) else np.asarray(labels.values)

    def _fiber_groups(self, value: Any) -> Array | None:
        """Return the labels, over some fiber dimensions, by which ``value`` groups the fibers."""
        labels = self._group_labels(value)
        if labels is None or not labels.ndim or self.dim in labels.dims:
            return None
        # "time.month" asks for each place's climatology, so it is likelier that dim is wrong.
        is_part_of_times = Grouping.of(value, np.zeros(0), self.frame).fitted is not None
        return None if is_part_of_times else np.asarray(labels.values)

    def _timeline(self, value: Any) -> Timeline | None:
        """Return the line of a ``center`` such as "time.trend"."""
        if not isinstance(value, str) or value in {*self.frame.dims, *self.frame.coords.variables}:
            return None
        name, _, part = value.rpartition(".")
        labels = self.frame.coords.variables.get(name)
        if part != TREND or (labels is None and name not in self.frame.dims):
            return None
        along = (name,) if labels is None else labels.dims
        if along != (self.dim,):
            wanted = along[0] if len(along) == 1 else name
            raise InputError(
                f"center={value!r} fits a line to each fiber, and the fibers run along "
                f"{self.dim!r}. Use dim={wanted!r} (--dim {wanted}), or center='{self.dim}.trend'."
            )
        return Timeline.along(name, self.frame)

    def _by_fiber_group(self, grouping: Grouping, n_slabs: int) -> ByFiberGroup:
        members = grouping.members(self.frame.coords, self.frame.dims)
        n_groups = len(grouping.labels)
        n_fibers = self.frame.size // self.frame.shape[self.axis]
        if n_groups >= n_fibers == len(np.unique(members)):
            raise InputError(
                f"Each fiber is alone in its {grouping.by!r}, so center has no groups to take a "
                "mean in. Name a coordinate whose labels repeat."
            )
        return ByFiberGroup.unknown(members, self.axis, n_groups, n_slabs)

    def _group_labels(self, value: Any) -> xr.Variable | None:
        """Return the labels that ``value`` names, unless they just stand for their dimension."""
        if not isinstance(value, str) or value in self.frame.dims:
            return None
        if (labels := group_labels(self.frame.coords, value)) is None:
            return None
        is_alias = value in self.frame.coords.variables and self._dimension(value) is not None
        return None if is_alias else labels

    def _refuse_part_of_times(self, value: Any) -> None:
        """Say why a ``center`` such as "time.month" or "cell.batch" gave no groups."""
        name, _, part = str(value).partition(".")
        coords = self.frame.coords
        if not part or value in coords.variables or name not in {*self.frame.dims, *coords.coords}:
            return
        if name not in coords.coords or Times.of(coords[name]) is None:
            if not hasattr(pd.DatetimeIndex, part) and part != "season":
                known = [key for key in coords.coords if key != name and name in coords[key].dims]
                remedy = f"Use one of {listed(known)}." if known else "Add it with assign_coords."
                raise InputError(
                    f"center={value!r} needs a coordinate {part!r} along {name!r}, and there is "
                    f"none that groups the slabs or the fibers. {remedy}"
                )
            raise InputError(
                f"center={value!r} needs dates, and the labels of {name!r} are none. Give it "
                f"dates, or text such as 2025-01-31 (--labels {name}=FILE), or name a coordinate "
                "that groups the slabs."
            )
        if coords[name].dims != (self.dim,):
            along = coords[name].dims[0] if coords[name].ndim else name
            raise InputError(
                f"center={value!r} groups the slabs, which run along {self.dim!r} and not along "
                f"{name!r}. Use dim={along!r} (--dim {along}). To group the fibers instead, assign "
                "the groups as a coordinate, and name that."
            )
        raise InputError(
            f"center={value!r} names no part of a date. Use one such as center='{name}.month' "
            f"(--center {name}.month), or season, dayofyear, dayofweek, hour or trend."
        )

    def _dimension(self, name: Any) -> Hashable | None:
        """Return the dimension of this name or number, or which this coordinate labels."""
        dims = self.frame.dims
        coords = self.frame.coords
        if name in dims:
            return name
        if isinstance(name, numbers.Integral):
            return dims[int(name)] if -len(dims) <= int(name) < len(dims) else None
        labels = coords.variables.get(name)
        if labels is not None and labels.ndim == 1 and pd.Index(labels.values).is_unique:
            return labels.dims[0]
        return None

    def _statistic(self, option: str, value: Any) -> tuple[Broadcast, str]:
        """Return a statistic, as yet without values, over the dimensions that ``value`` names."""
        names = list(value) if isinstance(value, list | tuple | set) else [value]
        over = {
            None if isinstance(name, bool | np.bool_) else self._dimension(name) for name in names
        }
        if value is Ellipsis:
            over = set(self.frame.dims)
        elif names == [FIBERS] and over == {None}:
            over = set(self.others)
        # A dimension of length 1 makes no difference.
        short = {dim for dim in self.others if self.frame.sizes[dim] == 1}
        sides = [{self.dim}, set(self.others), set(self.frame.dims)]
        if not over or over - short not in [side - short for side in sides]:
            others = self.others[0] if len(self.others) == 1 else tuple(self.others)
            groups = f', groups of slabs as in "{self.dim}.month" or of fibers as in "cell.batch"'
            groups = groups if option == "center" else ""
            raise InputError(
                f"{option}={value!r} does not say which of these is meant: {option}={self.dim!r} "
                f"for one figure for each fiber, or {option}={others!r} for one for each slab. It "
                f"also takes ... for one figure in all{groups}, or a DataArray of your own."
            )
        shape = tuple(1 if dim in over else length for dim, length in self.frame.sizes.items())
        words = ", ".join(text(dim) for dim in self.frame.dims if dim in over)
        return Broadcast(shape, self.axis), "all of the variable" if max(shape) == 1 else words

    def _given_mean(self, value: Any) -> tuple[Broadcast, Grouping | None]:
        """Return the caller's own mean. One over a dimension such as ``month`` is by group."""
        extra = [dim for dim in getattr(value, "dims", ()) if dim not in self.frame.dims]
        if len(extra) == 1 and self.dim not in value.dims and extra[0] in value.indexes:
            for by in (f"{self.dim}.{extra[0]}", extra[0]):
                if self._groups(by) is not None:
                    grouping = Grouping.of(by, np.asarray(value[extra[0]].values), self.frame)
                    codes: Indices = grouping.codes(self.frame.coords).values
                    means = [
                        self._values("center", mean) for mean in value.transpose(extra[0], ...)
                    ]
                    return Broadcast.of(
                        np.concatenate(means, self.axis), self.axis, codes
                    ), grouping
        if len(extra) == 1 and extra[0] in value.indexes and set(value.dims) <= {*extra, self.dim}:
            for by in (extra[0], *(f"{dim}.{extra[0]}" for dim in self.others)):
                if self._fiber_groups(by) is not None:
                    grouping = Grouping.of(by, np.asarray(value[extra[0]].values), self.frame)
                    of_groups = value.drop_vars(extra[0]).transpose(extra[0], ...)
                    table = np.array([self._values("center", own).ravel() for own in of_groups])
                    return self._by_fiber_group(grouping, table.shape[1]).holding(table), grouping
        return Broadcast.of(self._values("center", value), self.axis), None

    def _values(self, option: str, value: Any) -> Array:
        if option == "center":
            check_units(self.frame.attrs, getattr(value, "attrs", {}), "center array")
        values = broadcastable(self.frame, self.axis, value, option)
        what = f"A {option} array of {values.size:,} values"
        check_limit("factor", 8 * values.size, what, "Apply it to the data yourself")
        values = np.array(values, double(values.dtype))
        if values.dtype.kind == "c" and (option != "center" or self.frame.dtype.kind != "c"):
            raise InputError(f"{option} is complex. Pass real values.")
        if option == "center" and np.isinf(values).any():
            raise InputError("center has infinite values. Replace them first.")
        return values

    def _one_sided(self, option: str, value: Any) -> Array:
        term = Broadcast.of(self._values(option, value), self.axis)
        if term.varies_by_fiber and term.varies_by_slab:
            raise InputError(
                f"{option} runs over both {self.dim!r} and other dimensions. Give it for the slabs "
                "or for the fibers; one of each can be had as scale and as weights."
            )
        return term.values

    def _coslat(self) -> xr.DataArray:
        if (labels := latitudes(self.frame.coords)) is None:
            raise InputError(
                'weights="coslat" needs a coordinate of latitudes, and the data has none. Name it '
                '"lat" (--dims), or pass the weights themselves (--weights FILE).'
            )
        degrees = checked_degrees(labels, "Pass the weights (--weights FILE)")
        cosines: Any = np.cos(np.deg2rad(degrees.astype(float).clip(-90, 90)))
        return cosines.fillna(0)


def _labels_of_fiber_groups(center: str, groups: Array) -> Array:
    """Return the distinct labels of the fibers' groups, in order."""
    codes, labels = pd.factorize(groups.ravel(), sort=True)
    if (codes < 0).any() or "" in labels.tolist():  # an AnnData's missing label is empty
        raise InputError(
            f"center={center!r} leaves some fibers in no group. Label them all, or drop those."
        )
    return np.asarray(labels)


def names_dimensions(value: Any) -> bool:
    """Tell whether an option names dimensions, as opposed to giving values."""
    if isinstance(value, list | tuple | set):
        return all(isinstance(name, str) for name in value) or (
            isinstance(value, tuple) and all(map(names_dimensions, value))
        )
    return value is Ellipsis or isinstance(value, str | numbers.Integral | np.bool_)

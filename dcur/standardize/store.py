"""A standardiser in a store, together with one tensor for each variable, such as C.

The format has two layouts, and only this module knows that. An array's parts have plain names. A
Dataset's have a suffix for each variable, and its metadata lists the ``variables``.
"""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dcur.labels.frame import Frame
from dcur.labels.variables import LONE, DatasetFrame
from dcur.standardize.broadcast import Broadcast
from dcur.standardize.fiber_groups import ByFiberGroup
from dcur.standardize.standardizer import Standardizer
from dcur.standardize.tables import are_positions
from dcur.standardize.timeline import Timeline
from dcur.standardize.variable import Grouping, VariableStandardizer
from dcur.store.result_store import Contents, Stored, StoreRecord

_MOST_EAGER_VALUES = 2**20  # a larger mean or scale stays in the store until it is needed
_USABLE = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,80}(?<!_data)(?<!_coords)(?<!_entry)(?<!_axis)")


class VariableTensors(NamedTuple):
    """One tensor for each variable, with the dimension ``along`` in place of the slabs'."""

    name: str
    along: str
    values: Sequence[Any]
    is_data: bool = False


def standardizer_record(
    standardizer: Standardizer, tensors: VariableTensors | None = None
) -> StoreRecord:
    """Return the arrays and metadata from which `load_standardizer` and `load_tensors` read."""
    frame = standardizer.frame
    is_dataset = isinstance(frame, DatasetFrame)
    suffixes = _suffixes(list(frame.variables)) if is_dataset else [""]
    record = StoreRecord()
    for number, (suffix, own) in enumerate(zip(suffixes, standardizer.variables, strict=True)):
        axes = [LONE if dim == LONE else frame.dims.index(dim) for dim in own.frame.dims]
        if tensors is not None:
            dims = [tensors.along if axis == standardizer.axis else axis for axis in axes]
            stored = Stored(dims, tensors.values[number], tensors.is_data, own.frame.attrs)
            record |= StoreRecord({f"{tensors.name}{suffix}": stored})
        record |= _variable_record(own, axes, suffix)
    if not is_dataset:
        return record
    listed = [
        {
            "name": own.name,
            "suffix": suffix,
            "dims": own.dims,
            "dtype": own.dtype.str,
            "attrs": own.attrs,
            "coords": list(own.coords.variables),
        }
        for suffix, own in zip(suffixes, frame.variables.values(), strict=True)
    ]
    return record | StoreRecord({}, {"variables": listed}, format=2)


def is_by_variable(record: StoreRecord) -> bool:
    """Tell whether a record has the layout of a Dataset."""
    return "variables" in record.metadata


def load_standardizer(contents: Contents) -> Standardizer:
    """Return the standardiser in a store whose metadata has the slabs' ``axis``."""
    axis = contents.metadata["axis"]
    frame = _load_frame(contents)
    parts = zip(
        frame.variables.values(), frame.variable_axes(axis), _stored_suffixes(contents), strict=True
    )
    return Standardizer.of(frame, axis, [_load_variable(contents, *part) for part in parts])


def load_tensors(contents: Contents, name: str) -> list[Any]:
    """Return each variable's tensor of this name; lazy unless it is sparse."""
    return [contents.arrays[f"{name}{suffix}"].values for suffix in _stored_suffixes(contents)]


def _variable_record(own: VariableStandardizer, axes: Sequence[Any], suffix: str) -> StoreRecord:
    if not own:
        return StoreRecord()
    arrays = {}
    for name, term in own.terms():
        dims = list(axes)
        if term.groups is not None:
            dims[own.axis] = "mean_group"
            arrays["slab_group"] = Stored([axes[own.axis]], term.groups)
        if isinstance(term, ByFiberGroup):
            dims[term.group_axis] = f"mean_fiber_group{suffix}"
            along = [axis for axis, length in enumerate(term.members.shape) if length > 1]
            members = term.members.squeeze()
            arrays[f"fiber_group{suffix}"] = Stored([axes[axis] for axis in along], members)
        if term.values is None:  # a summary leaves it to each fiber
            continue
        kept = [axis for axis, length in enumerate(term.shape) if length > 1]
        values = term.values.squeeze(tuple(axis for axis in range(len(dims)) if axis not in kept))
        stored = (
            Stored([dims[axis] for axis in kept], values) if kept else Stored(["one"], values[None])
        )
        arrays[f"prepared_{name}{suffix}"] = stored
    metadata: dict[str, Any] = {
        "shapes": {name: list(term.shape) for name, term in own.terms()},
        "words": own.words,
        "grouping": own.grouping and [own.grouping.by, own.grouping.labels],
    }
    version = 4 if isinstance(own.grouping, Timeline) else 2
    if isinstance(own.mean, ByFiberGroup) and (grouping := own.fiber_grouping):
        metadata["fiber_grouping"] = [grouping.by, grouping.labels, list(own.mean.members.shape)]
        version = 4
    return StoreRecord(arrays, {f"preparation{suffix}": metadata}, format=version)


def _load_variable(
    contents: Contents, frame: Frame, axis: int, suffix: str
) -> VariableStandardizer:
    if (metadata := contents.metadata.get(f"preparation{suffix}")) is None:
        return VariableStandardizer(frame, axis)
    grouping = None
    if metadata["grouping"]:
        by, labels = metadata["grouping"]
        grouping = Grouping.of(by, np.asarray(labels), frame)
        if are_positions(contents.small("slab_group")):
            grouping = Timeline.along(by.rpartition(".")[0], frame)
    terms = {}
    for name, shape in metadata["shapes"].items():
        key = f"prepared_{name}{suffix}"
        groups = contents.small("slab_group") if grouping and name == "mean" else None
        if key not in contents.arrays:
            terms[name] = Broadcast(tuple(shape), axis, None, groups)
            continue
        is_small = np.prod(shape) <= _MOST_EAGER_VALUES
        values = contents.small(key) if is_small else contents.arrays[key].values
        index = tuple(slice(None) if length > 1 else None for length in shape)
        values = values[index] if max(shape) > 1 else values.reshape(shape)
        terms[name] = Broadcast.of(values, axis, groups)
    of_fibers = None
    if "fiber_grouping" in metadata:
        by, labels, shape = metadata["fiber_grouping"]
        of_fibers = Grouping.of(by, np.asarray(labels), frame)
        members = contents.small(f"fiber_group{suffix}").reshape(shape)
        terms["mean"] = ByFiberGroup(**vars(terms["mean"]), members=members)
    return VariableStandardizer(
        frame, axis, **terms, grouping=grouping, fiber_grouping=of_fibers, words=metadata["words"]
    )


def _load_frame(contents: Contents) -> Frame:
    whole = contents.frame
    if "variables" not in contents.metadata:
        return whole
    parts = {}
    for own in contents.metadata["variables"]:
        others = [coord for coord in whole.coords.variables if coord not in own["coords"]]
        shape = tuple(whole.sizes.get(dim, 1) for dim in own["dims"])
        coords = whole.coords.drop_vars(others)
        dtype = np.dtype(own["dtype"])
        parts[own["name"]] = Frame(own["dims"], shape, dtype, coords, own["name"], own["attrs"])
    dim = whole.dims[contents.metadata["axis"]]
    return replace(DatasetFrame.around(parts, dim, whole.attrs), coords=whole.coords)


def _stored_suffixes(contents: Contents) -> list[str]:
    return [own["suffix"] for own in contents.metadata.get("variables", [{"suffix": ""}])]


def _suffixes(names: list[Hashable]) -> list[str]:
    """Return the variables' names if every file system can tell them apart, else numbers."""
    usable = {str(name).casefold() for name in names if _USABLE.fullmatch(str(name).lower())}
    return [f"_{name if len(usable) == len(names) else n}" for n, name in enumerate(names)]

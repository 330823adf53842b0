"""The chosen slabs and the preparation of each variable of a Dataset, in a store of format 2."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import numpy as np

from dcur.labels.frame import Frame
from dcur.labels.variables import LONE, DatasetFrame
from dcur.standardize import store as preparation
from dcur.standardize.joint_preparation import JointPreparation
from dcur.store.result_store import Contents, Stored

_USABLE = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,80}(?<!_data)(?<!_coords)(?<!_entry)(?<!_axis)")


def to_store(
    about: JointPreparation, slabs: Sequence[Any] = (), name: str = "C", along: str = "slab"
) -> tuple[dict[str, Stored], dict[str, Any]]:
    whole, arrays, records = about.whole, {}, []
    facts: dict[str, Any] = {}
    for suffix, own, values in zip_longest(_suffixes([*whole.parts]), about.parts, slabs):
        frame = own.frame
        axes = [whole.dims.index(dim) for dim in frame.dims if dim != LONE]
        dims = [along if whole.dims[axis] == whole.dim else axis for axis in axes]
        dims += [LONE] * (LONE in frame.dims)
        if values is not None:  # a summary has none
            arrays[f"{name}{suffix}"] = Stored(dims, values, is_data=name == "C", attrs=frame.attrs)
        its_arrays, its_facts = preparation.to_store(own, axes + [0] * (LONE in frame.dims), suffix)
        arrays, facts = arrays | its_arrays, facts | its_facts
        records.append(
            {
                "name": frame.name,
                "suffix": suffix,
                "dims": frame.dims,
                "dtype": frame.dtype.str,
                "attrs": frame.attrs,
                "coords": list(frame.coords.variables),
            }
        )
    return arrays, {**facts, "variables": records}


def from_store(
    contents: Contents, array: str | None = "C"
) -> tuple[DatasetFrame, list[Any], JointPreparation]:
    stored, parts, slabs, prepared = contents.frame, {}, [], []
    dim = stored.dims[contents.facts["axis"]]
    for record in contents.facts["variables"]:
        dims, name, suffix = record["dims"], record["name"], record["suffix"]
        others = [coord for coord in stored.coords.variables if coord not in record["coords"]]
        parts[name] = Frame(
            dims,
            tuple(stored.sizes.get(own, 1) for own in dims),
            np.dtype(record["dtype"]),
            stored.coords.drop_vars(others),
            name,
            record["attrs"],
        )
        if array is not None:
            slabs.append(contents.arrays[f"{array}{suffix}"].values)
        prepared.append(preparation.from_store(contents, parts[name], dims.index(dim), suffix))
    whole = replace(DatasetFrame.around(parts, dim, stored.attrs), coords=stored.coords)
    return whole, slabs, JointPreparation.of(whole, prepared)


def _suffixes(names: list[Hashable]) -> list[str]:
    """The variables' names, if every file system can tell them apart; else their numbers."""
    usable = {str(name).casefold() for name in names if _USABLE.fullmatch(str(name).lower())}
    return [f"_{name if len(usable) == len(names) else n}" for n, name in enumerate(names)]

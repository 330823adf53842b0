"""A `ConstraintRecord` in a store. A reader may ignore it, so it does not need format 2."""

from typing import Any

import xarray as xr

from dcur.constraints.record import ConstraintRecord
from dcur.labels.frame import Frame
from dcur.store.result_store import Contents, Stored, StoreRecord

_ARRAY = "dcur_array"


def constraints_record(record: ConstraintRecord, frame: Frame) -> StoreRecord:
    """Return the record as metadata, in which each array is replaced by its name in the store."""
    arrays: dict[str, Stored] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, xr.DataArray):
            name = f"rule_{len(arrays)}"
            arrays[name] = Stored([frame.dims.index(dim) for dim in value.dims], value.values)
            return {_ARRAY: name}
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        return [plain(item) for item in value] if isinstance(value, list) else value

    fields = dict(vars(record))
    if record.target_names is None:  # a reader that knows no such field would refuse it
        del fields["target_names"]
    return StoreRecord(arrays, {"rules": plain(fields)} if record else {})


def load_constraints(contents: Contents, frame: Frame) -> ConstraintRecord:
    """Return the record in a store; an empty one if the fit had no constraints."""

    def labelled(value: Any) -> Any:
        if isinstance(value, dict) and _ARRAY in value:
            dims = [frame.dims[int(axis)] for axis in contents.arrays[value[_ARRAY]].dims]
            return frame.label(contents.small(value[_ARRAY]), dims, is_data=False)
        if isinstance(value, dict):
            return {key: labelled(item) for key, item in value.items()}
        return [labelled(item) for item in value] if isinstance(value, list) else value

    return ConstraintRecord(**labelled(contents.metadata.get("rules", {})))

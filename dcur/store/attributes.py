"""Convert names and attributes to strict JSON, and back to the types that they had."""

import datetime
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

# Readers of CF files act on these attributes, and would decode the values a second time.
_CF_ENCODING = {
    "_Encoding",
    "_FillValue",
    "_Unsigned",
    "add_offset",
    "bounds",
    "coordinates",
    "dtype",
    "missing_value",
    "scale_factor",
}


def to_json(value: Any) -> Any:
    """Return ``value`` in a form that ``json.dumps`` takes, and that `from_json` restores.

    A type that JSON lacks becomes ``{kind: content}``. An unknown one is saved as text.
    """
    if isinstance(value, np.ndarray | np.generic):
        array = np.asarray(value)
        items = array.astype(np.int64) if array.dtype.kind in "mM" else array
        content = [array.dtype.str, list(array.shape), to_json(items.ravel().tolist())]
        # Records and long doubles have no exact form here, and end up as text below.
        if array.dtype.kind in "biufcmMOSU" and array.dtype.char not in "gG":
            return {"array" if isinstance(value, np.ndarray) else "scalar": content}
    match value:
        case None | bool() | int() | str():
            return value
        case float():
            return value if math.isfinite(value) else {"float": str(value)}
        case list():
            return [to_json(item) for item in value]
        case tuple() | set():
            kind = "set" if isinstance(value, set) else "tuple"
            return {kind: [to_json(item) for item in value]}
        case Mapping():
            return {"dict": [[to_json(key), to_json(item)] for key, item in value.items()]}
        case complex():
            return {"complex": repr(value)}
        case bytes():
            return {"bytes": value.hex()}
        case pd.Interval():
            return {"interval": to_json([value.left, value.right, value.closed])}
        case pd.Period():
            return {"period": [value.ordinal, value.freqstr]}
        case pd.Timestamp():
            return {"timestamp": value.isoformat()}
        case datetime.datetime():
            return {"datetime": value.isoformat()}
        case datetime.date():
            return {"date": value.isoformat()}
        case datetime.time():
            return {"time": value.isoformat()}
        case datetime.timedelta():
            return {"timedelta": [value.days, value.seconds, value.microseconds]}
    if value is pd.NA:
        return {"na": None}
    warnings.warn(f"A {type(value).__name__} among the labels is saved as text.", stacklevel=2)
    return str(value)


def from_json(value: Any) -> Any:
    """Restore a value from what `to_json` made of it."""
    if isinstance(value, list):
        return [from_json(item) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    return _READERS[kind](content)


def _array(content: list[Any]) -> Any:
    """Restore a NumPy array from its dtype, its shape and its flattened items."""
    dtype_text, shape, encoded_items = content
    dtype = np.dtype(dtype_text)
    items = from_json(encoded_items)
    if dtype.kind in "mM":
        return np.array(items, np.int64).astype(dtype).reshape(shape)
    return np.fromiter(items, dtype, len(items)).reshape(shape)


# For each kind that `to_json` writes, the function that restores a value from its content.
_READERS: dict[str, Any] = {
    "array": _array,
    "scalar": lambda content: _array(content)[()],
    "float": float,
    "tuple": lambda items: tuple(from_json(items)),
    "set": lambda items: set(from_json(items)),
    "dict": lambda pairs: dict(from_json(pairs)),
    "complex": complex,
    "bytes": bytes.fromhex,
    "interval": lambda parts: pd.Interval(*from_json(parts)),
    "period": lambda parts: pd.Period(ordinal=parts[0], freq=parts[1]),
    "timestamp": pd.Timestamp,
    "datetime": lambda text: pd.NaT if text == "NaT" else datetime.datetime.fromisoformat(text),
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "timedelta": lambda parts: datetime.timedelta(*parts),
    "na": lambda _: pd.NA,
}


def for_other_readers(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Return the attributes that any Zarr or NetCDF reader takes: text and numbers."""
    plain: dict[str, Any] = {}
    for key, value in attrs.items():
        if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "iufU":
            value = value.tolist()
        items = value if isinstance(value, list | tuple) else [value]
        are_numbers = all(type(item) in (int, float) and math.isfinite(item) for item in items)
        is_portable = isinstance(value, str) or (items and are_numbers)
        if is_portable and isinstance(key, str) and key not in _CF_ENCODING:
            plain[key] = value
    return plain

"""Results on standard output, as text or as one JSON object."""

import json
import math
import sys
from typing import Any

_OF_APPS = (
    "dim",
    "error",
    "held_out_error",
    "held_out_rmse",
    "indices",
    "selected",
    "counts",
    "provenance",
)


def print_result(result: Any, as_json: bool) -> None:
    if as_json and hasattr(result, "max_rank"):  # a summary
        names = "shape", "dims", "dim", "max_rank", "passes"
        print(json.dumps({name: _plain(getattr(result, name)) for name in names}))
        return
    print(json.dumps(_record(result), allow_nan=False) if as_json else result)
    if as_json and hasattr(result, "_summary") and (note := result._summary().get("note")):
        print(f"Note: {note}", file=sys.stderr)


def print_scores(highest: dict[str, list[dict[str, Any]]], as_json: bool) -> None:
    from dcur.labels.frame import text

    if as_json:
        print(json.dumps(_plain(highest)))
        return
    for side, rows in highest.items():
        print(side)
        for row in rows:
            labels = ", ".join(f"{text(dim)}={text(label)}" for dim, label in row["label"].items())
            print(f"  {row['score']:<10.4g} {labels}")


def _record(result: Any) -> dict[str, Any]:
    if not hasattr(result, "compression"):  # sensors and representatives
        return {key: _plain(getattr(result, key)) for key in _OF_APPS if hasattr(result, key)}
    record = {
        "method": result.provenance["method"],
        "shape": result.shape,
        "dims": result.dims,
        "dim": getattr(result, "dim", None),
        "error": result.error,
        "error_estimate": result.error_estimate and result.error_estimate._asdict(),
        "svd_error": getattr(result, "svd_error", None),
        "held_out_rmse": getattr(result, "held_out_rmse", None),
        "compression": result.compression,
        "indices": result.indices,
        "selected": result.selected,
        "provenance": result.provenance,
    }
    return {key: _plain(value) for key, value in record.items()}


def _plain(value: Any) -> Any:
    import numpy as np

    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if hasattr(value, "dims"):
        value = value.values
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="auto"))
    if isinstance(value, np.generic) and not isinstance(value, np.timedelta64):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)

"""The one line that warns of an error which looks small only because of a large mean."""

from typing import Any

from dcur.labels.frame import text


def nudge(provenance: dict[str, Any], error: float | None) -> str | None:
    mean = provenance.get("dominant_mean")
    if mean is None or error is None:
        return None
    over = [text(dim) for dim in mean["over"]]
    option = repr(over[0] if len(over) == 1 else tuple(over))
    return (
        f"the mean over {', '.join(over)} holds nearly all of the norm; relative to the anomalies "
        f"the error is {error / mean['leaves']:.2g}. Use center={option} (--center "
        f"{','.join(over)})"
    )

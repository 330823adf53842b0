"""The range that a variable's values cannot leave, such as zero and above for a count."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import astuple, dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from dcur.engine import chunks, lazy
from dcur.engine.execute import compute_chunks
from dcur.errors import InputError
from dcur.labels.frame import Frame, text
from dcur.linalg.matrices import Array
from dcur.store.result_store import Contents, StoreRecord


@dataclass(frozen=True)
class Bounds:
    """The least and the greatest possible value. None leaves that side open."""

    low: float | None = None
    high: float | None = None

    @property
    def is_open(self) -> bool:
        return self.low is None and self.high is None

    def clip(self, values: Any) -> Any:
        """Return the nearest values within the bounds, lazily if they are lazy. NaN stays."""
        if self.low is not None:
            values = np.maximum(values, values.dtype.type(self.low))
        if self.high is not None:
            values = np.minimum(values, values.dtype.type(self.high))
        return values

    def farthest_outside(self, chunk: Any) -> float | None:
        """Return the value that lies farthest outside, if one does in the data's own precision."""
        values = chunks.as_numpy(chunk).ravel()
        values = values[np.isfinite(values)] if values.dtype.kind == "f" else values.astype(float)
        distances = np.abs(values - self.clip(values))
        return float(values[distances.argmax()]) if distances.any() else None

    def refusal(self, value: float, name: Hashable) -> InputError:
        """Return the error for an observed value that lies outside."""
        subject = "The data" if name is None else f"The variable {text(name)!r}"
        is_low = self.low is not None and value < self.low
        side = "below its lower" if is_low else "above its upper"
        bound = self.low if is_low else self.high
        return InputError(
            f"{subject} holds the observed value {value:.9g}, {side} bound of {bound:.9g}. Fit "
            "with wider bounds. Or, if such values are errors, make them gaps: "
            f"data.where(data {'>=' if is_low else '<='} {bound!r})."
        )

    def imposed(self, filled: Any, observed: Any, name: Hashable) -> Any:
        """Clip lazy ``filled`` values. Computing them refuses ``observed`` ones outside."""
        if self.is_open:
            return filled
        observed = lazy.as_lazy(observed, filled.chunks)
        meta = np.zeros((0,) * filled.ndim, filled.dtype)
        return filled.map_blocks(partial(self._checked_and_clipped, name), observed, meta=meta)

    def _checked_and_clipped(self, name: Hashable, filled: Array, observed: Any) -> Array:
        if (value := self.farthest_outside(observed)) is not None:
            raise self.refusal(value, name)
        return self.clip(filled)


BoundsByVariable = Mapping[Hashable, Bounds]  # has every variable of the data


def parse_bounds(frame: Frame, given: Any) -> BoundsByVariable:
    """Return each variable's bounds from one pair for all, or from a mapping of pairs."""
    if not isinstance(given, Mapping):
        given = dict.fromkeys(frame.variables, given)
    if unknown := [name for name in given if name not in frame.variables]:
        raise InputError(
            f"bounds names {unknown[0]!r}, which is no variable of the data. Name variables of a "
            "Dataset, or give one pair (low, high) for all of the data."
        )
    found = {}
    for name, own in frame.variables.items():
        with frame.concerning(name):
            found[name] = _parse_pair(given.get(name))
            if own.dtype.kind == "c" and not found[name].is_open:
                raise InputError("Complex values have no order. Leave out bounds.")
    return found


def _parse_pair(given: Any) -> Bounds:
    if given is None:
        return Bounds()
    pair = given.tolist() if isinstance(given, np.ndarray) else given
    is_pair = isinstance(pair, list | tuple) and len(pair) == 2
    if not is_pair or not all(side is None or isinstance(side, Real) for side in pair):
        raise InputError(
            f"bounds={given!r} is not valid. Give two numbers (low, high), with None for a side "
            "that is open, as in (0, None)."
        )
    low = -math.inf if pair[0] is None else float(pair[0])
    high = math.inf if pair[1] is None else float(pair[1])
    if not low < high:
        raise InputError(f"bounds={given!r} leaves no range. Give (low, high) with low < high.")
    return Bounds(None if math.isinf(low) else low, None if math.isinf(high) else high)


def check_observed(bounds: BoundsByVariable, arrays: Sequence[Any]) -> float:
    """Refuse values outside their bounds, and return the share of a pass that this took."""
    read = 0
    for (name, own), array in zip(bounds.items(), arrays, strict=True):
        if own.is_open:
            continue
        meta = np.zeros((0,) * array.ndim, object)
        found = lazy.as_lazy(array).map_blocks(own.farthest_outside, meta=meta)
        by_chunk = compute_chunks(found, "checking the bounds", local=not lazy.is_lazy(array))
        if outside := [value for value in by_chunk if value is not None]:
            farthest = own.farthest_outside(np.array(outside))
            raise own.refusal(farthest or outside[0], name)
        read += math.prod(array.shape)
    total = sum(math.prod(array.shape) for array in arrays)
    return read // total if read in (0, total) else round(read / total, 2)


def describe_bounds(frame: Frame, bounds: BoundsByVariable) -> dict[str, str]:
    """Return the line of a repr, if there are any bounds."""
    parts = []
    for name, own in bounds.items():
        sides = {"at least": own.low, "at most": own.high}
        if words := [f"{side} {value:g}" for side, value in sides.items() if value is not None]:
            parts.append(frame.qualified(name, "{variable} {plain}", " and ".join(words)))
    return {"bounds": "; ".join(parts)} if parts else {}


def bounds_record(bounds: BoundsByVariable) -> StoreRecord:
    """Return what `load_bounds` reads. A reader of format 2 would fill beyond the bounds."""
    if all(own.is_open for own in bounds.values()):
        return StoreRecord()
    return StoreRecord({}, {"bounds": [list(astuple(own)) for own in bounds.values()]}, format=3)


def load_bounds(contents: Contents, frame: Frame) -> BoundsByVariable:
    """Return the bounds of each variable, which are open in a store that has none."""
    pairs = contents.metadata.get("bounds") or [()] * len(frame.variables)
    return {name: Bounds(*pair) for name, pair in zip(frame.variables, pairs, strict=True)}

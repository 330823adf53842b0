"""The constraints and the target under which a choice was made, as its model keeps them."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from operator import and_
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dcur.labels.frame import Frame, listed, text
from dcur.linalg.matrices import Array

_MOST_SHOWN = 4  # groups of a quota, or columns of a target


@dataclass(frozen=True)
class ConstraintRecord:
    """The options in a form that can be saved, shown and given again.

    ``options`` has all but ``keep``. Their arrays are labelled, and in memory. An array may also be
    a coordinate's name, or a dict by variable.
    """

    options: dict[str, Any] = field(default_factory=dict)
    kept: dict[str, list[int]] = field(default_factory=dict)  # by side, as the frame numbers them
    costs: dict[str, list[float]] = field(default_factory=dict)  # by side, of the result's picks
    classes: Array | None = None  # the labels that the target's codes stand for
    target_names: list[str] | None = None  # of a target's columns, if it has several with names

    def __bool__(self) -> bool:
        return bool(self.options or self.kept)

    def as_given(self) -> dict[str, Any]:
        """Return the options, with a target's classes in place of their codes."""
        options = dict(self.options)
        codes = self.options.get("target")
        if self.classes is not None and isinstance(codes, xr.DataArray):
            labels = np.append(np.asarray(self.classes, object), [None])
            options["target"] = codes.copy(data=labels[codes.fillna(-1).values.astype(int)])
        return options

    def target_values(self, frame: Frame, axis: int) -> Array:
        """Return one variable's target over its fibers' dimensions and last its t columns.

        Each class has a column of flags. A fiber without a label is NaN.
        """
        target = self.options["target"]
        if isinstance(target, str):
            target = frame.coords[target]
            if self.classes is not None:
                codes = pd.Index(self.classes).get_indexer(target.values.ravel())
                target = target.copy(data=np.where(codes < 0, np.nan, codes).reshape(target.shape))
        sizes = {dim: size for dim, size in frame.sizes.items() if dim != frame.dims[axis]}
        columns = [
            xr.DataArray(own).variable.to_base_variable().astype(float).set_dims(sizes).values
            for own in (target if isinstance(target, list) else [target])
        ]
        values = np.stack(columns, axis=-1)
        if self.classes is None:
            return values
        return np.where(np.isnan(values), np.nan, values == np.arange(len(self.classes)))

    def allowed(self, frame: Frame, dims: list[Hashable]) -> xr.DataArray | None:
        """Return what all masks allow that run over some of these dimensions of one variable."""
        masks = [m.get(frame.name) if isinstance(m, Mapping) else m for m in self._masks]
        own = [m for m in masks if isinstance(m, xr.DataArray) and set(m.dims) <= set(dims)]
        return xr.DataArray(reduce(and_, [mask.variable for mask in own])) if own else None

    def describe(self) -> dict[str, str]:
        """Return the lines of a repr."""
        parts = [f"{len(kept)} of the {side} kept" for side, kept in self.kept.items()]
        for mask in self._masks:
            if isinstance(mask, xr.DataArray):
                over = ", ".join(map(text, mask.dims))
                parts.append(f"{int(mask.sum()):,} of {mask.size:,} allowed along {over}")
            else:
                parts.append("allowed by variable")
        if spacing := self.options.get("spacing"):
            apart = " or ".join(f"{text(name)} {text(least)}" for name, least in spacing.items())
            parts.append(f"apart by {apart}")
        for name, bounds in self.options.get("quota", {}).items():
            parts.append(_quota_in_words(name, bounds))
        for costs in self.costs.values():
            parts.append(f"cost {text(sum(costs))} of {text(self.options['budget'])}")
        lines = {"rules": "; ".join(parts)} if parts else {}
        if (target := self.options.get("target")) is not None:
            kind = "numbers" if self.classes is None else f"{len(self.classes)} classes"
            if self.target_names:
                kind = listed(self.target_names, _MOST_SHOWN)
            name = f"{text(target)}, " if isinstance(target, str) else ""
            mix = f", mix {self.options['mix']:g}" if "mix" in self.options else ""
            lines["target"] = f"{name}{kind}{mix}"
        return lines

    @property
    def _masks(self) -> list[Any]:
        return self.options.get("allow", [])


def _quota_in_words(name: Hashable, bounds: Any) -> str:
    """Return one entry of a quota, such as ``2 to 5 for each batch``."""

    def span(least: int | None, most: int | None) -> str:
        if most is None:
            return f"at least {least or 0}"
        return f"{most}" if least == most else f"{least} to {most}" if least else f"at most {most}"

    if not isinstance(bounds, Mapping):
        return f"{span(*bounds)} for each {text(name)}"
    spans = [f"{span(*pair)} for {text(label)}" for label, pair in bounds.items()]
    return f"by {text(name)} {listed(spans, _MOST_SHOWN)}"

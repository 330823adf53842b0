"""A summary's options, extended over new data. Names apply as they are; arrays need their rest."""

from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dcur.constraints.constraints import Constraints
from dcur.constraints.parse import as_mask, listed_masks, parse_constraints
from dcur.constraints.target import with_classes, with_target
from dcur.errors import InputError
from dcur.labels.alignment import broadcastable
from dcur.linalg.matrices import Array
from dcur.models.cur.summary.growth import Growth
from dcur.models.cur.summary.state import State
from dcur.problem.problem import Problem
from dcur.standardize.parse import parse_standardizer
from dcur.standardize.variable import VariableStandardizer

_TERMS = {"center": "mean", "scale": "scale", "weights": "weights"}


class Extension:
    """``rest`` has each option's values over the new data, or None."""

    def __init__(self, state: State, growth: Growth, rest: dict[str, Any]) -> None:
        self.state, self.growth, self.rest = state, growth, rest
        had = {
            option for option, name in _TERMS.items() if getattr(state.settled.along_slabs, name)
        }
        for option in (option for option, given in rest.items() if given is not None):
            if option in state.named:
                raise InputError(
                    f"The summary has {option} by name, which covers the new data. Leave it out."
                )
            if option not in had | state.record.options.keys():
                raise InputError(
                    f"The summary was made without {option}, so the new data cannot have any. "
                    "Leave it out, or summarize all the data anew."
                )

    def preparation(self, is_sparse: bool) -> VariableStandardizer:
        """Of the whole, before any statistic is known."""
        options = (self._term(option, name) for option, name in _TERMS.items())
        return parse_standardizer(
            self.growth.whole, self.state.axis, is_sparse, *options
        ).along_slabs

    def asked(self, whole: Problem, new: Problem) -> Constraints:
        """The masks and the target of the whole."""
        named, record = self.state.named, self.state.record
        asked = parse_constraints(whole, allow=named.get("allow") or self._masks())
        if "target" in named or "target" not in record.options:
            return with_target(whole, asked, named.get("target"), 0)
        if self.rest["target"] is None:
            raise self._lacking("target")
        own = with_target(new, Constraints(), self.rest["target"], 0).record
        old, rest = (self._columns(r.options["target"]) for r in (record, own))
        if len(old) != len(rest) or (record.classes is None) != (own.classes is None):
            had = f"{len(old)} column(s) of numbers" if record.classes is None else "classes"
            raise InputError(
                f"The summary's target holds {had}, and the new one differs. Match it."
            )
        old = [self._values(self.growth.old, column, "target") for column in old]
        rest = [self._values(self.growth.new, column, "target") for column in rest]
        if (classes := record.classes) is not None and own.classes is not None:
            codes, classes = pd.factorize(np.concatenate([classes, own.classes]))
            codes = np.append(codes[len(codes) - len(own.classes) :], np.nan)
            rest = [codes[np.nan_to_num(rest[0], nan=-1).astype(int)]]
        columns = [
            self.growth.labelled(self.growth.joined(*p)) for p in zip(old, rest, strict=True)
        ]
        return with_classes(with_target(whole, asked, columns, 0), classes)

    def _term(self, option: str, name: str) -> Any:
        settled, rest = self.state.settled.along_slabs, self.rest[option]
        if option in self.state.named or (term := getattr(settled, name)) is None:
            return self.state.named.get(option)
        runs_along = term.shape[self.growth.axis] > 1
        if term.groups is not None:
            if rest is not None or (runs_along and self.growth.axis != self.state.axis):
                raise InputError(
                    "A given mean for each group of slabs cannot be extended. Subtract it from the "
                    "data yourself, or summarize all the data anew."
                )
            return settled.labelled(name)
        if rest is None:
            if runs_along:
                raise self._lacking(option)
            return self.growth.labelled(np.asarray(term.values))
        values = self._values(self.growth.new, rest, option)
        if not runs_along and np.array_equal(values, term.values, equal_nan=True):
            return self.growth.labelled(values)
        return self.growth.labelled(self.growth.joined(np.asarray(term.values), values))

    def _masks(self) -> list[xr.DataArray] | None:
        growth, masks = self.growth, self.state.record.options.get("allow", [])
        old = [self._values(growth.old, mask, "allow") for mask in masks]
        rest = [self._values(growth.new, m, "allow") for m in listed_masks(self.rest["allow"])]
        along = [mask for mask in old if mask.shape[growth.axis] > 1]
        masks = [mask for mask in old if mask.shape[growth.axis] == 1]
        if rest := [m for m in map(as_mask, rest) if not any(np.array_equal(m, o) for o in masks)]:
            everywhere = np.ones((1,) * len(growth.old.dims), bool)
            masks.append(
                growth.joined(*(reduce(np.logical_and, m, everywhere) for m in (along, rest)))
            )
        elif along:
            raise self._lacking("allow")
        return [growth.labelled(mask) for mask in masks] or None

    def _values(self, frame: Any, given: Any, option: str) -> Array:
        return np.asarray(broadcastable(frame, self.state.axis, given, option))

    @staticmethod
    def _columns(recorded: Any) -> list[Any]:
        return recorded if isinstance(recorded, list) else [recorded]

    def _lacking(self, option: str) -> InputError:
        return InputError(
            f"The summary's {option} runs along {self.growth.dim!r}, and so does not cover the new "
            f"data. Give the rest of it, as in summary.update(more, {option}=...)."
        )

"""A summary's options, extended over new data.

An option that was given by name applies as it is. An array that runs along the growing dimension
needs its *continuation*: its values over the new data, which the caller of `update` gives.
"""

from collections.abc import Hashable, Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from dcur.constraints.constraints import Constraints
from dcur.constraints.parse import as_mask, listed_masks, parse_constraints
from dcur.constraints.target import with_classes, with_target
from dcur.errors import InputError
from dcur.labels.alignment import broadcastable
from dcur.labels.frame import Frame
from dcur.linalg.matrices import Array
from dcur.models.cur.summary.growth import Growth
from dcur.models.cur.summary.state import SummaryState
from dcur.problem.problem import Problem
from dcur.standardize.fiber_groups import ByFiberGroup
from dcur.standardize.parse import parse_standardizer
from dcur.standardize.standardizer import Standardizer
from dcur.standardize.variable import VariableStandardizer

_TERM_OF_OPTION = {"center": "mean", "scale": "scale", "weights": "weights"}
_NO_SHARE = object()  # of a continuation that says nothing about some variable


class Extension:
    """The options of the whole. ``continued`` has each option's continuation, or None."""

    def __init__(self, state: SummaryState, growth: Growth, continued: dict[str, Any]) -> None:
        self.state = state
        self.growth = growth
        self.continued = continued
        for option, values in continued.items():
            if values is not None:
                self._require_array(option)

    def standardizer(self, is_sparse: bool) -> Standardizer:
        """Return that of the whole, before any statistic is known."""
        options = [self._standardizing_option(option) for option in _TERM_OF_OPTION]
        return parse_standardizer(self.growth.whole, self.state.axis, is_sparse, *options)

    def constraints(self, whole: Problem, new: Problem) -> Constraints:
        """Return the masks and the target of the whole."""
        named = self.state.named
        constraints = parse_constraints(whole, allow=named.get("allow") or self._masks())
        if "target" in named or not self._has("target"):
            return with_target(whole, constraints, named.get("target"), 0)
        columns, classes = self._target(new)
        return with_classes(with_target(whole, constraints, columns, 0), classes)

    def _has(self, option: str) -> bool:
        """Tell whether the summary was made with an option."""
        if option in _TERM_OF_OPTION:
            return getattr(self.state.standardizer.along_slabs, _TERM_OF_OPTION[option]) is not None
        return option in self.state.constraints.options

    def _require_array(self, option: str) -> None:
        """Refuse a continuation of what is no array in the summary."""
        if option in self.state.named:
            raise InputError(
                f"The summary has {option} by name, which covers the new data. Leave it out."
            )
        if not self._has(option):
            raise InputError(
                f"The summary was made without {option}, so the new data cannot have any. "
                "Leave it out, or summarize all the data anew."
            )

    def _standardizing_option(self, option: str) -> Any:
        """Return ``center``, ``scale`` or ``weights`` as it would be given for the whole."""
        if option in self.state.named or not self._has(option):
            return self.state.named.get(option)
        frame = self.state.frame
        arrays = {}
        for name, own in zip(frame.variables, self.state.standardizer.variables, strict=True):
            with frame.concerning(name):
                arrays[name] = self._array_of_variable(option, name, own)
        return frame.by_variable(arrays)

    def _array_of_variable(self, option: str, name: Hashable, own: VariableStandardizer) -> Any:
        """Return one variable's given mean, scale or weights over the whole."""
        term = getattr(own, _TERM_OF_OPTION[option])
        as_it_is = own.labelled(_TERM_OF_OPTION[option])
        if (growth := self.growth.variables.get(name)) is None:
            return as_it_is
        share = _NO_SHARE
        if (continued := self.continued[option]) is not None:
            share = self.growth.new.array_for_variable(name, continued, option, _NO_SHARE)
        runs_along = term.shape[growth.axis] > 1
        groups_fibers = isinstance(term, ByFiberGroup)
        if term.groups is not None or groups_fibers:
            groups_cover_it = (growth.axis != own.axis) == groups_fibers
            if share is not _NO_SHARE or (runs_along and not groups_cover_it):
                raise InputError(
                    "A given mean for each group cannot be extended. Subtract it from the "
                    "data yourself, or summarize all the data anew."
                )
            return as_it_is
        if share is _NO_SHARE:
            if runs_along:
                raise self._lacking(option)
            return as_it_is
        values = np.asarray(broadcastable(growth.new, own.axis, share, option))
        if not runs_along and np.array_equal(values, term.values, equal_nan=True):
            return as_it_is
        return growth.labelled(growth.joined(np.asarray(term.values), values))

    def _masks(self) -> list[Any] | None:
        """Return the masks of the whole. Those that run along the growing dimension become one."""
        growth = self.growth
        saved = self.state.constraints.options.get("allow", [])
        fixed = [mask for mask in saved if not _runs_along(mask, growth.dim)]
        running = [
            self._values(growth.old, mask, "allow")
            for mask in saved
            if _runs_along(mask, growth.dim)
        ]
        given = listed_masks(self.continued["allow"])
        added = [as_mask(self._values(growth.new, mask, "allow")) for mask in given]
        # The caller may repeat masks that stay as they are.
        known = [self._values(growth.old, m, "allow") for m in fixed if not isinstance(m, Mapping)]
        added = [mask for mask in added if not any(np.array_equal(mask, old) for old in known)]
        if not added:
            if running:
                raise self._lacking("allow")
            return fixed or None
        everywhere = np.ones((1,) * len(growth.old.dims), bool)
        old = reduce(np.logical_and, running, everywhere)
        new = reduce(np.logical_and, added, everywhere)
        return [*fixed, growth.labelled(growth.joined(old, new))]

    def _target(self, new: Problem) -> tuple[list[Any], Array | None]:
        """Return the columns of the whole's target, and the classes if it holds their codes."""
        if self.continued["target"] is None:
            raise self._lacking("target")
        growth = self.growth
        ours = self.state.constraints
        theirs = with_target(new, Constraints(), self.continued["target"], 0).record
        old = [self._values(growth.old, own, "target") for own in _listed(ours.options["target"])]
        added = [self._values(growth.new, c, "target") for c in _listed(theirs.options["target"])]
        classes = ours.classes
        if len(old) != len(added) or (classes is None) != (theirs.classes is None):
            had = f"{len(old)} column(s) of numbers" if classes is None else "classes"
            raise InputError(
                f"The summary's target holds {had}, and the new one differs. Match it."
            )
        if classes is not None and theirs.classes is not None:
            n_old = len(classes)
            codes, classes = pd.factorize(np.concatenate([classes, theirs.classes]))
            recoded = np.append(codes[n_old:], np.nan)  # its last entry serves the unlabelled
            added = [recoded[np.nan_to_num(added[0], nan=-1).astype(int)]]
        pairs = zip(old, added, strict=True)
        return [growth.labelled(growth.joined(*pair)) for pair in pairs], classes

    def _values(self, frame: Frame, given: Any, option: str) -> Array:
        """Return a mask or a column of the target as an array that broadcasts to the frame."""
        if frame.option_by_variable(given) is not None:
            raise InputError(
                f"{option} differs by variable, and cannot be extended along {self.growth.dim!r} "
                "in that form. Give one array for all variables, or summarize all the data anew."
            )
        return np.asarray(broadcastable(frame, self.state.axis, given, option))

    def _lacking(self, option: str) -> InputError:
        return InputError(
            f"The summary's {option} runs along {self.growth.dim!r}, and so does not cover the new "
            f"data. Give the rest of it, as in summary.update(more, {option}=...)."
        )


def _runs_along(mask: Any, dim: Hashable) -> bool:
    """Tell whether a saved mask, or any in a dict by variable, varies along ``dim``."""
    if isinstance(mask, Mapping):
        return any(_runs_along(own, dim) for own in mask.values())
    return dim in getattr(mask, "dims", ())


def _listed(target: Any) -> list[Any]:
    return target if isinstance(target, list) else [target]

"""Parse the options ``center``, ``scale`` and ``weights``, for all variables together."""

import re
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from dcur.errors import InputError
from dcur.labels.frame import Frame
from dcur.labels.geographic import is_geographic, latitudes
from dcur.standardize.fiber_groups import ByFiberGroup
from dcur.standardize.standardizer import Standardizer
from dcur.standardize.terms import TermParser, names_dimensions
from dcur.standardize.variable import VariableStandardizer

BALANCED = "balanced"  # as ``weights``: each class of the target counts alike
# Coordinates of numbers with these names label their dimension, and so stand for it.
_NAMES_OF_LABELS = re.compile(
    r"(?i)(.*_)?(id|index|number|code|wavelengths?|wavenumbers?|band|channel|time|year)|[xyz]c?"
)


def parse_standardizer(
    frame: Frame, axis: int, is_sparse: bool, center: Any, scale: Any, weights: Any
) -> Standardizer:
    """Check the three options, and give each variable its part of them."""
    if asks_for_balance(frame, weights):  # a model with a target has made an array of it by now
        raise InputError(
            'weights="balanced" needs classes as the target, which only cur, cx and summarize '
            "take. Pass the weights as an array, such as 1 / the size of each one's class."
        )
    if _names_values(frame, center) and not _groups_slabs(frame, axis, center):
        center = frame.coords[center]
    if _names_values(frame, scale):
        scale = frame.coords[scale]
    variables = []
    for (name, own), own_axis in zip(
        frame.variables.items(), frame.variable_axes(axis), strict=True
    ):
        with frame.concerning(name):
            options = (
                _statistic_for_variable(frame, name, center, "center"),
                _statistic_for_variable(frame, name, scale, "scale"),
                _weights_for_variable(frame, name, weights),
            )
            variables.append(_parse_variable(own, own_axis, is_sparse, *options))
    if len(variables) > 1:
        _check_slabs_alike(variables, frame.dims[axis])
    standardizer = Standardizer.of(frame, axis, variables)
    if isinstance(weights, str):
        words = {**standardizer.words, "weights": f"weighted by {weights}"}
        return replace(standardizer, words=words)
    return standardizer


def asks_for_balance(frame: Frame, weights: Any) -> bool:
    """Tell whether ``weights`` is the word "balanced", and not a coordinate of that name."""
    return isinstance(weights, str) and weights == BALANCED and weights not in frame.coords


def _names_values(frame: Frame, name: Any) -> bool:
    """Tell whether an option names a coordinate of values, such as each cell's size factor.

    Any other coordinate holds labels or the codes of groups, which it makes no sense to divide by.
    """
    coords = frame.coords
    if not isinstance(name, str) or name not in coords.variables or name in coords.xindexes:
        return False
    own = coords.variables[name]
    if name in frame.dims or not own.ndim or own.dtype.kind not in "iuf":
        return False
    is_axis = is_geographic(name, own.attrs) or {"axis", "positive"} & own.attrs.keys()
    if is_axis or _NAMES_OF_LABELS.fullmatch(name):
        return False
    values = own.values[np.isfinite(own.values)]
    if (values % 1).any():
        return True
    are_codes = 2 * len(np.unique(values)) <= len(values)
    are_counted_off = (np.diff(values) == 1).all()
    return not (are_codes or are_counted_off)


def _groups_slabs(frame: Frame, axis: int, name: str) -> bool:
    """Tell whether a coordinate of numbers puts the slabs into groups."""
    own = frame.coords.variables[name]
    if own.dims != (frame.dims[axis],):
        return False
    # Measured values repeat now and then by chance, and the labels of groups as a rule.
    distinct = len(np.unique(own.values))
    return 2 * distinct <= own.size or (distinct < own.size and not (own.values % 1).any())


def _statistic_for_variable(frame: Frame, variable: Hashable, value: Any, option: str) -> Any:
    if value is None or value is False:
        return None
    if names_dimensions(value):
        return frame.dims_for_variable(variable, value, option)
    return frame.array_for_variable(variable, value, option, None)


def _weights_for_variable(frame: Frame, variable: Hashable, value: Any) -> Any:
    if value is None or isinstance(value, bool | np.bool_):
        return value
    if isinstance(value, str) and value == "coslat" and value not in frame.coords:
        only_others = (
            latitudes(frame.variables[variable].coords) is None
            and latitudes(frame.coords) is not None
        )
        return 1.0 if only_others else value
    return frame.array_for_variable(variable, value, "weights", 1.0)


def _check_slabs_alike(parts: list[VariableStandardizer], dim: Hashable) -> None:
    """Refuse terms that treat the slabs differently in different variables."""
    for name, option in (("mean", "center"), ("scale", "scale"), ("weights", "weights")):
        terms = [getattr(part, name) for part in parts]
        if terms[0] is None:
            continue
        codes = [
            term.codes(part.frame.sizes[dim]).tobytes()
            for term, part in zip(terms, parts, strict=True)
        ]
        require_alike(option, codes, dim)
        if name == "mean" or not terms[0].varies_by_slab:
            continue
        if any(
            t.values is None or not np.array_equal(t.values.ravel(), terms[0].values.ravel())
            for t in terms
        ):
            raise InputError(
                f"{option} would differ both along {dim!r} and between the variables, so that no "
                f"one blend of slabs could serve them all. Use one DataArray over {dim!r} for all, "
                f"or scale={dim!r}, or scale=... for one figure for each variable."
            )


def require_alike(name: str, forms: list[Any], dim: Hashable) -> None:
    """Refuse an option whose ``forms`` along ``dim``, one for each variable, differ."""
    if len(set(forms)) > 1:
        raise InputError(
            f"{name} runs along {dim!r} in one way for some variables, and in another or not at "
            "all for others. Give it the same form for all."
        )


def _parse_variable(
    frame: Frame, axis: int, is_sparse: bool, center: Any, scale: Any, weights: Any
) -> VariableStandardizer:
    options = TermParser(frame, axis)
    terms: dict[str, Any] = {}
    words = {}
    grouping = None
    if center is not None and center is not False:
        terms["mean"], grouping, words["center"] = options.mean(center)
    if scale is not None and scale is not False:
        terms["scale"], words["scale"] = options.scale(scale)
    if weights is not None:
        terms["weights"] = options.weights(weights)
        words["weights"] = f"weighted by {weights}" if isinstance(weights, str) else "weighted"
    for term in terms.values() if is_sparse else ():
        is_grouped = term.groups is not None or isinstance(term, ByFiberGroup)
        is_full = term.varies_by_fiber and term.varies_by_slab and not is_grouped
        if term.values is not None and (is_full or np.isnan(term.values).any()):
            raise InputError(
                "For sparse data, a center or scale that is given must run over dim or over the "
                "other dimensions, not both, and hold no NaN. Reduce it, or use fillna."
            )
    if isinstance(terms.get("mean"), ByFiberGroup):
        return VariableStandardizer(frame, axis, **terms, fiber_grouping=grouping, words=words)
    return VariableStandardizer(frame, axis, **terms, grouping=grouping, words=words)

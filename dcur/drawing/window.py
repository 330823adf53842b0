"""The choice of the dimensions that a picture shows, and of a position along the others."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcur.drawing.places import Places, map_names
from dcur.errors import InputError
from dcur.labels.frame import Frame, text

Indexers = Mapping[Hashable, Any] | None


@dataclass(frozen=True)
class Window:
    """The line or plane through a slab that a picture shows. Its keys are the data's axes."""

    shown: tuple[int, ...]  # the axis of a curve; or those down and across an image
    fixed: dict[int, int]  # a position along each other axis of the slab
    slab: int | None  # the slab that the caller asked for, if any
    places: Places | None = None  # where the shown fibers lie, if not on a regular grid
    grid: tuple[Hashable, Hashable] | None = None  # the y and x of a regular grid that is a map

    @staticmethod
    def of(
        frame: Frame,
        axis: int | None,
        x: Hashable | None = None,
        y: Hashable | None = None,
        sel: Indexers = None,
        isel: Indexers = None,
    ) -> "Window":
        """Return the window that a picture's arguments ask for, on slabs along ``axis``.

        By default it shows the two longest other dimensions, at the first position along the rest,
        and as a map if coordinates place them. ``x`` and ``y`` name dimensions or such coordinates.
        If ``axis`` is None, the whole array is taken as one slab.
        """
        fixed = _fixed_positions(frame, sel, isel)
        slab = None if axis is None else fixed.pop(axis, None)
        free = [a for a in range(len(frame.dims)) if a != axis and a not in fixed]
        if any(name in frame.coords.variables and name not in frame.dims for name in (y, x)):
            return _named_map(frame, y, x, free, fixed, slab)
        if x is None and y is None:
            for pair in map_names(frame):
                window = _map(frame, *pair, free, fixed, slab)
                if window and _is_default(window, frame, free):
                    return window
        asked = [_axis(frame, dim) for dim in (y, x) if dim is not None]
        if not free or len(set(asked) & set(free)) < len(asked):
            names = ", ".join(repr(d) for a, d in enumerate(frame.dims) if a != axis)
            raise InputError(
                f"A slab has the dimensions {names}. Name different ones as x and y, and leave "
                "those to be drawn out of sel and isel."
            )
        added = _longest(frame, [a for a in free if a not in asked], 2 - len(asked))
        shown = [*added, *asked] if y is None else [*asked, *added]
        if not shown:  # the slab is a single number
            shown = free[:1]
        at_start = {a: 0 for a in free if a not in shown}
        return Window(tuple(shown), at_start | fixed, slab)

    @property
    def is_image(self) -> bool:
        """Whether values are drawn as colours, and not as a curve."""
        return len(self.shown) == 2 or self.places is not None


def _map(
    frame: Frame, y: Hashable, x: Hashable, free: list[int], fixed: dict[int, int], slab: int | None
) -> Window | None:
    """Return the window in which two coordinates make a map, if they run over ``free`` axes."""
    down, across = (frame.coords[name] for name in (y, x))
    places = Places.of(frame, y, x)
    if places is not None:
        shown = places.axes
    elif down.ndim == across.ndim == 1 and down.dims != across.dims:
        shown = tuple(frame.dims.index(own.dims[0]) for own in (down, across))
    else:
        return None
    if not set(shown) <= set(free):
        return None
    at_start = {axis: 0 for axis in free if axis not in shown}
    return Window(shown, at_start | fixed, slab, places, None if places else (y, x))


def _is_default(window: Window, frame: Frame, free: list[int]) -> bool:
    """Tell whether a map is worth drawing unasked: it spreads, over the longest dimensions."""
    are_longest = sorted(window.shown) == _longest(frame, free, len(window.shown))
    return are_longest and (window.places is None or window.places.make_a_map)


def _named_map(
    frame: Frame, y: Hashable, x: Hashable, free: list[int], fixed: dict[int, int], slab: int | None
) -> Window:
    """Return the map by the coordinates that the caller named, or refuse them."""
    are_numbers = all(
        name in frame.coords.variables and frame.coords[name].dtype.kind in "iuf" for name in (y, x)
    )
    window = _map(frame, y, x, free, fixed, slab) if are_numbers else None
    if window is None or (window.places and not len(window.places.points[0])):
        raise InputError(
            f"x={x!r} and y={y!r} do not place a slab's values. Name two dimensions, or two "
            "numeric coordinates along dimensions that sel and isel leave free."
        )
    return window


def _fixed_positions(frame: Frame, sel: Indexers, isel: Indexers) -> dict[int, int]:
    """Return the position along each axis that ``sel`` or ``isel`` names."""
    fixed = {_axis(frame, dim): _by_position(frame, dim, at) for dim, at in (isel or {}).items()}
    fixed |= {_axis(frame, dim): _by_label(frame, dim, at) for dim, at in (sel or {}).items()}
    return fixed


def _longest(frame: Frame, axes: list[int], count: int) -> list[int]:
    """Return up to ``count`` of the longest axes in ascending order, and none of length 1."""
    candidates = [axis for axis in axes if frame.shape[axis] > 1]
    candidates.sort(key=lambda axis: (frame.shape[axis], axis), reverse=True)
    return sorted(candidates[:count])


def _axis(frame: Frame, dim: Hashable) -> int:
    """Return the axis of a dimension that the caller named, or refuse the name."""
    if dim not in frame.dims:
        names = ", ".join(map(repr, frame.dims))
        raise InputError(f"{dim!r} is not a dimension of the data. Use one of {names}.")
    return frame.dims.index(dim)


def _by_position(frame: Frame, dim: Hashable, position: Any) -> int:
    """Check a position along a dimension, and return it counted from the start."""
    length = frame.sizes[dim]
    if not isinstance(position, int | np.integer) or not -length <= position < length:
        raise InputError(
            f"{position!r} is not a position along {dim!r}. Use one from 0 to {length - 1}."
        )
    return int(position) % length


def _by_label(frame: Frame, dim: Hashable, label: Any) -> int:
    """Return the position of a label: the nearest among floats, and else the only match."""
    index = frame.coords.indexes.get(dim)
    if index is None:
        return _by_position(frame, dim, label)
    try:
        if index.dtype.kind == "f":
            return int(np.nanargmin(np.abs(index.to_numpy() - float(label))))
        found = np.atleast_1d(np.arange(len(index))[index.get_loc(label)])
    except (KeyError, TypeError, ValueError):
        found = np.zeros(0, int)
    if len(found) != 1:
        raise InputError(
            f"{len(found)} labels along {dim!r} match {text(label)}. Give one that matches "
            "exactly one, or a position with isel."
        )
    return int(found[0])

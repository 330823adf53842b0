"""Which dimensions of a slab a picture shows, and where it stands along the others."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcur.errors import InputError
from dcur.labels.frame import Frame, text

Indexers = Mapping[Hashable, Any] | None


@dataclass(frozen=True)
class Window:
    shown: tuple[int, ...]  # the axis of a curve; or those down and across an image
    fixed: dict[int, int]  # a position along each other axis of the slab
    slab: int | None  # the slab that the caller asked for, if any

    @staticmethod
    def of(
        frame: Frame,
        axis: int | None,
        x: Hashable | None = None,
        y: Hashable | None = None,
        sel: Indexers = None,
        isel: Indexers = None,
    ) -> "Window":
        """By default the two longest dimensions beside ``axis``, at the start of the others."""
        fixed = {_axis(frame, d): _by_position(frame, d, at) for d, at in (isel or {}).items()}
        fixed |= {_axis(frame, d): _by_label(frame, d, at) for d, at in (sel or {}).items()}
        slab = None if axis is None else fixed.pop(axis, None)
        free = [a for a in range(len(frame.dims)) if a != axis and a not in fixed]
        down, across = (None if dim is None else _axis(frame, dim) for dim in (y, x))
        asked = [a for a in (down, across) if a is not None]
        if not free or len(set(asked) & set(free)) < len(asked):
            names = ", ".join(repr(d) for a, d in enumerate(frame.dims) if a != axis)
            raise InputError(
                f"A slab has the dimensions {names}. Name different ones as x and y, and leave "
                "those to be drawn out of sel and isel."
            )
        spare = [a for a in free if a not in asked and frame.shape[a] > 1]
        spare.sort(key=lambda a: (frame.shape[a], a), reverse=True)
        added = sorted(spare[: 2 - len(asked)])
        shown = [*added, *asked] if down is None else [*asked, *added]
        shown = shown or free[:1]
        return Window(tuple(shown), {a: 0 for a in free if a not in shown} | fixed, slab)

    @property
    def is_image(self) -> bool:
        return len(self.shown) == 2


def _axis(frame: Frame, dim: Hashable) -> int:
    if dim not in frame.dims:
        names = ", ".join(map(repr, frame.dims))
        raise InputError(f"{dim!r} is not a dimension of the data. Use one of {names}.")
    return frame.dims.index(dim)


def _by_position(frame: Frame, dim: Hashable, position: Any) -> int:
    length = frame.sizes[dim]
    if not isinstance(position, int | np.integer) or not -length <= position < length:
        raise InputError(
            f"{position!r} is not a position along {dim!r}. Use one from 0 to {length - 1}."
        )
    return int(position) % length


def _by_label(frame: Frame, dim: Hashable, label: Any) -> int:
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

"""Scattered entries of a tensor, each fetched once and counted."""

import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import NoReturn

import numpy as np

from dcur.engine.entries import Entries
from dcur.engine.execute import thread_count
from dcur.engine.source import Source
from dcur.engine.unfolding import Namer
from dcur.errors import InputError
from dcur.linalg.matrices import Array, Indices, double
from dcur.passes.entries.mask import Mask
from dcur.settings import size_setting

_BYTES_PER_ENTRY = 140  # what an item of a dict takes, beside the bytes of its key


class LimitReached(Exception):
    """A batch would take the cache past its ``limit``. None of that batch was fetched."""


class EntryCache:
    """The entries of a tensor of order d at *points*: rows of d positions, one for each axis.

    The tensor may have too many entries to number, so a point's bytes are its key. Every entry has
    to be finite. ``capacity`` is how many fit in memory, and the caller may set a ``limit``.
    """

    def __init__(self, source: Source, name_place: Namer) -> None:
        self.source = source
        self.shape = source.shape
        self.dtype = double(source.dtype)
        self.position_type = np.min_scalar_type(max(self.shape))
        self._key_bytes = len(self.shape) * self.position_type.itemsize
        self.capacity = size_setting("limits.factor") // (_BYTES_PER_ENTRY + self._key_bytes)
        self.limit: float = math.inf
        self._entries = Entries.of(source)
        self._mask = Mask(self.shape, partial(_refuse, source, name_place))
        self._known: dict[bytes, complex] = {}

    def __len__(self) -> int:
        return len(self._known)

    def at(self, points: Indices) -> Array:
        """Return the entries, of shape (...), at points of shape (..., d)."""
        flat = np.ascontiguousarray(points, self.position_type).reshape(-1)
        keys = flat.view(f"V{self._key_bytes}").tolist()
        new = [key for key in dict.fromkeys(keys) if key not in self._known]
        if new:
            if len(self) + len(new) > self.limit:
                raise LimitReached
            self._known.update(zip(new, self._fetch(self._points(new)).tolist(), strict=True))
        values = np.fromiter(map(self._known.__getitem__, keys), self.dtype, len(keys))
        return values.reshape(points.shape[:-1])

    def at_each(self, groups: Sequence[Indices]) -> list[Array]:
        """Return `at` for each of several arrays of points, fetched in one batch."""
        flat = [group.reshape(-1, len(self.shape)) for group in groups]
        ends = np.cumsum([len(points) for points in flat])
        parts = np.split(self.at(np.concatenate(flat)), ends[:-1])
        return [part.reshape(group.shape[:-1]) for part, group in zip(parts, groups, strict=True)]

    def latest(self, count: int) -> Indices:
        """Return the ``count`` points that were fetched last, or all if there are fewer."""
        return self._points(list(itertools.islice(reversed(self._known), count)))

    def _points(self, keys: list[bytes]) -> Indices:
        return np.frombuffer(b"".join(keys), self.position_type).reshape(len(keys), -1)

    def _fetch(self, points: Indices) -> Array:
        index = list(points.T.astype(np.intp))
        if self.source.function is None:
            values = self._entries.at(index)
        else:
            # A function may be costly, so even a small batch is shared among all threads.
            values = self.source.function.at(index, tasks=thread_count())
            self.source.entries_read += len(values)
        self._mask.check(index, values)
        return values.astype(self.dtype)


def _refuse(
    source: Source, name_place: Namer, kind: str, count: int, position: tuple[int, ...]
) -> NoReturn:
    if source.function is None:
        what = "data"
        remedy = "Fill or drop it first; dcur.complete fills gaps, and dcur.cur takes a mask"
    else:
        what = "function"
        remedy = "Leave such points out of its coordinates, or give a number"
    raise InputError(
        f"The {what} is {kind} at {name_place(position)}. A tensor train needs a finite "
        f"value at every point. {remedy}."
    )

"""Scattered entries of a tensor, each fetched once and counted, in batches over the cluster."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from dcur.engine.execute import thread_count
from dcur.engine.reading.entries import Entries
from dcur.engine.reading.source import Source
from dcur.errors import InputError
from dcur.linalg.matrices import Array, Indices, double
from dcur.settings import size_setting

_BYTES_PER_ENTRY = 140  # in a dict, beside its position


class Spent(Exception):
    """A batch would pass the ledger's limit. None of it was fetched."""


class EntryCache:
    """A *point* is a row of positions, one for each axis. No entry needs a number of its own."""

    def __init__(self, source: Source, name_place: Callable[[tuple[int, ...]], str]) -> None:
        self.source, self._name_place = source, name_place
        self.shape, self.dtype = source.shape, double(source.dtype)
        self.position_type = np.min_scalar_type(max(self.shape))
        self._key_bytes = len(self.shape) * self.position_type.itemsize
        self.capacity = size_setting("limits.factor") // (_BYTES_PER_ENTRY + self._key_bytes)
        self.limit: float = math.inf
        self._entries = Entries.of(source)
        self._known: dict[bytes, complex] = {}

    def __len__(self) -> int:
        return len(self._known)

    def at(self, points: Indices) -> Array:
        """The entries at an array of points, whose last axis runs over the tensor's axes."""
        flat = np.ascontiguousarray(points, self.position_type).reshape(-1)
        keys = flat.view(f"V{self._key_bytes}").tolist()
        new = [key for key in dict.fromkeys(keys) if key not in self._known]
        if new:
            if len(self) + len(new) > self.limit:
                raise Spent
            self._known.update(zip(new, self._fetch(self._points(new)).tolist(), strict=True))
        values = np.fromiter(map(self._known.__getitem__, keys), self.dtype, len(keys))
        return values.reshape(points.shape[:-1])

    def latest(self, count: int) -> Indices:
        """The points that were fetched last."""
        return self._points(list(itertools.islice(reversed(self._known), count)))

    def together(self, groups: Sequence[Indices]) -> list[Array]:
        """`at` for several arrays of points, in one batch."""
        flat = [group.reshape(-1, len(self.shape)) for group in groups]
        ends = np.cumsum([len(points) for points in flat])
        parts = np.split(self.at(np.concatenate(flat)), ends[:-1])
        return [part.reshape(group.shape[:-1]) for part, group in zip(parts, groups, strict=True)]

    def _points(self, keys: list[bytes]) -> Indices:
        return np.frombuffer(b"".join(keys), self.position_type).reshape(len(keys), -1)

    def _fetch(self, points: Indices) -> Array:
        index, function = list(points.T.astype(np.intp)), self.source.function
        if function is None:
            values = self._entries.at(index)
        else:
            values = function.at(index, tasks=thread_count())
            self.source.entries_read += len(values)
        for i in np.flatnonzero(~np.isfinite(values))[:1]:
            found = "NaN" if np.isnan(values[i]) else "infinite"
            what, remedy = "function", "Leave such points out of its coordinates, or give a number"
            if function is None:
                what, remedy = (
                    "data",
                    "Fill or drop it first; dcur.complete fills gaps, and dcur.cur takes a mask",
                )
            raise InputError(
                f"The {what} is {found} at {self._name_place(tuple(points[i].tolist()))}. A tensor "
                f"train needs a finite value at every point. {remedy}."
            )
        return values.astype(self.dtype)

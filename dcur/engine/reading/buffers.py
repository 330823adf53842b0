"""Memory that is used again from one block to the next.

Half of a read otherwise goes on the page faults of fresh memory. A buffer comes back only when
the last view of it is gone, so whatever keeps a block keeps it safely.
"""

import math
import weakref
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from dcur.linalg.matrices import Array

_LEAST_BYTES = 2**18  # malloc reuses smaller pieces by itself
_current: ContextVar["Buffers | None"] = ContextVar("dcur_buffers", default=None)


class Buffers:
    """The idle buffers of one graph in one process. As an operand, they go when the graph ends."""

    def __init__(self) -> None:
        self._idle: defaultdict[int, list[Array]] = defaultdict(list)

    def __reduce__(self) -> tuple[Any, ...]:
        return Buffers, ()

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Let `empty` draw on these buffers."""
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)

    def lend(self, nbytes: int) -> Array:
        """Return ``nbytes`` of memory, which becomes idle again when its last view is gone."""
        # Rounded up, so that like sizes share. Pages that are never touched cost nothing.
        size = 1 << (nbytes - 1).bit_length()
        try:
            memory = self._idle[size].pop()
        except IndexError:
            memory = np.empty(size, np.uint8)
        # Through a memoryview, so that NumPy makes the loan the base of every view.
        loan = np.frombuffer(memory.data, np.uint8, nbytes)
        weakref.finalize(loan, _take_back, weakref.ref(self), memory)
        return loan


def _take_back(lender: "weakref.ref[Buffers]", memory: Array) -> None:
    if (buffers := lender()) is not None:
        buffers._idle[memory.size].append(memory)


def empty(shape: Sequence[int], dtype: DTypeLike) -> Array:
    """Return ``np.empty(shape, dtype)``, in a reused buffer where a task has some."""
    buffers = _current.get()
    nbytes = math.prod(shape) * np.dtype(dtype).itemsize
    if buffers is None or nbytes < _LEAST_BYTES:
        return np.empty(shape, dtype)
    return buffers.lend(nbytes).view(dtype).reshape(shape)


def empty_like(array: Array, dtype: DTypeLike) -> Array:
    """Return an `empty` array with the shape of another, and its order in memory."""
    order = np.argsort([-abs(stride) for stride in array.strides], kind="stable")
    return empty([array.shape[axis] for axis in order], dtype).transpose(np.argsort(order))


def converted(array: Array, dtype: DTypeLike) -> Array:
    """Return ``array.astype(dtype, copy=False)``, in a reused buffer."""
    if array.dtype == dtype:
        return array
    out = empty_like(array, dtype)
    out[...] = array
    return out

"""A digest of an array's exact content, by which a reader notices that it was replaced.

It rests on a weighted sum over the entries, so that it is the same however the array is chunked.
"""

import hashlib
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from dcur.linalg.keyed_random import uniforms
from dcur.linalg.matrices import Array


def share(chunk: Array, corner: Sequence[int]) -> int:
    """Return Σ word × weight modulo 2⁶⁴ for the chunk of numbers that begins at ``corner``.

    The bytes of each entry are split into words along a further axis. A word's weight is the
    product of one pseudo-random odd number for its position along each axis.
    """
    chunk = np.ascontiguousarray(chunk, chunk.dtype.newbyteorder("=")).reshape(chunk.shape)
    # Words of half the sum's width, or two changes of sign would cancel.
    total = chunk[..., None].view(f"u{min(chunk.itemsize, 4)}")
    starts = [*corner, 0]
    # Summing over the longest axis first leaves the least work for the others.
    for axis in sorted(range(total.ndim), key=lambda a: -total.shape[a]):
        positions = starts[axis] + np.arange(total.shape[axis])
        weights = (uniforms([axis], positions) * 2.0**53).astype(np.uint64)  # all odd
        others = [a for a in range(total.ndim) if a != axis]
        summed = np.einsum(total, list(range(total.ndim)), weights, [axis], others)
        total = np.expand_dims(summed, axis)
    return int(total.item())


def digest(shares: Iterable[int], shape: Sequence[int], dtype: np.dtype[Any]) -> str:
    """Return the digest of an array from the `share` of each chunk, its shape and its dtype."""
    whole = sum(shares) % 2**64, tuple(map(int, shape)), dtype.name
    return hashlib.sha256(repr(whole).encode()).hexdigest()[:24]

"""Random numbers that depend only on a key and an index, so any process can make them."""

from collections.abc import Sequence

import numpy as np

from dcur.linalg.matrices import Array, Indices

Key = Sequence[int]  # the seed, and what the numbers are for

# The constants of SplitMix64.
_INCREMENT = 0x9E3779B97F4A7C15
_ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))  # a shift and a multiplier
_LAST_SHIFT = 31
_FRACTION_BITS = 52  # with the half that keeps a number from 0 and 1, they fill a float64


def uniforms(key: Key, ids: Indices) -> Array:
    """Return a uniform number in (0, 1) for each index, by the SplitMix64 mixer."""
    start = np.random.SeedSequence(key).generate_state(1, np.uint64)[0]
    bits = ids.astype(np.uint64) * np.uint64(_INCREMENT) + start
    for shift, multiplier in _ROUNDS:
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(multiplier)
    bits ^= bits >> np.uint64(_LAST_SHIFT)
    return ((bits >> np.uint64(64 - _FRACTION_BITS)) + 0.5) * 2.0**-_FRACTION_BITS

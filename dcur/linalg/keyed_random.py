"""Random numbers that depend only on a key and an index, so any process can make them."""

from collections.abc import Sequence

import numpy as np

from dcur.linalg.matrices import Array, Indices

Key = Sequence[int]  # the seed, and what the numbers are for


def uniforms(key: Key, ids: Indices) -> Array:
    """One number in (0, 1) for each index, by the SplitMix64 mixer."""
    start = np.random.SeedSequence(key).generate_state(1, np.uint64)[0]
    bits = ids.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + start
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(multiplier)
    bits ^= bits >> np.uint64(31)
    return ((bits >> np.uint64(12)) + 0.5) * 2.0**-52

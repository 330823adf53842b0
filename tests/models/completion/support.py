"""Data whose neighbours are alike."""

import numpy as np
from scipy.ndimage import gaussian_filter

from tests.support import low_rank


def weather(shape=(40, 24, 48), size=3, seed=0):
    """A few patterns, and eddies that differ in every map."""
    rng = np.random.default_rng([seed, 1])  # not the stream that makes the clouds
    eddies = gaussian_filter(rng.standard_normal(shape), (0, size, size))
    return low_rank(shape, 2, axis=0, seed=seed) + 0.5 * eddies / eddies.std()

"""Patterns of gaps, for the tests and figures of `dcur.complete`."""

import dask.array as da
import numpy as np
from scipy.ndimage import gaussian_filter


def cloud_patches(shape, share, seed=0):
    """Rectangles that cover ``share`` of each slab of a (time, y, x) field."""
    rng, hidden = np.random.default_rng(seed), np.zeros(shape, bool)
    height, width = max(2, shape[1] // 2), max(2, shape[2] // 18)
    for month in hidden:
        while month.mean() < share:
            y, x = rng.integers(1 - height, shape[1]), rng.integers(1 - width, shape[2])
            month[max(y, 0) : y + height, max(x, 0) : x + width] = True
    return hidden


def observe(full: da.Array, n_columns: int, n_rows: int, n_entries: int, seed=0):
    """The observations that CUR+ assumes, with NaN elsewhere; and the columns, rows and entries."""
    rng, (N, n) = np.random.default_rng(seed), full.shape
    columns, rows = rng.choice(n, n_columns, replace=False), rng.choice(N, n_rows, replace=False)
    entries = np.divmod(rng.choice(N * n, n_entries, replace=False), n)

    def hide(block, block_info=None):
        start, stop = block_info[0]["array-location"][0]
        seen = np.zeros(block.shape, bool)
        seen[:, columns] = seen[rows[(rows >= start) & (rows < stop)] - start] = True
        here = (entries[0] >= start) & (entries[0] < stop)
        seen[entries[0][here] - start, entries[1][here]] = True
        return np.where(seen, block, np.nan)

    return full.rechunk({1: -1}).map_blocks(hide, meta=full._meta), columns, rows, entries


def gaussian(size: int, rank: int, seed=0) -> da.Array:
    """A lazy square matrix of exactly this rank."""
    left, right = np.random.default_rng(seed).standard_normal((2, size, rank))
    panels = da.from_array(left, (1000, -1))
    return panels.map_blocks(np.matmul, right.T, chunks=(panels.chunks[0], size), dtype=float)


def paper_budget(rank: int) -> tuple[int, int, int]:
    """k ln k whole columns, as many rows, and k² ln k entries."""
    whole = int(np.ceil(rank * np.log(rank)))
    return whole, whole, int(np.ceil(rank**2 * np.log(rank)))


def scattered(shape, share=0.3, seed=0):
    return np.random.default_rng(seed).random(shape) < share


def clouds(shape, share=0.35, seed=0, size=5):
    """The top ``share`` of white noise over (time, y, x), smoothed in space over ``size`` cells."""
    noise = gaussian_filter(np.random.default_rng(seed).standard_normal(shape), (0, size, size))
    return noise > np.quantile(noise, 1 - share)


def swaths(shape, share=0.5, seed=0, orbits=3):
    """Slanted stripes between a satellite's ``orbits``, elsewhere in each slab of (time, y, x)."""
    y, x = np.indices(shape[1:])
    shifts = np.random.default_rng(seed).random((shape[0], 1, 1))
    return ((x + y / 3) * orbits / shape[2] + shifts) % 1 < share

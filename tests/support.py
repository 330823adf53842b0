"""What many tests need: data of known rank, counted reads, and answers from plain NumPy."""

import threading

import dask
import dask.array as da
import numpy as np
from dask.callbacks import Callback


def separate_blocks():
    """Make every chunk its own block, as chunks of real size would be."""
    return dask.config.set({"dcur.blocks.smallest": 1, "dcur.blocks.largest": 1})


def short_blocks(matrix, rows=10):
    """Cut a matrix in memory into blocks of this many rows.

    `separate_blocks` would make a block of each of its rows, which is slow for a tall one.
    """
    size = rows * matrix.shape[1] * max(matrix.itemsize, 4)
    # In memory, a block of all but the smallest matrices holds four times the least size.
    return dask.config.set({"dcur.blocks.smallest": size // 4, "dcur.blocks.largest": 1})


def low_rank(shape, rank, *, noise=0.0, axis=-1, seed=0, dtype=float, decay=1.0):
    """A tensor whose unfolding along ``axis`` has this rank, plus relative noise."""
    rng = np.random.default_rng(seed)

    def normal(*size):
        values = rng.standard_normal(size)
        return values + 1j * rng.standard_normal(size) if np.dtype(dtype).kind == "c" else values

    n = shape[axis]
    others = np.delete(shape, axis)
    matrix = (normal(others.prod(), rank) * decay ** np.arange(rank)) @ normal(rank, n)
    matrix += noise * np.sqrt(np.mean(np.abs(matrix) ** 2)) * normal(*matrix.shape)
    return np.ascontiguousarray(np.moveaxis(matrix.reshape(*others, n), -1, axis).astype(dtype))


def unfolded(array, axis=-1):
    array = np.asarray(array)
    matrix = np.moveaxis(array, axis, -1).reshape(-1, array.shape[axis])
    return matrix.astype(np.result_type(matrix, float))


def picks(fit):
    """The chosen rows and columns of the unfolding."""
    others = [dim for dim in fit.dims if dim != fit.dim]
    sides = [fit.shape[fit.dims.index(dim)] for dim in others]
    return np.ravel_multi_index([fit.indices[dim] for dim in others], sides), fit.indices[fit.dim]


def relative_error(data, approximation):
    data, approximation = np.asarray(data), np.asarray(approximation)
    data = data.astype(np.result_type(data, float))
    present = ~np.isnan(data)
    unit = np.abs(data[present]).max() or 1
    missed = np.linalg.norm(data[present] / unit - approximation[present] / unit)
    return missed / (np.linalg.norm(data[present] / unit) or 1)


def svd_error(matrix, rank):
    values = np.linalg.svd(matrix, compute_uv=False)
    return np.linalg.norm(values[rank:]) / np.linalg.norm(values)


def optimal_error(matrix, rows, columns):
    C, R = matrix[:, columns], matrix[rows]
    return relative_error(matrix, C @ (np.linalg.pinv(C) @ matrix @ np.linalg.pinv(R)) @ R)


class Tasks(Callback):
    """Notes the size of the largest graph that Dask's threads are given."""

    most = 0

    def _start(self, graph):
        self.most = max(self.most, len(graph))


class Counted:
    """``lazy`` is a Dask array that records each chunk read."""

    def __init__(self, array, chunks):
        self.array, self.shape, self.dtype, self.ndim = array, array.shape, array.dtype, array.ndim
        self.corners, self.lock = [], threading.Lock()
        meta = np.zeros((0,) * array.ndim, array.dtype)
        self.lazy = da.from_array(self, chunks, name=False, meta=meta, fancy=False)

    def __getitem__(self, key):
        with self.lock:
            self.corners.append(tuple(getattr(part, "start", part) for part in key))
        return self.array[key]

    @property
    def passes(self):
        return len(self.corners) / self.lazy.npartitions

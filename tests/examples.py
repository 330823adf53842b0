"""The paper's matrices and tensor, tensors of exact rank, and a function that counts its work."""

import threading

import numpy as np

MATRIX_METHODS = ["greedy", "cross", "maxvol"]
TENSOR_METHODS = ["fstd", "curt", "hierarchical_cur"]


def normal(rng, shape, dtype=float):
    values = rng.standard_normal(shape)
    return values + 1j * rng.standard_normal(shape) if np.dtype(dtype).kind == "c" else values


def times(core, matrices):
    for matrix in matrices:
        core = np.tensordot(core, matrix, (0, 1))
    return core


def tucker_tensor(shape, ranks, seed=0, dtype=float):
    rng = np.random.default_rng(seed)
    bases = [normal(rng, sizes, dtype) for sizes in zip(shape, ranks, strict=True)]
    return times(normal(rng, ranks, dtype), bases)


def sum_of_products(shape, terms, seed=0, dtype=float):
    rng = np.random.default_rng(seed)
    core = np.zeros((terms,) * len(shape))
    np.fill_diagonal(core, 1)
    return times(core, [normal(rng, (length, terms), dtype) for length in shape])


class Tally:
    """A function that counts the entries that it is asked for."""

    def __init__(self, f):
        self.f, self.entries, self.lock = f, 0, threading.Lock()

    def __call__(self, *coords):
        with self.lock:
            self.entries += np.broadcast(*coords).size
        return self.f(*coords)

    def since(self):
        entries, self.entries = self.entries, 0
        return entries

"""Sums over the observed entries of a block, dense or sparse as their number suggests."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dcur.linalg.keyed_random import Key, uniforms
from dcur.linalg.matrices import Array, Indices, Matrix, double, squared, tiles

_SPARSE_BELOW = 0.1


def outer_products(rows: Array) -> Array:
    """Row i is conj(x_i) x_iᵀ, flattened: the term that x_i adds to normal equations."""
    return (rows.conj()[:, :, None] * rows[:, None, :]).reshape(len(rows), rows.shape[1] ** 2)


@dataclass(frozen=True)
class HoldOut:
    """A share of the entries, picked by their position alone."""

    share: float
    key: Key

    def flags(self, rows: Indices, columns: Indices) -> Array:
        down, across = (
            (uniforms([*self.key, side], ids) * 2**32).astype(np.uint32)
            for side, ids in enumerate((rows, columns))
        )
        return down[:, None] + across < np.uint32(self.share * 2**32)  # the sum wraps around


class Observed:
    """``mask`` is 1 where ``seen`` is set, and ``values`` is zero elsewhere."""

    def __init__(self, values: Array, seen: Array) -> None:
        self.counts = np.count_nonzero(seen, axis=1)
        self.count = int(self.counts.sum())
        dtype = double(values.dtype)
        self.mask: Matrix
        self.values: Matrix
        if self.count < _SPARSE_BELOW * seen.size:
            self.index = np.nonzero(seen)
            self.mask = sp.csr_array((np.ones(self.count), self.index), seen.shape)
            self.values = sp.csr_array((values[self.index].astype(dtype), self.index), seen.shape)
        else:
            self.mask, self.values = seen.astype(float), np.where(seen, values, dtype.type(0))

    def residuals(self, left: Array, right: Array, weights: Array) -> Array:
        """Per column, the energy of values − left·rightᵀ on the observed entries; rows weighted."""
        if not sp.issparse(self.mask):
            parts = [
                weights[t] @ (squared(self.values[t] - left[t] @ right.T) * self.mask[t])
                for t in tiles(self.mask.shape)
            ]
            return np.add.reduce(parts)
        rows, columns = self.index
        missed = self.values.data - np.einsum("ij,ij->i", left[rows], right[columns])
        return np.bincount(columns, weights[rows] * squared(missed), len(right))

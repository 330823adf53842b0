"""The norm of each slab and of its error, in one pass."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dcur.engine import chunks, lazy
from dcur.engine.block import Block, prepared
from dcur.engine.execute import compute_chunks
from dcur.engine.passes import Reduction
from dcur.engine.unfolding import Unfolding
from dcur.engine.writing import gather_sparse
from dcur.linalg.factor import gram
from dcur.linalg.matrices import Array, Indices, Matrix, adjoint, dense, row_energies, transposed
from dcur.standardize.blocks import MatrixStandardizer

_LABEL = "measuring the error"


def dense_norms(array: Any, slabs: Any, weights: Array, axis: int, local: bool) -> Array:
    """Two rows: each slab's distance from slabs ×_axis weights, and its norm. NaN if missing."""
    dtype = np.result_type(array.dtype, slabs.dtype, np.float32)
    rebuilt = lazy.mode_product(slabs, weights, axis, dtype)
    array = lazy.as_lazy(array, None if lazy.is_lazy(array) else rebuilt.chunks)
    # Side by side, so that one read of each chunk serves both norms.
    norms = lazy.norms(np.concatenate([array - rebuilt, array], axis), axis, of_slabs=True)
    return np.concatenate(compute_chunks(norms, _LABEL, local=local)).reshape(2, -1)


def sparse_norms(
    array: Any, slabs: Any, weights: Array, axis: int, steps: MatrixStandardizer, positions: Indices
) -> Array:
    """`dense_norms` of prepared data, whose ``slabs`` lie at ``positions``.

    It expands the square, so nothing is made dense, and errors under 1e-7 are lost in rounding.
    """
    slabs = chunks.unfold_along(gather_sparse(slabs, "gathering slabs"), axis)
    slabs = prepared(slabs, np.arange(slabs.shape[0]), positions, steps)
    whole, cross = Unfolding(array, [axis], allow_gaps=True).run(_Products(slabs, weights, steps))
    rebuilt = np.einsum("ij,ij->j", weights.conj(), gram(slabs) @ weights).real
    return np.sqrt([(whole - 2 * cross + rebuilt).clip(0), whole])


@dataclass
class _Products(Reduction):
    """Each column's inner product with itself, and with its reconstruction."""

    slabs: Matrix
    weights: Array
    steps: MatrixStandardizer
    label = _LABEL

    def block(self, block: Block, _: None) -> Array:
        rows, columns = block.rows.ids(), block.columns.ids()
        values, slabs = prepared(block.raw, rows, columns, self.steps), self.slabs[rows]
        inner = dense(adjoint(dense(slabs) if self.steps.mean else slabs) @ values)
        sums = np.zeros((2, self.weights.shape[1]))
        sums[0, columns] = row_energies(transposed(values))
        sums[1, columns] = (self.weights[:, columns].conj() * inner).sum(axis=0).real
        return sums

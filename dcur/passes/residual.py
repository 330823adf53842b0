"""The norm of each slab and of its error, in one pass."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dcur.engine import chunks
from dcur.engine.block import Block
from dcur.engine.passes import Reduction
from dcur.engine.unfolding import Unfolding
from dcur.engine.writing import gather_sparse
from dcur.linalg.factor import gram
from dcur.linalg.matrices import Array, Indices, Matrix, adjoint, dense, row_energies, transposed
from dcur.standardize.blocks import MatrixStandardizer
from dcur.standardize.rows import standardize_part

_LABEL = "measuring the error"


def sparse_slab_norms(
    array: Any, slabs: Any, weights: Array, axis: int, steps: MatrixStandardizer, positions: Indices
) -> Array:
    """`dense_norms` of prepared data, whose ``slabs`` lie at ``positions``.

    It expands the square, so nothing is made dense, and errors under 1e-7 are lost in rounding.
    """
    slabs = chunks.unfold_along(gather_sparse(slabs, "gathering slabs"), axis)
    slabs = standardize_part(slabs, np.arange(slabs.shape[0]), positions, steps)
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
        values, slabs = standardize_part(block.raw, rows, columns, self.steps), self.slabs[rows]
        inner = dense(adjoint(dense(slabs) if self.steps.mean else slabs) @ values)
        sums = np.zeros((2, self.weights.shape[1]))
        sums[0, columns] = row_energies(transposed(values))
        sums[1, columns] = (self.weights[:, columns].conj() * inner).sum(axis=0).real
        return sums

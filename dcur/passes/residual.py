"""The error of each column of a sparse matrix, in one pass that makes nothing dense."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dcur.engine import chunks
from dcur.engine.block import Block
from dcur.engine.passes import Reduction
from dcur.engine.unfolding import Unfolding
from dcur.engine.writing import gather_sparse
from dcur.linalg.factor import gram
from dcur.linalg.matrices import (
    Array,
    Indices,
    Matrix,
    adjoint,
    dense,
    is_scipy,
    row_energies,
    transposed,
)
from dcur.standardize.blocks import MatrixStandardizer
from dcur.standardize.rows import standardize_part


def sparse_slab_norms(
    array: Any,
    chosen: Any,
    weights: Array,
    axis: int,
    standardizer: MatrixStandardizer,
    positions: Indices,
) -> Array:
    """Return `slab_norms_against` the slabs at ``positions``, which ``chosen`` holds."""
    raw = chunks.unfold_along(gather_sparse(chosen, "gathering slabs"), axis)
    C = standardize_part(raw, np.arange(raw.shape[0]), positions, standardizer)
    return slab_norms_against(array, C, weights, axis, standardizer)


def slab_norms_against(
    array: Any, C: Matrix, weights: Array, axis: int, standardizer: MatrixStandardizer
) -> Array:
    """Return ‖a − C·w‖ and ‖a‖, (2, n), for each column a of a standardised unfolding.

    The columns run along ``axis`` of ``array``. C, (m, c), is standardised already, and w is a
    column of ``weights``, (c, n). The square is expanded, as ‖a‖² − 2 Re aᴴC·w + ‖C·w‖², so
    relative errors under 1e-7 are lost in rounding. A missing column gets NaN.
    """
    A = Unfolding(array, [axis], allow_gaps=True)
    energies, cross = A.run(_InnerProductsPass(C, weights, standardizer))
    rebuilt = np.einsum("ij,ij->j", weights.conj(), gram(C) @ weights).real
    energies[A.missing_columns] = np.nan
    return np.sqrt([(energies - 2 * cross + rebuilt).clip(0), energies])


@dataclass
class _InnerProductsPass(Reduction):
    """The pass that sums ‖a‖² and Re aᴴC·w for each column a, into an array of shape (2, n)."""

    C: Matrix
    weights: Array
    standardizer: MatrixStandardizer
    label = "measuring the error"

    def block(self, block: Block, prepared: None) -> Array:
        rows = block.rows.ids()
        columns = block.columns.ids()
        values = standardize_part(block.raw, rows, columns, self.standardizer)
        C = self.C[rows]
        if is_scipy(C) and is_scipy(values):
            products = dense(adjoint(C) @ values)
        else:
            products = adjoint(dense(C)) @ values
        sums = np.zeros((2, self.weights.shape[1]))
        sums[0, columns] = row_energies(transposed(values))
        sums[1, columns] = (self.weights[:, columns].conj() * products).sum(axis=0).real
        return sums

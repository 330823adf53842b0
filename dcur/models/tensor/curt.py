"""CURT: a few actual fibers along every axis, and the best core for them.

1. Along each axis m of the tensor Y, choose the fibers whose span holds the most of all the fibers.
   They are the columns of C_m, and Q_m is an orthonormal basis of them.
2. The best core is Y ×₁ C₁⁺ ×₂ C₂⁺ …. It follows from G = Y ×₁ Q₁ᴴ ×₂ Q₂ᴴ …, which takes one pass.
3. The approximation is an orthogonal projection, so its squared error is ‖Y‖_F² − ‖G‖_F².
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dcur.constraints.axis import require_present
from dcur.engine.block import Block, cleaned
from dcur.engine.passes import Reduction
from dcur.engine.workers.placement import build_core
from dcur.linalg.cores import row_space
from dcur.linalg.factor import GRAM_RESOLUTION
from dcur.linalg.matrices import (
    Array,
    Indices,
    Matrix,
    dense,
    double,
    energy,
    precise_row_energies,
    product,
    tiles,
)
from dcur.linalg.rounding import rounding
from dcur.linalg.subset.compress import compressed_factor
from dcur.linalg.subset.feasible import Feasible
from dcur.linalg.subset.search import search
from dcur.linalg.subset.subspace import Subspace
from dcur.models.cur.default.auto import auto
from dcur.models.cur.request import Request
from dcur.models.surplus import numerical_rank, provenance_of
from dcur.models.tensor.fibers import FiberDecomposition
from dcur.models.tensor.tucker import FiberCore, mode_products
from dcur.passes.entries.fibers import FiberSet
from dcur.passes.gram import run_gram_pass
from dcur.passes.routes import suits_gram
from dcur.passes.rows import RowScreen
from dcur.settings import check_limit
from dcur.standardize.matrix import Standardized

_LEAST_TILE_ROWS = 16  # few, since each tile of a sparse block is made dense
_CORE_COPIES = 6  # the terms that wait for a merge, and the steps of the mode products


def curt(
    unfoldings: Sequence[Standardized], ranks: Sequence[int], seed: int
) -> FiberDecomposition[FiberCore]:
    """Decompose a tensor, of which ``unfoldings[m]`` has the fibers along axis m as its rows."""
    last = unfoldings[-1]
    ranks = [min(rank, A.shape[0]) for rank, A in zip(ranks, unfoldings, strict=True)]
    nbytes = math.prod(ranks) * double(last.dtype).itemsize
    what = f"A core of {' × '.join(map(str, ranks))}"
    remedy = "Lower the rank, or use hierarchical_cur"
    check_limit("core", nbytes, what, remedy, peak=_CORE_COPIES * nbytes)
    factors = []
    for A, rank in zip(unfoldings, ranks, strict=True):
        ids, rows = _best_fibers(A, rank, seed)
        order = np.argsort(ids)
        positions = np.array(np.unravel_index(ids[order], A.row_shape)).T
        factors.append(FiberSet(dense(rows)[order], positions))

    # Q_m = C_m · mixings[m] · corrections[m]
    fibers = [cleaned(factor.values) for factor in factors]
    mixings, built_on = build_core(orthonormalizers, fibers)
    bases = []
    corrections = []
    for values, mixing in zip(fibers, mixings, strict=True):
        basis, correction = _reorthonormalized(values.T @ mixing)
        bases.append(basis)
        corrections.append(correction)

    projected, total = last.run(_CorePass(bases))
    residual = total - energy(projected.reshape(1, -1))
    if residual < GRAM_RESOLUTION * total:
        residual = last.run(_ResidualPass(bases, projected))
    core = FiberCore(mode_products(projected / last.overflow_factor, corrections), mixings)
    error = math.sqrt(residual / total) if total else 0.0
    sides = {
        f"fibers along axis {axis}": (values.shape[0], numerical_rank(values.T, last.dtype))
        for axis, values in enumerate(fibers)
    }
    return FiberDecomposition(factors, core, built_on, error, notes=provenance_of(sides))


def _best_fibers(A: Standardized, count: int, seed: int) -> tuple[Indices, Matrix]:
    """Return the numbers and the values of the ``count`` rows of A that best span all its rows."""
    if not suits_gram(A):
        found = auto(A, Request(rank=count, seed=seed))
        return found.fibers, found.rows
    factor, pool, _ = run_gram_pass(A, count, RowScreen.over(A, count, seed))
    assert pool is not None
    require_present(A, count, count)
    candidates = dense(pool.values(A.standardizer)).T
    objective = Subspace.of_columns(
        candidates, compressed_factor(factor.T, count), rounding(A.dtype)
    )
    best = search(objective, count, Feasible.none(len(pool.ids)))
    return pool.ids[best], pool.raw[best]


def orthonormalizers(fibers: Sequence[Array]) -> list[Array]:
    """Return, for each axis's fibers, (k, n), the M for which fibersᵀ·M is an orthonormal basis."""
    return [row_space(rows)[1].T for rows in fibers]


def _reorthonormalized(basis: Array) -> tuple[Array, Array]:
    """Return an orthonormal Q, and the T with basis·T = Q.

    Nearly dependent fibers leave a basis that is only roughly orthonormal.
    """
    if not basis.any():
        return basis, np.eye(basis.shape[1])
    exact, upper = np.linalg.qr(basis)
    return exact, np.linalg.inv(upper)


def _within(block: Block, bases: Sequence[Array]) -> list[Array]:
    """Return the rows of each axis's basis that a block of the last unfolding spans."""
    starts = block.rows.starts + block.columns.starts
    shape = block.rows.shape + block.columns.shape
    return [basis[at : at + n] for basis, at, n in zip(bases, starts, shape, strict=True)]


@dataclass
class _CorePass(Reduction):
    """A pass that sums G = Y ×₁ Q₁ᴴ ×₂ Q₂ᴴ … and ‖Y‖_F² over the blocks."""

    bases: Sequence[Array]
    label = "core"

    def block(self, block: Block, prepared: None) -> tuple[Array, float]:
        *others, last = _within(block, self.bases)
        thin = product(block.values, last.conj()).reshape(*block.rows.shape, -1)
        part = mode_products(thin, [basis.conj().T for basis in others])
        return part, float(precise_row_energies(block.values).sum())

    def merge(self, summaries: Sequence[tuple[Array, float]]) -> tuple[Array, float]:
        parts, energies = zip(*summaries, strict=True)
        return np.add.reduce(parts), sum(energies)


@dataclass
class _ResidualPass(Reduction):
    """A pass that sums the squared error, where ‖Y‖_F² − ‖G‖_F² would lose it in rounding."""

    bases: Sequence[Array]
    core: Array
    label = "measuring the error"

    def block(self, block: Block, prepared: None) -> float:
        *others, last = _within(block, self.bases)
        thin = mode_products(self.core, others).reshape(block.rows.size, -1)
        parts = tiles(block.values.shape, _LEAST_TILE_ROWS)
        return sum(energy(dense(block.values[part]) - thin[part] @ last.T) for part in parts)

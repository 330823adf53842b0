"""CURT: a few actual fibers along every axis, and the best core for them.

1. Along each axis m, choose the fibers C_m whose span holds the most of all the fibers.
2. The core is Y ×₁ C₁⁺ ×₂ C₂⁺ …, which one more pass adds up along with the error.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dcur.constraints.axis import require_present
from dcur.engine.block import Block, cleaned
from dcur.engine.cluster.placement import build_core
from dcur.engine.passes import Reduction
from dcur.engine.unfolding import Unfolding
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
from dcur.linalg.subset.compress import compressed_factor
from dcur.linalg.subset.search import choose, unit_columns
from dcur.models.cur.default.auto import auto
from dcur.models.cur.request import Request
from dcur.models.tensor.fibers import FiberDecomposition
from dcur.models.tensor.tucker import FiberCore, mode_products
from dcur.passes.fiber_reader import FiberSet
from dcur.passes.gram_and_sketch import gram_factor, suits_gram
from dcur.passes.rows import RowScreen
from dcur.settings import check_limit
from dcur.standardize.matrix import Standardized


def curt(unfoldings: Sequence[Unfolding], ranks: Sequence[int], seed: int) -> FiberDecomposition:
    """``unfoldings[m]`` has the fibers along axis m as its rows."""
    last = unfoldings[-1]
    ranks = [min(rank, A.shape[0]) for rank, A in zip(ranks, unfoldings, strict=True)]
    nbytes = math.prod(ranks) * double(last.dtype).itemsize
    what = f"A core of {' × '.join(map(str, ranks))}"
    check_limit("core", nbytes, what, "Lower the rank, or use hierarchical_cur")
    factors = []
    for A, rank in zip(unfoldings, ranks, strict=True):
        ids, rows = _best_fibers(A, rank, seed)
        order = np.argsort(ids)
        places = np.array(np.unravel_index(ids[order], A.row_shape)).T
        factors.append(FiberSet(dense(rows)[order], places))
    fibers = [cleaned(factor.values) for factor in factors]
    mixings, built_on = build_core(orthonormalizers, fibers)
    bases = [_orthonormal(rows.T @ mixing) for rows, mixing in zip(fibers, mixings, strict=True)]
    small, total = last.run(_CorePass([basis for basis, _ in bases]))
    missed = total - energy(small.reshape(1, -1))
    if missed < GRAM_RESOLUTION * total:
        missed = last.run(_ResidualPass([basis for basis, _ in bases], small))
    core = FiberCore(
        mode_products(small / last.overflow_factor, [undo for _, undo in bases]), mixings
    )
    return FiberDecomposition(factors, core, built_on, math.sqrt(missed / total) if total else 0.0)


def _best_fibers(A: Standardized, count: int, seed: int) -> tuple[Indices, Matrix]:
    if not suits_gram(A):
        found = auto(A, Request(rank=count, seed=seed))
        return found.fibers, found.rows
    factor, pool = gram_factor(A, count, scout=RowScreen.over(A, count, seed))
    require_present(A, count, count)
    best = choose(
        unit_columns(dense(pool.values(A.standardizer)).T),
        compressed_factor(factor.T, count),
        count,
    )
    return pool.ids[best], pool.raw[best]


def _orthonormal(basis: Array) -> tuple[Array, Array]:
    """Q and T with basis·T = Q. Nearly dependent fibers leave a basis only roughly orthonormal."""
    if not basis.any():
        return basis, np.eye(basis.shape[1])
    exact, upper = np.linalg.qr(basis)
    return exact, np.linalg.inv(upper)


def _within(block: Block, bases: Sequence[Array]) -> list[Array]:
    starts, shape = block.rows.starts + block.columns.starts, block.rows.shape + block.columns.shape
    return [b[at : at + n] for b, at, n in zip(bases, starts, shape, strict=True)]


@dataclass
class _CorePass(Reduction):
    """Y ×₁ Q₁ᴴ ×₂ Q₂ᴴ …, and ‖Y‖_F²."""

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
    """The squared error, where it is too small to show as a difference of squared norms."""

    bases: Sequence[Array]
    core: Array
    label = "measuring the error"

    def block(self, block: Block, prepared: None) -> float:
        *others, last = _within(block, self.bases)
        thin = mode_products(self.core, others).reshape(block.rows.size, -1)
        runs = tiles(block.values.shape, 16)
        return sum(energy(dense(block.values[run]) - thin[run] @ last.T) for run in runs)


def orthonormalizers(fibers: Sequence[Array]) -> list[Array]:
    """For each axis's fibers, as rows, the M for which fibersᵀ·M is an orthonormal basis."""
    return [row_space(rows)[1].T for rows in fibers]

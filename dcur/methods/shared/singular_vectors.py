"""The leading singular vectors of the unfolding, out of core."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dcur.engine.block import Block
from dcur.engine.grid import Span
from dcur.engine.passes import Pass
from dcur.engine.unfolding import Unfolding
from dcur.linalg.factor import Directions, exact_directions, top_directions
from dcur.linalg.matrices import Array, Indices, adjoint, double, place_columns
from dcur.methods.shared.gram_and_sketch import (
    gram_factor,
    prefers_transpose,
    sketch,
    sketch_height,
    suits_gram,
)
from dcur.methods.shared.projection_pass import project_on_product, times
from dcur.settings import check_limit

_SETTLED = 1e-7  # how far the subspace may still move in a step
_MOST_STEPS = 12


def leading_directions(A: Unfolding, k: int, seed: int) -> Directions:
    """Up to k singular values, and their right vectors. Those that are rounding are left out."""
    if not prefers_transpose(A):
        return _right_vectors(A, k, seed).resolved()
    # The right vectors of Aᵀ are the conjugates of the left vectors of A.
    left = _right_vectors(A.T, k, seed)
    return exact_directions(place_columns(A.T.run(_Collect(left.vectors)))).resolved()


def _right_vectors(A: Unfolding, k: int, seed: int) -> Directions:
    if suits_gram(A):
        return exact_directions(gram_factor(A, k)[0]).leading(k)
    return _iterate(A, k, seed)


def _iterate(A: Unfolding, k: int, seed: int) -> Directions:
    width = min(4 * k + 20, *A.shape)
    check_limit("summary", 8 * width * A.shape[1], f"A basis of rank {width}", "Use a lower rank")
    sketched = sketch(A, sketch_height(A, k), seed)
    found = top_directions(sketched.astype(double(sketched.dtype)), width)
    for _ in range(_MOST_STEPS):
        before = found.vectors[:, :k]
        found = exact_directions(project_on_product(A, found.vectors).data)
        now = found.resolved().vectors[:, :k]
        if np.linalg.norm(now - before @ (adjoint(before) @ now)) < _SETTLED:
            break
    return found.leading(k)


class ProductPass(Pass):
    """A pass that hands each panel's rows of A·thin to `finish`."""

    def __init__(self, thin: Array) -> None:
        self.thin = thin

    def block(self, block: Block, prepared: None) -> tuple[Array, Array]:
        return times(block, self.thin), block.row_flags

    def join(self, parts: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
        terms, present = zip(*parts, strict=True)
        return np.add.reduce(terms), np.logical_or.reduce(present)

    def close(self, part: tuple[Array, Array], rows: Span, prepared: None) -> Any:
        return self.finish(rows.ids(), *part)

    def finish(self, ids: Indices, products: Array, present: Array) -> Any:
        raise NotImplementedError


class _Collect(ProductPass):
    label = "singular vectors"

    def finish(self, ids: Indices, products: Array, present: Array) -> list[tuple[Indices, Array]]:
        return [(ids, products.T)]

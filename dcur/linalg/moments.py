"""AᴴA summed over blocks of rows, each in the cheapest precision that resolves its error.

A rank-k approximation of the whole leaves, in every block, at least that block's own rank-k
tail. So if each block's rounding is far below its tail, the sum resolves the error of the whole,
and nothing has to be read again.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dcur.linalg.factor import (
    GRAM_RESOLUTION,
    Directions,
    exact_directions,
    gram,
    gram_directions,
    gram_root,
    top_directions,
    triangular,
)
from dcur.linalg.matrices import (
    Array,
    Matrix,
    adjoint,
    double,
    energy,
    is_scipy,
    is_single,
    repeated,
    tiles,
)
from dcur.linalg.rounding import single_resolution, spread

_CHEAP_QR = 2**24  # below this many operations, precision costs nothing
_Rung = tuple[Callable[[Matrix], Array], float]  # a way to form AᴴA, and the share that it resolves


@dataclass(frozen=True)
class Moments:
    """AᴴA = gram + rootᴴ root. Blocks that a Gram matrix cannot resolve go into the root."""

    gram: Array | None = None
    root: Array | None = None

    @staticmethod
    def merge(parts: Sequence["Moments"]) -> "Moments":
        grams = [part.gram for part in parts if part.gram is not None]
        roots = [part.root for part in parts if part.root is not None]
        return Moments(
            sum(grams[1:], grams[0]) if grams else None,
            triangular(np.concatenate(roots)) if roots else None,
        )

    def changed(self, factors: Array, rows: Array) -> "Moments":
        """Those of A with each column times its factor, and with some more rows."""
        products = None if self.gram is None else self.gram * np.outer(factors, factors)
        roots = [] if self.root is None else [self.root * factors]
        # A Gram matrix keeps its resolution unless the rows outweigh it.
        if products is not None and energy(rows) <= 16 * products.trace().real:
            products += gram(rows)
        elif rows.any():
            roots.append(rows)
        return Moments(products, np.concatenate(roots) if roots else None)

    def factor(self) -> Array:
        """F with FᴴF = AᴴA: it stands in for A wherever only columns are combined."""
        roots = [] if self.gram is None else [gram_root(self.gram)]
        return triangular(np.concatenate(roots if self.root is None else [*roots, self.root]))

    def directions(self, rank: int | None) -> Directions:
        """About the leading ``rank`` directions, or exactly all of them."""
        if self.root is not None:
            factor = self.factor()
            return exact_directions(factor) if rank is None else top_directions(factor, rank)
        assert self.gram is not None
        if rank is None or len(self.gram) <= 4 * (rank + 10):
            return gram_directions(self.gram).leading(rank or len(self.gram))
        found = top_directions(self.gram, rank)
        return Directions(np.sqrt(found.values), found.vectors)


def block_moments(block: Matrix, rank: int | None, *, rough: bool) -> tuple[Moments, Directions]:
    """Moments that resolve the error at ``rank`` (None: at any rank), and their directions.

    ``rough`` allows float32 arithmetic, where that is precise enough.
    """
    rows, n = block.shape
    work, is_dense = rows * n * n, not is_scipy(block)
    if rows > n and work > _CHEAP_QR:
        ladder: list[_Rung] = [(gram, GRAM_RESOLUTION)]
        if rough and rows > 16 * n and is_single(block.dtype) and is_dense:
            ladder = [*_in_single(block, rank), *ladder]
        for form, resolution in ladder:
            moments = Moments(form(block))
            directions = moments.directions(rank)
            if _resolves(moments, directions, resolution):
                return moments, directions
    moments = Moments(root=triangular(block))
    return moments, moments.directions(rank)


def _in_single(block: Array, rank: int | None) -> list[_Rung]:
    """A few rows tell whether float32 is worth trying; the whole block then decides."""
    rows, n = block.shape
    sample = np.ascontiguousarray(block[spread(rows, max(4 * n, 1024))])
    moments = Moments(gram(sample[spread(len(sample), 4 * n)]))
    directions = moments.directions(rank)
    if _resolves(moments, directions, 2 * (resolution := single_resolution(sample, sample))):
        return [(partial(gram, dtype=block.dtype), resolution)]
    # Where a mean holds most of the energy, only the rest need be rounded.
    mean = sample.mean(axis=0)
    rest = sample - mean
    share = energy(rest) / (energy(sample) or 1)
    resolution = max(single_resolution(rest, rest) * share, GRAM_RESOLUTION)
    if _resolves(moments, directions, 2 * resolution):
        return [(partial(_gram_about, mean, share), resolution)]
    return []


def _gram_about(mean: Array, share: float, block: Array) -> Array:
    """AᴴA, from single-precision products of the rows less ``mean``, if those hold about
    ``share`` of the energy."""
    wide, n = double(block.dtype), len(mean)
    products, sums = np.zeros((n, n), wide), np.zeros(n, wide)
    means = repeated(mean, block.shape, 1024) if block.flags.c_contiguous else mean[None]
    for rows in tiles(block.shape, 1024):
        tile = block[rows]
        tile = tile - means[: len(tile)]
        products += adjoint(tile) @ tile
        sums += np.ones(len(tile), tile.dtype) @ tile
    centre = mean.astype(wide)
    cross = np.outer(centre.conj(), sums + len(block) / 2 * centre)
    total = products + cross + adjoint(cross)
    return total if products.trace().real <= 2 * share * total.trace().real else gram(block)


def _resolves(moments: Moments, directions: Directions, resolution: float) -> bool:
    assert moments.gram is not None
    energies = moments.gram.diagonal().real
    # With every non-zero column chosen the error is zero, whatever the rounding.
    kept = directions.values[: max(np.count_nonzero(energies) - 1, 0)]
    return bool(energies.sum() - kept @ kept >= resolution * energies.sum())

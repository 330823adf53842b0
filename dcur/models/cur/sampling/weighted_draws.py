"""Draw slabs and fibers with replacement: by squared norm, uniformly, or by given weights."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcur.engine.block import Block, stored
from dcur.engine.grid import BlockRange
from dcur.engine.passes import Pass
from dcur.engine.unfolding import Unfolding
from dcur.errors import InputError
from dcur.linalg.keyed_random import Key
from dcur.linalg.matrices import (
    Array,
    Indices,
    Matrix,
    dense,
    place_columns,
    precise_row_energies,
)
from dcur.models.cur.request import Request
from dcur.passes.partial_audit import missing_in
from dcur.passes.reservoir import Arrivals, Draws

SLABS, FIBERS = 0, 1  # keep the two sides' random numbers apart


@dataclass(frozen=True)
class Sample:
    slabs: Draws
    fibers: Draws
    rows: Matrix | None  # the fibers' values, if they had to be read already


def draw(A: Unfolding, c: int, r: int, request: Request, *, by_norm: bool) -> Sample:
    """The caller's weights take the place of norms or equal chances, on either side."""
    N, n = A.shape
    slab_key, fiber_key = [request.seed, SLABS], [request.seed, FIBERS]
    slab_weights, fiber_weights = request.slab_weights, request.fiber_weights
    first = None
    if by_norm and (slab_weights is None or fiber_weights is None):
        first, energies = A.run(_NormPass(r, fiber_key))
        # Data that is all zeros gives no reason to prefer anything.
        first = first if first.total else None
        slab_weights = energies if slab_weights is None and first else slab_weights

    rows = None
    if fiber_weights is not None:
        fibers, rows = _among_present(
            A, lambda m: _weighted(fiber_weights, m, fiber_key), r, fiber_key
        )
    elif first is None:
        fibers, rows = _among_present(A, lambda m: Arrivals.uniform(N, m, fiber_key), r, fiber_key)
    else:
        fibers = first.draws(r, fiber_key)

    weights = np.ones(n) if slab_weights is None else slab_weights / slab_weights.max()
    weights[A.missing_columns if rows is None else missing_in(A, fibers.ids, rows)] = 0
    if not weights.any():
        raise InputError(
            "slab_weights is zero on every slab that has values. Weight some of those."
        )
    return Sample(Arrivals.of(np.arange(n), weights, c, slab_key).draws(c, slab_key), fibers, rows)


def _among_present(
    A: Unfolding, arrivals: Callable[[int], Arrivals], count: int, key: Key
) -> tuple[Draws, Matrix]:
    """Draw and read fibers. Missing ones show only once read; the next in line replace them."""
    first = arrivals(count)
    draws = first.draws(count, key)
    rows = A.rows(draws.ids)
    present, length = _has_values(rows), count
    if present.all():
        return draws, rows
    while True:
        length = int(1.5 * length * min(len(present) / (present.sum() + 1), 8)) + 16
        first = arrivals(length)
        rows = A.rows(first.ids)
        present = _has_values(rows)
        if present.sum() >= count or len(first.ids) < length:
            break
    if not present.any():
        raise InputError("Every fiber that can be drawn is NaN. Check the data and the weights.")
    draws = first.keep(present).draws(count, key)
    return draws, rows[np.flatnonzero(present)[: len(draws.ids)]]


def _has_values(rows: Matrix) -> Array:
    if not np.isnan(stored(rows)).any():
        return np.ones(rows.shape[0], bool)
    return dense((rows != rows).sum(axis=1)) < rows.shape[1]


def check_weights(name: str, weights: Array) -> None:
    bad = ~(np.isfinite(weights) & (weights >= 0))
    if bad.any():
        raise InputError(
            f"{name} holds {weights[bad][0]}. Weights must be finite and not negative; use 0 for "
            "what must not be drawn, as in weights.fillna(0)."
        )


def _weighted(weights: Unfolding, count: int, key: Key) -> Arrivals:
    first = weights.run(_WeightPass(count, key))
    if not first.total:
        raise InputError("fiber_weights is zero throughout. Give some fiber a positive weight.")
    return first


@dataclass
class _WeightPass(Pass):
    count: int
    key: Key
    label = "drawing fibers"

    def block(self, block: Block, prepared: None) -> Arrivals:
        check_weights("fiber_weights", dense(block.raw))
        return Arrivals.of(block.rows.ids(), dense(block.values, float)[:, 0], self.count, self.key)

    def merge(self, summaries: Sequence[Arrivals]) -> Arrivals:
        return Arrivals.merge(summaries, self.count)


@dataclass
class _NormPass(Pass):
    """The first fibers to arrive, and every slab's squared norm."""

    count: int
    key: Key
    label = "norms"

    def block(self, block: Block, prepared: None) -> tuple[Array, list[tuple[Indices, Array]]]:
        of_columns = precise_row_energies(block.values.T)[None]
        return precise_row_energies(block.values), [(block.columns.ids(), of_columns)]

    def join(self, parts: Sequence[Any]) -> Any:
        of_rows, of_columns = zip(*parts, strict=True)
        return np.add.reduce(of_rows), super().join(of_columns)

    def close(self, part: Any, rows: BlockRange, prepared: None) -> tuple[Arrivals, Array]:
        return Arrivals.of(rows.ids(), part[0], self.count, self.key), place_columns(part[1])[0]

    def merge(self, summaries: Sequence[tuple[Arrivals, Array]]) -> tuple[Arrivals, Array]:
        arrivals, energies = zip(*summaries, strict=True)
        return Arrivals.merge(arrivals, self.count), np.add.reduce(energies)

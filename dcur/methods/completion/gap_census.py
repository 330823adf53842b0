"""What the methods for data with gaps share: a census of the gaps, and the form of the answer."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dcur.engine.block import Block
from dcur.engine.grid import Span
from dcur.engine.passes import Pass
from dcur.engine.unfolding import Unfolding
from dcur.linalg.keyed_random import Key, uniforms
from dcur.linalg.matrices import Array, Indices, double, largest, place_columns
from dcur.methods.completion import linked_slabs
from dcur.methods.completion.observed_sums import HoldOut

_MOST_HELD_OUT = 20_000


@dataclass(frozen=True)
class Census:
    """Rows and columns count as whole if they lack only what is missing throughout."""

    observed: int
    energy: float
    column_means: Array
    whole_columns: Indices  # in random order
    whole_rows: Indices  # a random sample, in random order
    groups: int  # of columns, with no row observed in two of them


@dataclass(frozen=True)
class FiberMap:
    """A factor with one row per fiber: ``finish(Σ term(piece of the fiber, its columns))``."""

    term: Callable[[Array, Indices], Array]
    finish: Callable[[Array], Array]
    width: int  # of the terms


@dataclass(frozen=True)
class Completed:
    """A ≈ factor · weights. The factor is A[:, slabs] · mixing, or else comes from a map."""

    route: str
    weights: Array
    held_out: tuple[Array, Array]  # observed values, and their predictions by a fit without them
    built_on: str = "client"
    slabs: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    fibers: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    mixing: Array | None = None
    fiber_map: FiberMap | None = None
    notes: dict[str, Any] = field(default_factory=dict)


def take_census(A: Unfolding, most_rows: int, seed: int) -> Census:
    fullest, sums, energy, links = A.run(_CensusPass(most_rows, [seed, 0]))
    (height, width), N = A.present_shape, A.shape[0]
    counts = N - A.column_gaps
    columns = np.flatnonzero(counts == height)
    columns = columns[np.argsort(uniforms([seed, 1], columns))]
    rows = fullest.ids if fullest.observed == width else fullest.ids[:0]
    means, groups = sums / np.maximum(counts, 1), len(np.unique(links[0]))
    return Census(int(counts.sum()), energy, means, columns, rows, groups)


def hold_out(observed: int, share: float, seed: int) -> HoldOut:
    return HoldOut(min(share, _MOST_HELD_OUT / max(observed, 1)), [seed, 2])


def seen_in(block: Block) -> Array:
    return np.ones(block.values.shape, bool) if block.gaps is None else ~block.gaps


@dataclass(frozen=True)
class _Fullest:
    """Some of the rows with the most observations."""

    observed: int
    ids: Indices


@dataclass
class _CensusPass(Pass):
    most_rows: int
    key: Key
    label = "counting gaps"

    def block(self, block: Block, prepared: None) -> Any:
        sums = block.values.sum(axis=0, dtype=double(block.values.dtype))
        seen, ids = seen_in(block), block.columns.ids()
        return (
            seen.sum(axis=1),
            [(ids, sums[None])],
            block.energy,
            linked_slabs.block_links(seen, ids),
        )

    def join(self, parts: Sequence[Any]) -> Any:
        counts, sums, energies, links = zip(*parts, strict=True)
        return np.add.reduce(counts), super().join(sums), sum(energies), linked_slabs.joined(links)

    def close(self, part: Any, rows: Span, prepared: None) -> Any:
        counts, sums, energy, (_, links) = part
        fullest = self._sample(int(counts.max()), rows.ids(np.flatnonzero(counts == counts.max())))
        return fullest, place_columns(sums)[0], energy, links

    def merge(self, summaries: Sequence[Any]) -> Any:
        groups, sums, energies, links = zip(*summaries, strict=True)
        most = max(group.observed for group in groups)
        ids = np.concatenate([group.ids for group in groups if group.observed == most])
        return (
            self._sample(most, ids),
            np.add.reduce(sums),
            sum(energies),
            linked_slabs.pruned(links),
        )

    def _sample(self, observed: int, ids: Indices) -> _Fullest:
        luck = uniforms(self.key, ids)
        kept = largest(luck, self.most_rows)
        return _Fullest(observed, ids[kept[np.argsort(-luck[kept])]])

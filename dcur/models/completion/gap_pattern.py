"""The first pass over data with gaps: how much is observed, and what is whole."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcur.engine.block import Block
from dcur.engine.grid import BlockRange
from dcur.engine.passes import Pass
from dcur.engine.unfolding import Unfolding
from dcur.linalg.keyed_random import Key, uniforms
from dcur.linalg.matrices import Array, Indices, largest
from dcur.models.completion import linked_slabs

MOST_SAMPLED = 2**16  # rows


@dataclass(frozen=True)
class GapPattern:
    """Rows and columns count as whole if they lack only what is missing throughout."""

    observed: int
    whole_columns: Indices  # in random order
    whole_rows: Indices  # a random sample, in random order
    some_rows: Indices  # the same, of all rows that hold a value
    groups: int  # of columns, with no row observed in two of them


def take_census(A: Unfolding, most_rows: int, seed: int) -> GapPattern:
    fullest, some_rows, links = A.run(_CensusPass(most_rows, [seed, 0]))
    (height, width), N = A.present_shape, A.shape[0]
    counts = N - A.column_gaps
    columns = np.flatnonzero(counts == height)
    columns = columns[np.argsort(uniforms([seed, 1], columns))]
    rows = fullest.ids if fullest.observed == width else fullest.ids[:0]
    return GapPattern(int(counts.sum()), columns, rows, some_rows, len(np.unique(links[0])))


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
        seen = seen_in(block)
        return seen.sum(axis=1), linked_slabs.block_links(seen, block.columns.ids())

    def join(self, parts: Sequence[Any]) -> Any:
        counts, links = zip(*parts, strict=True)
        return np.add.reduce(counts), linked_slabs.joined(links)

    def close(self, part: Any, rows: BlockRange, prepared: None) -> Any:
        (counts, (_, links)), ids = part, rows.ids()
        fullest = self._sample(ids[counts == counts.max()], self.most_rows)
        some = self._sample(ids[counts > 0], MOST_SAMPLED)
        return _Fullest(int(counts.max()), fullest), some, links

    def merge(self, summaries: Sequence[Any]) -> Any:
        groups, somes, links = zip(*summaries, strict=True)
        most = max(group.observed for group in groups)
        ids = np.concatenate([group.ids for group in groups if group.observed == most])
        some = self._sample(np.concatenate(somes), MOST_SAMPLED)
        return _Fullest(most, self._sample(ids, self.most_rows)), some, linked_slabs.pruned(links)

    def _sample(self, ids: Indices, count: int) -> Indices:
        luck = uniforms(self.key, ids)
        kept = largest(luck, count)
        return ids[kept[np.argsort(-luck[kept])]]

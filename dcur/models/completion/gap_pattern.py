"""The first pass over data with gaps: how much is observed, what is whole, and what is connected.

Two columns are *linked* if some row observes both. Nothing determines the gaps between groups of
columns that no chain of links connects. A set of links is an array of shape (2, count).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dcur.engine.block import Block
from dcur.engine.grid import BlockRange
from dcur.engine.passes import Pass
from dcur.engine.unfolding import Unfolding
from dcur.linalg.keyed_random import Key, uniforms
from dcur.linalg.matrices import Array, Indices, dense, tiles
from dcur.passes.reservoir import Reservoir

MOST_SAMPLED_ROWS = 2**16  # bounds the row numbers that each summary of the pass carries
MOST_NAMED = 3  # of the rows or columns that were never observed


@dataclass(frozen=True)
class GapPattern:
    """Where A is observed. A row or column is whole if it lacks only what is missing throughout."""

    n_observed: int
    whole_columns: Indices  # all of them, in random order
    whole_rows: Indices  # a random sample, in random order
    sampled_rows: Indices  # a random sample of the rows that hold a value, in random order
    n_groups: int  # of connected columns
    empty_rows: Indices  # the first few that hold no value


def find_gap_pattern(A: Unfolding, most_whole_rows: int, seed: int) -> GapPattern:
    """Read A once, and return its pattern with up to ``most_whole_rows`` whole rows."""
    found: _PatternSummary = A.run(_GapPatternPass(most_whole_rows, [seed, 0]))
    n_rows, n_columns = A.present_shape
    column_counts = A.shape[0] - A.column_gaps
    columns = np.flatnonzero(column_counts == n_rows)
    rows = found.fullest_rows.ids
    return GapPattern(
        n_observed=int(column_counts.sum()),
        whole_columns=columns[np.argsort(uniforms([seed, 1], columns))],
        whole_rows=rows if found.highest_count == n_columns else rows[:0],
        sampled_rows=found.sampled_rows.ids,
        n_groups=len(np.unique(found.links[0])),
        empty_rows=found.empty_rows,
    )


def seen_in(block: Block) -> Array:
    """Flag the observed entries of a block, in a new array that the caller may change."""
    return np.ones(block.values.shape, bool) if block.gaps is None else ~dense(block.gaps)


class _RowPattern(NamedTuple):
    """What one block, or several side by side, show of their m rows."""

    counts: Array  # (m,): the observations in each row
    anchors: Indices  # (m,): a column that each row observes, or −1
    links: Indices


class _PatternSummary(NamedTuple):
    """What some whole rows show."""

    highest_count: int  # of observations in one row
    fullest_rows: Reservoir  # a sample of the rows that have that many
    sampled_rows: Reservoir  # a sample of the rows that have any
    links: Indices
    empty_rows: Indices  # the first few that have none


@dataclass
class _GapPatternPass(Pass):
    """The pass that counts each row's observations, samples rows and links columns."""

    most_whole_rows: int
    key: Key
    label = "counting gaps"

    def block(self, block: Block, prepared: None) -> _RowPattern:
        seen = _in_row_order(seen_in(block))
        columns = block.columns.ids()
        counts = seen.sum(axis=1, dtype=np.min_scalar_type(len(columns))).astype(np.intp)
        first = seen.argmax(axis=1)
        anchors = np.where(counts > 0, columns[first], -1)
        return _RowPattern(counts, anchors, _links_within(seen, first, columns))

    def join(self, parts: Sequence[_RowPattern]) -> _RowPattern:
        counts = np.add.reduce([part.counts for part in parts])
        anchors = np.maximum.reduce([part.anchors for part in parts])
        # A row links its anchors in the several blocks to each other.
        across = [np.array([anchors, part.anchors])[:, part.anchors >= 0] for part in parts]
        within = [part.links for part in parts]
        return _RowPattern(counts, anchors, _spanning_links([*within, *across]))

    def close(self, part: _RowPattern, rows: BlockRange, prepared: None) -> _PatternSummary:
        ids = rows.ids()
        highest = int(part.counts.max())
        fullest = self._sample(ids[part.counts == highest], self.most_whole_rows)
        sampled = self._sample(ids[part.counts > 0], MOST_SAMPLED_ROWS)
        empty = np.sort(ids[part.counts == 0])[:MOST_NAMED].copy()
        return _PatternSummary(highest, fullest, sampled, part.links, empty)

    def merge(self, summaries: Sequence[_PatternSummary]) -> _PatternSummary:
        highest = max(part.highest_count for part in summaries)
        fullest = [part.fullest_rows for part in summaries if part.highest_count == highest]
        sampled = [part.sampled_rows for part in summaries]
        return _PatternSummary(
            highest,
            Reservoir.merge(fullest, self.most_whole_rows),
            Reservoir.merge(sampled, MOST_SAMPLED_ROWS),
            _spanning_links([part.links for part in summaries]),
            np.sort(np.concatenate([part.empty_rows for part in summaries]))[:MOST_NAMED],
        )

    def _sample(self, ids: Indices, count: int) -> Reservoir:
        """Return a uniform sample of up to ``count`` of these rows."""
        return Reservoir.of(ids, uniforms(self.key, ids), count)


def _in_row_order(seen: Array) -> Array:
    """Return the flags in C order. To transpose a tile at a time keeps within the cache."""
    if seen.flags.c_contiguous:
        return seen
    ordered = np.empty(seen.shape, bool)
    for tile in tiles(seen.shape):
        ordered[tile] = seen[tile]
    return ordered


def _links_within(seen: Array, first: Indices, columns: Indices) -> Indices:
    """Link each row's ``first`` observed column in a block to the others that the row observes."""
    starts, start_of_row = np.unique(first, return_inverse=True)
    rows = np.arange(len(first))
    rows_by_start = sp.csr_array((np.ones(len(rows), bool), (start_of_row, rows)))
    which, ends = np.nonzero(rows_by_start @ seen)
    return _spanning_links([np.array([columns[starts[which]], columns[ends]])])


def _spanning_links(links: Sequence[Indices]) -> Indices:
    """Return one link for each column, from the first column of its connected group to it."""
    columns, nodes = np.unique(np.concatenate(links, axis=1), return_inverse=True)
    if not columns.size:
        return np.zeros((2, 0), np.intp)
    starts, ends = nodes.reshape(2, -1)
    graph = sp.coo_array((np.ones(len(starts), bool), (starts, ends)), (len(columns),) * 2)
    _, groups = connected_components(graph, directed=False)
    _, first_of_group = np.unique(groups, return_index=True)
    return np.array([columns[first_of_group][groups], columns])

"""The pass that draws a few thousand rows, on which sensors can be chosen and tested.

It keeps only the rows' numbers and short sketches, so it reads the data once in any chunks.
The same read finds the mean of each row, unless that has groups or there is a scale.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dcur.constraints.axis import AxisConstraints
from dcur.engine.block import Block
from dcur.engine.grid import BlockRange
from dcur.engine.passes import Pass
from dcur.linalg.factor import top_directions
from dcur.linalg.keyed_random import uniforms
from dcur.linalg.matrices import Array, Indices
from dcur.linalg.subset.prescreen import random_keys_by_id
from dcur.passes.reservoir import Reservoir
from dcur.standardize.deferred import RowSketch
from dcur.standardize.matrix import Standardized

_USUAL_ROWS = 1024  # candidates, and as many scored rows
# Where rows are very long fewer are taken, so that the sample fits in memory.
_MOST_ENTRIES = 2**24
_LEAST_ROWS = 128
_ROWS_PER_SENSOR = 6  # many sensors need more candidates than usual
_SKETCH_WIDTH = 64
_MOST_DIRECTIONS = 24  # of the sketches, by which candidates are prescreened
_PROMISING_PART = 4  # a quarter of the candidates is prescreened; the others are drawn evenly
_PROMISING_PART_OF_QUOTA = 2  # enough for all sensors, as an even draw may hit only full groups
_CHECKS_PART = 2  # half as many rows suffice to check the error, which is only one number


@dataclass(frozen=True)
class RowDraw:
    """The numbers of the rows that were drawn for each of three purposes. They may overlap."""

    candidates: Indices  # may hold a sensor
    scored: Indices  # (t,): drawn by their weighted variance
    multiplicity: Array  # (t,): how many rows each scored one stands for
    checks: Indices  # drawn evenly
    scarce: Indices  # all rows that have values but too few, which none of the above includes

    @property
    def rows(self) -> Indices:
        """The rows that were drawn for any purpose, ascending."""
        return np.unique(np.concatenate([self.candidates, self.scored, self.checks]))


def draw_rows(
    A: Standardized,
    count: int,
    rules: AxisConstraints,
    row_weights: Callable[[Indices], Array],
    least_observed: int,
    seed: int,
) -> RowDraw:
    """Draw the rows for placing ``count`` sensors, in one pass.

    The candidates are the rows that prescreening finds promising, and then random ones that the
    ``rules`` allow. The scored rows come from priority sampling (Duffield, Lund and Thorup).
    """
    size = _sample_size(A.shape[1], count)
    job = _DrawPass(size, min(count, _MOST_DIRECTIONS), rules, row_weights, least_observed, seed)
    found: _DrawSummary = RowSketch.run(A, job)
    others = found.allowed.ids[~np.isin(found.allowed.ids, found.promising)]
    candidates = np.union1d(found.promising, others[: max(size - len(found.promising), 0)])

    # The largest key that is left out is the threshold. A lighter row stands for several.
    scored = found.scored.ids[:size]
    keys = found.scored.keys
    threshold = keys[size] if len(keys) > size else 0.0
    energies = keys[:size] * job.uniforms("targets", scored)
    multiplicity = np.maximum(threshold / energies, 1)
    return RowDraw(candidates, scored, multiplicity, found.checks.ids, np.sort(found.scarce))


def _sample_size(n_columns: int, count: int) -> int:
    """Return how many candidates to draw for ``count`` sensors."""
    usual = int(np.clip(_MOST_ENTRIES // n_columns, _LEAST_ROWS, _USUAL_ROWS))
    return max(usual, min(_ROWS_PER_SENSOR * count, 2 * (count + _USUAL_ROWS)))


@dataclass(frozen=True)
class _DrawSummary:
    """What is kept of some whole rows."""

    promising: Indices  # (c,): the rows that passed the prescreening
    sketches: Array  # (c, width): theirs
    allowed: Reservoir
    scored: Reservoir
    checks: Reservoir
    scarce: Indices


@dataclass
class _DrawPass(Pass):
    """The pass that sketches each row, prescreens the rows and fills the three reservoirs."""

    size: int
    rank: int
    rules: AxisConstraints
    row_weights: Callable[[Indices], Array]
    least_observed: int
    seed: int
    label = "surveying"

    def uniforms(self, purpose: str, ids: Indices) -> Array:
        """Return a uniform random number for each id, independent of those for other purposes.

        The text of ``purpose`` is part of the seed, so it must never change.
        """
        return uniforms([self.seed, *purpose.encode()], ids)

    def block(self, block: Block, prepared: None) -> RowSketch:
        cells = block.columns.ids()[:, None] * _SKETCH_WIDTH + np.arange(_SKETCH_WIDTH)
        test_matrix = self.uniforms("sketch", cells.ravel()).reshape(cells.shape) - 0.5
        return RowSketch.of(block, test_matrix)

    def join(self, parts: Sequence[RowSketch]) -> RowSketch:
        return sum(parts[1:], parts[0])

    def close(self, part: RowSketch, rows: BlockRange, prepared: None) -> _DrawSummary:
        counts, energies, sketches = part.final()
        is_scarce = counts < self.least_observed
        scarce = rows.ids(np.flatnonzero(is_scarce & (counts > 0)))
        present = np.flatnonzero(~is_scarce & (counts > 0))
        ids = rows.ids(present)
        energies = energies[present] / counts[present] * self.row_weights(ids)
        sketches = sketches[present]
        allowed = Reservoir(ids, self.uniforms("candidates", ids) * self.rules.may_join(ids))
        scored = Reservoir(ids, energies / self.uniforms("targets", ids))
        checks = Reservoir(ids, self.uniforms("checks", ids))
        # The merge sorts all of these and cuts them to size.
        return self.merge([_DrawSummary(ids, sketches, allowed, scored, checks, scarce)])

    def merge(self, summaries: Sequence[_DrawSummary]) -> _DrawSummary:
        ids = np.concatenate([found.promising for found in summaries])
        sketches = np.concatenate([found.sketches for found in summaries])
        if ids.size:
            directions = top_directions(sketches, self.rank)
            keys = random_keys_by_id([self.seed], ids)
            part = _PROMISING_PART_OF_QUOTA if self.rules.partitions else _PROMISING_PART
            kept = self.rules.prescreen([sketches], ids, directions, self.size // part, keys)
            ids = ids[kept]
            sketches = sketches[kept]
        return _DrawSummary(
            ids,
            sketches,
            Reservoir.merge([found.allowed for found in summaries], self.size),
            Reservoir.merge([found.scored for found in summaries], self.size + 1),
            Reservoir.merge([found.checks for found in summaries], self.size // _CHECKS_PART),
            np.concatenate([found.scarce for found in summaries]),
        )

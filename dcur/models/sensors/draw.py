"""The pass that names a few thousand fibers, on which sensors can be chosen and tested.

It keeps only numbers and short sketches, so it reads the data once however that is chunked.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dcur.constraints.axis import AxisConstraints
from dcur.engine.block import Block
from dcur.engine.grid import BlockRange
from dcur.engine.passes import Pass
from dcur.linalg.factor import top_directions
from dcur.linalg.keyed_random import uniforms
from dcur.linalg.matrices import Array, Indices, double, product, row_energies
from dcur.linalg.subset.prescreen import luck_by_id
from dcur.standardize.matrix import Standardized

_USUAL = 1024  # candidates, and as many targets
_ENTRIES = 2**24  # fewer of them are taken where fibers are very long
_WIDTH = 64  # of the sketches
_MOST_DIRECTIONS = 24


@dataclass(frozen=True)
class RowDraw:
    candidates: Indices  # they may hold a sensor
    targets: Indices  # drawn by their weighted variance
    multiplicity: Array  # how many fibers each target stands for
    checks: Indices  # drawn evenly


def survey(
    A: Standardized,
    count: int,
    rules: AxisConstraints,
    importance: Callable[[Indices], Array],
    seed: int,
) -> RowDraw:
    """For ``count`` sensors. ``importance`` gives the weights of some fibers' squared errors."""
    usual = int(np.clip(_ENTRIES // A.shape[1], 128, _USUAL))
    size = max(usual, min(6 * count, 2 * count + 2 * _USUAL))
    job = _SurveyPass(size, min(count, _MOST_DIRECTIONS), rules, importance, seed)
    found: _Found = A.run(job)
    others = found.allowed.ids[~np.isin(found.allowed.ids, found.nominees)]
    candidates = np.union1d(found.nominees, others[: max(size - len(found.nominees), 0)])
    # Priority sampling (Duffield, Lund and Thorup): the first left out sets the others' weights.
    ids, keys = found.targets
    threshold = keys[size] if len(keys) > size else 0.0
    sizes = keys[:size] * job.luck("targets", ids[:size])
    return RowDraw(candidates, ids[:size], np.maximum(threshold / sizes, 1), found.checks.ids)


class _Draw(NamedTuple):
    """Fibers by falling key."""

    ids: Indices
    keys: Array

    @staticmethod
    def best(draws: Sequence["_Draw"], count: int) -> "_Draw":
        ids, keys = map(np.concatenate, zip(*draws, strict=True))
        order = np.argsort(-keys)[: min(count, np.count_nonzero(keys))]
        return _Draw(ids[order], keys[order])


@dataclass(frozen=True)
class _Found:
    nominees: Indices
    sketches: Array  # theirs
    allowed: _Draw
    targets: _Draw
    checks: _Draw


@dataclass
class _SurveyPass(Pass):
    size: int
    rank: int
    rules: AxisConstraints
    importance: Callable[[Indices], Array]
    seed: int
    label = "surveying"

    def luck(self, purpose: str, ids: Indices) -> Array:
        return uniforms([self.seed, *purpose.encode()], ids)

    def block(self, block: Block, prepared: None) -> Array:
        """For each row: whether it is present, its energy, and its sketch."""
        cells = block.columns.ids()[:, None] * _WIDTH + np.arange(_WIDTH)
        mixer = self.luck("sketch", cells.ravel()).reshape(cells.shape) - 0.5
        sketch = product(block.values, mixer.astype(block.values.dtype))
        columns = [block.row_flags, row_energies(block.values), sketch]
        return np.column_stack(columns).astype(double(sketch.dtype), copy=False)

    def join(self, parts: Sequence[Array]) -> Array:
        return sum(parts[1:], parts[0])

    def close(self, part: Array, rows: BlockRange, prepared: None) -> _Found:
        (present,) = np.nonzero(part[:, 0])
        ids, energies, sketches = rows.ids(present), part[present, 1], part[present, 2:]
        allowed = _Draw(ids, self.luck("candidates", ids) * self.rules.may_join(ids))
        targets = _Draw(ids, energies * self.importance(ids) / self.luck("targets", ids))
        checks = _Draw(ids, self.luck("checks", ids))
        return self.merge([_Found(ids, sketches, allowed, targets, checks)])

    def merge(self, summaries: Sequence[_Found]) -> _Found:
        ids = np.concatenate([found.nominees for found in summaries])
        sketches = np.concatenate([found.sketches for found in summaries])
        if ids.size:
            directions, luck = top_directions(sketches, self.rank), luck_by_id([self.seed], ids)
            kept = self.rules.prescreen([sketches], ids, directions, self.size // 4, luck)
            ids, sketches = ids[kept], sketches[kept]
        return _Found(
            ids,
            sketches,
            _Draw.best([found.allowed for found in summaries], self.size),
            _Draw.best([found.targets for found in summaries], self.size + 1),
            _Draw.best([found.checks for found in summaries], self.size // 2),
        )

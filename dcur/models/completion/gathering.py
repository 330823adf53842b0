"""Choose the fibers of the sample, and read them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcur.engine.block import Block
from dcur.engine.passes import Pass
from dcur.engine.unfolding import Unfolding
from dcur.linalg.matrices import Array, Indices, double
from dcur.models.completion.fiber_sample import Layout
from dcur.models.completion.gap_pattern import MOST_SAMPLED, GapPattern, seen_in
from dcur.settings import size_setting

_PER_UNKNOWN = 50  # observations of a slab that the sample should hold, for each unit of rank
_PATCHES, _LEAST_PATCH = 24, 256  # their number, unless that leaves fewer fibers in each


def choose_fibers(
    A: Unfolding, census: GapPattern, k: int, smooth: Sequence[int]
) -> tuple[Indices, Layout]:
    """Random fibers; in patches, if smoothing along some of the ``smooth`` axes needs them."""
    (N, n), along = A.present_shape, [axis in smooth for axis in A.row_axes]
    wanted = max(2**21 / n, 2048, _PER_UNKNOWN * k * N * n / census.observed)
    room = size_setting("limits.factor") / 256 / A.shape[1]  # a step makes several copies
    count = int(max(min(min(wanted, 2**14) * (2 if any(along) else 1), room, MOST_SAMPLED), 2 * k))
    if any(along) and count >= N and A.shape[0] <= 4 * count:
        ids = np.arange(A.shape[0])
        return ids, Layout((1, *A.row_shape), ids)
    sides = _patch_sides(A.row_shape, along, max(count / _PATCHES, min(_LEAST_PATCH, count)))
    anchors = census.some_rows
    if not any(along):  # where slabs are seen almost only in the whole fibers, those are needed
        is_thin = (
            census.observed * min(count / N, 1) < 2 * k * n + len(census.whole_columns) * count
        )
        anchors = np.concatenate([census.whole_rows[: count // 2 * is_thin], anchors])
    grid = [math.ceil(length / side) for length, side in zip(A.row_shape, sides, strict=True)]
    cells = np.array(np.unravel_index(anchors, A.row_shape)) // np.array(sides)[:, None]
    patches = np.ravel_multi_index(tuple(cells), grid)
    firsts = np.sort(np.unique(patches, return_index=True)[1])[: max(count // math.prod(sides), 1)]
    corners = np.array(np.unravel_index(np.sort(patches[firsts]), grid)) * np.array(sides)[:, None]
    within = np.indices(sides).reshape(len(sides), 1, -1)
    index = (corners[:, :, None] + within).reshape(len(sides), -1)
    places = np.flatnonzero((index < np.array(A.row_shape)[:, None]).all(axis=0))
    ids = np.ravel_multi_index(tuple(index[:, places]), A.row_shape)
    return ids, Layout((len(firsts), *sides), places)


def _patch_sides(shape: Sequence[int], along: Sequence[bool], size: float) -> tuple[int, ...]:
    """As near to a cube as the lengths allow."""
    sides, axes = [1] * len(shape), sorted(np.flatnonzero(along).tolist(), key=shape.__getitem__)
    for done, axis in enumerate(axes):
        sides[axis] = min(shape[axis], max(1, round(size ** (1 / (len(axes) - done)))))
        size /= sides[axis]
    return tuple(sides)


def gather(A: Unfolding, ids: Indices) -> tuple[Array, Array]:
    """These fibers as passes see them, and which of their entries are observed."""
    values = np.zeros((len(ids), A.shape[1]), double(A.dtype))
    seen = np.zeros(values.shape, bool)
    for which, columns, *piece in A.run(_Gather(ids)):
        values[np.ix_(which, columns)], seen[np.ix_(which, columns)] = piece
    return values, seen


@dataclass
class _Gather(Pass):
    ids: Indices
    label = "sampling fibers"

    def block(self, block: Block, prepared: None) -> list[Any]:
        which, local = block.rows.find(self.ids)
        return [(which, block.columns.ids(), block.values[local], seen_in(block)[local])]

"""A tensor as a CUR of an unfolding whose rows and columns are such tensors, down to fibers."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dcur.linalg.cores import Core, intersection_core
from dcur.linalg.matrices import Array, Indices, double


@dataclass(frozen=True)
class Leaf:
    """A fiber as it is in the data."""

    values: Array

    def at(self, index: Sequence[Indices]) -> Array:
        return self.values[index[0]].astype(double(self.values.dtype))

    box = at


@dataclass(frozen=True)
class Node:
    """columns · core · rows. The columns run over the first half of the axes."""

    columns: Sequence["Tree"]
    rows: Sequence["Tree"]
    core: Core

    def at(self, index: Sequence[Indices]) -> Array:
        """The entries at paired positions along this node's axes."""
        first, second = halves(index)
        left = self.core.left.T @ np.array([column.at(first) for column in self.columns])
        right = self.core.right @ np.array([row.at(second) for row in self.rows])
        return np.einsum("ij,ij->j", left, right)

    def box(self, positions: Sequence[Indices]) -> Array:
        """All the entries that some positions span, flattened."""
        first, second = halves(positions)
        left = self.core.left.T @ np.array([column.box(first) for column in self.columns])
        right = self.core.right @ np.array([row.box(second) for row in self.rows])
        return (left.T @ right).ravel()


Tree = Leaf | Node


def halves(axes: Sequence) -> tuple[Sequence, Sequence]:
    return axes[: len(axes) // 2], axes[len(axes) // 2 :]


def skeleton_cores(intersections: Sequence[Array], cutoff: float) -> list[Core]:
    """W⁺ for each W, with square factors."""
    cores = []
    for intersection in intersections:
        core = intersection_core(intersection, cutoff=cutoff)
        padding = ((0, 0), (0, len(intersection) - core.left.shape[1]))
        cores.append(Core(np.pad(core.left, padding), np.pad(core.right, padding[::-1])))
    return cores


def assemble_tree(cores: Sequence[Core], fibers: Sequence[Array]) -> Tree:
    """From each axis's fibers, as rows, and the cores. Both are in depth-first order: a node,
    everything under its columns, then everything under its rows."""
    next_cores, next_fibers = iter(cores), [iter(along) for along in fibers]

    def build(axes: Sequence[int]) -> Tree:
        if len(axes) == 1:
            return Leaf(next(next_fibers[axes[0]]))
        core = next(next_cores)
        columns, rows = ([build(half) for _ in core.left] for half in halves(axes))
        return Node(columns, rows, core)

    return build(range(len(fibers)))

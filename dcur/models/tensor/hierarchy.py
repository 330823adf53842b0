"""A tree of CUR decompositions, and `HierarchicalCUR`, the model that holds one.

A node splits its axes into halves, which makes its tensor a matrix, and approximates that by
C·W⁺·R. Each column of C and each row of R is a tensor of lower order, and so again a tree. The
leaves are actual fibers.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np

from dcur.labels.frame import Frame
from dcur.linalg.cores import Core
from dcur.linalg.matrices import Array, Indices, double
from dcur.models.tensor.fibers import FiberApproximation
from dcur.passes.entries.fibers import FiberSet
from dcur.store.result_store import Contents, Stored, StoreRecord

Item = TypeVar("Item")


def halves(by_axis: Sequence[Item]) -> tuple[Sequence[Item], Sequence[Item]]:
    """Split a sequence with an item for each axis as a node does. The first half is the shorter."""
    middle = len(by_axis) // 2
    return by_axis[:middle], by_axis[middle:]


@dataclass(frozen=True)
class Leaf:
    """A fiber as it is in the data."""

    values: Array

    def at(self, index: Sequence[Indices]) -> Array:
        """Return the entries at some positions along the one axis, in double precision."""
        return self.values[index[0]].astype(double(self.values.dtype))

    box = at


@dataclass(frozen=True)
class Node:
    """The product C·U·R of k ``columns``, a k × k ``core`` and k ``rows``.

    The columns run over the first half of the node's axes, and the rows over the second.
    """

    columns: Sequence["Tree"]
    rows: Sequence["Tree"]
    core: Core

    def at(self, index: Sequence[Indices]) -> Array:
        """Return the entries at paired positions along this node's axes."""
        first, second = halves(index)
        left = self.core.left.T @ np.array([column.at(first) for column in self.columns])
        right = self.core.right @ np.array([row.at(second) for row in self.rows])
        return np.einsum("ij,ij->j", left, right)

    def box(self, positions: Sequence[Indices]) -> Array:
        """Return the entries at all combinations of some positions along each axis, flattened."""
        first, second = halves(positions)
        left = self.core.left.T @ np.array([column.box(first) for column in self.columns])
        right = self.core.right @ np.array([row.box(second) for row in self.rows])
        return (left.T @ right).ravel()


Tree = Leaf | Node


def assemble_tree(cores: Sequence[Core], factors: Sequence[FiberSet]) -> Tree:
    """Build a tree from its cores and from the fibers along each axis.

    Both are in depth-first order: a node, all that is under its columns, then all under its rows.
    """
    next_cores = iter(cores)
    next_fibers = [iter(factor.values) for factor in factors]

    def build(axes: Sequence[int]) -> Tree:
        if len(axes) == 1:
            return Leaf(next(next_fibers[axes[0]]))
        core = next(next_cores)
        first, second = halves(axes)
        columns = [build(first) for _ in core.left]
        rows = [build(second) for _ in core.left]
        return Node(columns, rows, core)

    return build(range(len(factors)))


class HierarchicalCUR(FiberApproximation):
    """A CUR of an unfolding whose rows and columns are CURs in turn, down to actual fibers.

    `dcur.hierarchical_cur` makes it, with an ``error_estimate``.
    """

    _kind = "hierarchical"

    def __init__(
        self, frame: Frame, factors: Sequence[FiberSet], cores: Sequence[Core], **errors: Any
    ) -> None:
        super().__init__(frame, factors, **errors)
        self._cores = cores

    @cached_property
    def _form(self) -> Tree:
        return assemble_tree(self._cores, self._factors)

    def _factor_entries(self) -> int:
        return super()._factor_entries() + sum(core.left.size for core in self._cores)

    def _describe_choice(self) -> dict[str, str]:
        rank = f"{len(self._cores[0].left)} at the top; {len(self._cores):,} cores"
        return {"rank": rank, **super()._describe_choice()}

    def _record(self) -> StoreRecord:
        # Both factors of every core are square, so the ranks say where each ends.
        ranks = np.array([len(core.left) for core in self._cores])
        lefts = np.concatenate([core.left.ravel() for core in self._cores])
        rights = np.concatenate([core.right.ravel() for core in self._cores])
        arrays = {
            "ranks": Stored(["node"], ranks),
            "U_left": Stored(["U_entry"], lefts),
            "U_right": Stored(["U_entry"], rights),
        }
        return super()._record() | StoreRecord(arrays)

    @classmethod
    def _from_store(cls, contents: Contents) -> Self:
        ranks = contents.small("ranks")
        ends = np.cumsum(ranks**2)[:-1]
        lefts = np.split(contents.small("U_left"), ends)
        rights = np.split(contents.small("U_right"), ends)
        cores = [
            Core(left.reshape(rank, rank), right.reshape(rank, rank))
            for rank, left, right in zip(ranks, lefts, rights, strict=True)
        ]
        factors = cls._stored_factors(contents)
        return cls(contents.frame, factors, cores, **cls._stored_errors(contents))

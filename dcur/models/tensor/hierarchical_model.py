"""The result of `dcur.hierarchical_cur`."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from dcur.linalg.cores import Core
from dcur.models.tensor.fibers import FiberResult
from dcur.models.tensor.hierarchy_tree import Tree, assemble_tree
from dcur.store.result_store import Contents, Stored, StoreRecord


class HierarchicalCUR(FiberResult):
    """A CUR of an unfolding whose rows and columns are CURs in turn, down to actual fibers.

    `dcur.hierarchical_cur` makes it, with an ``error_estimate``.
    """

    _kind = "hierarchical"

    def __init__(self, *common: Any, cores: Sequence[Core], **errors: Any) -> None:
        super().__init__(*common, **errors)
        self._cores = cores

    @cached_property
    def _model(self) -> Tree:
        return assemble_tree(self._cores, [factor.values for factor in self._factors])

    def _factor_entries(self) -> int:
        return super()._factor_entries() + sum(core.left.size for core in self._cores)

    def _describe_choice(self) -> dict[str, str]:
        rank = f"{len(self._cores[0].left)} at the top; {len(self._cores):,} cores"
        return {"rank": rank, **super()._describe_choice()}

    def _record(self) -> StoreRecord:
        arrays = {}
        arrays["ranks"] = Stored(["node"], np.array([len(c.left) for c in self._cores]))
        for side in ("left", "right"):
            values = np.concatenate([getattr(core, side).ravel() for core in self._cores])
            arrays[f"U_{side}"] = Stored(["U_entry"], values)
        return super()._record() | StoreRecord(arrays)

    @classmethod
    def _from_store(cls, contents: Contents) -> Self:
        ranks = contents.small("ranks")
        ends = np.cumsum(ranks**2)[:-1]
        lefts, rights = (np.split(contents.small(name), ends) for name in ("U_left", "U_right"))
        cores = [
            Core(left.reshape(rank, rank), right.reshape(rank, rank))
            for rank, left, right in zip(ranks, lefts, rights, strict=True)
        ]
        return cls(*cls._stored_arguments(contents), cores=cores, **cls._stored_errors(contents))

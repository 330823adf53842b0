"""The steps that the public functions share: check the input, unfold it, record the run."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcur._version import __version__
from dcur.engine.unfolding import Unfolding
from dcur.engine.witness import Crossing, Witness
from dcur.errors import InputError, check_count
from dcur.labels.frame import Frame
from dcur.labels.inputs import as_labelled, resolve_dim
from dcur.linalg.matrices import Indices, Matrix
from dcur.settings import check_limit


@dataclass(frozen=True)
class Problem:
    """The caller's data, as labels and as an unfolding along ``dim``."""

    frame: Frame
    array: Any
    axis: int
    A: Unfolding

    @staticmethod
    def of(data: Any, dim: Hashable | None, *, allow_gaps: bool = False) -> "Problem":
        labelled = as_labelled(data)
        frame, axis = Frame.of(labelled), resolve_dim(labelled, dim)
        A = Unfolding(labelled.data, [axis], name_place=frame.name_place, allow_gaps=allow_gaps)
        return Problem(frame, labelled.data, axis, A)

    @property
    def dim(self) -> Hashable:
        return self.frame.dims[self.axis]

    @property
    def fiber_dims(self) -> list[Hashable]:
        return [dim for dim in self.frame.dims if dim != self.dim]

    def check_rank(self, rank: Any, name: str = "rank") -> int:
        rank, (N, n) = check_count(name, rank), self.A.shape
        if rank > min(N, n):
            raise InputError(
                f"{name}={rank} is too large: along {self.dim!r} the data is {N:,} × {n:,}, as "
                f"fibers × slabs. Use at most {min(N, n):,}, or choose another dim."
            )
        return rank

    def check_weights(self, count: int | None) -> None:
        """Refuse, before any pass, a result whose ``count`` rows over ``dim`` would not fit."""
        count, n = count or 1, self.A.shape[1]
        what = f"{count:,} × {n:,} weights along {self.dim!r}"
        check_limit("factor", 8 * count * n, what, "Choose a shorter dim or a lower rank")

    def reserve(self, *names: str) -> None:
        """Refuse data that already uses a name that the result needs for a dimension."""
        for name in names:
            if name in self.frame.dims or name in self.frame.coords.variables:
                raise InputError(
                    f"The data has a dimension or coordinate named {name!r}, which the result "
                    f"needs. Rename it first: data.rename({name}='{name}_id'), or --dims."
                )

    def witness(
        self,
        slabs: Any = None,
        positions: Indices | None = None,
        rows: tuple[Indices, Matrix] | None = None,
    ) -> Witness | None:
        """What the fit saw of the ``slabs`` at ``positions``, by default of all the data.

        A fit that made no pass has seen only its ``rows``: their numbers and their own values.
        """
        if positions is None:
            slabs, positions = self.array, np.arange(self.A.shape[1])
        if (checksums := self.A.checksums.at(positions)) is not None:
            return Witness(slabs, self.axis, checksums)
        if rows is None or self.A.source.in_memory:
            return None
        crossing = Crossing(np.unravel_index(rows[0], self.A.row_shape), rows[1][:, positions])
        return Witness(slabs, self.axis, crossing=crossing)

    def provenance(self, method: str, seed: int, built_on: str, **notes: Any) -> dict[str, Any]:
        return {
            "method": method,
            "seed": seed,
            "passes": self.A.source.passes,
            "version": __version__,
            "core_built_on": built_on,
            **notes,
        }

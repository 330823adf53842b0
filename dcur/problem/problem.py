"""The steps that the public functions share: check the input, unfold it, record the run."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from dcur._version import __version__
from dcur.engine import lazy
from dcur.engine.fingerprint import Crossing, Fingerprint
from dcur.engine.unfolding import Unfolding
from dcur.errors import InputError, check_count
from dcur.labels.alignment import broadcastable
from dcur.labels.frame import Frame
from dcur.labels.inputs import as_labelled, resolve_dim
from dcur.linalg.matrices import Indices, Matrix
from dcur.settings import check_limit
from dcur.standardize.broadcast import Broadcast
from dcur.standardize.parse import parse_preparation
from dcur.standardize.standardizer import Preparation
from dcur.standardize.tables import GroupTable

_DOMINATED = 0.3  # the mean then holds over 95% of the norm


@dataclass(frozen=True)
class Problem:
    """The caller's data, as labels and as an unfolding along ``dim``."""

    frame: Frame
    array: Any
    axis: int
    A: Unfolding
    asked: Preparation  # before any statistic is known

    @staticmethod
    def of(
        data: Any,
        dim: Hashable | None,
        *,
        allow_gaps: bool = False,
        center: Any = None,
        scale: Any = None,
        weights: Any = None,
        weighted: bool = True,
    ) -> "Problem":
        """Unless ``weighted``, the unfolding is only centred and scaled."""
        labelled = as_labelled(data)
        frame, axis, array = Frame.of(labelled), resolve_dim(labelled, dim), labelled.data
        asked = parse_preparation(frame, axis, lazy.holds_sparse(array), center, scale, weights)
        applied = asked if weighted else replace(asked, weights=None)
        A = applied.unfolding(array, allow_gaps=allow_gaps)
        return Problem(frame, array, axis, A, asked)

    def preparation(self) -> Preparation:
        """After the passes: the mean, the scale and the weights, for the result."""
        return self.asked.learned(self.A.steps, self.array)

    def field(self, given: Any, name: str, default: Any = None) -> GroupTable:
        """An array over some of the dimensions, or a coordinate, by rows and columns of A.

        ``default`` is for the variables of a Dataset that have none of its dimensions.
        """
        values = broadcastable(self.frame, self.axis, given, name)
        return Broadcast.of(values, self.axis).field(self.frame.shape)

    def numbered(self, rows: Indices) -> Indices:
        """The frame's numbers for the fibers that are these rows of A."""
        return rows

    def rows_of(self, fibers: Indices) -> Indices:
        """The reverse of `numbered`."""
        return fibers

    def places(self, fibers: Indices) -> xr.Dataset:
        """The coordinates of some rows of A, over ``fiber``."""
        index = self.frame.unravel(self.axis, self.numbered(fibers))
        picks = {dim: ("fiber", at) for dim, at in zip(self.fiber_dims, index, strict=True)}
        return self.frame.label(fibers, ["fiber"], picks, is_data=False).coords.to_dataset()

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
    ) -> Fingerprint | None:
        """What the fit saw of the ``slabs`` at ``positions``, by default of all the data.

        A fit that made no pass has seen only its ``rows``: their numbers and their own values.
        """
        (axis,) = self.A.column_axes
        if positions is None:
            slabs, positions = self.array, np.arange(self.A.shape[1])
        if (checksums := self.A.checksums.at(positions)) is not None:
            return Fingerprint(slabs, axis, checksums)
        if rows is None or self.A.source.in_memory:
            return None
        crossing = Crossing(np.unravel_index(rows[0], self.A.row_shape), rows[1][:, positions])
        return Fingerprint(slabs, axis, crossing=crossing)

    def provenance(self, method: str, seed: int, built_on: str, **notes: Any) -> dict[str, Any]:
        return {
            "method": method,
            "seed": seed,
            "passes": self.A.source.passes,
            "version": __version__,
            "core_built_on": built_on,
            **({"prepared": self.asked.words} if self.asked else {}),
            **self._mean_that_dominates(),
            **notes,
        }

    def _mean_that_dominates(self) -> dict[str, Any]:
        """The mean that holds nearly all of the norm, if one does, and the share that it leaves."""
        sides = zip(self.A.mean_share or (), ([self.dim], self.fiber_dims), strict=False)
        # The mean of very few values holds much of any data.
        sizes = self.frame.sizes
        shares = [(left, over) for left, over in sides if math.prod(sizes[d] for d in over) > 2]
        left, over = min(shares, key=lambda pair: pair[0], default=(1, []))
        if not 0 < left < _DOMINATED:
            return {}
        return {
            "dominant_mean": {"over": [str(dim) for dim in over], "leaves": float(f"{left:.3g}")}
        }

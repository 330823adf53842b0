"""`Problem`: the caller's data, checked and unfolded. Every model starts from one."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dcur._version import __version__
from dcur.engine import lazy
from dcur.engine.fingerprint import Crossing, Fingerprint
from dcur.engine.identity import local_stamps
from dcur.engine.stacking import Stacked
from dcur.errors import InputError, check_count
from dcur.labels.alignment import broadcastable
from dcur.labels.frame import Frame
from dcur.labels.variables import open_variables
from dcur.linalg.matrices import Array, Indices, Matrix
from dcur.settings import check_limit
from dcur.standardize.broadcast import Broadcast
from dcur.standardize.matrix import Standardized
from dcur.standardize.parse import parse_standardizer, require_alike
from dcur.standardize.stacked import stack_tables
from dcur.standardize.standardizer import Standardizer
from dcur.standardize.tables import ALL, GroupTable, Lookup

OVER_DIM = object()  # as ``center``: the mean over whichever dimension ``dim`` turns out to be
_DOMINATED = 0.3  # if a mean leaves less of the norm than this, it holds over 95% of it


def without_alias(option: Any, alias: Hashable | None, dim: Hashable) -> Any:
    """Return ``dim`` for an option that names the coordinate by which the caller named ``dim``."""
    return dim if isinstance(option, str) and option == alias else option


@dataclass(frozen=True)
class Problem:
    """One or several variables as labels, and as the one matrix ``A`` that algorithms read.

    A has a column for each slab along `dim`, and a row for each fiber of each variable.
    """

    standardizer: Standardizer  # as it was asked for, before any statistic is known
    arrays: Sequence[Any]  # the values of each variable
    stacked: Stacked
    A: Standardized

    @staticmethod
    def parse(
        data: Any,
        dim: Hashable | None,
        *,
        center: Any = None,
        scale: Any = None,
        weights: Any = None,
        allow_gaps: bool = False,
    ) -> "Problem":
        """Check the data and the options of its standardisation. Nothing is read yet."""
        frame, axis, arrays = open_variables(data, dim)
        center = frame.dims[axis] if center is OVER_DIM else center
        center = without_alias(center, dim, frame.dims[axis])
        scale = without_alias(scale, dim, frame.dims[axis])
        is_sparse = any(map(lazy.holds_sparse, arrays))
        standardizer = parse_standardizer(frame, axis, is_sparse, center, scale, weights)
        return Problem.of(standardizer, arrays, allow_gaps=allow_gaps)

    @staticmethod
    def of(
        standardizer: Standardizer, arrays: Sequence[Any], *, allow_gaps: bool = False
    ) -> "Problem":
        """Pose the problem of values that have been checked against the standardiser's frame."""
        stacked = standardizer.frame.stack(arrays, standardizer.axis)
        A = standardizer.bind(stacked, allow_gaps=allow_gaps)
        return Problem(standardizer, arrays, stacked, A)

    @property
    def frame(self) -> Frame:
        return self.standardizer.frame

    @property
    def axis(self) -> int:
        """The axis of `dim` in the frame."""
        return self.standardizer.axis

    @property
    def dim(self) -> Hashable:
        return self.frame.dims[self.axis]

    @property
    def fiber_dims(self) -> list[Hashable]:
        return [dim for dim in self.frame.dims if dim != self.dim]

    def check_rank(self, rank: Any, name: str = "rank") -> int:
        """Return the rank as an int, or refuse one that the data cannot have."""
        rank = check_count(name, rank)
        (N, n) = self.A.shape
        if rank > min(N, n):
            raise InputError(
                f"{name}={rank} is too large: along {self.dim!r} the data is {N:,} × {n:,}, as "
                f"fibers × slabs. Use at most {min(N, n):,}, or choose another dim."
            )
        return rank

    def check_factor_size(self, count: int | None) -> None:
        """Refuse, before any pass, a result whose ``count`` rows over ``dim`` would not fit."""
        count = count or 1
        n = self.A.shape[1]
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

    def unweighted(self, *, allow_gaps: bool = False) -> "Problem":
        """Return the problem for an algorithm that applies the `weights` itself."""
        A = self.standardizer.without("weights").bind(self.stacked, allow_gaps=allow_gaps)
        return replace(self, A=A)

    def weights(self) -> tuple[Array, Lookup]:
        """Return the weight of each column of A, and a lookup of the weights of its rows."""
        of_columns = np.ones(self.A.shape[1])
        of_rows = Lookup(ALL, np.ones(1))
        only_weights = self.standardizer.without("mean", "scale")
        if (table := only_weights.for_matrix(self.stacked.stacking).weights) is None:
            return of_columns, of_rows
        if table.columns.count > 1:
            return table.known[0, table.columns.of(np.arange(self.A.shape[1]))], of_rows
        return of_columns, Lookup(table.rows, table.known[:, 0])

    def fitted_standardizer(self) -> Standardizer:
        """Return, after the passes, the standardiser with the mean and scale that they found."""
        return self.standardizer.fitted(self.A.standardizer, self.stacked.stacking, self.arrays)

    def table_of(self, given: Any, name: str, default: Any = None) -> GroupTable:
        """Return an option's array, or the coordinate that it names, by rows and columns of A.

        ``default`` is for a variable that has none of the array's dimensions.
        """
        tables = []
        for variable, own in zip(self.frame.variables, self.standardizer.variables, strict=True):
            with self.frame.concerning(variable):
                part = self.frame.array_for_variable(variable, given, name, default)
                values = broadcastable(own.frame, own.axis, part, name)
                tables.append(Broadcast.of(values, own.axis).table_for(own.frame.shape))
        require_alike(name, [table.columns.count for table in tables], self.dim)
        return stack_tables(self.stacked.stacking, tables)

    def fibers_of(self, rows: Indices) -> Indices:
        """Return the frame's numbers for the fibers that are these rows of A."""
        return self.stacked.stacking.fibers(rows)

    def rows_of(self, fibers: Indices) -> Indices:
        """Return the rows of A that hold these fibers."""
        return self.stacked.stacking.rows(fibers)

    def fingerprint(
        self,
        slabs: Any = None,
        positions: Indices | None = None,
        rows: tuple[Indices, Matrix] | None = None,
    ) -> Fingerprint | None:
        """Return what the fit saw of the stacked ``slabs`` at ``positions``, by default of all.

        A fit that made no pass has seen only its ``rows``: their numbers and their own values.
        """
        axis = self.stacked.axis
        if positions is None:
            slabs = self.stacked.array
            positions = np.arange(self.A.shape[1])
        checksums = self.A.checksums.at(positions)
        crossing = None
        if checksums is None:
            if rows is None or self.A.source.in_memory:
                return None
            ids, values = rows
            crossing = Crossing(np.unravel_index(ids, self.A.row_shape), values[:, positions])
        sources = [array for array in self.arrays if lazy.is_lazy(array)]
        return Fingerprint(slabs, axis, checksums, crossing, sources, local_stamps(sources))

    def provenance(self, method: str, seed: int, built_on: str, **notes: Any) -> dict[str, Any]:
        """Return, after the passes, the record of how a model was made."""
        return {
            "method": method,
            "seed": seed,
            "passes": self.A.source.passes,
            "version": __version__,
            "core_built_on": built_on,
            **({"prepared": self.standardizer.words} if self.standardizer else {}),
            **self._dominant_mean(),
            **notes,
        }

    def _dominant_mean(self) -> dict[str, Any]:
        """Name the mean that holds nearly all of the norm, if one does, and the share it leaves."""
        means = zip(self.A.mean_share or (), ([self.dim], self.fiber_dims), strict=False)
        sizes = self.frame.sizes
        # The mean of very few values holds much of any data.
        shares = [(left, over) for left, over in means if math.prod(sizes[d] for d in over) > 2]
        left, over = min(shares, key=lambda share: share[0], default=(1, []))
        # A mean across variables is not one that could be asked for.
        can_be_asked = all(set(over) <= set(own.dims) for own in self.frame.variables.values())
        if not (0 < left < _DOMINATED and can_be_asked):
            return {}
        dims = [str(dim) for dim in over]
        return {"dominant_mean": {"over": dims, "leaves": float(f"{left:.3g}")}}

"""The picks of a finished choice in order of importance, with the error down to each."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dcur.linalg.factor import triangular
from dcur.linalg.matrices import Array, Indices, Matrix, adjoint, dense, energy, is_sparse
from dcur.linalg.projection import Projection
from dcur.linalg.subset.alternatives import swap_losses
from dcur.linalg.subset.compress import shorten
from dcur.linalg.subset.search import ranking
from dcur.linalg.subset.subspace import Subspace, basis_of, unit_columns


class PickOrder(NamedTuple):
    """The k picks of one axis in order, with the error curve along that order."""

    order: Indices  # (k,): positions among the picks
    errors: Array  # (k,): entry i is the relative error with the picks order[: i + 1]


@dataclass(frozen=True)
class PickFactors:
    """What is needed to order the picks of a fit, which is done only when it is asked for.

    With Q an orthonormal basis that holds the chosen columns C, ``columns`` is QᴴC, (q, c),
    ``data`` is QᴴA, (q, n), and ``outside`` is the energy of A outside Q. ``rows`` is R, (r, n).
    Without it, the error is that of CC⁺A, and with it that of CC⁺AR⁺R.
    """

    columns: Matrix
    data: Array
    outside: float
    rows: Matrix | None = None

    @staticmethod
    def of(projection: Projection, rows: Matrix | None = None) -> "PickFactors":
        return PickFactors(projection.columns, projection.data, projection.outside, rows)

    @property
    def T(self) -> "PickFactors":
        """The same for Aᵀ, whose columns are the chosen rows."""
        assert self.rows is not None
        return PickFactors(self.rows.T, self.data.T, self.outside, self.columns.T)

    def reordered(self, column_order: Indices, row_order: Indices) -> "PickFactors":
        """Return the same with the chosen columns and rows permuted."""
        assert self.rows is not None
        return replace(self, columns=self.columns.T[column_order].T, rows=self.rows[row_order])

    def of_columns(self, order: Indices | None = None) -> PickOrder:
        """Return the columns in the given order, or else in greedy order, with their errors."""
        subspace, errors_of = self._subset_problem()
        if order is None:
            order = ranking(subspace)
        return PickOrder(order, errors_of(subspace.losses_along(order)))

    def swap_errors(self, chosen: Indices, *, near_copies: bool = False) -> Array:
        """Return as entry (i, j) the error with column j in place of ``chosen[i]``.

        Here ``columns`` holds all candidates. The error is NaN for one that is a copy of the other
        picks, or that nearly is, unless ``near_copies`` are wanted.
        """
        subspace, errors_of = self._subset_problem()
        if near_copies:
            subspace.near_copy = 0
        return errors_of(swap_losses(subspace, chosen))

    def _subset_problem(self) -> tuple[Subspace, Callable[[Array], Array]]:
        """Return the choice among the columns, and what makes relative errors of its losses."""
        columns, data = _short_problem(self.columns, self.data)
        total = self.outside + energy(data)
        missed = self.outside  # by any choice among the columns
        if self.rows is not None:
            # Only the part of the data within the span of the rows can be fitted.
            rows, data_transposed = _short_problem(self.rows.T, data.T)
            basis = basis_of(rows)
            data = (adjoint(basis) @ data_transposed).T
            missed += energy(data_transposed - basis @ data.T)
        elif data.shape[1] > len(data):
            data = triangular(data.T).T  # narrower, with the same YYᴴ
        columns, data = _short_problem(columns, data)

        def errors_of(losses: Array) -> Array:
            return np.sqrt((missed + energy(data) * losses) / (total or 1))

        return Subspace(columns, data), errors_of


def _short_problem(columns: Matrix, data: Array) -> tuple[Array, Array]:
    """Return dense unit columns and the data, both with few rows and with the same losses."""
    if not is_sparse(columns):
        columns = unit_columns(columns)
    columns, data = shorten(columns, data, precise=not is_sparse(columns))
    return unit_columns(dense(columns)), data

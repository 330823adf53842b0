"""The picks of a finished choice in order of importance, with the error down to each."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dcur.linalg.factor import triangular
from dcur.linalg.matrices import Array, Indices, Matrix, adjoint, dense, energy, is_sparse
from dcur.linalg.projection import Projection
from dcur.linalg.subset.compress import shorten
from dcur.linalg.subset.search import ranking, unit_columns
from dcur.linalg.subset.subspace import Subspace, basis_of


class PickOrder(NamedTuple):
    order: Indices  # the picks of one side, by their numbers among those picks
    errors: Array


@dataclass(frozen=True)
class PickFactors:
    """Chosen ``columns`` and ``rows`` of ``data``, which lacks the energy ``outside``.

    Nothing is computed until a standing is asked for. Without rows, only columns limit the error.
    """

    columns: Matrix
    data: Array
    outside: float
    rows: Matrix | None = None

    @staticmethod
    def of(projection: Projection, rows: Matrix | None = None) -> "PickFactors":
        return PickFactors(projection.slabs, projection.data, projection.outside, rows)

    @property
    def T(self) -> "PickFactors":
        assert self.rows is not None
        return PickFactors(self.rows.T, self.data.T, self.outside, self.columns.T)

    def reordered(self, across: Indices, down: Indices) -> "PickFactors":
        assert self.rows is not None
        return replace(self, columns=self.columns.T[across].T, rows=self.rows[down])

    def of_columns(self, order: Indices | None = None) -> PickOrder:
        """Each is the best to add to those before it, unless the ``order`` is given."""
        columns, data = _short(self.columns, self.data)
        missed, total = self.outside, self.outside + energy(data)
        if self.rows is not None:
            rows, across = _short(self.rows.T, data.T)
            basis = basis_of(rows)
            data = (adjoint(basis) @ across).T
            missed += energy(across - basis @ data.T)
        elif data.shape[1] > len(data):
            data = triangular(data.T).T
        columns, data = _short(columns, data)
        span = Subspace(columns, data)
        order = ranking(span) if order is None else order
        losses = missed + energy(data) * span.losses_along(order)
        return PickOrder(order, np.sqrt(losses / (total or 1)))


def _short(columns: Matrix, data: Array) -> tuple[Array, Array]:
    if not is_sparse(columns):
        columns = unit_columns(columns)
    columns, data = shorten(columns, data, precise=not is_sparse(columns))
    return unit_columns(dense(columns)), data

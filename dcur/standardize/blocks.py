"""The kernels of √weights · (A − mean) / scale, for a dense or sparse block."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from dcur.engine.reading import buffers
from dcur.errors import InputError
from dcur.linalg.corrected import Corrected, Sparse
from dcur.linalg.matrices import (
    Array,
    Explicit,
    Indices,
    Matrix,
    dense,
    double,
    is_scipy,
    is_single,
    repeated,
    tiles,
)
from dcur.standardize.moments import GroupMoments, group_sums, presence
from dcur.standardize.tables import ALL, Each, Groups, GroupTable, Line, fineness
from dcur.standardize.trend import LineMoments

_MANY_TILES = 2**20  # entries; from here on, repeating an operand once beats broadcasting it
Operation = tuple[np.ufunc, GroupTable]
TermMoments = GroupMoments | LineMoments  # the latter for a trend


@dataclass(frozen=True)
class MatrixStandardizer:
    """The mean, the scale and the weights of a matrix, by groups of its rows and columns.

    A term that is None is left out, and so is a statistic that is not known yet. A scale of zero
    marks what is constant. That becomes exactly zero, so that no method wants it.
    """

    mean: GroupTable | None = None
    scale: GroupTable | None = None
    weights: GroupTable | None = None

    def __bool__(self) -> bool:
        return any(vars(self).values())

    @property
    def T(self) -> "MatrixStandardizer":
        return MatrixStandardizer(*(term and term.T for term in vars(self).values()))

    @property
    def unknown(self) -> dict[str, GroupTable]:
        """The statistics that have no values yet, by name."""
        return {name: f for name, f in vars(self).items() if f is not None and f.table is None}

    def among(self, rows: Indices, columns: Indices) -> "MatrixStandardizer":
        """Return the standardiser of just some rows and columns, which are numbered anew."""
        return MatrixStandardizer(
            *(term and term.among(rows, columns) for term in vars(self).values())
        )

    def cells(self, names: tuple[str, ...], width: int) -> GroupTable | None:
        """Return the groups whose moments give all these statistics; None if no groups do.

        Either each row or each column is a group of its own in them, so that blocks can be merged.
        """
        terms = [self.unknown[name] for name in names]
        if any(term.is_trend for term in terms):
            return terms[0] if len(terms) == 1 else None
        rows = max((term.rows for term in terms), key=fineness)
        columns = max((term.columns for term in terms), key=fineness)
        if not all(_is_nested(t.rows, rows) and _is_nested(t.columns, columns) for t in terms):
            return None
        if not rows.is_each:
            return GroupTable(rows, Each(width))
        return None if columns.is_each and len(names) > 1 else GroupTable(rows, columns)

    def learn(
        self, names: tuple[str, ...], moments: TermMoments, width: int
    ) -> "MatrixStandardizer":
        """Return a copy that knows these statistics, from the ``moments`` of their `cells`.

        For the scale alone, the moments are those of centred values.
        """
        cells = self.cells(names, width)
        standardizer = self
        about = None
        assert cells is not None
        if isinstance(moments, LineMoments):
            ends = moments.ends(axis=int(isinstance(cells.columns, Line)))
            empty = np.broadcast_to(moments.count == 0, ends.shape)
            return replace(self, mean=replace(cells, table=ends, empty=empty))
        if self.mean is not None and "mean" in names:
            about = _over_cells(self.mean, cells)
            about = about.holding(moments.means(about))
            standardizer = replace(
                standardizer, mean=_learned(self.mean, about.known, moments, about)
            )
        if self.scale is not None and "scale" in names:
            wanted = _over_cells(self.scale, cells)
            table = moments.root_mean_squares(wanted, about)
            standardizer = replace(standardizer, scale=_learned(self.scale, table, moments, wanted))
        return standardizer

    def factors(self) -> list[GroupTable]:
        """Return the known factors of centred values: 1 / scale and √weights."""
        factors = []
        if self.scale is not None and self.scale.table is not None:
            factors.append(self.scale.holding(inverse(self.scale.table)))
        if self.weights is not None:
            factors.append(self.weights.holding(np.sqrt(self.weights.known)))
        return factors

    def side_factors(self, rows: Indices, columns: Indices) -> tuple[Array, Array]:
        """Return the `factors`, which must be one-sided, as one for each row and each column."""
        down = np.ones(len(rows))
        across = np.ones(len(columns))
        for factor in self.factors():
            if factor.rows.is_each or factor.rows.count > 1:
                down = down * factor.known[factor.rows.of(rows), 0]
            else:
                across = across * factor.known[0, factor.columns.of(columns)]
        return np.nan_to_num(down), np.nan_to_num(across)  # NaN is only where no value is

    def at(self, values: Array, rows: Indices, columns: Indices) -> Array:
        """Standardise single entries at paired rows and columns. Every statistic must be known."""
        if self.mean is not None:
            values = values - self.mean.at(rows, columns)
        for factor in self.factors():
            values = values * factor.at(rows, columns)
        return values

    def apply(self, values: Matrix, gaps: Explicit | None, precise: bool = True) -> Matrix:
        """Standardise the block for which `among` made this. The result is zero at the gaps."""
        mean = None if "mean" in self.unknown else self.mean
        factors = self.factors()
        if mean is None and not factors:
            return values
        if is_scipy(values):
            return _apply_sparse(values, gaps, mean, factors)
        dtype = double(values.dtype) if precise else values.dtype
        result = _apply_dense(
            dense(values), None if gaps is None else dense(gaps), mean, factors, dtype
        )
        for name, term in (("center", mean), ("scale", self.scale)):
            if term is None or term.table is None:
                continue
            smaller_first = sorted((term.table, result), key=np.size)
            if all(np.isnan(array).any() for array in smaller_first):
                raise InputError(
                    f"{name} is NaN where the data has values. Fill it there, or mask the data."
                )
        return result


def inverse(values: Array) -> Array:
    """Return 1 / values, with 0 for 0."""
    return np.divide(1, values, out=np.zeros(values.shape), where=values != 0)


def _learned(
    term: GroupTable, table: Array, moments: GroupMoments, over_cells: GroupTable
) -> GroupTable:
    count = (
        moments.count
        if moments.count.shape == table.shape
        else group_sums(moments.count, over_cells)
    )
    return replace(term, table=table, empty=count == 0)


def _is_nested(groups: Groups, fine: Groups) -> bool:
    """Tell whether `_over_cells` can express some groups by the ``fine`` ones."""
    return fine.is_each or groups.count in (1, fine.count)


def _over_cells(term: GroupTable, cells: GroupTable) -> GroupTable:
    """Return a term's groups as groups of ``cells``, which are at least as fine."""

    def side(own: Groups, fine: Groups) -> Groups:
        if own.count == fine.count and own.is_each == fine.is_each:
            return Each(own.count)
        return ALL if own.count == 1 else own.among(np.arange(fine.count))

    return GroupTable(side(term.rows, cells.rows), side(term.columns, cells.columns))


def _apply_dense(
    values: Array,
    gaps: Array | None,
    mean: GroupTable | None,
    factors: list[GroupTable],
    dtype: np.dtype,
) -> Array:
    real = np.finfo(dtype).dtype
    shifts = []
    if mean is not None and (mean.is_trend or not mean.is_one_sided):
        shifts = [mean]  # as large as a block, so it is subtracted as it is and not copied
    elif mean is not None:
        shifts = [mean.holding(mean.known.astype(dtype))]
        if is_single(dtype):  # in two parts, the mean keeps all of its digits
            shifts.append(mean.holding((mean.known - shifts[0].known).astype(dtype)))
    operations: list[Operation] = [(np.subtract, shift) for shift in shifts]
    operations += [(np.multiply, factor.holding(factor.known.astype(real))) for factor in factors]
    if values.strides[0] < values.strides[1]:  # tiles should run along memory
        flipped = [(operation, term.T) for operation, term in operations]
        return _in_tiles(values.T, None if gaps is None else gaps.T, flipped, dtype).T
    return _in_tiles(values, gaps, operations, dtype)


def _in_tiles(
    values: Array, gaps: Array | None, operations: list[Operation], dtype: np.dtype
) -> Array:
    """Apply all operations to one tile of rows after another, while it is in the cache."""
    result = buffers.empty(values.shape, dtype)
    is_tall = values.size > _MANY_TILES
    alike = [
        repeated(term.spread(), values.shape, 1) if is_tall and term.rows.count == 1 else None
        for _, term in operations
    ]
    for rows in tiles(values.shape, 1):
        tile = values[rows]
        for (operation, term), same in zip(operations, alike, strict=True):
            operand = term.spread(rows) if same is None else same[: len(tile)]
            tile = operation(tile, operand, out=result[rows])
        if gaps is not None:
            np.copyto(tile, 0, where=gaps[rows])
    return result


def _without_nan(term: GroupTable) -> GroupTable:
    return term.holding(np.nan_to_num(term.known))


def _apply_sparse(
    values: Sparse, gaps: Explicit | None, mean: GroupTable | None, factors: list[GroupTable]
) -> Matrix:
    """Scale the stored entries, and keep the mean as a low-rank correction."""
    # A statistic is NaN only where the data is missing.
    mean = mean and _without_nan(mean)
    factors = [_without_nan(factor) for factor in factors]
    entries = values.data.astype(double(values.dtype))
    for factor in factors:
        if factor.rows.count == 1:
            by_column = factor.known[0, factor.columns.of(np.arange(values.shape[1]))]
            entries *= by_column.take(values.indices)
        else:
            rows = np.repeat(np.arange(values.shape[0]), np.diff(values.indptr))
            entries *= factor.at(rows, values.indices)
    base = sp.csr_array((entries, values.indices, values.indptr), values.shape)
    if mean is None:
        return base
    sides = [
        side * present[:, None]
        for side, present in zip(mean.low_rank(base.shape), presence(gaps, base.shape), strict=True)
    ]
    for factor in factors:
        # The entrywise product of two low-rank matrices has the products of their factors.
        pairs = zip(sides, factor.low_rank(base.shape), strict=True)
        sides = [(a[:, :, None] * b[:, None, :]).reshape(len(a), -1) for a, b in pairs]
    return Corrected(base, *sides)

"""√weights · (A − mean) / scale, for a matrix that fits in memory or for a part of a larger one."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from dcur.engine.reading import buffers
from dcur.errors import InputError
from dcur.linalg.corrected import Corrected
from dcur.linalg.matrices import Array, Indices, Matrix, double, is_single, repeated, tiles
from dcur.standardize.moments import GroupMoments, class_sums, presence
from dcur.standardize.tables import ALL, Each, Groups, GroupTable

_MANY_TILES = 2**20  # entries


@dataclass(frozen=True)
class MatrixStandardizer:
    """A step that is None is left out, and so is one whose statistic is not known yet.

    A scale of zero marks what is constant. That becomes exactly zero, so no method wants it.
    """

    mean: GroupTable | None = None
    scale: GroupTable | None = None
    weights: GroupTable | None = None

    def __bool__(self) -> bool:
        return any(vars(self).values())

    @property
    def T(self) -> "MatrixStandardizer":
        return MatrixStandardizer(*(field and field.T for field in vars(self).values()))

    @property
    def unknown(self) -> dict[str, GroupTable]:
        return {name: f for name, f in vars(self).items() if f is not None and f.table is None}

    def among(self, rows: Indices, columns: Indices) -> "MatrixStandardizer":
        return MatrixStandardizer(
            *(field and field.among(rows, columns) for field in vars(self).values())
        )

    def cells(self, names: tuple[str, ...], width: int) -> GroupTable | None:
        """The classes in which one tally gives these statistics; None if there are none."""
        fields = [self.unknown[name] for name in names]
        rows = max((field.rows for field in fields), key=_fineness)
        columns = max((field.columns for field in fields), key=_fineness)
        if not rows.is_each:
            return GroupTable(rows, Each(width))
        return None if columns.is_each and len(names) > 1 else GroupTable(rows, columns)

    def learn(
        self, names: tuple[str, ...], tally: GroupMoments, width: int
    ) -> "MatrixStandardizer":
        """With these statistics known. For the scale alone, the tally is of centred values."""
        cells, steps, about = self.cells(names, width), self, None
        assert cells is not None
        if self.mean is not None and "mean" in names:
            about = _over_cells(self.mean, cells)
            about = about.holding(tally.means(about))
            steps = replace(steps, mean=_learned(self.mean, about.known, tally, about))
        if self.scale is not None and "scale" in names:
            wanted = _over_cells(self.scale, cells)
            table = tally.root_mean_squares(wanted, about)
            steps = replace(steps, scale=_learned(self.scale, table, tally, wanted))
        return steps

    def gains(self) -> list[GroupTable]:
        """The known factors by which centred values are multiplied."""
        gains = []
        if self.scale is not None and self.scale.table is not None:
            gains.append(self.scale.holding(inverse(self.scale.table)))
        if self.weights is not None:
            gains.append(self.weights.holding(np.sqrt(self.weights.known)))
        return gains

    def side_gains(self, rows: Indices, columns: Indices) -> tuple[Array, Array]:
        """The `gains`, which must be one-sided, as a factor for each row and for each column."""
        down, across = np.ones(len(rows)), np.ones(len(columns))
        for gain in self.gains():
            if gain.rows.is_each or gain.rows.count > 1:
                down = down * gain.known[gain.rows.of(rows), 0]
            else:
                across = across * gain.known[0, gain.columns.of(columns)]
        return np.nan_to_num(down), np.nan_to_num(across)  # NaN is only where no value is

    def at(self, values: Array, rows: Indices, columns: Indices) -> Array:
        """Single entries, prepared. Every statistic must be known."""
        if self.mean is not None:
            values = values - self.mean.at(rows, columns)
        for gain in self.gains():
            values = values * gain.at(rows, columns)
        return values

    def apply(self, values: Matrix, gaps: Matrix | None, precise: bool = True) -> Matrix:
        """For steps from `among`: the prepared values, which are zero at the gaps."""
        mean = None if "mean" in self.unknown else self.mean
        gains = self.gains()
        if mean is None and not gains:
            return values
        if sp.issparse(values):
            return _apply_sparse(values, gaps, mean, gains)
        dtype = double(values.dtype) if precise else values.dtype
        prepared = _apply_dense(values, gaps, mean, gains, dtype)
        for name, field in (("center", mean), ("scale", self.scale)):
            has_gaps = field and field.table is not None and np.isnan(field.table).any()
            if has_gaps and np.isnan(prepared).any():
                raise InputError(
                    f"{name} is NaN where the data has values. Fill it there, or mask the data."
                )
        return prepared


def inverse(values: Array) -> Array:
    """1 / values, and 0 for 0."""
    return np.divide(1, values, out=np.zeros(values.shape), where=values != 0)


def _learned(
    field: GroupTable, table: Array, tally: GroupMoments, over_cells: GroupTable
) -> GroupTable:
    count = tally.count if tally.count.shape == table.shape else class_sums(tally.count, over_cells)
    return replace(field, table=table, empty=count == 0)


def _fineness(classes: Groups) -> tuple[bool, int]:
    return classes.is_each, classes.count


def _over_cells(field: GroupTable, cells: GroupTable) -> GroupTable:
    """The field's classes as classes of cells, which are at least as fine."""

    def side(own: Groups, fine: Groups) -> Groups:
        if own.count == fine.count and own.is_each == fine.is_each:
            return Each(own.count)
        return ALL if own.count == 1 else own.among(np.arange(fine.count))

    return GroupTable(side(field.rows, cells.rows), side(field.columns, cells.columns))


def _apply_dense(
    values: Array,
    gaps: Array | None,
    mean: GroupTable | None,
    gains: list[GroupTable],
    dtype: np.dtype,
) -> Array:
    real, shifts = np.finfo(dtype).dtype, []
    if mean is not None:
        shifts = [mean.holding(mean.known.astype(dtype))]
        if is_single(dtype):  # in two parts, the mean keeps all of its digits
            shifts.append(mean.holding((mean.known - shifts[0].known).astype(dtype)))
    steps: list[tuple[np.ufunc, GroupTable]] = [(np.subtract, shift) for shift in shifts]
    steps += [(np.multiply, gain.holding(gain.known.astype(real))) for gain in gains]
    if values.strides[0] < values.strides[1]:  # tiles should run along memory
        flipped = [(operation, field.T) for operation, field in steps]
        return _in_tiles(values.T, None if gaps is None else gaps.T, flipped, dtype).T
    return _in_tiles(values, gaps, steps, dtype)


def _in_tiles(values: Array, gaps: Array | None, steps: list, dtype: np.dtype) -> Array:
    prepared = buffers.empty(values.shape, dtype)
    is_tall = values.size > _MANY_TILES
    alike = [
        repeated(field.spread(), values.shape, 1) if is_tall and field.rows.count == 1 else None
        for _, field in steps
    ]
    for rows in tiles(values.shape, 1):
        tile = values[rows]
        for (operation, field), same in zip(steps, alike, strict=True):
            operand = field.spread(rows) if same is None else same[: len(tile)]
            tile = operation(tile, operand, out=prepared[rows])
        if gaps is not None:
            np.copyto(tile, 0, where=gaps[rows])
    return prepared


def _without_nan(field: GroupTable) -> GroupTable:
    return field.holding(np.nan_to_num(field.known))


def _apply_sparse(
    values: Matrix, gaps: Matrix | None, mean: GroupTable | None, gains: list[GroupTable]
) -> Matrix:
    # A statistic is NaN only where the data is missing.
    mean, gains = mean and _without_nan(mean), [_without_nan(gain) for gain in gains]
    rows = np.repeat(np.arange(values.shape[0]), np.diff(values.indptr))
    entries = values.data.astype(double(values.dtype))
    for gain in gains:
        entries *= gain.at(rows, values.indices)
    base = sp.csr_array((entries, values.indices, values.indptr), values.shape)
    if mean is None:
        return base
    sides = [
        side * present[:, None]
        for side, present in zip(mean.factors(base.shape), presence(gaps, base.shape), strict=True)
    ]
    for gain in gains:
        # The entrywise product of two low-rank matrices has the products of their factors.
        pairs = zip(sides, gain.factors(base.shape), strict=True)
        sides = [(a[:, :, None] * b[:, None, :]).reshape(len(a), -1) for a, b in pairs]
    return Corrected(base, *sides)

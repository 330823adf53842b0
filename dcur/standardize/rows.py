"""Standardise values that were read outside a pass, such as the chosen rows."""

from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from dcur.engine import lazy
from dcur.engine.block import cleaned, floating, nan_flags, suits_single, without_gaps, workable
from dcur.linalg.matrices import Array, Indices, Matrix, double, row_energies
from dcur.standardize.blocks import MatrixStandardizer
from dcur.standardize.plan import PassPlan


def standardize_part(
    raw: Matrix,
    rows: Indices,
    columns: Indices,
    standardizer: MatrixStandardizer,
    *,
    precise: bool = True,
) -> Matrix:
    """Return ``raw``, of shape (len(rows), len(columns)), as a pass would see it.

    A statistic that is not known yet is taken from ``raw``, which then has to hold whole rows.
    Unless ``precise``, single precision stays single.
    """
    values, gaps, _ = without_gaps(floating(raw))
    precise = precise or not suits_single(values)
    plan = PassPlan(standardizer, True, len(columns), precise=precise)
    own, _ = plan.found(values, gaps, rows, columns)
    return own.apply(values, gaps, precise)


def fit_to_rows(
    raw: Matrix, rows: Indices, columns: Indices, standardizer: MatrixStandardizer
) -> MatrixStandardizer:
    """Return the standardiser of just these whole rows, with their own statistics found."""
    values, gaps, _ = without_gaps(floating(raw))
    own, _ = PassPlan(standardizer, True, len(columns)).found(values, gaps, rows, columns)
    return own


def standardize_rows(
    raw: Matrix,
    ids: Indices,
    standardizer: MatrixStandardizer,
    factor: float = 1.0,
    *,
    precise: bool = True,
) -> Matrix:
    """Return the whole rows ``ids``, standardised, times ``factor``, with zeros for NaNs."""
    if not standardizer:
        return cleaned(raw, factor) if precise else workable(raw, factor)
    columns = np.arange(raw.shape[1])
    values = standardize_part(raw, ids, columns, standardizer, precise=precise or factor != 1)
    return values if factor == 1 else values * factor


def product_energies(
    array: Any, matrix: Array, axis: int, standardizer: MatrixStandardizer
) -> da.Array:
    """Return ‖standardised fiber @ matrix‖² for each fiber along ``axis``, lazily."""
    if standardizer.unknown:
        array = lazy.with_whole_axis(array, axis)
    term = partial(_partial_product, matrix, standardizer)
    energies = lazy.sum_over_pieces(array, axis, term, _energies, (matrix.shape[1], 1), float)
    return energies.squeeze(axis)


def fiber_products(
    array: Any, matrix: Array, axis: int, standardizer: MatrixStandardizer
) -> da.Array:
    """Replace each fiber along ``axis`` by standardised fiber @ matrix, lazily; NaN if missing."""
    if standardizer.unknown:
        array = lazy.with_whole_axis(array, axis)
    count = matrix.shape[1]
    term = partial(_product_and_count, matrix, standardizer)
    dtype = np.result_type(double(array.dtype), matrix)
    return lazy.sum_over_pieces(
        array, axis, term, _unless_missing, (count + 1, count), dtype, may_reread=True
    )


def _product_and_count(
    matrix: Array, standardizer: MatrixStandardizer, piece: Matrix, rows: Indices, columns: Indices
) -> Array:
    """Return the `_partial_product`, and in a last column each row's number of values."""
    counts = len(columns) - nan_flags(piece).sum(axis=1)
    return np.column_stack([_partial_product(matrix, standardizer, piece, rows, columns), counts])


def _unless_missing(sums: Array) -> Array:
    return np.where(sums[:, -1:].real > 0, sums[:, :-1], np.nan)


def _partial_product(
    matrix: Array, standardizer: MatrixStandardizer, piece: Matrix, rows: Indices, columns: Indices
) -> Array:
    return standardize_part(piece, rows, columns, standardizer) @ matrix[columns]


def _energies(rows: Array) -> Array:
    return row_energies(rows)[:, None]

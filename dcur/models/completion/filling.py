"""A `Filler` applied to a tensor, lazily."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from dcur.engine import chunks, lazy
from dcur.engine.overlaps import map_with_margins
from dcur.linalg.matrices import Array, Indices, double
from dcur.models.completion.filler import Filler
from dcur.standardize.variable import VariableStandardizer


class Filling:
    def __init__(self, filler: Filler, about: VariableStandardizer, array: Any) -> None:
        self.filler, self.about, self.axis = filler, about, about.axis
        array = lazy.as_lazy(array, whole_axis=self.axis)
        self.array = array.map_blocks(
            chunks.as_numpy, meta=np.zeros((0,) * array.ndim, array.dtype)
        )
        self.dtype = double(np.result_type(array.dtype, filler.model.columns.means))

    @cached_property
    def prepared(self) -> Any:
        values = self.about.centred(self.array.astype(self.dtype))
        return values if self.about.scale is None else values / self.about.scale.like(values)

    @cached_property
    def factor(self) -> Any:
        """Of the prepared data."""
        filler, values, k = self.filler, self.prepared, self.filler.model.rank
        needs_whole = filler.mixing is not None or filler.model.threshold is not None
        if needs_whole or values.numblocks[self.axis] == 1:
            kernel = partial(_of_fibers, filler.factor)
            return lazy.map_whole_fibers(values, self.axis, kernel, k, self.dtype)
        sums = partial(_of_pieces, filler), filler.solve, (k * k + k + 1, k)
        return lazy.sum_over_pieces(values, self.axis, *sums, self.dtype)

    @cached_property
    def model(self) -> Any:
        return lazy.mode_product(self.factor, self.filler.weights, self.axis, self.dtype)

    @cached_property
    def outliers(self) -> Any:
        residual = self.prepared - self.model
        kernel = partial(_of_fibers, self.filler.flag_outliers)
        length = residual.shape[self.axis]
        return lazy.map_whole_fibers(residual, self.axis, kernel, length, float) > 0

    def filled(self, float_dtype: np.dtype[Any]) -> Any:
        """``float_dtype`` is for data that is not floating point itself."""
        filler, guess, kept, known = self.filler, self.model, self.array, self.prepared
        dtype = kept.dtype if kept.dtype.kind in "fc" else float_dtype
        if filler.model.threshold is not None:
            kept, known = (np.where(self.outliers, np.nan, part) for part in (kept, known))
        if (smoothing := filler.smoothing) is not None:
            along = [-1 if axis == self.axis else 1 for axis in range(guess.ndim)]
            units = np.nan_to_num(filler.units, nan=1).reshape(along)
            residual: Any = np.where(np.isnan(guess), np.inf, (known - guess) / units)
            moves = map_with_margins(smoothing.corrections, residual, smoothing.overlaps)
            guess = guess + moves * units
        if self.about.scale is not None:
            guess = guess * self.about.scale.like(guess)
        return lazy.fill_gaps(kept.astype(dtype), self.about.uncentred(guess))


def _of_fibers(function: Any, fibers: Array, rows: Indices, columns: Indices) -> Array:
    return function(fibers)


def _of_pieces(filler: Filler, piece: Array, rows: Indices, columns: Indices) -> Array:
    return filler.normal_equations(piece, columns)

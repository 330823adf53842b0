"""A `Filler` applied to one variable, lazily."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dcur.engine import chunks, lazy
from dcur.engine.overlaps import map_with_margins
from dcur.engine.rereading import Rereader
from dcur.errors import InputError
from dcur.linalg.matrices import Array, Indices, Matrix, dense, double
from dcur.models.completion.filler import Filler
from dcur.models.completion.ordering import is_full_circle
from dcur.models.completion.smoothing import Smoothing
from dcur.standardize.variable import VariableStandardizer

# In blockwise indices, which are otherwise the numbers of the axes that fibers lie along.
SLAB = -1
COMPONENT = -2
INNER = -3  # any further axis of small arrays


def check_dense(values: Any) -> None:
    """Refuse sparse values, in which an entry that is not stored is a zero."""
    if lazy.holds_sparse(values):
        raise InputError("Sparse data has no gaps to fill. Pass dense data with NaN in them.")


def for_variable(filler: Filler, dims: Sequence[Hashable], own_dims: Sequence[Hashable]) -> Filler:
    """Return the filler of data over ``dims`` for one of its variables, which has ``own_dims``."""
    if filler.smoothing is None:
        return filler
    own = filler.smoothing.along([dims.index(dim) if dim in dims else None for dim in own_dims])
    return replace(filler, smoothing=own if any(own.reaches) else None)


class Filling:
    """The steps from one variable's values with gaps to those without. Each is a lazy tensor.

    The fibers may be any, since each is filled from its own observed values.

    Regressions take the `first_read`, and the steps after them take `array`. These are the same
    unless the fibers are too long to hold meanwhile. `array` is then a second read, which waits for
    F and for the `awaited` tensors, so those have to be added before it is used.
    """

    def __init__(self, filler: Filler, standardizer: VariableStandardizer, array: Any) -> None:
        self.filler = filler
        self.standardizer = standardizer
        self.axis = standardizer.axis
        array = lazy.as_lazy(array, whole_axis=self.axis)
        meta = np.zeros((0,) * array.ndim, array.dtype)
        self._source = array.map_blocks(chunks.as_numpy, meta=meta)
        self.dtype = double(np.result_type(array.dtype, filler.model.columns.means))
        self.awaited: list[Any] = []
        self.watch: Callable[[Any], Any] | None = None  # `low_rank` passes through it

    @cached_property
    def array(self) -> Any:
        """The values."""
        if self._rereader is None:
            return self._source
        after = [self.in_panels(own) for own in (self.factor, *self.awaited)]
        reaches = self.filler.smoothing.reaches if self.filler.smoothing else ()
        return self._rereader.read(after, together=np.flatnonzero(reaches).tolist())

    @cached_property
    def standardized(self) -> Any:
        """The values, centred and scaled."""
        return self.first_read if self._rereader is None else self._standardize(self.array)

    @cached_property
    def first_read(self) -> Any:
        """The same, for sums along the fibers."""
        return self._standardize(self._source)

    @cached_property
    def _rereader(self) -> Rereader | None:
        if self._needs_whole_fibers:
            return None
        return Rereader.if_needed(self._source, self.axis)

    @property
    def _needs_whole_fibers(self) -> bool:
        return self.filler.mixing is not None or self.filler.model.threshold is not None

    def _standardize(self, array: Any) -> Any:
        scale = self.standardizer.scale
        if self.standardizer.mean is None and scale is None and array.dtype.kind in "fc":
            return array  # the kernels widen it, a tile at a time
        values = self.standardizer.centred(array.astype(self.dtype))
        return values if scale is None else values / scale.like(values)

    @cached_property
    def factor(self) -> Any:
        """F of the standardised values, as a tensor of k slabs."""
        filler = self.filler
        values = self.first_read
        k = filler.model.rank
        if self._needs_whole_fibers or values.numblocks[self.axis] == 1:
            kernel = partial(_of_fibers, filler.factor)
            return lazy.map_whole_fibers(values, self.axis, kernel, k, self.dtype)
        return self.solved(filler, values, filler.solve, k)

    @cached_property
    def low_rank(self) -> Any:
        """F·Wᵀ, which approximates the standardised values."""
        low_rank = self.product(self.factor, self.filler.weights)
        return low_rank if self.watch is None else self.watch(low_rank)

    def in_panels(self, tensor: Any) -> Any:
        """Return F, or an `awaited` tensor, in chunks that go with those of a `product`."""
        if self._rereader is None:
            return tensor
        return lazy.in_panels_of(self._source, tensor, self.axis)

    def product(self, tensor: Any, matrix: Array) -> Any:
        """Multiply the fibers of F, or of an `awaited` tensor, by a matrix with n columns."""
        if self._rereader is None:
            return lazy.mode_product(tensor, matrix, self.axis, self.dtype)
        return lazy.product_beside(tensor, matrix, self.axis, self.array)

    @cached_property
    def outliers(self) -> Any:
        """Flags for the values that are too far from `low_rank` to be believed."""
        residual = self.standardized - self.low_rank
        kernel = partial(_of_fibers, self.filler.flag_outliers)
        length = residual.shape[self.axis]
        return lazy.map_whole_fibers(residual, self.axis, kernel, length, float) > 0

    def filled(self, float_dtype: np.dtype[Any]) -> Any:
        """Return the values, in their own units, with the gaps and any outliers replaced."""
        guess = self.low_rank
        if self.filler.smoothing is not None:
            guess = guess + self._corrections(self.filler.smoothing)
        if self.standardizer.scale is not None:
            guess = guess * self.standardizer.scale.like(guess)
        kept = self.without_outliers(self.array).astype(self.filled_dtype(float_dtype))
        return lazy.fill_gaps(kept, self.standardizer.uncentred(guess))

    def filled_dtype(self, float_dtype: np.dtype[Any]) -> np.dtype[Any]:
        """Return the dtype of the values if they are floating point, or else ``float_dtype``."""
        return self._source.dtype if self._source.dtype.kind in "fc" else float_dtype

    def by_slab(self, values: Any) -> Any:
        """Return one value for each slab, (n,), in a shape that broadcasts against the tensor.

        For a second read they are cut into its chunks here. If tasks did that, Dask's threads would
        leave them for last, and hold every chunk that needs them.
        """
        axes = range(self._source.ndim)
        values = values[tuple(slice(None) if axis == self.axis else None for axis in axes)]
        if self._rereader is None or lazy.is_lazy(values):
            return values
        sizes = [self._source.chunks[axis] if axis == self.axis else 1 for axis in axes]
        return lazy.as_lazy(values, sizes)

    def solved(
        self, filler: Filler, values: Any, solve: Callable[[Array], Array], width: int
    ) -> Any:
        """Return the ``width`` numbers that ``solve`` makes of each fiber's normal equations."""
        k = filler.model.rank
        equations = partial(_normal_equations, filler)
        widths = (k * k + k + 1, width)
        return self.summed(values, equations, solve, widths, self.dtype)

    def summed(
        self,
        values: Any,
        term: lazy.Kernel,
        finish: Callable[[Array], Array],
        widths: tuple[int, int],
        dtype: Any,
    ) -> Any:
        """Return `lazy.sum_over_pieces` of the `first_read`, or of a tensor made from it."""
        rereads = self._rereader is not None
        return lazy.sum_over_pieces(
            values, self.axis, term, finish, widths, dtype, may_reread=rereads
        )

    def without_outliers(self, values: Any) -> Any:
        """Return a tensor like the values, with NaN at any outliers."""
        if self.filler.model.threshold is None:
            return values
        return np.where(self.outliers, np.nan, values)

    def _corrections(self, smoothing: Smoothing) -> Any:
        """Return the residuals of `low_rank`, interpolated into the gaps."""
        units = self.by_slab(np.nan_to_num(self.filler.units, nan=1))
        residual: Any = (self.without_outliers(self.standardized) - self.low_rank) / units
        # Nothing passes through what stays missing, which the smoothing knows by an infinity.
        residual = np.where(np.isnan(self.low_rank), np.inf, residual)
        return self.interpolated(smoothing, residual) * units

    def interpolated(self, smoothing: Smoothing, values: Any) -> Any:
        """Return `Smoothing.corrections` of a lazy tensor like the values."""
        frame = self.standardizer.frame
        fitted = self.filler.smoothing.circles if self.filler.smoothing else ()
        # The values may be of a region, though the fitted ones went around the globe.
        circles = [axis for axis in fitted if is_full_circle(frame, frame.dims[axis])]
        mapped = map_with_margins(smoothing.corrections, values, smoothing.overlaps, circles)
        return mapped if self._rereader is None else mapped.rechunk(values.chunks)


def _of_fibers(
    function: Callable[[Array], Array], fibers: Matrix, rows: Indices, columns: Indices
) -> Array:
    return function(dense(fibers))


def _normal_equations(filler: Filler, piece: Matrix, rows: Indices, columns: Indices) -> Array:
    return filler.normal_equations(dense(piece), columns)

"""Lazy arrays whose entries come from a function: `dcur.from_function`."""

import contextlib
import copy
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from dcur.engine.function import Function
from dcur.errors import InputError
from dcur.linalg.matrices import Array

_MOST_DIMENSIONS = 64  # NumPy's limit


def from_function(
    f: Callable[..., Any],
    coords: Mapping[Any, Any] | Sequence[Any],
    chunks: Any = None,
    *,
    dtype: DTypeLike | None = None,
) -> xr.DataArray:
    """Return a lazy array whose entries are a function of its coordinates.

    The methods that read few entries evaluate only the entries that they ask for, whatever the
    chunks. That survives renaming, relabelling, rechunking and transposing. Any other operation
    gives an ordinary Dask array, which is evaluated chunk by chunk.

    Parameters
    ----------
    f
        Gets one array of coordinate values for each dimension, in order. They broadcast together,
        in no promised shape, and ``f`` has to work on them entry by entry, as a ufunc does. It may
        be called from several threads at once, or on a cluster's workers.
    coords
        ``{dimension: its coordinate values}``, or just the values, for ``dim_0``, ``dim_1``, ...
    chunks
        As for ``DataArray.chunk``. By default about 32 MiB each.
    dtype
        By default what ``f`` returns for empty arrays or, failing that, for the first entry.
        A ``np.vectorize`` without ``otypes`` gives float64.

    Examples
    --------
    >>> import numpy as np, dcur
    >>> x = np.linspace(0, 1, 100_000)
    >>> kernel = dcur.from_function(lambda x, y: np.exp(-((x - y) ** 2)), {"x": x, "y": x})
    >>> fit = dcur.cur(kernel, 6, method="cross")
    >>> fit.provenance["passes"] < 0.001, fit.error_estimate.high < 1e-4
    (True, True)
    """
    if not callable(f):
        raise InputError(f"f is a {type(f).__name__}, not a function. Pass the function first.")
    if isinstance(f, np.vectorize) and f.otypes is None:
        # Left to itself it takes its type from the first entry, and a 0 there truncates the rest.
        f = copy.copy(f)
        f.otypes = np.dtype(float if dtype is None else dtype).char
    labels = _labels(coords)
    if len(labels) > _MOST_DIMENSIONS:
        raise InputError(
            f"coords has {len(labels)} dimensions, and NumPy's arrays have at most "
            f"{_MOST_DIMENSIONS}. Join some variables into one dimension, and part them again in f."
        )
    values = tuple(np.array(along.values) for along in labels.values())
    dtype = _result_dtype(f, values) if dtype is None else np.dtype(dtype)
    if dtype.kind not in "biufc":
        raise InputError(f"The function's values have dtype {dtype}. It has to return numbers.")
    function = Function(f, values, dtype, tuple(range(len(values))))
    if isinstance(chunks, Mapping):
        if unknown := [dim for dim in chunks if dim not in labels]:
            raise InputError(f"chunks names {unknown[0]!r}, which is not one of {tuple(labels)}.")
        chunks = tuple(chunks.get(dim, "auto") for dim in labels)
    try:
        array = function.as_lazy(chunks)
    except (ValueError, TypeError) as error:
        raise InputError(f"chunks={chunks!r} is not valid: {error}") from None
    return xr.DataArray(xr.Variable(tuple(labels), array), labels)


def _labels(coords: Any) -> dict[Hashable, xr.Variable]:
    """Check ``coords``, and return each dimension's coordinate with its attributes."""
    if not isinstance(coords, Mapping | list | tuple) or not len(coords):
        raise InputError("coords has to give each dimension's values, as in {'x': xs, 'y': ys}.")
    if not isinstance(coords, Mapping):
        coords = {f"dim_{axis}": along for axis, along in enumerate(coords)}
    labels = {}
    for dim in coords:
        values = np.asarray(coords[dim])
        if values.ndim != 1 or not values.size:
            raise InputError(
                f"The coordinate {dim!r} has shape {values.shape}. Give its values as one "
                "non-empty 1-D array; for points in space, pass np.arange(n) and look them up in f."
            )
        labels[dim] = xr.Variable((dim,), values, getattr(coords[dim], "attrs", None))
    return labels


def _result_dtype(f: Callable[..., Any], values: Sequence[Array]) -> np.dtype[Any]:
    """Find the dtype that ``f`` returns, if possible without evaluating any entry."""

    def dtype_for(count: int) -> np.dtype[Any]:
        with np.errstate(all="ignore"):
            return np.asarray(f(*(along[:1].repeat(count) for along in values))).dtype

    # np.vectorize and reductions refuse empty arrays, each in its own way.
    with contextlib.suppress(Exception):
        return dtype_for(0)
    try:
        # With one entry, a function of numbers would pass for one of arrays.
        return dtype_for(2)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The function failed on {len(values)} arrays of coordinate values: {error}. It has to "
            "take one array for each dimension; np.vectorize adapts a function of numbers."
        ) from error

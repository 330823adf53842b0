"""How much float32 sums round on some data, found by trying them on a sample.

Rounding errors mostly cancel, but those of repeated values add up, to a hundred times as much.
A bound that covered both would rule float32 out for most data that it serves well.
"""

import numpy as np

from dcur.linalg.matrices import EPS, Array, adjoint, double, is_single

_SAMPLE_ROWS = 1024  # longer than the runs that BLAS adds up in one register
_SAMPLE_COLUMNS = 32
_MARGIN = 200  # so rounding moves an error by a quarter of a percent at most
_FLOOR = 2e-5


def spread(length: int, count: int = _SAMPLE_ROWS) -> slice:
    """About ``count`` evenly spaced positions. An odd step avoids the sides of most images."""
    return slice(None, None, max(1, length // count) | 1)


def single_resolution(left: Array, right: Array) -> float:
    """The least share of the energy that float32 products leftᴴ·right can tell from zero."""
    rows = spread(len(left))
    left, right = (
        np.ascontiguousarray(side[rows, spread(side.shape[1], _SAMPLE_COLUMNS)])
        for side in (left, right)
    )
    exact = adjoint(left.astype(double(left.dtype))) @ right.astype(double(right.dtype))
    rounding = np.linalg.norm(adjoint(left) @ right - exact) / (np.linalg.norm(exact) or 1)
    return max(_FLOOR, _MARGIN * float(rounding))


def rounding(dtype: np.dtype) -> float:
    """The relative noise in values that were computed in this type."""
    return float(np.finfo(np.float32).eps) if is_single(dtype.newbyteorder("=")) else 16 * EPS

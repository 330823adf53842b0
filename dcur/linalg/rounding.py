"""How much float32 sums round on some data, found by trying them on a sample.

Rounding errors mostly cancel, but those of repeated values add up, to a hundred times as much.
A bound that covered both would rule float32 out for most data that it serves well.
"""

import numpy as np

from dcur.linalg.matrices import EPS, Array, adjoint, double, is_single

_SAMPLE_ROWS = 1024  # longer than the runs that BLAS adds up in one register
_SAMPLE_COLUMNS = 32  # enough to average over, and cheap to multiply twice
_MARGIN = 200  # so rounding moves an error by a quarter of a percent at most
_FLOOR = 2e-5  # about the margin times the ε of float32, for a sample that rounds unusually little
_DOUBLE_NOISE = 16 * EPS  # computed values have been rounded several times


def evenly_spaced(length: int, count: int = _SAMPLE_ROWS) -> slice:
    """Return about ``count`` evenly spaced positions. An odd step avoids an image's sides."""
    return slice(None, None, max(1, length // count) | 1)


def single_resolution(left: Array, right: Array) -> float:
    """Return the least share of the energy that the float32 product leftᴴ·right can tell from zero.

    The factors have shapes (m, k) and (m, n). A sample of both is multiplied in both precisions.
    """
    rows = evenly_spaced(len(left))
    left = np.ascontiguousarray(left[rows, evenly_spaced(left.shape[1], _SAMPLE_COLUMNS)])
    right = np.ascontiguousarray(right[rows, evenly_spaced(right.shape[1], _SAMPLE_COLUMNS)])
    exact = adjoint(left.astype(double(left.dtype))) @ right.astype(double(right.dtype))
    error = np.linalg.norm(adjoint(left) @ right - exact) / (np.linalg.norm(exact) or 1)
    return max(_FLOOR, _MARGIN * float(error))


def rounding(dtype: np.dtype) -> float:
    """Return the relative noise in values that were computed in this type."""
    return float(np.finfo(np.float32).eps) if is_single(dtype.newbyteorder("=")) else _DOUBLE_NOISE

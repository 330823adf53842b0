"""Checks on fibers that were read without a pass over the rest of the data."""

import numpy as np

from dcur.engine.block import stored
from dcur.engine.unfolding import Unfolding
from dcur.linalg.matrices import Indices, Matrix, dense

AMONG = " in the part that was read"


def missing_in(A: Unfolding, ids: Indices, rows: Matrix) -> Indices:
    """The columns that are NaN in all of some rows of A. Other NaNs and infinities are refused."""
    if np.isfinite(stored(rows)).all():
        return np.zeros(0, np.intp)
    values = dense(rows)
    missing = np.isnan(values).all(axis=0)
    for kind, flags in (("infinite", np.isinf(values)), ("NaN", np.isnan(values) & ~missing)):
        if flags.any():
            row, column = np.argwhere(flags)[0]
            A.refuse(kind, int(flags.sum()), (ids[row], column), among=AMONG)
    return np.flatnonzero(missing)

"""Leverage scores with the data's labels."""

import xarray as xr

from dcur.engine import lazy
from dcur.engine.threads import single_threaded_blas
from dcur.engine.unfolding import Unfolding
from dcur.errors import InputError
from dcur.labels.frame import Frame
from dcur.methods.sampling.leverage import fiber_scorer, slab_scores
from dcur.methods.shared.singular_vectors import leading_directions


def labelled_scores(frame: Frame, A: Unfolding, rank: int, seed: int) -> xr.Dataset:
    """What `dcur.leverage_scores` returns, for arguments that have been checked."""
    with single_threaded_blas():
        top = leading_directions(A, rank, seed)
    if not top.values.size:
        raise InputError("The data is zero throughout, so it has no leverage scores.")
    array, (axis,) = A.source.array, A.column_axes
    fibers = lazy.product_energies(array, fiber_scorer(top) * A.scale, axis, A.steps)
    if not lazy.is_lazy(array):
        fibers = fibers.compute(scheduler="threads")
    variables = {
        "slabs": frame.label(slab_scores(top), [frame.dims[axis]], is_data=False),
        "fibers": frame.label(fibers, [frame.dims[a] for a in A.row_axes], is_data=False),
    }
    return xr.Dataset(variables, attrs={"rank": len(top.values)})

"""Leverage scores with the data's labels."""

from typing import Any

import xarray as xr

from dcur.engine import lazy
from dcur.engine.stacking import JoinedUnfolding
from dcur.engine.threads import single_threaded_blas
from dcur.engine.unfolding import Unfolding
from dcur.errors import InputError
from dcur.labels.frame import Frame
from dcur.labels.variables import DatasetFrame
from dcur.models.cur.sampling.leverage import fiber_scorer, slab_scores
from dcur.passes.svd import leading_directions
from dcur.standardize.blocks import MatrixStandardizer


def labelled_scores(frame: Frame, A: Unfolding, rank: int, seed: int) -> xr.Dataset:
    """What `dcur.leverage_scores` returns, for arguments that have been checked."""
    with single_threaded_blas():
        top = leading_directions(A, rank, seed)
    if not top.values.size:
        raise InputError("The data is zero throughout, so it has no leverage scores.")
    scorer = fiber_scorer(top) * A.scale

    def of_fibers(own: Frame, array: Any, axis: int, steps: MatrixStandardizer) -> xr.DataArray:
        values = lazy.product_energies(array, scorer, axis, steps)
        values = values if lazy.is_lazy(array) else values.compute(scheduler="threads")
        return own.label(values, [*own.dims[:axis], *own.dims[axis + 1 :]], is_data=False)

    if isinstance(frame, DatasetFrame) and isinstance(A, JoinedUnfolding):
        dim = frame.dim
        fibers = frame.dataset(
            (f"fibers_{name}", of_fibers(part, A.arrays[n], A.axes[n], A.own_steps(n)))
            for n, (name, part) in enumerate(frame.parts.items())
        )
    else:
        (axis,) = A.column_axes
        dim = frame.dims[axis]
        fibers = of_fibers(frame, A.source.array, axis, A.steps).to_dataset(name="fibers")
    slabs = frame.label(slab_scores(top), [dim], is_data=False)
    return xr.Dataset({"slabs": slabs, **fibers.data_vars}, attrs={"rank": len(top.values)})

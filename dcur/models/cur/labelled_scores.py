"""Leverage scores with the data's labels."""

import xarray as xr

from dcur.engine import lazy
from dcur.engine.threads import single_threaded_blas
from dcur.errors import InputError
from dcur.labels.variables import LONE
from dcur.models.cur.sampling.leverage import fiber_scorer, slab_scores
from dcur.passes.svd import leading_directions
from dcur.problem.problem import Problem
from dcur.standardize.rows import product_energies


def labelled_scores(problem: Problem, rank: int, seed: int) -> xr.Dataset:
    """Return what `dcur.leverage_scores` does, for arguments that have been checked."""
    A = problem.A
    frame = problem.frame
    with single_threaded_blas():
        top = leading_directions(A, rank, seed)
    if not top.values.size:
        raise InputError("The data is zero throughout, so it has no leverage scores.")
    scorer = fiber_scorer(top) * A.overflow_factor
    scores = {"slabs": frame.label(slab_scores(top), [problem.dim], is_data=False)}
    found = problem.standardizer.split(A.standardizer, problem.stacked.stacking)
    variables = zip(frame.variables.items(), problem.arrays, found, strict=True)
    for (name, own), array, standardizer in variables:
        values = product_energies(array, scorer, own.dims.index(problem.dim), standardizer)
        values = values if lazy.is_lazy(array) else values.compute(scheduler="threads")
        labelled = own.label(values, [dim for dim in own.dims if dim != problem.dim], is_data=False)
        key = frame.qualified(name, "{plain}_{variable}", "fibers")
        scores[key] = labelled.squeeze(LONE) if LONE in labelled.dims else labelled
    return xr.Dataset(scores, attrs={"rank": len(top.values)})

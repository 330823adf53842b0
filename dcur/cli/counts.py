"""``--log-normalize``: for a new fit, and for the data that is given to an earlier one.

A model records that its data was normalised, and to what total. Whether a later file holds raw
counts cannot be told for certain, so the command has to say it.
"""

import warnings
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import dcur
from dcur.cli.inputs import Input

_AS_IT_IS = "--no-log-normalize if it is normalised already, as the output of dcur pick may be"


def for_fit(opened: Input, dim: Hashable | None) -> Input:
    """Return the input normalised over its dimension "gene", or else over ``dim``."""
    return replace(opened, data=dcur.apps.log_normalize(opened.data, _genes(opened.data, dim)))


def for_model(opened: Input, model: Any, is_asked: bool | None) -> Input:
    """Return the input normalised as the model's data was, if that ``is_asked`` for."""
    total = total_of(model)
    if total is not None and is_asked is None:
        raise dcur.InputError(
            "The model was fitted to log-normalised counts. Give --log-normalize if the data "
            f"holds raw counts, or {_AS_IT_IS}."
        )
    if not is_asked:
        return opened
    require_normalized(model)
    frame = model._frame
    dim = _genes(frame, getattr(model, "dim", frame.dims[-1]))
    data = _with_fitted_genes(opened.data, frame, dim)
    return replace(opened, data=dcur.apps.log_normalize(data, dim, total))


def total_of(model: Any) -> float | None:
    """Return the total to which the model's data was normalised, if it was."""
    from dcur.labels.frame import LOG_TOTAL

    return model._frame.attrs.get(LOG_TOTAL)


def require_normalized(model: Any) -> None:
    """Refuse ``--log-normalize`` for a model that was fitted without it."""
    if total_of(model) is None:
        raise dcur.InputError(
            "The model or summary was made without --log-normalize. Leave it out, or make that "
            "again from the counts with it."
        )


def warn_if_normalized(model: Any) -> None:
    """Say that what a model gives is not counts, if it was fitted to their logarithms."""
    if (total := total_of(model)) is not None:
        warnings.warn(
            f"The values are log(1 + count × {total:g} / the cell's sum), as in the fit. They "
            "are not counts.",
            stacklevel=2,
        )


def _genes(data: Any, dim: Hashable | None) -> Any:
    """Return the dimension to sum over. None stands for the default of a fit."""
    return "gene" if "gene" in data.sizes else dim


def _with_fitted_genes(data: Any, frame: Any, dim: Hashable) -> Any:
    """Return the data with just the genes of the fit, since each cell's sum depends on them."""
    import numpy as np

    from dcur.engine.lazy import take_slabs

    is_fitted = np.ones(data.sizes.get(dim, 0), bool)
    if dim in data.indexes and dim in frame.coords:
        is_fitted = data.indexes[dim].isin(frame.coords[dim].values)
    if is_fitted.sum() != frame.sizes[dim]:
        raise dcur.InputError(
            f"--log-normalize needs each cell's sum over the {frame.sizes[dim]:,} fitted labels "
            f"along {dim!r}, and the data has {is_fitted.sum():,}. Give it them all, or "
            f"{_AS_IT_IS}."
        )
    if is_fitted.all():
        return data
    kept = np.flatnonzero(is_fitted)
    values = take_slabs(data.data, kept, data.dims.index(dim))
    coords = data.coords.to_dataset().isel({dim: kept}).coords
    return type(data)(values, coords, data.dims, data.name, data.attrs)

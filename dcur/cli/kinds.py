"""All that the commands have to know about the kinds of model.

No other module of the command line tests the class of a model, or reads its private attributes.
"""

import os
from collections.abc import Hashable
from typing import Any

import dcur

StorageOptions = dict[str, Any] | None


def load_fitted(path: str, storage_options: StorageOptions) -> Any:
    """Load any model but a summary, which has chosen nothing yet."""
    model = dcur.load(path, storage_options=storage_options)
    if isinstance(model, dcur.Summary):
        raise dcur.InputError(f"{path} is a summary. Make a result from it first, with dcur fit.")
    return model


def load_approximation(path: str, storage_options: StorageOptions) -> Any:
    """Load a model that can reconstruct its data."""
    model = load_fitted(path, storage_options)
    if is_sensors(model):
        raise dcur.InputError(f"{path} holds no approximation. For sensors use dcur predict.")
    return model


def load_with_picks(path: str, storage_options: StorageOptions) -> Any:
    """Load a model that can pick its slabs or fibers from other data."""
    model = load_fitted(path, storage_options)
    if not isinstance(model, dcur.CUR | dcur.CX | dcur.apps.Sensors):
        raise dcur.InputError(
            f"{path} chose no slabs. Give a result of dcur fit with a method that does."
        )
    return model


def load_predictor(path: str, storage_options: StorageOptions) -> Any:
    """Load a model that predicts from new data."""
    return dcur.apps.Sensors.load(path, storage_options=storage_options)


def load_summary(path: str, storage_options: StorageOptions) -> Any:
    """Load the summary that ``--update`` names."""
    model = dcur.load(path, storage_options=storage_options)
    if not isinstance(model, dcur.Summary):
        raise dcur.InputError(f"{path} is a result. Give --update the output of dcur summarize.")
    return model


def summary_at(source: str | list[str], storage_options: StorageOptions) -> Any:
    """Return the summary that is saved at ``source``, or None if something else is there."""
    if not isinstance(source, str):
        return None
    may_be_store = os.path.isdir(source) or source.rstrip("/").endswith(".zarr")
    model = model_at(source, storage_options) if may_be_store else None
    return model if model is not None and isinstance(model, dcur.Summary) else None


def model_at(path: str, storage_options: StorageOptions) -> Any:
    """Return the model that is saved at ``path``, or None if something else is there."""
    from dcur.store.result_store import is_store

    if not is_store(path, storage_options):
        return None
    return dcur.load(path, storage_options=storage_options)


def is_sensors(model: Any) -> bool:
    """Return whether the model's picks are places, whose values are readings."""
    return isinstance(model, dcur.apps.Sensors)


def provenance(model: Any) -> dict[str, Any]:
    """Return the record of how a model was made. A summary has none."""
    return {} if isinstance(model, dcur.Summary) else model.provenance


def slab_dim(model: Any) -> Hashable | None:
    """Return the dimension of the slabs, or None for a model that treats all dimensions alike."""
    is_multiway = isinstance(model, dcur.TuckerCUR | dcur.HierarchicalCUR | dcur.TensorTrain)
    return None if is_multiway else model.dim


def variables(model: Any) -> list[Hashable]:
    """Return the names of the variables that the model was fitted to."""
    return list(model._frame.variables)


def tables(model: Any) -> dict[str, Any]:
    """Return a DataFrame of the picks for each side on which the model has chosen."""
    if isinstance(model, dcur.CUR):
        return {"slabs": model.table("slabs"), "fibers": model.table("fibers")}
    return {"fibers" if is_sensors(model) else "slabs": model.table()}


def json_record(model: Any) -> dict[str, Any]:
    """Return the entries that ``--json`` prints for the model."""
    if _is_approximation(model):
        estimate = model.error_estimate
        return {
            "method": model.provenance["method"],
            "shape": model.shape,
            "dims": model.dims,
            "dim": slab_dim(model),
            "error": model.error,
            "error_estimate": estimate and estimate._asdict(),
            "svd_error": getattr(model, "svd_error", None),
            "held_out_rmse": model.held_out_rmse if isinstance(model, dcur.Completion) else None,
            "compression": model.compression,
            "indices": model.indices,
            "selected": model.selected,
            "provenance": model.provenance,
        }
    if isinstance(model, dcur.Summary):
        keys = ["shape", "dims", "dim", "max_rank", "passes"]
    elif is_sensors(model):
        keys = ["dim", "held_out_error", "held_out_rmse", "indices", "selected", "provenance"]
    else:
        keys = ["dim", "error", "indices", "selected", "counts", "provenance"]
    return {key: getattr(model, key) for key in keys}


def note(model: Any) -> str | None:
    """Return the advice in the model's repr, if it has any."""
    return model._describe().get("note") if _is_approximation(model) else None


def _is_approximation(model: Any) -> bool:
    from dcur.models.approximation import Approximation

    return isinstance(model, Approximation)

"""Load saved models, and ask what they can do through the base classes that all of them share.

The commands never ask for the class of a result, so a new kind of model needs no change in them.
Only a summary is known by its class, because it is an input of ``dcur fit``.
"""

from __future__ import annotations

import os
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import dcur

if TYPE_CHECKING:  # The help must not wait for the array libraries to be imported.
    from dcur.models.base import Model

StorageOptions = dict[str, Any] | None


def load(path: str, storage_options: StorageOptions) -> Any:
    """Load a model of any kind."""
    return dcur.load(path, storage_options=storage_options)


def load_having(attribute: str, path: str, storage_options: StorageOptions, refusal: str) -> Any:
    """Load a model that has ``attribute``. ``refusal`` says what another lacks, and what to do."""
    model = load(path, storage_options)
    if hasattr(type(model), attribute):
        return model
    if isinstance(model, dcur.Summary):
        raise dcur.InputError(f"{path} is a summary. Make a result from it first, with dcur fit.")
    raise dcur.InputError(f"The {type(model).__name__} model in {path} {refusal}")


def load_summary(path: str, storage_options: StorageOptions) -> Any:
    """Load the summary that ``--update`` names."""
    model = load(path, storage_options)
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

    return load(path, storage_options) if is_store(path, storage_options) else None


def slab_dim(model: Model) -> Hashable | None:
    """Return the dimension of the slabs, or None for a model that treats all dimensions alike."""
    return getattr(model, "dim", None)


def sides(model: Model) -> set[str]:
    """Return which of ``"slabs"`` and ``"fibers"`` a model has chosen, if it has a `slab_dim`."""
    from dcur.models.base import Chooser

    dim = slab_dim(model)
    if dim is None or not isinstance(model, Chooser):
        return set()
    return {"slabs" if along == dim else "fibers" for along in model.indices}


def takes_readings(model: Model) -> bool:
    """Return whether the model has chosen fibers alone: places, whose values are readings."""
    return sides(model) == {"fibers"}

"""A `Filler` in a store, which lets a loaded model fill new data."""

from dataclasses import replace

import numpy as np

from dcur.models.completion.error_model import ErrorModel
from dcur.models.completion.filler import Filler
from dcur.models.completion.smoothing import Smoothing
from dcur.models.completion.vbpca import FactorModel, Posterior, Prior
from dcur.store.result_store import Contents, Stored, StoreRecord


def filler_record(filler: Filler, axis: int) -> StoreRecord:
    """Return the arrays and metadata that `load_filler` reads. ``axis`` is that of the slabs."""
    model = filler.model
    pair = ["component", "component_2"]
    arrays = {
        "slab_units": Stored([axis], filler.units),
        "slab_importance": Stored([axis], model.column_weights),
        "slab_means": Stored([axis, "component"], model.columns.means),
        "prior_mean": Stored(["component"], model.prior.mean),
        "prior_precision": Stored(pair, model.prior.precision),
    }
    if filler.mixing is None:
        arrays["slab_covariances"] = Stored([axis, *pair], model.columns.covariances)
    else:
        arrays["mixing"] = Stored(["slab", "component"], filler.mixing)
    smoothing = filler.smoothing
    metadata = {
        "noise": float(model.noise),
        "threshold": model.threshold,
        "smoothing": smoothing and {"reaches": list(smoothing.reaches), "gain": smoothing.gain},
    }
    record = StoreRecord()
    if smoothing is not None and smoothing.circles:
        record = StoreRecord({}, {"circles": list(smoothing.circles)}, format=3)
    record |= _own_models_record(filler.own_models, axis)
    if (errors := filler.error_model) is not None:
        facts = dict(vars(errors))
        arrays["slab_levels"] = Stored([axis], facts.pop("slab_levels"))
        metadata["error_model"] = facts
    # A reader of format 1 would fill without smoothing, and keep the outliers.
    needs_format_2 = smoothing is not None or model.threshold is not None
    return record | StoreRecord(arrays, {"filler": metadata}, format=2 if needs_format_2 else 1)


def load_filler(contents: Contents) -> Filler | None:
    """Return the filler, or None for a store that holds only the factors."""
    metadata = contents.metadata.get("filler")
    if metadata is None:
        return None
    small = contents.small
    if "mixing" in contents.arrays:
        mixing = small("mixing")
        columns = Posterior.isotropic(small("slab_means"))
    else:
        mixing = None
        columns = Posterior(small("slab_means"), small("slab_covariances"))
    prior = Prior(small("prior_mean"), small("prior_precision"))
    column_weights = small("slab_importance")
    model = FactorModel(columns, prior, metadata["noise"], column_weights, metadata["threshold"])
    stored = metadata["smoothing"]
    circles = tuple(contents.metadata.get("circles", ()))
    smoothing = stored and Smoothing(tuple(stored["reaches"]), stored["gain"], circles)
    filler = Filler(model, small("slab_units"), smoothing, np.asarray(small("slab_index")), mixing)
    facts = metadata.get("error_model")
    errors = facts and ErrorModel(slab_levels=small("slab_levels"), **facts)
    return replace(filler, own_models=_load_own_models(contents, model), error_model=errors)


def _own_models_record(models: dict[int, FactorModel], axis: int) -> StoreRecord:
    """Return what `_load_own_models` reads. A reader of format 2 would fill by the joint model."""
    if not models:
        return StoreRecord()
    pair = ["component", "component_2"]
    arrays: dict[str, Stored] = {}
    for number, own in models.items():
        arrays |= {
            f"slab_means_{number}": Stored([axis, "component"], own.columns.means),
            f"slab_covariances_{number}": Stored([axis, *pair], own.columns.covariances),
            f"prior_mean_{number}": Stored(["component"], own.prior.mean),
            f"prior_precision_{number}": Stored(pair, own.prior.precision),
        }
    noises = [[number, float(own.noise)] for number, own in models.items()]
    return StoreRecord(arrays, {"own_models": noises}, format=3)


def _load_own_models(contents: Contents, joint: FactorModel) -> dict[int, FactorModel]:
    small = contents.small
    models = {}
    for number, noise in contents.metadata.get("own_models", ()):
        columns = Posterior(small(f"slab_means_{number}"), small(f"slab_covariances_{number}"))
        prior = Prior(small(f"prior_mean_{number}"), small(f"prior_precision_{number}"))
        models[number] = replace(joint, columns=columns, prior=prior, noise=noise)
    return models

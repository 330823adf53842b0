"""A `Filler` in a store, which lets a loaded model fill new data."""

import numpy as np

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
    # A reader of format 1 would fill without smoothing, and keep the outliers.
    needs_format_2 = smoothing is not None or model.threshold is not None
    return StoreRecord(arrays, {"filler": metadata}, format=2 if needs_format_2 else 1)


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
    smoothing = stored and Smoothing(tuple(stored["reaches"]), stored["gain"])
    return Filler(model, small("slab_units"), smoothing, np.asarray(small("slab_index")), mixing)

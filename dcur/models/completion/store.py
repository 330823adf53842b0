"""What a completion has learned, as arrays and facts of a store."""

from typing import Any

import numpy as np

from dcur.models.completion.filler import Filler
from dcur.models.completion.smoothing import Smoothing
from dcur.models.completion.vbpca import FactorModel, Posterior, Prior
from dcur.store.result_store import Contents, Stored


def to_store(filler: Filler, axis: int) -> tuple[dict[str, Stored], dict[str, Any]]:
    model, pair = filler.model, ["component", "component_2"]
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
    facts = {
        "noise": float(model.noise),
        "threshold": model.threshold,
        "smoothing": smoothing and {"reaches": list(smoothing.reaches), "gain": smoothing.gain},
    }
    return arrays, {"filler": facts}


def from_store(contents: Contents) -> Filler | None:
    """None for a store that holds only the factors."""
    if (facts := contents.metadata.get("filler")) is None:
        return None
    small, mixing, smoothing = contents.small, None, facts["smoothing"]
    if "mixing" in contents.arrays:
        slabs, mixing = Posterior.isotropic(small("slab_means")), small("mixing")
    else:
        slabs = Posterior(small("slab_means"), small("slab_covariances"))
    prior = Prior(small("prior_mean"), small("prior_precision"))
    model = FactorModel(slabs, prior, facts["noise"], small("slab_importance"), facts["threshold"])
    smoothing = smoothing and Smoothing(tuple(smoothing["reaches"]), smoothing["gain"])
    return Filler(model, small("slab_units"), smoothing, np.asarray(small("slab_index")), mixing)

"""scikit-learn's ``sample_weight`` and ``class_weight``, as one weight for each sample."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dcur.constraints.balance import balancing_factors
from dcur.errors import InputError
from dcur.linalg.matrices import Array


def checked_sample_weight(sample_weight: Any, n_samples: int) -> Array:
    """Return the weights, (n_samples,), in the order given. None and a scalar weigh all alike."""
    weights = np.asarray(1 if sample_weight is None else sample_weight, float)
    if weights.shape not in ((), (n_samples,)):
        raise InputError(
            f"sample_weight has shape {weights.shape}, and X has n_samples={n_samples}. Give one "
            "weight for each sample."
        )
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise InputError("sample_weight must be finite and not negative. Use 0 to drop a sample.")
    return np.broadcast_to(weights, n_samples)


def class_factors(class_weight: Any, target: Any, weights: Array, is_batch: bool) -> Array:
    """Return the weight of each sample's class. "balanced" allows for the samples' ``weights``."""
    is_balanced = isinstance(class_weight, str) and class_weight == "balanced"
    if not (is_balanced or isinstance(class_weight, Mapping)):
        raise InputError(f'class_weight={class_weight!r} is not valid. Use "balanced" or a dict.')
    if target is None or target.ndim > 1 or target.dtype.kind in "iufc":
        raise InputError(
            "Weights for classes need supervised=True, and classes as y. If its numbers stand for "
            "classes, pass it as a pandas.Categorical."
        )
    codes, classes = pd.factorize(target)
    if is_balanced:
        if is_batch:
            raise InputError(
                'partial_fit cannot use "balanced", because later batches change the sizes of the '
                "classes. Give class_weight a dict, such as {class: 1 / its size}."
            )
        return balancing_factors(np.where(codes < 0, np.nan, codes), weights)
    # As in scikit-learn, a spare key is taken for a slip only if some class has no weight.
    spare = [key for key in class_weight if key not in set(classes)]
    if spare and not is_batch and not all(kind in class_weight for kind in classes):
        raise InputError(f"class_weight names {spare[0]!r}, which is no class of y. Check it.")
    factors = np.array([*(class_weight.get(kind, 1) for kind in classes), 1], float)
    return factors[codes]  # the last entry serves the unlabelled

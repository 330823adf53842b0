"""Tools for whole jobs, built on dcur's public interface."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dcur.apps.annotating import annotate as annotate
    from dcur.apps.counts import log_normalize as log_normalize
    from dcur.apps.imputer import Imputer as Imputer
    from dcur.apps.landmarks import Landmarks as Landmarks
    from dcur.apps.recommender import Recommender as Recommender
    from dcur.apps.recommender.preferences import preference_tensor as preference_tensor
    from dcur.apps.selector import CURSelector as CURSelector
    from dcur.models.representatives.api import representatives as representatives
    from dcur.models.representatives.model import Representatives as Representatives
    from dcur.models.sensors.model import Sensors as Sensors

# Each name is imported from its module on first use, which keeps `import dcur` quick.
_HOMES = {
    "Recommender": "dcur.apps.recommender",
    "Representatives": "dcur.models.representatives.model",
    "Sensors": "dcur.models.sensors.model",
    "annotate": "dcur.apps.annotating",
    "log_normalize": "dcur.apps.counts",
    "preference_tensor": "dcur.apps.recommender.preferences",
    "representatives": "dcur.models.representatives.api",
}
# These are left out of `import *`, since they alone need scikit-learn.
_ESTIMATORS = {
    "CURSelector": "dcur.apps.selector",
    "Imputer": "dcur.apps.imputer",
    "Landmarks": "dcur.apps.landmarks",
}

__all__ = [*_HOMES]


def __getattr__(name: str) -> Any:
    """Import a public name when it is first asked for."""
    if home := (_HOMES | _ESTIMATORS).get(name):
        return getattr(importlib.import_module(home), name)
    raise AttributeError(f"module 'dcur.apps' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(_HOMES | _ESTIMATORS)

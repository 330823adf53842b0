"""Tools for whole jobs, built on dcur's public interface."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dcur.api.representatives import representatives as representatives
    from dcur.api.sensors import Sensors as Sensors
    from dcur.apps.annotating import annotate as annotate
    from dcur.apps.imputer import Imputer as Imputer
    from dcur.apps.landmarks import Landmarks as Landmarks
    from dcur.apps.preferences import preference_tensor as preference_tensor
    from dcur.apps.recommender import Recommender as Recommender
    from dcur.apps.selector import CURSelector as CURSelector

# Each name loads on first use, from this module.
_HOMES = {
    "Recommender": "recommender",
    "annotate": "annotating",
    "preference_tensor": "preferences",
}
# These make passes of their own, so they live beside `dcur.cur`.
_IN_API = {"Sensors": "sensors", "representatives": "representatives"}
# These are left out of `import *`, since they alone need scikit-learn.
_ESTIMATORS = {
    "CURSelector": "selector",
    "Imputer": "imputer",
    "Landmarks": "landmarks",
}

__all__ = [*_HOMES, *_IN_API]


def __getattr__(name: str) -> Any:
    if home := (_HOMES | _ESTIMATORS).get(name):
        return getattr(importlib.import_module(f"dcur.apps.{home}"), name)
    if home := _IN_API.get(name):
        return getattr(importlib.import_module(f"dcur.api.{home}"), name)
    raise AttributeError(f"module 'dcur.apps' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(_HOMES | _IN_API | _ESTIMATORS)

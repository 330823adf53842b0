"""CUR decompositions of labelled matrices and tensors, on Dask and xarray.

>>> import numpy as np, dcur
>>> fit = dcur.cur(np.vander(np.linspace(0, 1, 50), 8), rank=4)
>>> fit.C.shape, fit.U.shape, fit.R.shape
((50, 4), (4, 4), (4, 8))
"""

import importlib
from typing import TYPE_CHECKING, Any

from dcur._on_import import on_import
from dcur._version import __version__ as __version__
from dcur.errors import InputError as InputError

if TYPE_CHECKING:
    from dcur import apps as apps
    from dcur import datasets as datasets
    from dcur import plot as plot
    from dcur.api.completing import complete as complete
    from dcur.api.decompose import cur as cur
    from dcur.api.decompose import cx as cx
    from dcur.api.functions import from_function as from_function
    from dcur.api.loading import load as load
    from dcur.api.multiway import curt as curt
    from dcur.api.multiway import fstd as fstd
    from dcur.api.multiway import hierarchical_cur as hierarchical_cur
    from dcur.api.scores import fiber_norms as fiber_norms
    from dcur.api.scores import leverage_scores as leverage_scores
    from dcur.api.scores import slab_norms as slab_norms
    from dcur.api.summaries.summary import Summary as Summary
    from dcur.api.summaries.summary import summarize as summarize
    from dcur.api.trains import tt_cross as tt_cross
    from dcur.engine.progress import progress as progress
    from dcur.io import open as open
    from dcur.linalg.estimate import ErrorEstimate as ErrorEstimate
    from dcur.results.completion import Completion as Completion
    from dcur.results.cur import CUR as CUR
    from dcur.results.cx import CX as CX
    from dcur.results.hierarchical import HierarchicalCUR as HierarchicalCUR
    from dcur.results.train import TensorTrain as TensorTrain
    from dcur.results.tucker import TuckerCUR as TuckerCUR
    from dcur.store.export import export as export

# Names load on first use, so that `dcur --help` imports neither Dask nor xarray.
_HOMES = {
    "CUR": "dcur.results.cur",
    "CX": "dcur.results.cx",
    "ErrorEstimate": "dcur.linalg.estimate",
    "Completion": "dcur.results.completion",
    "HierarchicalCUR": "dcur.results.hierarchical",
    "Summary": "dcur.api.summaries.summary",
    "TensorTrain": "dcur.results.train",
    "TuckerCUR": "dcur.results.tucker",
    "complete": "dcur.api.completing",
    "cur": "dcur.api.decompose",
    "curt": "dcur.api.multiway",
    "cx": "dcur.api.decompose",
    "export": "dcur.store.export",
    "fiber_norms": "dcur.api.scores",
    "from_function": "dcur.api.functions",
    "fstd": "dcur.api.multiway",
    "hierarchical_cur": "dcur.api.multiway",
    "leverage_scores": "dcur.api.scores",
    "load": "dcur.api.loading",
    "open": "dcur.io",
    "progress": "dcur.engine.progress",
    "slab_norms": "dcur.api.scores",
    "summarize": "dcur.api.summaries.summary",
    "tt_cross": "dcur.api.trains",
}
_SUBPACKAGES = ("apps", "datasets", "plot")

__all__ = ["InputError", *_HOMES]


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"dcur.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'dcur' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_SUBPACKAGES, "__version__"])


def _register_accessor() -> None:
    from dcur.accessor import register

    register()


on_import("xarray", _register_accessor)

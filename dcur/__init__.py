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
    from dcur.io import open as open
    from dcur.linalg.estimate import ErrorEstimate as ErrorEstimate
    from dcur.models.completion.api import complete as complete
    from dcur.models.completion.model import Completion as Completion
    from dcur.models.cur.api import cur as cur
    from dcur.models.cur.api import cx as cx
    from dcur.models.cur.cur import CUR as CUR
    from dcur.models.cur.cx import CX as CX
    from dcur.models.cur.scores import fiber_norms as fiber_norms
    from dcur.models.cur.scores import leverage_scores as leverage_scores
    from dcur.models.cur.scores import slab_norms as slab_norms
    from dcur.models.cur.summary.model import Summary as Summary
    from dcur.models.cur.summary.model import summarize as summarize
    from dcur.models.loading import load as load
    from dcur.models.svd.api import svd as svd
    from dcur.models.svd.model import SVD as SVD
    from dcur.models.tensor.api import curt as curt
    from dcur.models.tensor.api import fstd as fstd
    from dcur.models.tensor.api import hierarchical_cur as hierarchical_cur
    from dcur.models.tensor.api import tt_cross as tt_cross
    from dcur.models.tensor.hierarchy import HierarchicalCUR as HierarchicalCUR
    from dcur.models.tensor.train import TensorTrain as TensorTrain
    from dcur.models.tensor.tucker import TuckerCUR as TuckerCUR
    from dcur.problem.functions import from_function as from_function
    from dcur.progress_bars import progress as progress
    from dcur.store.export import export as export

# Names load on first use, so that `dcur --help` imports neither Dask nor xarray.
_HOMES = {
    "CUR": "dcur.models.cur.cur",
    "CX": "dcur.models.cur.cx",
    "ErrorEstimate": "dcur.linalg.estimate",
    "Completion": "dcur.models.completion.model",
    "HierarchicalCUR": "dcur.models.tensor.hierarchy",
    "SVD": "dcur.models.svd.model",
    "Summary": "dcur.models.cur.summary.model",
    "TensorTrain": "dcur.models.tensor.train",
    "TuckerCUR": "dcur.models.tensor.tucker",
    "complete": "dcur.models.completion.api",
    "cur": "dcur.models.cur.api",
    "curt": "dcur.models.tensor.api",
    "cx": "dcur.models.cur.api",
    "export": "dcur.store.export",
    "fiber_norms": "dcur.models.cur.scores",
    "from_function": "dcur.problem.functions",
    "fstd": "dcur.models.tensor.api",
    "hierarchical_cur": "dcur.models.tensor.api",
    "leverage_scores": "dcur.models.cur.scores",
    "load": "dcur.models.loading",
    "open": "dcur.io",
    "progress": "dcur.progress_bars",
    "slab_norms": "dcur.models.cur.scores",
    "summarize": "dcur.models.cur.summary.model",
    "svd": "dcur.models.svd.api",
    "tt_cross": "dcur.models.tensor.api",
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

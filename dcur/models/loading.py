"""`dcur.load`."""

import os
from collections.abc import Mapping
from typing import Any

from dcur.errors import InputError
from dcur.models.base import Result
from dcur.models.completion.model import Completion
from dcur.models.cur.cur import CUR
from dcur.models.cur.cx import CX
from dcur.models.cur.dataset import DatasetCUR, DatasetCX
from dcur.models.cur.summary.model import Summary
from dcur.models.sensors.model import Sensors
from dcur.models.tensor.hierarchical_model import HierarchicalCUR
from dcur.models.tensor.train import TensorTrain
from dcur.models.tensor.tucker import TuckerCUR
from dcur.store import result_store

_CLASSES: tuple[type[Result | Summary], ...] = (
    CUR,
    CX,
    DatasetCUR,
    DatasetCX,
    Completion,
    TuckerCUR,
    HierarchicalCUR,
    Summary,
    TensorTrain,
)


def load(path: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None) -> Any:
    """Open a result or a summary that ``save`` wrote, from a path or an fsspec URL.

    Large factors stay lazy, so the store has to stay in place while the result is used.
    """
    contents = result_store.read(path, storage_options)
    if contents.kind == Sensors._kind:
        return Sensors._load(contents)
    for result_class in _CLASSES:
        if result_class._kind == contents.kind:
            return result_class._load(contents)
    raise InputError(
        f"The store holds a result of kind {contents.kind!r}. Upgrade dcur to read it."
    )

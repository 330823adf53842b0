"""`dcur.load`. It imports every model's class, which enters that in `KINDS`."""

import os
from collections.abc import Mapping
from typing import Any

import dcur.models.completion.model
import dcur.models.cur.cur
import dcur.models.cur.summary.model
import dcur.models.representatives.model
import dcur.models.sensors.model
import dcur.models.svd.model
import dcur.models.tensor.hierarchy
import dcur.models.tensor.train
import dcur.models.tensor.tucker  # noqa: F401
from dcur.errors import InputError
from dcur.models.base import KINDS
from dcur.store import result_store


def load(path: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None) -> Any:
    """Open any model that ``save`` wrote, from a path or an fsspec URL.

    Large factors stay lazy, so the store has to stay in place while the model is used.
    """
    contents = result_store.read(path, storage_options)
    if contents.kind not in KINDS:
        raise InputError(
            f"The store holds a result of kind {contents.kind!r}. Upgrade dcur to read it."
        )
    return KINDS[contents.kind]._from_store(contents)

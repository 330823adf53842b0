"""A result's mean, scale and weights as arrays and facts of a store. They need format 2."""

from typing import Any

import numpy as np

from dcur.labels.frame import Frame
from dcur.standardize.broadcast import Broadcast
from dcur.standardize.standardizer import Grouping, Preparation
from dcur.store.result_store import Contents, Stored

_EAGER = 2**20  # values; a larger mean or scale stays in the store until it is needed


def to_store(
    about: Preparation, axes: list[int] | None = None, suffix: str = ""
) -> tuple[dict[str, Stored], dict[str, Any]]:
    """``axes`` places one variable's dimensions among a Dataset's; ``suffix`` tells it apart."""
    if not about:
        return {}, {}
    arrays, axes = {}, axes or list(range(len(about.frame.dims)))
    for name, term in about.terms():
        dims: list[int | str] = list(axes)
        if term.groups is not None:
            dims[about.axis] = "mean_group"
            arrays["slab_group"] = Stored([axes[about.axis]], term.groups)
        if term.values is None:  # a summary leaves it to each fiber
            continue
        kept = [a for a, length in enumerate(term.shape) if length > 1]
        values = term.values.squeeze(tuple(a for a in range(len(dims)) if a not in kept))
        arrays[f"prepared_{name}{suffix}"] = (
            Stored([dims[a] for a in kept], values) if kept else Stored(["one"], values[None])
        )
    facts = {
        "shapes": {name: list(term.shape) for name, term in about.terms()},
        "words": about.words,
        "grouping": about.grouping and [about.grouping.by, about.grouping.labels],
    }
    return arrays, {f"preparation{suffix}": facts}


def from_store(contents: Contents, frame: Frame, axis: int, suffix: str = "") -> Preparation:
    if (facts := contents.facts.get(f"preparation{suffix}")) is None:
        return Preparation(frame, axis)
    terms, grouping = {}, None
    if facts["grouping"]:
        grouping = Grouping(facts["grouping"][0], np.asarray(facts["grouping"][1]))
    for name, shape in facts["shapes"].items():
        key = f"prepared_{name}{suffix}"
        groups = contents.small("slab_group") if grouping and name == "mean" else None
        if key not in contents.arrays:
            terms[name] = Broadcast(tuple(shape), axis, None, groups)
            continue
        values = contents.small(key) if np.prod(shape) <= _EAGER else contents.arrays[key].values
        index = tuple(slice(None) if length > 1 else None for length in shape)
        values = values[index] if max(shape) > 1 else values.reshape(shape)
        terms[name] = Broadcast.of(values, axis, groups)
    return Preparation(frame, axis, **terms, grouping=grouping, words=facts["words"])

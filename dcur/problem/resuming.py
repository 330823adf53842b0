"""The option ``checkpoint``: begin one, or go on from one of the same data and options."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from numbers import Number
from typing import Any

import numpy as np
import xarray as xr

from dcur._version import __version__
from dcur.engine.checkpoint.encoding import digest
from dcur.engine.checkpoint.task_index import Checkpoint
from dcur.engine.identity import identity
from dcur.errors import InputError
from dcur.problem.problem import Problem
from dcur.store.checkpoint import ANEW, CheckpointFolder

_DIFFERENCES = {
    "shape": "its shape differs",
    "type": "its type differs",
    "chunks": "its chunks differ",
    "values": "its values differ",
    "files": "its files have been written since",
    "steps": "the steps that compute it, or the values that go into them, differ",
}


@contextmanager
def resuming(function: str, problem: Problem, arguments: Mapping[str, Any]) -> Iterator[None]:
    """Make passes keep their parts at ``arguments["checkpoint"]``, if that is given."""
    if arguments["checkpoint"] is None:
        yield
        return
    folder = CheckpointFolder(arguments["checkpoint"])
    then = folder.manifest()
    given = {**arguments, "function": function, "dim": problem.dim}
    options = {
        name: digest(_plain(value))
        for name, value in given.items()
        if name not in ("data", "checkpoint")
    }
    if then is not None:
        _require_same_call(folder, then, options)
    data = identity(problem.A.source)
    if then is None:
        folder.begin({"version": __version__, "options": options, "data": data})
    else:
        _require_same_data(folder, then.get("data", {}), data)
    checkpoint = Checkpoint(folder)
    if checkpoint.parts and data["unwatched"]:
        _warn_of_unwatched(folder, data["unwatched"])
    with checkpoint.in_use():
        yield


def _warn_of_unwatched(folder: CheckpointFolder, sources: list[str]) -> None:
    warnings.warn(
        f"The fit goes on from the checkpoint {folder}, but only a few chunks were compared, and "
        f"dcur cannot tell whether others have changed behind {' and '.join(sources)}. If any has, "
        "the result and its error are of the old values: delete the checkpoint and fit again.",
        stacklevel=5,  # past `resuming`, its context manager and the function of the fit
    )


def _require_same_call(
    folder: CheckpointFolder, then: dict[str, Any], options: dict[str, str]
) -> None:
    if then.get("version") != __version__:
        raise InputError(f"The checkpoint {folder} was begun by another version of dcur. {ANEW}")
    if other := [name for name in options if then.get("options", {}).get(name) != options[name]]:
        named = "function" if "function" in other else ", ".join(other)
        raise InputError(f"The checkpoint {folder} is of a fit with other options: {named}. {ANEW}")


def _require_same_data(folder: CheckpointFolder, then: dict[str, Any], now: dict[str, Any]) -> None:
    for name, difference in _DIFFERENCES.items():
        is_unknown = name == "files" and None in (then.get(name), now[name])
        if then.get(name) != now[name] and not is_unknown:
            raise InputError(f"The checkpoint {folder} is of other data: {difference}. {ANEW}")


def _plain(value: Any) -> Any:
    """Return an option's values and labels, without what differs between runs, such as a graph."""
    if isinstance(value, Mapping):  # a Dataset too
        return [(str(key), _plain(value[key])) for key in sorted(value, key=str)]
    if isinstance(value, xr.DataArray):
        labels = [np.asarray(value[dim]) for dim in value.dims]
        return value.dims, labels, value.values
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Number):
        return str(value).removesuffix(".0")
    return np.asarray(value) if hasattr(value, "__array__") else value

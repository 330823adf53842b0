"""New names for dimensions, and labels from a side file, from the data file or from a list."""

import os
import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dcur.errors import InputError
from dcur.io.chunking import axis_of
from dcur.io.contents import FileVariable, LabelReaders, abbreviated, as_labels
from dcur.io.location import locate
from dcur.io.options import option
from dcur.io.text import TextFile
from dcur.labels.anndata import COLUMN, is_annotation, named

_LABEL_BYTES = 64  # the memory that is allowed for one label as a Python string


def apply_labels(variable: FileVariable, dims: Any, labels: Any, encoding: str | None) -> None:
    """Apply the arguments ``dims`` and ``labels`` of ``dcur.open`` to a variable, in place."""
    if dims is not None:
        _rename(variable, dims)
    if labels is None:
        return
    if not isinstance(labels, Mapping):
        raise InputError(
            "Give labels for a dimension, as in labels={'dim_0': 'terms.txt'} "
            "(--labels dim_0=terms.txt)."
        )
    for key, source in labels.items():
        values = _label_values(variable, key, source, encoding)
        axis = _labelled_axis(variable, key, len(values))
        if variable.widen and axis == 1 and len(values) > variable.blocks.shape[1]:
            variable.blocks = variable.widen(len(values))
        dim = variable.dims[axis]
        length = variable.blocks.shape[axis]
        if len(values) != length:
            raise InputError(
                f"{_origin(source)} has {len(values):,} labels, but {dim!r} of "
                f"{variable.blocks.location} has length {length:,}. Give {option('labels')} "
                "exactly one label per position, with no header."
            )
        variable.coords[dim] = xr.Variable(dim, values)


def _origin(source: Any) -> str:
    """Return how a message names the source of some labels."""
    if not isinstance(source, str | os.PathLike):
        return "The list"
    location = locate(source)
    return os.fspath(source) if location.is_local else str(location)


def _rename(variable: FileVariable, dims: Any) -> None:
    """Give the dimensions new names, in order, and rename their coordinates with them."""
    names = tuple(dims) if isinstance(dims, Sequence) and not isinstance(dims, str) else (dims,)
    are_names = all(isinstance(name, str) and name for name in names)
    if not are_names or len(set(names)) != len(names) or len(names) != len(variable.dims):
        raise InputError(
            f"{option('dims')} takes {len(variable.dims)} different names, one for each of "
            f"{', '.join(variable.dims)}, not {dims!r}."
        )
    new: dict[Any, str] = dict(zip(variable.dims, names, strict=True))
    coords: dict[str, xr.Variable] = {}
    annotations = []
    for name, coord in variable.coords.items():
        over = tuple(new[dim] for dim in coord.dims)
        if is_annotation(coord):
            annotations.append(xr.Variable(over, coord.data, coord.attrs))
            continue
        target = new.get(name, name)
        if target in coords or (target in names and over != (target,)):
            raise InputError(f"{target!r} already names a coordinate. Choose another name.")
        coords[target] = xr.Variable(over, coord.data, coord.attrs)
    variable.dims = names
    variable.coords = {**coords, **named(annotations, [*names, *coords])}


def _labelled_axis(variable: FileVariable, key: Any, count: int) -> int:
    """Return the axis that a key of ``labels`` names.

    A new name is given to the one unnamed axis whose length is ``count``.
    """
    unnamed = [axis for axis, dim in enumerate(variable.dims) if dim == f"dim_{axis}"]
    is_new = isinstance(key, str) and not re.fullmatch(r"(dim_|-)?\d+", key)
    if not is_new or key in variable.dims or not unnamed:
        return axis_of(key, variable.dims, "labels")
    shape = variable.blocks.shape
    fitting = [axis for axis in unnamed if shape[axis] == count]
    if not fitting and variable.widen and 1 in unnamed and count > shape[1]:
        fitting = [1]
    if len(fitting) != 1:
        sizes = ", ".join(
            f"{dim} ({size:,})" for dim, size in zip(variable.dims, shape, strict=True)
        )
        raise variable.blocks.location.error(
            f"the {count:,} labels for {key!r} fit {'several' if fitting else 'none'} of the "
            f"unnamed dimensions among {sizes}. Give one label per position, with no header, "
            f"and name the dimensions in order with {option('dims')}."
        )
    variable.coords.pop(key, None)
    _rename(variable, [key if axis in fitting else dim for axis, dim in enumerate(variable.dims)])
    return fitting[0]


def _label_values(
    variable: FileVariable, key: Any, source: Any, encoding: str | None
) -> np.ndarray:
    """Return labels from a list in the data file, a coordinate, a text file or a sequence."""
    data_file = variable.blocks.location
    readers = _readers(variable, key, source)
    if isinstance(source, str) and source in readers:
        with data_file.reading(f"the labels {source!r}"):
            values = readers[source]()
    elif isinstance(source, str) and source in variable.coords:
        values = variable.coords[source].values
    elif isinstance(source, str | os.PathLike):
        values = _side_file(variable, list(readers), source, encoding)
    else:
        values = as_labels(source)
    if values.ndim != 1:
        raise InputError(f"Labels are a flat list, but these have the shape {values.shape}.")
    return values


def _readers(variable: FileVariable, key: Any, source: Any) -> LabelReaders:
    """Return the lists in the data file that may label the dimension ``key``.

    A ``source`` that names a list of another dimension is refused.
    """
    by_axis = {axis: dict(readers) for axis, readers in variable.axis_readers.items()}
    for name, coord in variable.coords.items():
        if is_annotation(coord):
            own = by_axis.setdefault(variable.dims.index(str(coord.dims[0])), {})
            for spelling in (name, coord.attrs[COLUMN]):
                own.setdefault(spelling, partial(np.asarray, coord.values))
    if not by_axis:
        return variable.label_readers
    axis = axis_of(key, variable.dims, "labels")
    readers = by_axis.pop(axis, {})
    for other, theirs in by_axis.items():
        if isinstance(source, str) and source in theirs and source not in readers:
            raise variable.blocks.location.error(
                f"{source!r} describes each {variable.dims[other]!r}, not each "
                f"{variable.dims[axis]!r}. Give {option('labels')} a file of labels or one of: "
                f"{abbreviated(list(readers)) or '(there is no list)'}."
            )
    return readers


def _side_file(
    variable: FileVariable, lists: list[str], source: Any, encoding: str | None
) -> np.ndarray:
    """Read one label from each line of a text file."""
    data_file = variable.blocks.location
    # Credentials go only to the service that they were given for.
    same_service = _service(os.fspath(source)) == _service(data_file.url)
    location = locate(source, data_file.storage_options if same_service else None)
    with location.reading("the labels"):
        if lists and not location.is_file():
            raise location.error(
                f"no such file of labels. The lists in the data file are: {abbreviated(lists)}."
            )
        text = TextFile(location, encoding, costs={"\n": _LABEL_BYTES})
        lines = [line.rstrip("\r\n") for line in text.lines()]
    while lines and not lines[-1].strip() and len(lines) not in variable.blocks.shape:
        lines.pop()
    # Vocabularies with counts, and Cell Ranger's features.tsv, have the label first.
    return np.array([line.partition("\t")[0].strip() for line in lines], object)


def _service(url: str) -> list[str]:
    """Return the scheme of a URL and, on the web, its host."""
    return url.split("/")[: 3 if url.startswith("http") else 1]

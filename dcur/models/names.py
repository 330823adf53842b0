"""Know the chosen fibers by their names: in readings, in a list of dead sensors, and in print."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dcur.errors import InputError
from dcur.labels import georeference
from dcur.labels.frame import FiberIndex, Frame, listed, text
from dcur.labels.times import comparable
from dcur.linalg.matrices import Array, Indices


class Match(NamedTuple):
    """Where the chosen fibers stand among some labelled values."""

    entries: Indices  # for each chosen fiber, or -1 if it is absent
    used: list[Hashable]  # the coordinates of the values that told


def name_coordinates(frame: Frame, dim: Hashable) -> dict[Hashable, pd.Index]:
    """Return the coordinates along ``dim`` that give each position a text of its own."""
    found = {}
    for name, labels in frame.coords.variables.items():
        if labels.dims == (dim,) and labels.dtype.kind in "OSUT":
            names = _decoded(pd.Index(labels.values))
            if names.inferred_type == "string" and names.is_unique:
                found[name] = names
    return dict(sorted(found.items(), key=lambda item: item[0] != dim))


def place_names(frame: Frame, positions: FiberIndex) -> list[str] | None:
    """Return the names or else the labels of fibers along one dimension, if they have any."""
    dim, *others = positions
    if others:
        return None
    names = next(iter(name_coordinates(frame, dim).values()), frame.coords.indexes.get(dim))
    return None if names is None else [text(name) for name in names[positions[dim]]]


def from_dict(readings: Mapping[Any, Any], dims: list[Hashable]) -> xr.DataArray:
    """Return readings by label as an array. With several ``dims``, each key is a tuple."""
    are_scalars = all(np.ndim(value) == 0 for value in readings.values())
    keys = [key if len(dims) > 1 else (key,) for key in readings]
    try:
        labels = dict(zip(dims, zip(*keys, strict=True), strict=True))
        table = pd.DataFrame(dict(enumerate(readings.values())), [0] if are_scalars else None)
        values = table.to_numpy(float, na_value=np.nan).T
    except (TypeError, ValueError):
        raise InputError(
            f"A dict of readings needs a key for each place, its {text(tuple(dims))}, and for each "
            "a real number or a series of one length."
        ) from None
    coords = {dim: ("fiber", pd.Index(own)) for dim, own in labels.items()}
    if are_scalars:
        return xr.DataArray(values[:, 0], coords, ["fiber"])
    rows = table.index.name or "new_0"
    return xr.DataArray(values, coords | {rows: (rows, table.index)}, ["fiber", rows])


def names_some(labels: pd.Index, frame: Frame, dim: Hashable, chosen: Indices) -> bool:
    """Tell whether an unnamed axis of a Series or a table is labelled by places along ``dim``."""
    if isinstance(labels, pd.MultiIndex) or labels.equals(pd.RangeIndex(len(labels))):
        return False
    if labels.dtype.kind in "iu":  # These may merely count, unless all are chosen places.
        return bool(labels.isin(frame.labels(dim, chosen)).all())
    return any((_positions(ours, labels) >= 0).any() for ours in _spellings(frame, dim))


def match(array: xr.DataArray, along: Hashable, frame: Frame, chosen: FiberIndex) -> Match | None:
    """Find the chosen fibers among the entries ``along`` an array; None if its labels cannot tell.

    A label of no place at all is refused if a fiber is absent, since it may be a misspelling.
    """
    found = [next(_placings(array, along, frame, dim, at), None) for dim, at in chosen.items()]
    placings = [each for each in found if each is not None]
    if len(placings) < len(chosen):
        return None
    given = pd.MultiIndex.from_arrays([where for _, where in placings])
    wanted = pd.MultiIndex.from_arrays(list(chosen.values()))
    used = [name for names, _ in placings for name in names]

    def label(entry: Any) -> str:
        return ", ".join(text(array[name].values[entry]) for name in used)

    (known,) = np.nonzero(given.isin(wanted))
    if (repeats := given[known].duplicated()).any():
        raise InputError(
            f"The values' labels repeat {label(known[repeats][0])}. Give each place once."
        )
    entries = np.full(len(wanted), -1)
    entries[wanted.get_indexer(given[known])] = known
    is_stranger = np.any([where < 0 for _, where in placings], axis=0) & ~given.isin(wanted)
    if (entries < 0).any() and is_stranger.any():
        raise InputError(
            f"The values lack {absent_names(frame, chosen, entries)}, and their labels include "
            f"{label(is_stranger.argmax())}, which is no place of the fitted data. Correct that "
            "label, or leave it out."
        )
    labels = array[used[0]].values
    merely_counts = labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels)))
    if (entries < 0).any() and merely_counts and len(used) == 1:
        raise InputError(
            f"The values lack {absent_names(frame, chosen, entries)}, and their labels count from "
            "0, so they may not name places. Pass plain values in the order of selected, or label "
            "them all, with NaN for a dead sensor."
        )
    return Match(entries, used)


def absent_names(frame: Frame, chosen: FiberIndex, entries: Indices) -> str:
    """Put the chosen fibers that have no entry into words."""
    absent = {dim: at[entries < 0] for dim, at in chosen.items()}
    labels = zip(*(frame.labels(dim, at) for dim, at in absent.items()), strict=True)
    return listed(place_names(frame, absent) or [p if len(p) > 1 else p[0] for p in labels])


def flag_dead(dead: Any, labels: Mapping[Hashable, Any]) -> Array:
    """Flag the sensors that ``dead`` means, given the ``labels`` of all by coordinate.

    Bare integers number the sensors, whatever their labels are. Text is a name in any coordinate.
    """
    columns = {name: _texts(own) for name, own in labels.items()}
    first = next(iter(columns))
    flags = np.zeros(len(columns[first]), bool)
    if isinstance(dead, Mapping):
        for row in _rows(dead, list(columns)):
            hits = np.all([columns[name] == label for name, label in row.items()], axis=0)
            flags |= _some(hits, row, columns)
        return flags
    dead = np.asarray(list(dead) if isinstance(dead, set | frozenset) else dead)
    if dead.dtype.kind in "OSUT" and all(isinstance(name, str | bytes) for name in dead.flat):
        for label in _texts(dead.ravel()):
            each = (own == label for own in columns.values())
            hits = next(filter(np.any, each), np.zeros_like(flags))
            flags |= _some(hits, {first: label}, columns)
        return flags
    try:
        flags[dead if dead.size else []] = True
    except IndexError:
        raise InputError(
            f"dead takes names, a flag for each of the {len(flags)} sensors, or some numbers from "
            f"0 to {len(flags) - 1}. Labels that are numbers go in a dict, as in "
            f"{{{first!r}: [...]}}."
        ) from None
    return flags


def _rows(dead: Mapping[Hashable, Any], known: list[Hashable]) -> list[dict[Hashable, str]]:
    """Return the labels of each dead sensor. They pair up, and a single one serves all."""
    if unknown := [name for name in dead if name not in known]:
        raise InputError(
            f"dead names {unknown[0]!r}, which is no coordinate of the sensors. Use "
            f"{', '.join(map(repr, known))}."
        )
    try:
        columns = np.broadcast_arrays(*(_texts(np.atleast_1d(own)) for own in dead.values()))
    except ValueError:
        raise InputError("The labels in dead pair up. Give as many for each coordinate.") from None
    return [dict(zip(dead, row, strict=True)) for row in zip(*columns, strict=True)]


def _some(hits: Array, row: Mapping[Hashable, str], columns: Mapping[Hashable, Array]) -> Array:
    """Return the flags of the sensors that have some labels, which one has to have."""
    if not hits.any():
        places = [", ".join(own) for own in zip(*(columns[name] for name in row), strict=True)]
        raise InputError(
            f"dead names {', '.join(row.values())}, where there is no sensor. Name some of "
            f"{listed(places if len(row) == 1 else [f'({place})' for place in places])}."
        )
    return hits


def _texts(labels: Any) -> Array:
    """Return labels as they are printed, which is how a user knows them."""
    return np.array([text(_plain(label)) for label in labels], object)


def _plain(label: Any) -> Any:
    return label.decode(errors="replace") if isinstance(label, bytes) else label


def _decoded(labels: pd.Index) -> pd.Index:
    """Return labels with text in place of bytes, which is how classic NetCDF holds names."""
    return labels.map(_plain) if labels.inferred_type == "bytes" else labels


def _spellings(frame: Frame, dim: Hashable) -> Iterator[pd.Index]:
    """Yield each way to label all positions along ``dim``; without an index, last by number."""
    if dim in frame.coords.indexes:
        yield frame.coords.indexes[dim]
    yield from (own for name, own in name_coordinates(frame, dim).items() if name != dim)
    if dim not in frame.coords.variables:
        yield pd.RangeIndex(frame.sizes[dim])


def _positions(ours: pd.Index, theirs: pd.Index) -> Indices:
    """Return where each of ``theirs`` stands in ``ours``, or -1 unless it does so just once."""
    ours, theirs = comparable(_decoded(ours), _decoded(theirs))
    if {ours.inferred_type, theirs.inferred_type} == {"integer", "string"}:
        ours, theirs = ours.astype(str), theirs.astype(str)  # A file's header has numbers as text.
    (single,) = np.nonzero(~ours.duplicated(keep=False))
    return np.append(single, -1)[ours[single].get_indexer(theirs)]


def _placings(
    array: xr.DataArray, along: Hashable, frame: Frame, dim: Hashable, chosen: Indices
) -> Iterator[tuple[list[Hashable], Indices]]:
    """Yield coordinates that place the array's entries along ``dim``, and those positions.

    The most trustworthy come first: the dimension's own labels, then names, then positions.
    """
    given = {name: own for name, own in array.coords.items() if own.dims == (along,)}
    index = frame.coords.indexes.get(dim)
    if index is not None and (isinstance(index, pd.MultiIndex) or not index.is_unique):
        return
    # Numbers that label ``fiber`` itself may merely count the sensors.
    is_named = "fiber" in given and given["fiber"].dtype.kind in "OSUT"
    if (key := dim if dim in given else "fiber" if is_named else None) is not None:
        for ours in _spellings(frame, dim):
            where = _positions(ours, given[key].variable.to_index())
            are_own_numbers = index is None and isinstance(ours, pd.RangeIndex)
            if (where >= 0).all() if are_own_numbers else (where >= 0).any():
                yield [key], where
        if key == dim and index is not None:
            yield [key], np.full(array.sizes[along], -1)
    for name, ours in name_coordinates(frame, dim).items():
        if name in given:
            yield [name], _positions(ours, given[name].variable.to_index())
    names = list(georeference.map_coords(frame.coords) or ())
    if names and all(name in given and frame.coords[name].dims == (dim,) for name in names):
        # One complex number for each place, in the single precision that a file may have kept.
        ours, theirs = (
            pd.Index(np.float32(own[names[1]]) + 1j * np.float32(own[names[0]]), complex)
            for own in (frame.coords, given)
        )
        where = _positions(ours, theirs)
        if (where >= 0).all() and (_positions(ours, ours[chosen]) >= 0).all():
            yield names, where

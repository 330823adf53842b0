"""Find the values at the chosen slabs or fibers in whatever a prediction is given."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dcur.engine import chunks, lazy
from dcur.engine.streaming import as_dense
from dcur.engine.unfolding import Unfolding
from dcur.errors import InputError
from dcur.labels.frame import Frame, has_default_dims, listed, text
from dcur.labels.inputs import as_labelled, is_labelled, is_pandas_like
from dcur.labels.matching import check_axes, check_places, check_units
from dcur.labels.times import same_labels, with_stated_zones
from dcur.linalg.matrices import Indices, dense
from dcur.models import names

_VALUES = "array of values"


def at_slabs(values: Any, frame: Frame, axis: int, positions: Indices) -> xr.DataArray:
    """Return the values over ``slab``, from those alone or from whole fibers."""
    dim = frame.dims[axis]
    count = len(positions)
    length = frame.shape[axis]
    array = as_labelled(values, least_order=1, name=_VALUES)
    check_units(frame.attrs, array.attrs, _VALUES)
    if is_pandas_like(values) and "slab" not in array.dims:
        array = _named_by_labels(array, frame, dim)
    if "slab" not in array.dims and not (is_labelled(values) and dim in array.dims):
        _require_default_dims(array, frame, "'slab'", [dim])
        like_data = array.ndim == len(frame.dims)
        along = axis if like_data and array.shape[axis] in (count, length) else array.ndim - 1
        if array.shape[along] not in (count, length):
            raise InputError(
                f"The values have shape {array.shape}. Give them {count} entries along {dim!r}, "
                f"one for each chosen slab, or all {length}."
            )
        others = [other for other in frame.dims if other != dim] if like_data else None
        dims = others or [f"new_{other}" for other in range(array.ndim - 1)]
        dims.insert(along, dim if array.shape[along] == length else "slab")
        array = renamed(array, dims)
    if "slab" in array.dims:
        return _checked(array, frame, "slab", {dim: positions})
    if dim not in array.indexes and array.sizes[dim] == count < length:
        array = array.rename({dim: "slab"})
        _check_other_coordinates(array, frame, "slab", {dim: positions})
        return array
    at = locate(array, frame, {dim: positions})[dim]
    along = array.get_axis_num(dim)
    order = np.argsort(at)
    picked = lazy.take_slabs(array.data, at[order], along)
    dims = ["slab" if other == dim else other for other in array.dims]
    chosen = Frame.of(array).label(picked, dims)
    return chosen if (np.diff(at) > 0).all() else chosen.isel(slab=np.argsort(order))


def at_fibers(
    values: Any,
    frame: Frame,
    axis: int,
    positions: Mapping[Hashable, Indices],
    *,
    keep_lazy: bool = False,
    fewest: int | None = None,
) -> xr.DataArray:
    """Return the values over ``fiber``, from those alone or from whole slabs.

    Labelled values may come in any order. They need to hold only the ``fewest`` of the chosen
    fibers, by default all, and the others are NaN.
    """
    if isinstance(values, Mapping) and not isinstance(values, xr.Dataset):
        values = names.from_dict(values, list(positions))
    array = as_labelled(values, least_order=1, name=_VALUES)
    check_units(frame.attrs, array.attrs, _VALUES)
    if is_pandas_like(values) and "fiber" not in array.dims and len(positions) == 1:
        ((dim, chosen),) = positions.items()
        array = _named_by_labels(array, frame, dim, chosen)
    if "fiber" not in array.dims and not (is_labelled(values) and {*positions} <= {*array.dims}):
        _require_default_dims(array, frame, "'fiber'", list(positions))
        array = renamed(array, _guess_dims(array.shape, frame, axis, positions))
    elif (matched := _by_names(array, frame, positions, fewest)) is not None:
        return matched
    if "fiber" in array.dims:
        return _checked(array, frame, "fiber", positions)
    at = list(locate(array, frame, positions).values())
    others = [dim for dim in array.dims if dim not in positions]
    whole = array.transpose(*positions, *others).data
    whole = whole if others else whole[..., None]
    if keep_lazy and lazy.is_lazy(whole) and not lazy.holds_sparse(whole):
        picked = whole.vindex[tuple(at)]
    else:
        view = Unfolding(whole, range(len(at), whole.ndim))
        picked = dense(view.rows(np.ravel_multi_index(at, view.row_shape)))
    shape = [len(picked), *(array.sizes[dim] for dim in others)]
    return Frame.of(array).label(picked.reshape(shape), ["fiber", *others])


def result_dtype(chosen: xr.DataArray, frame: Frame) -> np.dtype[Any]:
    """Return the dtype of a prediction: the fit's, and complex if the values are."""
    return np.result_type(frame.float_dtype, 1j if chosen.dtype.kind == "c" else 1.0)


def as_slabs(
    slabs: Any, frame: Frame, axis: int, chosen: xr.DataArray, keep_lazy: bool
) -> xr.DataArray:
    """Label new slabs along ``axis`` like the values over ``fiber`` that led to them."""
    before = slice(axis)
    after = slice(axis + 1, None)
    slabs = slabs.reshape(*frame.shape[before], *chosen.shape[1:], *frame.shape[after])
    dims = [*frame.dims[before], *chosen.dims[1:], *frame.dims[after]]
    fitted = set(frame.dims) - {frame.dims[axis]}
    return labelled(slabs, dims, frame, fitted, chosen, "fiber", keep_lazy)


def labelled(
    predicted: Any,
    dims: Sequence[Hashable],
    frame: Frame,
    fitted_dims: Iterable[Hashable],
    chosen: xr.DataArray,
    chosen_dim: str,
    keep_lazy: bool = False,
) -> xr.DataArray:
    """Give a prediction the fit's labels along ``fitted_dims``, and the caller's elsewhere."""
    if not (keep_lazy or lazy.is_lazy(chosen.data)):
        predicted = predicted.compute(scheduler="synchronous")
    ours = frame.coords.drop_dims(set(frame.coords.dims) - set(fitted_dims))
    theirs = chosen.coords.to_dataset().drop_dims(chosen_dim, errors="ignore")
    scalars = [name for name in ours.coords if not ours[name].ndim and name in dims]
    ours = ours.drop_vars([*scalars, *theirs.coords], errors="ignore")
    array = xr.DataArray(predicted, theirs.coords, dims).assign_coords(ours.coords)
    array.name = frame.name
    array.attrs = dict(frame.attrs)
    return array


def _by_names(
    array: xr.DataArray, frame: Frame, positions: Mapping[Hashable, Indices], fewest: int | None
) -> xr.DataArray | None:
    """Return labelled values in the order of the chosen fibers, with NaN for those absent.

    The result is None where labels do not tell, and for slabs that have the frame's own labels.
    """
    along, *others = ["fiber"] if "fiber" in array.dims else positions
    if others or (along != "fiber" and _is_whole(array, frame, along)):
        return None
    array = with_stated_zones(array, frame.coords)
    if (match := names.match(array, along, frame, positions)) is None:
        return None
    is_present = match.entries >= 0
    if is_present.sum() < (len(is_present) if fewest is None else fewest):
        raise InputError(
            f"The values lack {names.absent_names(frame, positions, match.entries)}, of the chosen "
            f"fibers. Give values with {'all' if fewest is None else 'some'} of those labels."
        )
    if along != "fiber":
        check_axes(frame.coords, array, positions, "data")
    # The labels have done their work; all other coordinates are still checked.
    array = array.drop_vars([along, *match.used], errors="ignore").rename({along: "fiber"})
    if not is_present.any():
        return xr.full_like(array.isel(fiber=np.zeros(len(is_present), int)), np.nan, float)
    present = {dim: at[is_present] for dim, at in positions.items()}
    array = _checked(array.isel(fiber=match.entries[is_present]), frame, "fiber", present)
    if is_present.all():
        return array
    array = array.drop_vars([name for name, own in array.coords.items() if "fiber" in own.dims])
    return array.isel(fiber=is_present.cumsum() - 1).where(xr.DataArray(is_present, dims="fiber"))


def _is_whole(array: xr.DataArray, frame: Frame, dim: Hashable) -> bool:
    """Tell whether an array has all positions along ``dim``, under no index but the frame's."""
    ours = frame.coords.indexes.get(dim)
    if dim not in array.indexes:
        return array.sizes[dim] == frame.sizes[dim]
    return ours is not None and same_labels(ours, array.indexes[dim])


def _named_by_labels(
    array: xr.DataArray, frame: Frame, dim: Hashable, chosen: Indices | None = None
) -> xr.DataArray:
    """Give the name ``dim`` to the one axis of a Series or table that has labels along it."""
    if dim in array.dims:
        return array
    matching = [
        own
        for own in array.dims
        if not isinstance(array.indexes[own], pd.RangeIndex | pd.MultiIndex)
        and frame.labels_like(dim, array.indexes[own]) is not None
    ]
    if not matching and chosen is not None:
        indexes = {own: array.indexes[own] for own in array.dims}
        matching = [own for own in indexes if names.names_some(indexes[own], frame, dim, chosen)]
    if len(matching) != 1:
        return array
    others = [other for other in frame.dims if other != dim]
    unnamed = others[0] if len(others) == 1 else "new_0"
    new = {own: unnamed for own in array.dims if has_default_dims([own])} | {matching[0]: dim}
    return renamed(array, [new.get(own, own) for own in array.dims])


def _require_default_dims(
    array: xr.DataArray, frame: Frame, chosen: str, whole: list[Hashable]
) -> None:
    if not (has_default_dims(array.dims) or has_default_dims(frame.dims)):
        raise InputError(
            f"The values have dimensions {array.dims}. They need {chosen}, or else "
            f"{', '.join(map(repr, whole))}. Rename them, or pass a plain array."
        )


def renamed(array: xr.DataArray, dims: Sequence[Hashable]) -> xr.DataArray:
    """Return the array with these names for its dimensions, in their order."""
    changes = {old: new for old, new in zip(array.dims, dims, strict=True) if old != new}
    # In two steps, since the new names may be the old ones in another order.
    halfway = {old: f"{old}~" for old in changes}
    return array.rename(halfway).rename({halfway[old]: new for old, new in changes.items()})


def _guess_dims(
    shape: tuple[int, ...], frame: Frame, axis: int, positions: Mapping[Hashable, Indices]
) -> list[Hashable]:
    """Name the axes of a plain array: whole slabs, or values at the chosen fibers."""
    dim = frame.dims[axis]
    count = len(next(iter(positions.values())))
    slab = tuple(frame.sizes[other] for other in positions)
    if shape == slab:
        return list(positions)
    if len(shape) == len(frame.shape) and shape[:axis] + shape[axis + 1 :] == slab:
        return list(frame.dims)
    if shape == (count,):
        return ["fiber"]
    if shape == (count, count) and axis == 0:
        raise InputError(
            f"The values have shape {shape}, so either axis could run over the fibers. Say which "
            "with a DataArray that has a dimension 'fiber'."
        )
    if len(shape) == 2 and count in shape:
        return ["fiber", dim] if shape[0] == count else [dim, "fiber"]
    raise InputError(
        f"The values have shape {shape}. Give one value for each of the {count} chosen fibers, or "
        f"whole slabs of shape {slab}; either may have one more axis for several slabs."
    )


def _checked(
    array: xr.DataArray, frame: Frame, name: str, positions: Mapping[Hashable, Indices]
) -> xr.DataArray:
    """Refuse values at the chosen places alone if their number or their labels differ."""
    for dim, at in positions.items():
        if array.sizes[name] != len(at):
            raise InputError(
                f"The values have {array.sizes[name]} entries along {name!r}. Give one for each "
                f"of the {len(at)} chosen {name}s."
            )
        given = array.coords.get(dim, array.coords.get(name) if len(positions) == 1 else None)
        if given is None or given.dims != (name,) or dim not in frame.coords.indexes:
            continue
        numbered = given.name == name and np.array_equal(given, np.arange(len(at)))
        if not numbered and not same_labels(
            pd.Index(frame.labels(dim, at)), pd.Index(np.asarray(given.to_index()))
        ):
            raise InputError(
                f"The values' labels along {dim!r} are not those of the chosen {name}s, in their "
                f"order. Select them with fit.selected[{dim!r}], or pass plain values."
            )
    _check_other_coordinates(array, frame, name, positions)
    if chunks.is_sparse(array.data):
        return array.copy(data=array.data.todense())
    return array.copy(deep=False, data=as_dense(array.data))


def _check_other_coordinates(
    array: xr.DataArray, frame: Frame, name: str, positions: Mapping[Hashable, Indices]
) -> None:
    """Refuse values over ``name`` whose names or places are not those of the chosen ones."""
    if not any(labels.dims == (name,) for labels in array.coords.values()):
        return
    picks = {dim: (name, at) for dim, at in positions.items()}
    chosen = frame.label(np.zeros(array.sizes[name]), [name], picks, is_data=False)
    coords = chosen.coords.to_dataset()
    check_axes(coords, array, [name], "data")
    check_places(coords, array, {name: slice(None)}, {name: slice(None)}, "data")
    if any(dim in frame.coords.indexes for dim in positions):
        return
    for key, ours in coords.variables.items():
        theirs = array.coords.variables.get(key)
        are_names = ours.dtype.kind in "OUT" and ours.dims == (name,)
        if not are_names or theirs is None or theirs.dims != (name,):
            continue
        if not same_labels(pd.Index(ours.values), pd.Index(theirs.values)):
            raise InputError(
                f"The values' labels {key!r} are not those of the chosen {name}s, which are "
                f"{listed(ours.values)}. Give those in that order, or pass plain values."
            )


def locate(
    array: xr.DataArray, frame: Frame, positions: Mapping[Hashable, Indices]
) -> dict[Hashable, Indices]:
    """Return where paired positions of the frame lie in ``array``, which has to hold them."""
    check_axes(frame.coords, array, positions, "data")
    array = with_stated_zones(array, frame.coords)
    found = {dim: _locate(array, frame, dim, at) for dim, at in positions.items()}
    ours = {dim: xr.Variable("pick", at) for dim, at in positions.items()}
    theirs = {dim: xr.Variable("pick", at) for dim, at in found.items()}
    check_places(frame.coords, array, ours, theirs, "data")
    return found


def _locate(array: xr.DataArray, frame: Frame, dim: Hashable, positions: Indices) -> Indices:
    """Return where the chosen positions lie in ``array``: by label, if both have labels."""
    differing = frame.differing_labels(dim, array, dim)
    if differing is None:
        if array.sizes[dim] != frame.sizes[dim]:
            raise InputError(
                f"The values have {array.sizes[dim]} entries along {dim!r}, and the decomposed "
                f"data had {frame.sizes[dim]}. Pass them whole, or only the chosen ones."
            )
        return positions
    ours, theirs = differing
    if not (ours.is_unique and theirs.is_unique):
        raise InputError(
            f"The labels along {dim!r} repeat, and differ from those of the decomposed data. "
            "Pass the values in the same order, or as a plain array."
        )
    at = theirs.get_indexer(ours[positions])
    if (at < 0).any():
        raise InputError(
            f"The values lack {ours.name}={text(ours[positions][at < 0][0])}, which was chosen. "
            f"Pass values on exactly the labels of the decomposed data ({ours.dtype})."
        )
    return at

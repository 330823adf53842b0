"""Tell which coordinates together give the positions of stations, nodes or curvilinear cells."""

from collections.abc import Callable, Hashable, Iterable

import xarray as xr

from dcur.labels import georeference
from dcur.labels.geographic import is_latitude, is_longitude
from dcur.labels.units import metres_in


def position_names(coords: xr.Dataset, names: Iterable[Hashable]) -> list[Hashable]:
    """Return latitude and longitude, or x, y and perhaps z, if they are among ``names``.

    They must be numbers over the same dimensions, so those of a rectangular grid do not count.
    """
    given = coords.drop_vars(set(coords.variables) - (set(names) - set(coords.dims)))
    found = [name for name, own in given.coords.items() if _is_angle(own, is_latitude)][:1]
    found += [name for name, own in given.coords.items() if _is_angle(own, is_longitude)][:1]
    if len(found) < 2:
        found = list(georeference.map_coords(given) or ())[::-1]
        found += ["z"] if found and "z" in given.coords else []
    are_numbers = all(given[name].ndim and given[name].dtype.kind in "iuf" for name in found)
    return found if are_numbers and len({frozenset(given[n].dims) for n in found}) == 1 else []


def are_on_globe(first: xr.DataArray, second: xr.DataArray) -> bool:
    """Tell whether two coordinates are a latitude and a longitude."""
    return _is_angle(first, is_latitude) and _is_angle(second, is_longitude)


def _is_angle(labels: xr.DataArray, is_kind: Callable[..., bool]) -> bool:
    return is_kind(labels.name, labels.attrs) and not metres_in(labels.attrs)

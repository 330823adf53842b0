"""Several variables of one file, named so that they fit in one Dataset."""

from collections import Counter

import xarray as xr

from dcur.io.aligning import same_labels
from dcur.io.contents import Stored, default_dims
from dcur.io.options import option


def side_by_side(variables: dict[str, Stored], axes: dict[str, int]) -> dict[str, Stored]:
    """The variables by their names in the Dataset. ``axes`` has each one's axis of slabs.

    That axis is shared. Any other dimension or coordinate whose name an earlier variable uses
    for something else gets its own variable's name in front, so nothing is aligned or padded.
    """
    uses = Counter(stored.name for stored in variables.values())
    first_path, first = next(iter(variables.items()))
    shared = first.dims[axes[first_path]] if first.dims else None
    sizes: dict[str, int] = {}
    coords: dict[str, xr.Variable] = {}
    named = {}
    for path, stored in variables.items():
        name = stored.name if stored.name and uses[stored.name] == 1 else path.replace("/", "_")
        if shared and stored.dims and _is_unnamed(stored, axes[path]):
            stored.rename({shared: f"{name}_{shared}", stored.dims[axes[path]]: shared})
        lengths = dict(zip(stored.dims, stored.blocks.shape, strict=True))
        clashing = {dim for dim, length in lengths.items() if sizes.get(dim, length) != length}
        clashing |= _differing(stored, coords) & set(stored.dims)
        if shared in clashing:
            raise stored.blocks.location.error(
                f"{path!r} and {first_path!r} differ in the length or the labels of {shared!r}. "
                f"Open them one by one, or give {option('dim')} a dimension that they share."
            )
        stored.rename({dim: f"{name}_{dim}" for dim in clashing})
        stored.rename({coord: f"{name}_{coord}" for coord in _differing(stored, coords)})
        stored.coords = {key: coords.get(key, coord) for key, coord in stored.coords.items()}
        sizes |= zip(stored.dims, stored.blocks.shape, strict=True)
        coords |= stored.coords
        named[name] = stored
    for stored in named.values():
        # A variable that was asked for is data, even where another names it as a coordinate.
        stored.coords = {key: coord for key, coord in stored.coords.items() if key not in named}
    return named


def _is_unnamed(stored: Stored, axis: int) -> bool:
    return stored.dims[axis] == default_dims(len(stored.dims))[axis]


def _differing(stored: Stored, known: dict[str, xr.Variable]) -> set[str]:
    return {
        key for key, coord in stored.coords.items() if not same_labels(known.get(key, coord), coord)
    }

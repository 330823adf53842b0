"""The columns of AnnData's ``obs`` and ``var`` as coordinates, from a file or from memory."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

# The attribute that marks such a coordinate, and holds the column's own name.
COLUMN = "anndata_column"
_RESULT_NAMES = ("slab", "fiber", "component", "variable")
_MOST_CATEGORIES = 1000  # more are identifiers, whose order nobody chose


def is_annotation(coord: Any) -> bool:
    return COLUMN in coord.attrs


def annotation(dim: str, name: str, column: Any) -> xr.Variable:
    """A column as plain numbers or text. What is missing becomes NaN or the empty label."""
    values = pd.Series(column, copy=False)
    attrs: dict[str, Any] = {COLUMN: name}
    if isinstance(values.dtype, pd.CategoricalDtype):
        categories = [str(category) for category in values.cat.categories]
        if 0 < len(categories) <= _MOST_CATEGORIES:
            attrs |= {"categories": categories, "ordered": int(values.cat.ordered)}
        return xr.Variable(dim, np.array([*categories, ""], object)[values.cat.codes], attrs)
    if values.dtype.kind not in "biufc":
        text = values.astype(object).where(values.notna(), "").map(str)
        return xr.Variable(dim, text.to_numpy(object), attrs)
    dtype = getattr(values.dtype, "numpy_dtype", None)
    if not isinstance(values.dtype, np.dtype) and values.hasnans:
        return xr.Variable(dim, values.to_numpy(float, na_value=np.nan), attrs)
    return xr.Variable(dim, values.to_numpy(dtype), attrs)


def named(annotations: Iterable[xr.Variable], taken: Iterable[Any]) -> Mapping[str, xr.Variable]:
    """Each by its column's name, with its dimension's in front where that is not its alone."""
    annotations, used = list(annotations), {*taken, *_RESULT_NAMES}
    uses = Counter(coord.attrs[COLUMN] for coord in annotations)
    coords = {}
    for coord in annotations:
        column = coord.attrs[COLUMN]
        # Zarr and NetCDF would take a slash for a group.
        name = column.replace("/", "_").strip(". ")
        while not name or name in used or uses[name] > (name == column):
            name = f"{coord.dims[0]}_{name}"
        used.add(name)
        coords[name] = coord
    return coords

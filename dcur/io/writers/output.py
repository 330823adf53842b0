"""What every writer is given, and the labels of an array as the writers need them."""

from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from dcur.io.location import Location


@dataclass(frozen=True)
class Output:
    """An array to be written, and where.

    The slabs along ``dim`` become bands or columns, where the format has too few dimensions.
    ``path`` is a new file, which the caller removes after a failure. ``like`` is the file that
    the data came from, if its annotations are to be copied.
    """

    array: xr.DataArray
    dim: Hashable
    path: Path
    like: Location | None = None

    @property
    def label(self) -> str:
        """The text of the progress bar."""
        return f"writing {self.array.name or 'the output'}"


def coords_along(array: xr.DataArray, dims: Any) -> dict[Hashable, xr.Variable]:
    """Return the coordinates that are not scalars and lie along only the given dimensions."""
    variables = array.coords.variables
    return {name: v for name, v in variables.items() if v.ndim and {*v.dims} <= {*dims}}


def is_stacked(array: xr.DataArray, dim: Hashable) -> bool:
    """Return whether a dimension has a MultiIndex."""
    return isinstance(array.indexes.get(dim), pd.MultiIndex)


def as_text(labels: pd.Index) -> list[str]:
    """Return labels as strings, with the levels of a MultiIndex joined by underscores."""
    if isinstance(labels, pd.MultiIndex):
        levels = [as_text(labels.get_level_values(n)) for n in range(labels.nlevels)]
        return ["_".join(parts) for parts in zip(*levels, strict=True)]
    # Converting them together gives days no hours, and single precision no spurious digits.
    return list(map(str, labels.astype(str) if labels.dtype.kind in "fM" else labels))

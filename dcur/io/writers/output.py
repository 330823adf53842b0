"""What every writer is given."""

from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from dcur.io.location import Location


@dataclass(frozen=True)
class Output:
    array: xr.DataArray
    dim: Hashable  # whose slabs become bands or columns, where the format has too few dimensions
    path: Path  # a new file, which the caller removes after a failure
    like: Location | None = None  # the file that the data came from

    @property
    def label(self) -> str:
        """For the progress bar."""
        return f"writing {self.array.name or 'the output'}"


def coords_along(array: xr.DataArray, dims: Any) -> dict[Hashable, xr.Variable]:
    variables = array.coords.variables
    return {name: v for name, v in variables.items() if v.ndim and {*v.dims} <= {*dims}}


def is_stacked(array: xr.DataArray, dim: Hashable) -> bool:
    return isinstance(array.indexes.get(dim), pd.MultiIndex)


def as_text(labels: pd.Index) -> list[str]:
    if isinstance(labels, pd.MultiIndex):
        levels = [as_text(labels.get_level_values(n)) for n in range(labels.nlevels)]
        return ["_".join(parts) for parts in zip(*levels, strict=True)]
    # As a whole, so that days have no hours and single precision no spurious digits.
    return list(map(str, labels.astype(str) if labels.dtype.kind in "fM" else labels))

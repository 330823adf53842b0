"""What every writer is given."""

from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path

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

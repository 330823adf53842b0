"""Formats that hold one array in one file. Each module has ``write(output)``."""

import importlib
from types import ModuleType

from dcur.errors import require

# Each suffix maps to its module, and to the packages that it needs with the extra of each.
_WRITERS = {
    ".tif": ("geotiff", {"rasterio": "raster"}),
    ".tiff": ("geotiff", {"rasterio": "raster"}),
    ".csv": ("delimited", {}),
    ".parquet": ("parquet", {"pyarrow": "io"}),
    ".h5ad": ("anndata", {"anndata": "anndata", "h5py": "anndata"}),
}
SUFFIXES = tuple(_WRITERS)


def writer_for(suffix: str) -> ModuleType:
    """Return the module that writes a suffix, or raise if a package that it needs is missing."""
    module, packages = _WRITERS[suffix]
    for package, extra in packages.items():
        require(package, extra=extra, purpose=f"Writing {suffix}")
    return importlib.import_module(f"{__name__}.{module}")

"""Import all of dcur, and the packages that the Dockerfile cuts down or that need the system."""

import importlib
import pkgutil

import dcur

OTHERS = "h5py matplotlib.pyplot netCDF4 pyarrow.parquet rasterio s3fs sklearn.ensemble sparse"
own = [module.name for module in pkgutil.walk_packages(dcur.__path__, "dcur.")]
for name in [*own, *OTHERS.split()]:
    if not name.endswith("__main__"):
        importlib.import_module(name)

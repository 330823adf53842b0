"""Every private name of xarray, Zarr or Dask that the readers rely on."""

from typing import Any


def netcdf_lock() -> Any:
    """Return the lock under which xarray calls NetCDF and HDF5, which are not thread-safe.

    A lock of our own would not do: xarray may be writing a file while dcur reads another.
    """
    from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

    return NETCDF4_PYTHON_LOCK

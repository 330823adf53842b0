"""The xarray backend: ``xr.open_dataset("fit.zarr", engine="dcur")``."""

from collections.abc import Iterable, Mapping
from typing import Any

import xarray as xr
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

import dcur


class DcurBackend(BackendEntrypoint):
    """The entry point through which xarray opens a saved result."""

    description = "Open a saved dcur result as its lazy reconstruction"
    open_dataset_parameters = ("filename_or_obj", "drop_variables", "storage_options")

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> xr.Dataset:
        """Return the result's reconstruction as a Dataset, of which nothing is computed yet."""
        rebuilt = dcur.load(filename_or_obj, storage_options=storage_options).reconstruct()
        if isinstance(rebuilt, xr.DataArray):
            name = rebuilt.name
            unusable = name is None or name in rebuilt.coords or name in rebuilt.dims
            rebuilt = rebuilt.to_dataset(name="reconstruction" if unusable else name)
        variables = {}
        for name, array in rebuilt.data_vars.items():
            values = indexing.LazilyIndexedArray(_Reconstruction(array.variable))
            encoding = {"preferred_chunks": dict(array.chunksizes)}
            variables[name] = xr.Variable(array.dims, values, array.attrs, encoding)
        dataset = xr.Dataset(variables, rebuilt.coords, rebuilt.attrs)
        return dataset.drop_vars(drop_variables or [], errors="ignore")


class _Reconstruction(BackendArray):
    """A reconstructed variable that computes only the part that is asked for.

    xarray puts its own chunks on top of it.
    """

    def __init__(self, variable: xr.Variable) -> None:
        self.variable = variable
        self.shape = variable.shape
        self.dtype = variable.dtype

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._compute)

    def _compute(self, key: tuple[Any, ...]) -> Any:
        # This may itself run inside a Dask task, where it must not start more parallel work.
        return self.variable[key].compute(scheduler="synchronous").values

"""Write a labelled array as ordinary Zarr or NetCDF, whatever its labels."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from dcur.engine.writing import write_netcdf
from dcur.errors import InputError
from dcur.labels.frame import Frame
from dcur.store.attributes import for_other_readers
from dcur.store.layout import Layout, Variable
from dcur.store.site import Site
from dcur.store.staging import check_target, staged

_MARK = "dcur_export"


def check_exportable(
    path: str, overwrite: bool, storage_options: Mapping[str, Any] | None = None
) -> None:
    """Refuse a path that `export` would refuse, before any work is done."""
    if _is_netcdf(path):
        check_target(path.removeprefix("file://"), overwrite, _check_is_file)
    else:
        Site.of(path, storage_options).check_writable(overwrite, _MARK)


def export(
    array: xr.DataArray,
    path: str,
    overwrite: bool,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    layout = Layout(Frame.of(array), [])
    name = array.name
    if name is None or name in array.coords or name in array.dims:
        name = "reconstruction"
    data = Variable(layout.dims, array.data, for_other_readers(array.attrs))
    variables = {**layout.variables, layout.name(name): data}
    if not _is_netcdf(path):
        attrs = {**layout.root_attrs, _MARK: 1}
        Site.of(path, storage_options).write(variables, attrs, overwrite, _MARK)
        return
    dataset = xr.Dataset({name: _for_netcdf(v) for name, v in variables.items()})
    with staged(path.removeprefix("file://"), overwrite, _check_is_file) as draft:
        options: dict[str, Any] = {"auto_complex": True} if array.dtype.kind == "c" else {}
        dataset = dataset.set_coords(list(layout.variables))
        write_netcdf(dataset, str(draft), f"writing {name}", **options)


def _for_netcdf(variable: Variable) -> xr.Variable:
    values = variable.values
    values = values.astype(object) if values.dtype.kind == "T" else values
    return xr.Variable(variable.dims, values, variable.attrs)


def _is_netcdf(path: str) -> bool:
    suffix = os.path.splitext(path.rstrip("/"))[1].lower()
    if suffix not in (".zarr", ".nc", ".nc4"):
        raise InputError("The output's name must end in .zarr or .nc, which sets its format.")
    if suffix != ".zarr" and "://" in path.removeprefix("file://"):
        raise InputError("NetCDF cannot be written to a URL. Use .zarr, or a local path.")
    return suffix != ".zarr"


def _check_is_file(path: Path) -> None:
    if not path.is_file():
        raise InputError(f"{path} exists and is not a file. Choose another path.")

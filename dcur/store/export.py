"""Write labelled data for other programs, in the format that the file's name asks for."""

import os
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dcur.engine.streaming import as_dense
from dcur.errors import InputError
from dcur.io import writers
from dcur.io.location import locate
from dcur.io.writers.output import Output
from dcur.labels import control_points, georeference
from dcur.labels.frame import Frame
from dcur.labels.inputs import as_labelled, resolve_dim
from dcur.store import coordinates, netcdf
from dcur.store.attributes import for_other_readers
from dcur.store.layout import Layout, Variable
from dcur.store.outgoing import up_to_date, warn_of_stale_fill, with_times_for_text
from dcur.store.site import Site
from dcur.store.staging import check_target, staged

_MARK = "dcur_export"  # the root attribute by which an export is known, and may be overwritten
_NETCDF = (".nc", ".nc4")
# GDAL reads files with these further endings as part of the image beside them.
_GDAL_SIDECARS = (".msk", ".ovr", ".aux.xml")
Place = str | os.PathLike[str]


def export(
    data: Any,
    path: Place,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    *,
    dim: Hashable | None = None,
    like: Place | None = None,
) -> None:
    """Write an array with its labels to a file for other programs, a chunk at a time.

    Parameters
    ----------
    data
        Such as ``fit.reconstruct()`` or ``fit.pick(data)``. A Dataset of several variables
        needs .zarr or .nc.
    path
        Its ending sets the format: .zarr, .nc, .tif, .csv, .parquet or .h5ad. Only .zarr may
        be a URL.
    overwrite
        Replace what is there, once the new file is whole.
    storage_options
        Passed to fsspec for a URL.
    dim
        For data of three or more dimensions, the one that runs over a table's columns, or over
        the bands of an image that has no y and x. By default the last.
    like
        For .h5ad, the AnnData file that the data came from. Its embeddings, graphs and ``uns``
        are copied too.

    Examples
    --------
    >>> import pathlib, tempfile, pandas as pd, dcur
    >>> path = pathlib.Path(tempfile.mkdtemp(), "rebuilt.csv")
    >>> table = pd.DataFrame({"a": [1.0, 2.0], "b": [2.0, 4.0]}, index=["x", "y"])
    >>> dcur.export(dcur.cx(table, 1).reconstruct(), path)
    >>> pd.read_csv(path, index_col=0).round(6).equals(table)
    True
    """
    check_exportable(path, overwrite, storage_options)
    path = os.fspath(path)
    suffix = _suffix(path)
    if isinstance(data, xr.DataArray) and data.ndim == 1:
        if suffix in (".csv", ".parquet"):
            _write_column(data, path, overwrite)
            return
        data = _labels_as_variable(data)
    mappings = _grid_mappings(data)
    arrays = _variables(data.set_coords(mappings) if mappings else data)
    if suffix not in writers.SUFFIXES:
        attrs = for_other_readers(data.attrs) if isinstance(data, xr.Dataset) else {}
        _write_variables(arrays, mappings, attrs, path, overwrite, storage_options)
        return
    if len(arrays) > 1:
        raise InputError(
            f"A {suffix} file holds one variable, but these are {', '.join(map(repr, arrays))}. "
            "Write .zarr or .nc, or one variable at a time."
        )
    (array,) = arrays.values()
    dim = array.dims[resolve_dim(array, dim)] if array.ndim else None
    if not suffix.startswith(".tif"):  # in a table they would only repeat y and x
        array = array.drop_vars(control_points.POSITIONS, errors="ignore")
    source = None if like is None else locate(like, storage_options)
    with staged(path.removeprefix("file://"), overwrite, check_is_file) as draft:
        writers.writer_for(suffix).write(Output(array, dim, draft, source))


def check_exportable(
    path: Place, overwrite: bool, storage_options: Mapping[str, Any] | None = None
) -> None:
    """Refuse a path that `export` would refuse, before any work is done."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A {type(path).__name__} is not a path. Give the data, then the path.")
    path = os.fspath(path)
    suffix = _suffix(path)
    if suffix == ".zarr":
        Site.of(path, storage_options).check_writable(overwrite, _MARK)
        return
    target = check_target(path.removeprefix("file://"), overwrite, check_is_file)
    if target.is_dir():
        check_is_file(target)
    if suffix in writers.SUFFIXES:
        writers.writer_for(suffix)  # raises if the format's package is missing
    if suffix.startswith(".tif"):
        _check_no_sidecars(target)


def _write_column(vector: xr.DataArray, path: str, overwrite: bool) -> None:
    """Write an array of one dimension as a table, with its labels in the first column."""
    from dcur.io.writers.delimited import write_column

    with staged(path.removeprefix("file://"), overwrite, check_is_file) as draft:
        table = vector.copy(data=as_dense(vector.data)).to_series().to_frame()
        if _suffix(path) == ".csv":
            write_column(table, draft)
        else:
            table.rename(columns=str).to_parquet(draft)


def _labels_as_variable(vector: xr.DataArray) -> Any:
    """Return a named vector of dates or text as a Dataset, and any other unchanged."""
    if vector.dtype.kind in "biufc" or vector.name in (None, *vector.coords):
        return vector
    labels = vector.compute()
    times = labels.to_series().infer_objects()
    if isinstance(times.dtype, pd.DatetimeTZDtype):  # in UTC, as coordinates are written
        labels = labels.copy(data=times.dt.tz_convert(None).to_numpy())
        labels = labels.assign_attrs(time_zone=str(times.dtype.tz))
    if labels.dtype.kind == "O":
        labels = labels.fillna("").astype(str)
    return labels.to_dataset()


def _check_no_sidecars(target: Path) -> None:
    """Refuse to write an image beside the mask, overviews or metadata of an earlier one."""
    for ending in _GDAL_SIDECARS:
        if os.path.exists(f"{target}{ending}"):
            raise InputError(
                f"GDAL would apply {target.name}{ending}, which describes an earlier image, to "
                "the new one. Remove it, or choose another path."
            )


def _grid_mappings(data: Any) -> list[Hashable]:
    """Return the data variables that others name as their grid mapping, as xarray leaves them."""
    if not isinstance(data, xr.Dataset):
        return []
    variables = data.data_vars
    named = {str(each.attrs.get("grid_mapping")).partition(":")[0] for each in variables.values()}
    if named >= variables.keys():
        return []
    return [name for name, each in variables.items() if name in named and not each.ndim]


def _variables(data: Any) -> dict[Hashable, xr.DataArray]:
    """Return the arrays by name, with only the attributes that hold for their present values."""
    arrays: dict[Hashable, xr.DataArray] = {}
    is_dataset = isinstance(data, xr.Dataset)
    for given in data.data_vars.values() if is_dataset else [data]:
        is_text = is_dataset and given.dtype.kind not in "biufc"
        warn_of_stale_fill(given)
        array = up_to_date(given if is_text else as_labelled(given, least_order=0))
        has_free_name = array.name is not None and array.name not in (*array.coords, *array.dims)
        arrays[array.name if has_free_name else "reconstruction"] = array
    if not arrays:
        raise InputError("The Dataset has no variables to write. Check the selection.")
    return arrays


def _write_variables(
    arrays: Mapping[Hashable, xr.DataArray],
    as_data: list[Hashable],
    attrs: dict[str, Any],
    path: str,
    overwrite: bool,
    storage_options: Mapping[str, Any] | None,
) -> None:
    """Write the arrays and their coordinates to one Zarr store or NetCDF file.

    The coordinates named in ``as_data`` are not declared to be coordinates.
    """
    is_zarr = _suffix(path) == ".zarr"
    arrays = {name: with_times_for_text(array) for name, array in arrays.items()}
    layout = Layout(_common_frame(arrays.values()), [])
    variables = _coordinates(layout)
    for name in as_data:
        del layout.variables[layout.name(name)]
    for name, array in arrays.items():
        variables[layout.name(name)] = _data(array if is_zarr else _map_last(array), layout)
    if is_zarr:
        variables = {name: _with_fill_value(variable) for name, variable in variables.items()}
        root = {**attrs, **layout.root_attrs, _MARK: 1}
        Site.of(path, storage_options).write(variables, root, overwrite, _MARK)
    else:
        new_draft = partial(staged, path.removeprefix("file://"), overwrite, check_is_file)
        netcdf.write(variables, list(layout.variables), attrs, new_draft)


def _coordinates(layout: Layout) -> dict[str, Variable]:
    """Return the coordinates as plain variables, with times in units that any reader knows."""
    variables = dict(layout.variables)
    for recipe in layout.recipe["coords"]:
        stored = variables[recipe["array"]]
        is_time = recipe["kind"] in ("cast", "cftime") or "calendar" in stored.attrs
        if is_time and recipe["kind"] != "number" and stored.values.dtype == np.int64:
            values, attrs = coordinates.in_coarsest_unit(stored.values, stored.attrs)
            zone = {"time_zone": recipe["zone"]} if "zone" in recipe else {}
            variables[recipe["array"]] = Variable(stored.dims, values, attrs | zone)
    return variables


def _data(array: xr.DataArray, layout: Layout) -> Variable:
    """Return an array as a plain variable, with times encoded as those of coordinates are."""
    values = as_dense(array.data)
    attrs = for_other_readers(array.attrs)
    attrs.pop(georeference.INTEGERS, None)
    if array.dtype.kind in "mM":
        encoded = coordinates.encode_array(array.values)
        values, attrs = coordinates.in_coarsest_unit(encoded.values, attrs | encoded.attrs)
    return Variable([layout.name(dim) for dim in array.dims], values, attrs)


def _map_last(array: xr.DataArray) -> xr.DataArray:
    """Return a georeferenced array with its y and x last, where GDAL looks for them in NetCDF."""
    plane = control_points.plane(array) or georeference.map_plane(array)
    is_raster = len(plane) == 2 and georeference.grid_mapping(array) is not None
    return array.transpose(..., *plane) if is_raster else array


def _with_fill_value(variable: Variable) -> Variable:
    """Return a variable with another fill value than zero, since GDAL takes that for no-data.

    Zarr requires one for integers too. Theirs is the least, or if unsigned the one below the
    greatest, which saturated pixels have.
    """
    dtype = variable.values.dtype
    if dtype.kind in "iu":
        limits = np.iinfo(dtype)
        return replace(variable, fill_value=limits.min or limits.max - 1)
    return replace(variable, fill_value=np.nan) if dtype.kind == "f" else variable


def _common_frame(arrays: Iterable[xr.DataArray]) -> Frame:
    """Return one frame with the dimensions and coordinates of all the arrays."""
    frames = [Frame.of(array) for array in arrays]
    sizes = {dim: size for frame in frames for dim, size in frame.sizes.items()}
    coords = xr.merge([frame.coords for frame in frames], compat="override", join="override")
    coords = georeference.with_map_indexes(georeference.without_stale_transform(coords))
    return replace(frames[0], dims=tuple(sizes), shape=tuple(sizes.values()), coords=coords)


def _suffix(path: str) -> str:
    """Return the ending that sets the format, and refuse one that cannot be written to ``path``."""
    suffix = os.path.splitext(path.rstrip("/"))[1].lower()
    if suffix not in (".zarr", *_NETCDF, *writers.SUFFIXES):
        raise InputError(
            "The output's name must end in .zarr or .nc, or in .tif, .csv, .parquet or .h5ad, "
            "which sets its format."
        )
    if suffix != ".zarr" and "://" in path.removeprefix("file://"):
        name = "NetCDF" if suffix in _NETCDF else f"A {suffix} file"
        raise InputError(f"{name} cannot be written to a URL. Use .zarr, or a local path.")
    return suffix


def check_is_file(path: Path) -> None:
    """Refuse to overwrite anything but a regular file."""
    if not path.is_file():
        raise InputError(f"{path} exists and is not a file. Choose another path.")

"""Write plain variables as a NetCDF file in which every reader finds the same values."""

import gc
import sys
import traceback
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dcur.engine.execute import active_client
from dcur.engine.internals import meta_of
from dcur.engine.lazy import is_lazy
from dcur.engine.streaming import in_memory
from dcur.engine.writing import write_netcdf
from dcur.store.layout import Variable
from dcur.store.outgoing import in_native_order


class _HoldsDefaultFill(Exception):
    """Raised with the name of a lazy variable that turns out to need a wider type."""


def write(
    variables: Mapping[str, Variable],
    coords: list[str],
    attrs: dict[str, Any],
    new_draft: Callable[[], AbstractContextManager[Path]],
) -> None:
    """Write the variables, of which ``coords`` are coordinates, to a path from ``new_draft``.

    Readers take one value of each integer type for a gap, such as 65535 in uint16. A variable that
    holds it is written in a wider type. For a lazy one, that means starting again.
    """
    label = f"writing {', '.join(name for name in variables if name not in coords)}"
    is_complex = any(variable.values.dtype.kind == "c" for variable in variables.values())
    options: dict[str, Any] = {"auto_complex": True} if is_complex else {}
    widened: set[str] = set()
    while True:
        plain = {
            name: xr.Variable(each.dims, _storable(each.values, name, name in widened), each.attrs)
            for name, each in variables.items()
        }
        dataset = xr.Dataset(plain, attrs=attrs).set_coords(coords)
        try:
            with new_draft() as draft:
                return _write_or_let_go(dataset, draft, label, options)
        except _HoldsDefaultFill as error:
            widened.add(error.args[0])


def _write_or_let_go(dataset: xr.Dataset, path: Path, label: str, options: dict[str, Any]) -> None:
    """Write a file, and report a failure of the NetCDF library only once.

    A file on a full disk cannot be closed. xarray tries again when it lets go of the file, and
    Python would print a traceback for that.
    """
    try:
        write_netcdf(dataset, str(path), label, **options)
    except RuntimeError as error:
        if str(error).startswith("NetCDF:"):
            _release_quietly(error)
        raise


def _release_quietly(error: BaseException | None) -> None:
    """Free all that an error's tracebacks hold, and ignore what the NetCDF library then raises."""
    report = sys.unraisablehook

    def report_others(raised: Any) -> None:
        if not str(raised.exc_value).startswith("NetCDF:"):
            report(raised)

    sys.unraisablehook = report_others
    try:
        while error is not None:
            traceback.clear_frames(error.__traceback__)
            error = error.__context__
        gc.collect()
    finally:
        sys.unraisablehook = report


def _storable(values: Any, name: str, must_widen: bool) -> Any:
    """Return the values in a type that NetCDF has, and in which none of them means a gap."""
    import netCDF4

    values = in_native_order(values)
    dtype = values.dtype
    if dtype.kind == "T":
        # As objects, text in an index of pandas 3 is refused by xarray 2025.1.
        return np.array(values.tolist(), str)
    if dtype == np.float16:
        return values.astype(np.float32)
    if dtype.kind not in "iu" or dtype.itemsize == 8:
        return values
    fill = int(netCDF4.default_fillvals[dtype.str[1:]])
    # Workers would go on writing to a draft that was given up, so a cluster checks first.
    if is_lazy(values) and not must_widen and active_client() is None:
        return values.map_blocks(_unless_it_holds, fill, name, meta=meta_of(values))
    if must_widen or _holds(values, fill, name):
        return values.astype(f"i{2 * dtype.itemsize}")
    return values


def _holds(values: Any, fill: int, name: str) -> bool:
    """Return whether the variable ``name`` holds the value ``fill``, reading it if it is lazy."""
    found = (values == fill).any(keepdims=True)
    if is_lazy(found):
        (found,) = in_memory([found], f"checking {name}")
    return bool(found.item())


def _unless_it_holds(chunk: Any, fill: int, name: str) -> Any:
    """Return a chunk of the variable ``name``, or raise if it holds the value ``fill``."""
    if (chunk == fill).any():
        raise _HoldsDefaultFill(name)
    return chunk

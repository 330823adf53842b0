"""A fit of many compressed NetCDF-4 files, beside xarray's sum of them. Both open the files.

python -m benchmarks.archive [LAYOUT ...] [--folder FOLDER] [--files N] [--repeats N]
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

import dcur
from benchmarks import synthetic
from benchmarks.timing import Run, measure

DAYS, GRID = 30, (256, 512)
_PACKED = {"dtype": "int16", "scale_factor": 1e-3, "_FillValue": -32768}
LAYOUTS = {
    "maps": {"chunksizes": (1, *GRID)},
    "tiles": {"chunksizes": (DAYS, 64, 128)},
    "packed": {"chunksizes": (1, *GRID), **_PACKED},
}


def archive(layout, files, folder):
    """A file for each month, deflated at level 4 after shuffling, as netCDF4 does by default."""
    place = folder / f"archive-{layout}-{files}"
    if not place.exists():
        draft = place.with_suffix(".partial")
        draft.mkdir(parents=True, exist_ok=True)
        values = synthetic.tensor((*GRID, files * DAYS), (64, -1, -1)).compute()
        days = np.datetime64("2000-01-01", "ns") + np.arange(files * DAYS) * np.timedelta64(1, "D")
        grid = {"lat": np.linspace(-89, 89, GRID[0]), "lon": np.linspace(0, 359, GRID[1])}
        field = xr.DataArray(values, {**grid, "time": days}, name="heat").transpose("time", ...)
        encoding = {"heat": {"zlib": True, **LAYOUTS[layout]}}
        for month in range(files):
            part = field[month * DAYS : (month + 1) * DAYS]
            part.to_netcdf(draft / f"{month:03}.nc", engine="netcdf4", encoding=encoding)
        draft.rename(place)
    return str(place / "*.nc")


def dcur_fit(pattern, rank):
    fit = dcur.cur(dcur.open(pattern, dim="time"), rank, dim="time")
    return lambda: fit.error


def xarray_sum(pattern, rank):
    with xr.open_mfdataset(pattern, engine="netcdf4") as files:
        files.heat.sum().compute()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("layouts", nargs="*", metavar="LAYOUT", help=", ".join(LAYOUTS))
    parser.add_argument("--folder", type=Path, help="keep the 1 GB of files here for next time")
    parser.add_argument("--files", type=int, default=24)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    print(f"{'':<8}{'dcur s':>8}{'peak MB':>9}{'error':>8}{'sum s':>8}{'peak MB':>9}{'ratio':>7}")
    with tempfile.TemporaryDirectory() as scratch:
        for layout in options.layouts or LAYOUTS:
            load = partial(archive, layout, options.files)
            runs = [Run(dcur_fit, load), Run(xarray_sum, load)]
            fit, total = measure(runs, 16, options.folder or Path(scratch), options.repeats)
            print(f"{layout:<8}{fit.seconds:>8.2f}{fit.peak:>9.0f}{fit.error:>8.4f}", end="")
            print(f"{total.seconds:>8.2f}{total.peak:>9.0f}{fit.seconds / total.seconds:>7.2f}")
    print("Target: a ratio of at most 1.")


if __name__ == "__main__":
    main()

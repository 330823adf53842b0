"""`dcur.complete` on related variables, within bounds, and around the globe.

Name some of ``together``, ``bounds`` and ``circle`` to run only those.
"""

import sys

import numpy as np
import xarray as xr

import dcur
from benchmarks import data
from benchmarks.gaps import clouds, scattered

OUTAGE_DAYS = 90


def outages(shape, seed=0):
    """About one run of 90 days a year at each station of (time, station)."""
    rng = np.random.default_rng(seed)
    starts = rng.integers(1 - OUTAGE_DAYS, shape[0], (shape[0] // 365, 1, shape[1]))
    days = np.arange(shape[0])[:, None]
    return ((starts <= days) & (days < starts + OUTAGE_DAYS)).any(axis=0)


def rmse(filled, full, gappy):
    return float(np.sqrt(((filled - full).where(gappy.isnull()) ** 2).mean()))


def together(patterns=(scattered, outages), dims=("station", "time")):
    print("NOAA, 1990 and 1991: RMSE in the gaps, °F")
    full = xr.load_dataset(data.folder() / "networks/noaa.nc").sel(time=slice("1990", "1991"))
    for pattern in patterns:
        gappy = full.copy()
        for seed, name in enumerate(full):
            gappy[name] = full[name].where(~pattern(full[name].shape, seed=seed))
        for dim in dims:
            filled = dcur.complete(gappy, dim=dim).fill(gappy)
            figures = []
            for name, own in gappy.items():
                alone = dcur.complete(own, dim=dim).fill(own)
                errors = [rmse(guess, full[name], own) for guess in (filled[name], alone)]
                figures.append("{} together {:.3f}, alone {:.3f}".format(name, *errors))
            print(f"  {pattern.__name__:<10} dim={dim:<8}", "  ".join(figures), flush=True)


def bounds():
    print("PM10, 2005 and 2006, 30% scattered: RMSE, held_out_rmse and the least value, µg/m³")
    (full,) = xr.load_dataset(data.folder() / "networks/pm10.nc").data_vars.values()
    full = full.sel(time=slice("2005", "2006"))
    gappy = full.where(~scattered(full.shape))
    for given in (None, (0, None)):
        model = dcur.complete(gappy, dim="station", bounds=given)
        filled = model.fill(gappy)
        figures = rmse(filled, full, gappy), model.held_out_rmse, float(filled.min())
        print("  bounds={!s:<10} {:.3f}  {:.3f}  {:.1f}".format(given, *figures), flush=True)


def circle():
    print("OSTIA at rank 12: RMSE in the gaps of the two outermost longitudes at each end, K")
    full = data.ostia().load()
    edges = {"longitude": [0, 1, -2, -1]}
    for pattern in (scattered, clouds):
        # The first longitude is put in the open Pacific.
        turned = full.roll(longitude=full.sizes["longitude"] // 2, roll_coords=True)
        gappy = turned.where(~pattern(full.shape))
        figures = []
        for label, given in (("wrapped", gappy), ("not", gappy.drop_vars("longitude"))):
            model = dcur.complete(given, 12, dim="time", smooth=("latitude", "longitude"))
            error = rmse(*(own.isel(edges) for own in (model.fill(given), turned, gappy)))
            figures.append(f"{label} {error:.3f}")
        print(f"  {pattern.__name__:<10}", "  ".join(figures), flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (together, bounds, circle)}
    for name in sys.argv[1:] or parts:
        parts[name]()

"""What the speed benchmark decomposes. Each function takes the folder for its stores."""

import os
from functools import partial

import dask.array as da
import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr
import zarr

import dcur
from benchmarks import data, synthetic
from benchmarks.timing import Counting

SHRINK = "DCUR_BENCH_SHRINK"  # a variable of the environment, which spawned processes inherit


def _fewer(count):
    return count // int(os.environ.get(SHRINK, 1))


def _stored(folder, name, array, dims):
    return synthetic.stored(folder / f"{name}-{array.shape[0]}-{array.shape[1]}.zarr", array, dims)


def _cube():
    return synthetic.tensor((_fewer(2048), 2048, 128), (256, 256, 128))


def cube(folder):
    return _stored(folder, "cube", _cube(), ("y", "x", "band"))


def integer_cube(folder):
    counts = (1000 * _cube() + 5000).astype(np.int16)
    return _stored(folder, "int16", counts, ("y", "x", "band"))


def cube_by_slab(folder):
    slabs = for_dask(cube, folder).rechunk((-1, -1, 1))
    return _stored(folder, "slabs", slabs, ("y", "x", "band"))


def daily_maps(folder):
    """Ten years of temperatures in kelvin."""
    maps = synthetic.tensor((_fewer(256), 512, 3650), (-1, -1, 10)) + 280
    return _stored(folder, "daily", da.moveaxis(maps, -1, 0), ("time", "lat", "lon"))


def smooth_days(folder, days=3650, gaps=0.0):
    """Daily maps of 180 × 360 with seasons, thirty to a chunk, of which a share may be hidden."""
    maps = synthetic.smooth_maps(days, (_fewer(180), 360), gaps)
    return _stored(folder, f"smooth-{gaps}", maps, ("time", "lat", "lon"))


def daily(folder, **options):
    maps = for_xarray(partial(smooth_days, **options), folder)
    days, n_lat, n_lon = maps.shape
    lat = (np.arange(n_lat) + 0.5) * 180 / n_lat - 90
    return maps.assign_coords(time=pd.date_range("2001", periods=days), lat=lat, lon=range(n_lon))


def gappy(folder):
    return daily(folder, days=720, gaps=0.3)


def completion_and_gappy(folder):
    maps = gappy(folder)
    path = folder / f"completion-{maps.shape[1]}.zarr"
    if not path.exists():
        dcur.complete(maps, 20, dim="time").save(path)
    return dcur.load(path), maps


def cells(folder):
    """The log counts of 40,000 cells of 12 types and 20,000 genes, of which 4.6% are not zero."""
    path = folder / f"cells-{_fewer(40_000)}.npz"
    if not path.exists():
        sp.save_npz(path, synthetic.log_counts(_fewer(40_000), 20_000, 12), compressed=False)
    return sp.csr_array(sp.load_npz(path))


def grown_maps(folder, fibers, slabs, gaps=0.0):
    """Two years of daily maps of 90 × 192 (50 MB), with so many times the fibers and the slabs.

    Further fibers are the same store again, which spares the disk.
    """
    maps = synthetic.smooth_maps(730 * slabs, (_fewer(90), 192), gaps)
    store = partial(_stored, name=f"grown-{gaps}", array=maps, dims=("time", "y", "x"))
    grown = xr.concat([for_xarray(store, folder) for _ in range(fibers)], "y")
    return grown.assign_coords(time=pd.date_range("2001", periods=len(maps)))


def lazy_cells(fibers, slabs):
    """40,000 cells × 4,000 genes (60 MB), with so many times the fibers and the slabs.

    Each chunk has the same log counts, moved on by one gene.
    """
    counts = synthetic.log_counts(_fewer(4000) // slabs, 4000 * slabs, 12)
    height, width = counts.shape

    def moved(block_id=None):
        genes = (counts.indices + block_id[0]) % width
        return sp.csr_array((counts.data, genes, counts.indptr), counts.shape).sorted_indices()

    sizes = (height,) * (10 * fibers * slabs), (width,)
    return da.map_blocks(moved, chunks=sizes, meta=sp.csr_array((0, 0), dtype=np.float32))


def tall(folder):
    """Embeddings: 150,000 × 384."""
    return synthetic.tensor((_fewer(150_000), 384), (10_000, -1)).compute()


def square(folder):
    matrix = synthetic.tensor((_fewer(20_000), 20_000), (2000, 2000))
    return _stored(folder, "square", matrix, ("row", "column"))


def sorted_square(folder):
    """Rows sorted into five classes, so that no sample of chunks speaks for the rest."""
    shape = _fewer(4000), 20_000
    classes = [synthetic.tensor(shape, (2000, 2000), seed=seed) for seed in range(5)]
    return _stored(folder, "sorted", da.concatenate(classes).rechunk(2000), ("row", "column"))


def for_dcur(store, folder, **options):
    return dcur.open(store(folder), **options)


def for_xarray(store, folder):
    return xr.open_zarr(store(folder), consolidated=False)[synthetic.VARIABLE]


def for_dask(store, folder):
    array = zarr.open_array(store(folder) / synthetic.VARIABLE, mode="r")
    return da.from_array(Counting(array), array.chunks, name=False, fancy=False)


def tenfold_cube(folder):
    """The same store ten times over, which spares 18 GB of disk."""
    return xr.concat([for_dcur(cube, folder) for _ in range(10)], "y")


def saved_fit(folder):
    path = cube(folder).with_suffix(".fit.zarr")
    if not path.exists():
        dcur.cur(for_dcur(cube, folder), 16).save(path)
    return dcur.load(path)


def saved_summary(folder):
    path = cube(folder).with_suffix(".summary.zarr")
    if not path.exists():
        dcur.summarize(for_dcur(cube, folder)).save(path)
    return dcur.load(path)


def fit_and_cube(folder):
    values = for_dcur(cube, folder)
    return dcur.cur(values, 16), values


def in_memory(folder):
    values = np.empty((495, 656, 128))
    da.store(synthetic.tensor(values.shape, (16, -1, -1), np.float64), values)
    return values


def slow_decay(folder):
    """8,000 × 2,000, with 800 directions whose strength falls as 1 / j, and noise."""
    normal = np.random.default_rng(0).standard_normal
    strong = normal((8000, 800)) / np.arange(1, 801)
    return strong @ normal((800, 2000)) + 0.003 * normal((8000, 2000))


def farm_ads(folder):
    return data.farm_ads()


def huge_sparse(folder):
    return sp.random_array((_fewer(10**6), 10**5), density=1e-4, rng=0, format="csr")


def small(folder):
    return np.random.default_rng(0).random((100, 50))

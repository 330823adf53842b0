"""`dcur.complete` beside other gap fillers, on tables, and among outliers.

Name some of ``fields``, ``uncertainty``, ``ranks``, ``new_slabs``, ``tables``, ``passes`` and
``outliers`` to run only those.
"""

import sys

import dask.array as da
import numpy as np
import xarray as xr

import dcur
from benchmarks import data, gap_peers
from benchmarks.gaps import clouds, scattered, swaths

PATTERNS = {"scattered": scattered, "clouds": clouds, "swaths": swaths}
SPACE = (1, 2)


def ostia():
    return data.ostia().values


def video():
    return data.escalator()[:100, ::2, ::2].astype("f4")


def heights():
    with xr.open_dataset(data.folder() / "netcdf/hgt_djf.nc", decode_times=False) as dataset:
        return dataset.z.squeeze().values


FIELDS = {"OSTIA": ostia, "video": video, "heights": heights}


def cases():
    for name, read in FIELDS.items():
        full = read()
        for pattern, hidden in PATTERNS.items():
            yield f"{name}, {pattern}", full, np.where(hidden(full.shape), np.nan, full)


def rmse(filled, full, gappy):
    """Over the hidden entries, but for cells that were hidden throughout."""
    hidden = np.isnan(gappy) & ~np.isnan(gappy).all(axis=0)
    return float(np.sqrt(np.mean((np.asarray(filled, float) - full)[hidden] ** 2)))


def fitted(full, gappy, rank=None, **options):
    """The model, and its true error."""
    model = dcur.complete(gappy, rank, dim=0, **options)
    return model, rmse(model.fill(gappy), full, gappy)


def fields():
    print("RMSE in the gaps (and held_out_rmse over it), with no rank given")
    for name, full, gappy in cases():
        figures = []
        for label, smooth in (("smooth", SPACE), ("plain", None)):
            model, error = fitted(full, gappy, smooth=smooth)
            figures.append(f"{label} {error:.4g} ({model.held_out_rmse / error:.2f})")
        for peer in (gap_peers.dineof, gap_peers.soft_impute):
            figures.append(f"{peer.__name__} {rmse(peer(gappy), full, gappy):.4g}")
        print(f"  {name:<20}", "  ".join(figures), flush=True)


def interval_figures(errors, standard_errors):
    """The share within the 90% interval, and the RMSE of the least sure third over the surest's."""
    surest, _, least_sure = np.array_split(np.abs(errors)[np.argsort(standard_errors)], 3)
    ratio = np.sqrt(np.mean(least_sure**2) / np.mean(surest**2))
    return np.mean(np.abs(errors) <= 1.645 * standard_errors), ratio


def uncertainty():
    print("Coverage of the 90% interval (and RMSE of the least sure third over the surest)")
    for name, full, gappy in cases():
        if name.endswith("swaths"):
            continue
        model = dcur.complete(gappy, dim=0, smooth=SPACE)
        errors = model.fill(gappy).values - full
        filled = np.isnan(gappy) & np.isfinite(errors)
        coverage, ratio = interval_figures(errors[filled], model.uncertainty(gappy).values[filled])
        print(f"  {name:<20} {coverage:.1%} ({ratio:.1f})", flush=True)


def fixed_rank_errors(full, gappy):
    """Pairs of error and rank, up to the highest rank that the observations allow."""
    for rank in (4, 8, 16, 24, 32, 48):
        try:
            yield fitted(full, gappy, rank)[1], rank
        except dcur.InputError as refusal:
            if "Too few observations" not in str(refusal):
                raise
            return


def ranks():
    print("RMSE at the chosen rank, over that at the best of ranks 4 to 48")
    for name, full, gappy in cases():
        model, error = fitted(full, gappy)
        best, rank = min(fixed_rank_errors(full, gappy))
        print(f"  {name:<20} {error / best:.3f}: rank {model.rank} against {rank}", flush=True)


def new_slab_errors(full, gappy, count=6, **options):
    """In the last slabs' gaps: the RMSE of a fit to the earlier slabs alone and of one to all.

    The third figure is the coverage of the first fit's 90% interval.
    """
    earlier = dcur.complete(gappy[:-count], dim=0, **options)
    new = gappy[-count:]
    refitted = dcur.complete(gappy, dim=0, **options).fill(gappy)[-count:]
    hidden = np.isnan(new) & ~np.isnan(gappy[:-count]).all(axis=0)
    errors = [(own.values - full[-count:])[hidden] for own in (earlier.fill(new), refitted)]
    coverage, _ = interval_figures(errors[0], earlier.uncertainty(new).values[hidden])
    return *(float(np.sqrt(np.mean(own.astype(float) ** 2))) for own in errors), coverage


def new_slabs():
    print("Six new slabs: RMSE from the earlier fit and from a new one, their ratio, and coverage")
    for name, full, gappy in cases():
        if not name.startswith("video"):
            saved, refitted, coverage = new_slab_errors(full, gappy, smooth=SPACE)
            figures = f"{saved:.4g} {refitted:.4g} {saved / refitted:.2f} {coverage:.1%}"
            print(f"  {name:<20} {figures}", flush=True)


def table_errors(full, seed):
    """Of dcur, KNNImputer on standardised columns, and column means; in standard deviations."""
    from sklearn.impute import KNNImputer

    gappy = np.where(scattered(full.shape, 0.1, seed), np.nan, full)
    means, spreads = np.nanmean(gappy, axis=0), np.nanstd(gappy, axis=0)
    nearest = KNNImputer().fit_transform((gappy - means) / spreads) * spreads + means
    guesses = dcur.complete(gappy).fill(gappy).values, nearest, np.broadcast_to(means, full.shape)
    return [rmse(guess / full.std(axis=0), full / full.std(axis=0), gappy) for guess in guesses]


def tables():
    from sklearn import datasets

    print("Tables with a tenth hidden: RMSE in standard deviations, mean of five draws")
    for name in ("wine", "breast_cancer", "diabetes", "iris"):
        full = getattr(datasets, f"load_{name}")().data
        errors = np.mean([table_errors(full, seed) for seed in range(5)], axis=0)
        print("  {:<14} dcur {:.3f}  KNNImputer {:.3f}  column means {:.3f}".format(name, *errors))


def passes():
    print("Indian Pines, 30% scattered, in 9 chunks")
    full = np.moveaxis(data.indian_pines(), -1, 0).astype("f4")
    gappy = np.where(scattered(full.shape), np.nan, full)
    model = dcur.complete(da.from_array(gappy, (-1, 50, 50)), 10, dim=0)
    error = rmse(model.fill(gappy), full, gappy)
    print(f"  rank 10: {model.provenance['passes']} passes, RMSE {error:.4g}")


def spoiled_matrix_error(hidden, shape=(2000, 300), seed=0):
    """Of a rank-5 matrix with a tenth of its entries grossly wrong, and a share hidden."""
    rng = np.random.default_rng(seed)
    full = rng.standard_normal((shape[0], 5)) @ rng.standard_normal((5, shape[1]))
    spoiled = full + scattered(shape, 0.1, seed + 1) * rng.uniform(-20, 20, shape) * full.std()
    spoiled[scattered(shape, hidden, seed + 2)] = np.nan
    model = dcur.complete(da.from_array(spoiled, (shape[0] // 4, -1)), 5, outliers=True)
    return model.measure_error(full)


def speckled_video_errors():
    """Against the clean video, at rank 16: of the robust model, its `fill`, and `cur`."""
    clean = data.escalator().astype("f4")
    colours = 255 * scattered(clean.shape, 0.5, 1).astype("f4")
    speckled = np.where(scattered(clean.shape, 0.01), colours, clean)
    model = dcur.complete(speckled, 16, dim=0, outliers=True)
    guesses = model.reconstruct(), model.fill(speckled), dcur.cur(speckled, 16, dim=0).reconstruct()
    return [np.linalg.norm(guess - clean) / np.linalg.norm(clean) for guess in guesses]


def outliers():
    print("A tenth of a rank-5 matrix grossly wrong: relative error")
    for hidden in (0, 0.3, 0.75):
        print(f"  {hidden:.0%} hidden: {spoiled_matrix_error(hidden):.0e}", flush=True)
    figures = "model {:.3f}  fill {:.3f}  cur {:.3f}".format(*speckled_video_errors())
    print(f"Escalator with 1% of the pixels black or white: {figures}")


if __name__ == "__main__":
    runs = (fields, uncertainty, ranks, new_slabs, tables, passes, outliers)
    parts = {part.__name__: part for part in runs}
    for name in sys.argv[1:] or parts:
        parts[name]()

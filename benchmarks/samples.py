"""Samples that `representatives` chooses, beside geosketch's and scikit-matter's.

python -m benchmarks.samples [cells] [regression] [quality] [time] [million]
"""

import resource
import subprocess
import sys
import time

import numpy as np
from scipy.spatial.distance import cdist

from benchmarks import data
from benchmarks.applications import table
from dcur.apps import representatives

SHAPES = ("Gaussian", "falling spectrum", "uneven clusters", "heavy tails")
SHARE_OF_CELLS = 0.05


def generated(name, n, d):
    rng = np.random.default_rng(SHAPES.index(name))
    values = rng.standard_t(4, (n, d)) if name == "heavy tails" else rng.normal(size=(n, d))
    if name == "uneven clusters":
        sizes = 1 / np.arange(1, 401)
        values += 3 * rng.normal(size=(400, d))[rng.choice(400, n, p=sizes / sizes.sum())]
    return values / np.arange(1, d + 1) if name == "falling spectrum" else values


def components(values, count):
    from sklearn.decomposition import PCA

    return PCA(count, random_state=0).fit(values)


def ours(values, count, seed, **options):
    return representatives(values, count, dim=0, seed=seed, **options).indices["dim_0"]


def farthest_points(values, count, seed):
    from skmatter.sample_selection import FPS

    return FPS(n_to_select=count, initialize="random", random_state=seed).fit(values).selected_idx_


def sketch(values, count, seed):
    from geosketch import gs

    return np.array(gs(values, count, seed=seed))


def at_random(values, count, seed):
    return np.random.default_rng(seed).choice(len(values), count, replace=False)


def cells(seeds=5):
    from sklearn.metrics import f1_score

    methods = {
        "Random": at_random,
        "geosketch": sketch,
        "Farthest points": farthest_points,
        "`representatives`": ours,
    }
    rows = {name: [] for name in methods}
    for file, column, width in (("pbmc3k", "celltype", 20), ("zeisel", "type", 50)):
        logs, types = data.cells(file, column)
        names, sizes = np.unique(types, return_counts=True)
        is_tested = np.isin(types, names[sizes > 1])  # a type of one cell cannot be predicted
        logs, types = logs[is_tested], types[is_tested]
        values = components(logs, width).transform(logs)
        for name, choose in methods.items():
            found = []
            for seed in range(seeds):
                picks = choose(values, round(SHARE_OF_CELLS * len(values)), seed)
                others = np.setdiff1d(np.arange(len(values)), picks)
                guessed = types[picks][cdist(values[others], values[picks]).argmin(axis=1)]
                score = f1_score(types[others], guessed, average="macro")
                found.append([score, len(set(types) - set(types[picks]))])
            rows[name] += list(np.mean(found, axis=0))
    columns = ("PBMC: macro-F1", "Types missed", "Zeisel: macro-F1", "Types missed")
    table("5% of the cells", columns, rows, 3)


def regression_cases():
    """Yield the name, features, target, number of components and counts of each case."""
    with np.load(data.folder() / "spectra/nirsoil.npz") as file:
        for target in file["Y"].T:
            is_known = ~np.isnan(target)
            yield "Soil spectra", file["X"][is_known], target[is_known], 20, (30, 60, 120)
    with np.load(data.folder() / "atoms/mlearn_soap.npz") as file:
        for element in ("Li", "Mo", "Si", "Ge"):
            energies = file[f"{element}_energy"] / file[f"{element}_natoms"]
            yield "Structures", file[f"{element}_X"], energies, 40, (20, 40, 80)


def regression(splits=20):
    from sklearn.linear_model import RidgeCV

    methods = {
        "Random": at_random,
        "Farthest points": farthest_points,
        "`representatives`": ours,
        "With `whiten=True`": lambda *arguments: ours(*arguments, whiten=True),
    }
    logs = {name: {} for name in methods}
    for case, features, target, width, counts in regression_cases():
        for seed in range(splits):
            order = np.random.default_rng(seed).permutation(len(target))
            pool, test = np.split(order, [int(0.7 * len(order))])
            values = components(features[pool], width).transform(features).astype(float)
            ridges = values[pool].var(axis=0).sum() * np.logspace(-10, 1, 23)
            for count in counts:
                for name, choose in methods.items():
                    picks = pool[choose(values[pool], count, seed)]
                    model = RidgeCV(ridges).fit(values[picks], target[picks])
                    error = np.sqrt(np.mean((model.predict(values[test]) - target[test]) ** 2))
                    logs[name].setdefault(case, []).append(np.log(error))
    means = {
        name: np.array([np.mean(own) for own in found.values()]) for name, found in logs.items()
    }
    rows = {name: np.exp(own - means["Random"]) for name, own in means.items()}
    table("Test RMSE over that of random picks", list(logs["Random"]), rows, 3)


def k_means_error(values, count):
    """The relative error of k-means, with each centre moved to its nearest row."""
    from sklearn.cluster import KMeans
    from sklearn.metrics import pairwise_distances_argmin_min as nearest

    centres = KMeans(count, n_init=1, max_iter=50, random_state=0).fit(values.astype("f4"))
    rows, _ = nearest(centres.cluster_centers_, values.astype("f4"))
    _, distances = nearest(values, values[rows])
    return np.linalg.norm(distances) / np.linalg.norm(values - values.mean(axis=0))


def quality():
    rows = {}
    for name in SHAPES:
        values = generated(name, 200_000, 50)
        errors = k_means_error(values, 2000), representatives(values, 2000, dim=0).error
        rows[name] = [*errors, errors[1] / errors[0]]
    table("2,000 of 200,000 × 50", ("k-means", "`representatives`", "Ratio"), rows, 3)


def farthest_points_in_numpy(values, count, seed):
    energies = (values**2).sum(axis=1)
    distances = np.full(len(values), np.inf)
    picks = [seed]
    while len(picks) < count:
        last = picks[-1]
        np.minimum(distances, energies - 2 * (values @ values[last]) + energies[last], distances)
        picks.append(distances.argmax())
    return picks


def run_one(method, n, count):
    """Print the seconds of one choice, and the peak gigabytes of this process."""
    values = generated("Gaussian", n, 50)
    start = time.perf_counter()
    globals()[method](values, count, 0)
    print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)


def measured(method, n, count):
    code = f"from benchmarks.samples import run_one; run_one({method!r}, {n}, {count})"
    return [float(word) for word in subprocess.check_output([sys.executable, "-c", code]).split()]


def seconds():
    methods = {"Farthest points in NumPy": "farthest_points_in_numpy", "`representatives`": "ours"}
    rows = {name: measured(method, 200_000, 2000) for name, method in methods.items()}
    table("2,000 of 200,000 × 50", ("Seconds", "Peak GB"), rows)


def million():
    rows = {"`representatives`": measured("ours", 1_000_000, 20_000)}
    table("20,000 of 1,000,000 × 50", ("Seconds", "Peak GB"), rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (cells, regression, quality, million)}
    parts["time"] = seconds
    if not set(sys.argv[1:]) <= set(parts):
        raise SystemExit(__doc__)
    for part in sys.argv[1:] or parts:
        parts[part]()

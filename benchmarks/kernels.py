"""Landmarks beside its peers: python -m benchmarks.kernels [accuracy | scale]"""

import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.spatial.distance import pdist
from sklearn.datasets import load_digits
from sklearn.kernel_approximation import Nystroem
from sklearn.metrics.pairwise import rbf_kernel

from benchmarks import data
from benchmarks.few_entries import heading, row
from benchmarks.timing import peak_megabytes
from dcur.apps import Landmarks

SEEDS = 5


def standardised(points: np.ndarray) -> np.ndarray:
    return (points - points.mean(axis=0)) / points.std(axis=0)


SETS = {
    "Digits": lambda: load_digits().data,
    "Indian Pines": lambda: standardised(data.indian_pines().reshape(-1, 200)[::10]),
    "Salinas-A": lambda: standardised(data.salinas_a().reshape(-1, 204)[::3]),
    "Jester": lambda: data.jester()[::7].astype(float),
}


def median_gamma(points: np.ndarray) -> float:
    return float(1 / np.median(pdist(points, "sqeuclidean")))


def pivoted_cholesky(kernel: np.ndarray, count: int, seed: int) -> np.ndarray:
    """The factor of randomly pivoted Cholesky, one pivot at a time."""
    rng = np.random.default_rng(seed)
    factor, left = np.zeros((len(kernel), count)), kernel.diagonal().copy()
    for step in range(count):
        pivot = rng.choice(len(left), p=left / left.sum())
        column = kernel[pivot] - factor[:, :step] @ factor[pivot, :step]
        factor[:, step] = column / np.sqrt(column[pivot])
        left = (left - factor[:, step] ** 2).clip(0)
    return factor


def trace_errors(points: np.ndarray, count: int, seeds: int = SEEDS) -> list[float]:
    """Of Nystroem, randomly pivoted Cholesky and Landmarks, each a mean over seeds."""
    gamma = median_gamma(points)
    kernel, options = rbf_kernel(points, gamma=gamma), {"gamma": gamma, "n_components": count}
    contenders = [
        lambda seed: Nystroem(**options, random_state=seed).fit_transform(points),
        lambda seed: pivoted_cholesky(kernel, count, seed),
        lambda seed: Landmarks(**options, random_state=seed).fit_transform(points),
    ]
    return [
        float(1 - np.mean([(features(seed) ** 2).sum() for seed in range(seeds)]) / len(points))
        for features in contenders
    ]


def accuracy() -> None:
    columns = "Data", "k", "Nystroem", "Pivoted Cholesky", "Landmarks", "Ratio", "Eigenvalues"
    heading("Relative trace error", *columns)
    for name, load in SETS.items():
        points = load()
        values = np.linalg.eigvalsh(rbf_kernel(points, gamma=median_gamma(points)))
        for count in (50, 200):
            errors = trace_errors(points, count)
            least, ratio = values[:-count].sum() / len(points), errors[2] / errors[1]
            row(name, count, *(f"{e:.3g}" for e in errors), f"{ratio:.2f}", f"{least:.3g}")


def fit_among(n: int, workers: int) -> tuple[str, ...]:
    """100 landmarks among n points in 10 dimensions: seconds, and the peak memory of processes."""
    import dask.array as da
    from distributed import Client

    points = da.random.default_rng(0).standard_normal((n, 10), chunks=(25_000, 10))

    def seconds() -> str:
        start = time.perf_counter()
        Landmarks(gamma=0.05, n_components=100, random_state=0).fit(points)
        return f"{time.perf_counter() - start:.1f}"

    if not workers:
        return seconds(), f"{peak_megabytes():,.0f}", ""
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=workers, threads_per_worker=1, **local) as client:
        taken, peaks = seconds(), client.run(peak_megabytes).values()
        return taken, f"{peak_megabytes():,.0f}", f"{max(peaks):,.0f}"


def scale() -> None:
    heading("100 landmarks", "Points", "On", "Seconds", "Caller's MB", "A worker's MB")
    for n in (100_000, 1_000_000):
        for workers in (0, 2):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                figures = process.submit(fit_among, n, workers).result()
            row(f"{n:,}", f"{workers} workers" if workers else "Threads", *figures)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["accuracy", "scale"]:
        {"accuracy": accuracy, "scale": scale}[part]()

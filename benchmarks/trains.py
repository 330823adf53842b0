"""tt_cross beside teneva: python -m benchmarks.trains [functions | stored | cluster]"""

import sys
import time

import numpy as np

import dcur
from benchmarks.data import indian_pines
from benchmarks.few_entries import heading, row
from benchmarks.functions import CASES, Case

SEEDS = 5
ROUNDING = 1e-13  # lower errors count as the same


def held_out(case: Case) -> np.ndarray:
    return np.random.default_rng(0).integers(case.side, size=(10_000, case.order))


def error_of(case: Case, approximations: np.ndarray) -> float:
    values = case.f(*case.grid[held_out(case).T])
    return float(np.linalg.norm(values - approximations) / np.linalg.norm(values))


def with_teneva(case: Case) -> tuple[int, float]:
    """Its distinct evaluations and its error, from rank 1 to the first sweep that meets tol.

    It is told that error free of charge, where dcur has to pay for its own estimate.
    """
    import teneva

    cache, errors = {}, []

    def is_done(train, *_):
        errors.append(error_of(case, teneva.get_many(train, held_out(case))))
        return errors[-1] <= case.tol

    start = teneva.rand([case.side] * case.order, 1, seed=0)
    options = {"cache": cache, "cb": is_done, "info": {}, "m_cache_scale": 100}
    teneva.cross(lambda index: case.f(*case.grid[index.T]), start, nswp=12, **options)
    return len(cache), errors[-1]


def with_dcur(case: Case, tol: float, seed: int) -> tuple[int, float]:
    fit = dcur.tt_cross(dcur.from_function(case.f, [case.grid] * case.order), tol=tol, seed=seed)
    labels = dict(zip(fit.dims, case.grid[held_out(case).T], strict=True))
    return fit.provenance["evaluations"], error_of(case, fit.at(labels).values)


def functions() -> None:
    title = f"Evaluations and error; for dcur, the median and the worst of {SEEDS} seeds"
    columns = "Function", "Variables", "teneva", "Its error", "dcur", "Its worst error", "Ratio"
    heading(title, *columns)
    for name, case in CASES.items():
        count, error = with_teneva(case)
        runs = [with_dcur(case, max(error, ROUNDING), seed) for seed in range(SEEDS)]
        counts, errors = zip(*runs, strict=True)
        usual, most = np.median(counts), max(counts)
        ours = f"{usual:,.0f} ({most:,})", f"{max(errors):.0e}"
        ratios = f"{usual / count:.2f} ({most / count:.2f})"
        row(name.replace("|", r"\|"), case.order, f"{count:,}", f"{error:.0e}", *ours, ratios)


def stored() -> None:
    import teneva

    cube = indian_pines().astype(float)

    def error(train) -> str:
        return f"{np.linalg.norm(cube - teneva.full(train)) / np.linalg.norm(cube):.3f}"

    heading("Indian Pines", "Rank", "dcur", "Its entries", "teneva", "Its entries", "TT-SVD")
    for rank in (5, 12):
        fit, cache = dcur.tt_cross(cube, rank), {}
        start = teneva.rand(cube.shape, rank, seed=0)
        options = {"nswp": 2, "dr_min": 0, "dr_max": 0, "cache": cache, "info": {}}
        theirs = teneva.cross(lambda index: cube[tuple(index.T)], start, **options)
        ours = error([core.values for core in fit.cores]), f"{fit.provenance['evaluations']:,}"
        row(rank, *ours, error(theirs), f"{len(cache):,}", error(teneva.svd(cube, 0, rank)))


def slow(*x):
    time.sleep(0.03 * np.broadcast(*x).size)
    return 1 / (1 + sum(x))


def cluster() -> None:
    from distributed import Client

    data = dcur.from_function(slow, [np.linspace(0, 1, 32)] * 4)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    heading("30 ms for each entry", "Workers × threads", "Evaluations", "Seconds", "Speed-up")
    times = []
    for workers, threads in ((1, 1), (2, 1), (2, 4)):
        with Client(n_workers=workers, threads_per_worker=threads, **local):
            dcur.tt_cross(dcur.from_function(slow, [[0, 1]] * 2), 1)  # the workers import dcur
            start = time.perf_counter()
            count = dcur.tt_cross(data, tol=1e-4).provenance["evaluations"]
            times.append(time.perf_counter() - start)
        row(
            f"{workers} × {threads}",
            f"{count:,}",
            f"{times[-1]:.1f}",
            f"{times[0] / times[-1]:.1f}",
        )


if __name__ == "__main__":
    for part in sys.argv[1:] or ["functions", "stored", "cluster"]:
        {"functions": functions, "stored": stored, "cluster": cluster}[part]()

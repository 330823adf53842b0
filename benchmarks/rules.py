"""The error under rules, over that of a plain greedy choice from all allowed fibers in memory.

python -m benchmarks.rules
"""

import dask.array as da
import numpy as np

import dcur
from benchmarks import data
from benchmarks.peer_choices import optimal_error

RANK = 10


def greedy(columns, target, allowed, count=RANK, kept=(), gap=1, cost=None, budget=np.inf):
    """One column after another, each the best of all that the rules leave."""
    ids = np.flatnonzero(allowed)
    columns, free, chosen = columns[:, ids], np.ones(len(ids), bool), []
    cost = np.zeros(len(ids)) if cost is None else cost[ids]
    pulls = target.T @ columns
    while len(chosen) < count and (free := free & (cost <= budget - cost[chosen].sum())).any():
        lengths = (columns**2).sum(axis=0).clip(1e-12)
        best = np.where(free, (pulls**2).sum(axis=0) / lengths, -1).argmax()
        best = np.searchsorted(ids, kept[len(chosen)]) if len(chosen) < len(kept) else best
        unit = columns[:, best] / np.sqrt(lengths[best])
        along = unit @ columns
        columns, pulls = columns - np.outer(unit, along), pulls - np.outer(target.T @ unit, along)
        free &= abs(ids - ids[best]) >= gap
        chosen.append(best)
    return ids[chosen]


def ratios(A):
    N, rng, root = len(A), np.random.default_rng(0), np.linalg.qr(A, "r")
    slabs, every = greedy(root, root, np.ones(A.shape[1], bool)), np.ones(N, bool)
    lazy, kept = da.from_array(A, (N // 4, -1)), rng.choice(N, 3, replace=False)
    scattered, region = rng.random(N) < 0.01, np.arange(N) < N // 100
    cost = rng.choice([1.0, 2, 5], N)
    priced = {"count": N, "cost": cost, "budget": 12}
    cases = [
        ({"allow": scattered}, [{"allowed": scattered}]),
        ({"allow": region}, [{"allowed": region}]),
        ({"keep": {"dim_0": kept}}, [{"allowed": every, "kept": kept}]),
        ({"spacing": {"dim_0": N // 25}}, [{"allowed": every, "gap": N // 25}]),
        ({"cost": cost, "budget": 12}, [{"allowed": a, **priced} for a in (cost == 1, every)]),
    ]
    for options, plain in cases:
        best = min(optimal_error(A, slabs, greedy(A.T, root.T, **rules)) for rules in plain)
        yield dcur.cur(lazy, RANK, **options).error / best


def main():
    sea = data.ostia().values.reshape(54, -1).T
    matrices = {
        "OSTIA": sea[~np.isnan(sea[:, 0])],
        "Indian Pines": data.indian_pines().reshape(-1, 200),
        "Jester": data.jester(),
    }
    print("| Anomalies of | 1% allowed, scattered | 1% in one region | 3 kept | Spaced | Budget |")
    for name, A in matrices.items():
        anomalies = A - A.mean(axis=1, keepdims=True, dtype=float)
        print(f"| {name} |", " | ".join(f"{r:.3f}" for r in ratios(anomalies)), "|", flush=True)


if __name__ == "__main__":
    main()

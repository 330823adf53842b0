"""The default method's error, with k slabs and k fibers, over the best peer's."""

import functools

import dask
import dask.array as da
import numpy as np

import dcur
from benchmarks import data
from benchmarks.peer_choices import peer_errors

# Each data set, and the axis of its slabs.
CASES = {
    "indian_pines": (data.indian_pines, 2),
    "salinas_a": (data.salinas_a, 2),
    "tumours": (data.tumours, 1),
    "jester": (data.jester, 1),
    "escalator": (data.escalator, 0),
    "bbc": (lambda: data.bbc().toarray(), 1),
    "ostia": (data.ostia, 0),
}
RANKS = (8, 16)


@functools.cache
def peers_on(name):
    """The peers take a plain matrix, with a column for each slab and no masked rows."""
    load, axis = CASES[name]
    values = np.moveaxis(np.asarray(load(), float), axis, -1)
    matrix = values.reshape(-1, values.shape[-1])
    return peer_errors(matrix[~np.isnan(matrix).all(axis=1)], RANKS)


def compare(*, split_dim):
    """Per case: dcur's error, the same recomputed in NumPy, and the peers' errors."""
    for name, (load, axis) in CASES.items():
        values = np.asarray(load())
        thirds = [-(-n // 3) if split_dim or a != axis else n for a, n in enumerate(values.shape)]
        for rank in RANKS:
            # Chunks this small would be joined again; keep them apart, as large ones are.
            with dask.config.set({"dcur.blocks.smallest": 1, "dcur.blocks.largest": 1}):
                fit = dcur.cur(da.from_array(values, thirds, name=False), rank, dim=axis)
            whole = values.astype(float)
            missed = np.nansum((whole - fit.reconstruct().values) ** 2) / np.nansum(whole**2)
            yield f"{name}/{rank}", fit.error, np.sqrt(missed), peers_on(name)[rank]


def best_peer(errors):
    return min((error, peer) for peer, error in errors.items() if peer != "svd")


def main():
    for split_dim in (False, True):
        print(f"\nchunks {'split' if split_dim else 'span'} dim")
        print(f"{'case':<17}{'dcur':>10}{'NumPy':>10}{'SVD':>10}{'best peer':>20}{'ratio':>7}")
        ratios = []
        for case, error, recomputed, peers in compare(split_dim=split_dim):
            best, peer = best_peer(peers)
            ratios.append(error / best)
            figures = "".join(
                f"{value:>10.4g}" for value in (error, recomputed, peers["svd"], best)
            )
            print(f"{case:<17}{figures}{peer:>10}{ratios[-1]:>7.3f}")
        print(f"worst {max(ratios):.3f}, geometric mean {np.exp(np.mean(np.log(ratios))):.3f}")


if __name__ == "__main__":
    main()

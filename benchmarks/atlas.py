"""Choose a gene panel from the raw counts of a generated atlas, by one command.

    python -m benchmarks.atlas 100000 1000000

Each number is a count of cells. The command runs in a process of its own, whose time and peak
memory are measured. A million cells take 2 GB in the temporary folder.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import anndata.io
import h5py
import numpy as np
import pandas as pd

GENES = 5000
DENSITY = 0.05
TYPES = 30
BATCHES = 8
MARKERS_PER_TYPE = 10  # the first genes; each is far more often seen in its type
GENES_PER_BATCH = 20  # the next genes; each is far more often seen in its batch
CELLS_PER_WRITE = 10_000
OPTIONS = "--cx --dim gene --log-normalize --target celltype --weights balanced --center cell.batch"


def write_atlas(path, n_cells, seed=0):
    """Write an .h5ad of counts, a few cells at a time. Types are unequal, and so are depths."""
    rng = np.random.default_rng(seed)
    shares = 1 / np.arange(1, TYPES + 1)
    types = rng.choice(TYPES, n_cells, p=shares / shares.sum())
    batches = rng.integers(BATCHES, size=n_cells)
    genes = np.arange(GENES)
    raised = TYPES * MARKERS_PER_TYPE
    is_marker = genes // MARKERS_PER_TYPE == np.arange(TYPES)[:, None]
    is_of_batch = (genes - raised) // GENES_PER_BATCH == np.arange(BATCHES)[:, None]
    base = rng.lognormal(0, 1, GENES)
    base *= (DENSITY * GENES - 0.5 * (MARKERS_PER_TYPE + GENES_PER_BATCH)) / base.sum()
    # The chance that a gene is seen, in units of 2**-16, for each type and batch.
    chances = base + 0.5 * (is_marker[:, None] | is_of_batch)
    chances = (chances.clip(max=0.99) * 2**16).astype(np.uint16)

    obs = pd.DataFrame(
        {
            "celltype": pd.Categorical.from_codes(types, [f"type {k}" for k in range(TYPES)]),
            "batch": pd.Categorical.from_codes(batches, [f"batch {k}" for k in range(BATCHES)]),
        },
        index=pd.Index([f"cell-{k}" for k in range(n_cells)], object),
    )
    var = pd.DataFrame(index=pd.Index([f"gene-{k}" for k in genes], object))
    with h5py.File(path, "w") as root:
        root.attrs.update({"encoding-type": "anndata", "encoding-version": "0.1.0"})
        anndata.io.write_elem(root, "obs", obs)
        anndata.io.write_elem(root, "var", var)
        X = root.create_group("X")
        X.attrs.update({"encoding-type": "csr_matrix", "encoding-version": "0.1.0"})
        X.attrs["shape"] = (n_cells, GENES)
        for name, dtype in (("data", np.float32), ("indices", np.int32)):
            X.create_dataset(name, (0,), dtype, maxshape=(None,), chunks=(2**18,))
        lengths = [[0]]
        for start in range(0, n_cells, CELLS_PER_WRITE):
            cells = slice(start, start + CELLS_PER_WRITE)
            chance = chances[types[cells], batches[cells]]
            seen = np.flatnonzero(rng.integers(2**16, size=chance.shape, dtype=np.uint16) < chance)
            rows, columns = np.divmod(seen, GENES)
            depths = rng.lognormal(0, 0.5, len(chance))
            _append(X["data"], 1 + rng.poisson(depths[rows]))
            _append(X["indices"], columns)
            lengths.append(np.bincount(rows, minlength=len(chance)))
        X["indptr"] = np.cumsum(np.concatenate(lengths))
        return X["data"].size / (n_cells * GENES)


def _append(dataset, values):
    start = dataset.size
    dataset.resize((start + len(values),))
    dataset[start:] = values.astype(dataset.dtype)


def choose_panel(path, table, n_genes):
    """Run the command, and return its seconds, its seconds of CPU and its peak megabytes."""
    # The child reports its own peak, since Linux carries ru_maxrss over from the parent.
    peak = table.with_suffix(".peak")
    program = (
        "import atexit, pathlib, runpy; from benchmarks.timing import peak_megabytes; "
        f"atexit.register(lambda: pathlib.Path({str(peak)!r}).write_text(str(peak_megabytes()))); "
        "runpy.run_module('dcur', run_name='__main__')"
    )
    arguments = ["fit", path, *OPTIONS.split(), "--rank", str(n_genes), "--table", table]
    started = time.perf_counter()
    before = os.times()
    subprocess.run([sys.executable, "-c", program, *arguments], check=True, stdout=subprocess.PIPE)
    after = os.times()
    cpu = sum(after[2:4]) - sum(before[2:4])  # the children's user and system time
    return time.perf_counter() - started, cpu, float(peak.read_text())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cells", type=int, nargs="*", default=[100_000, 1_000_000])
    parser.add_argument("--genes", type=int, default=300, help="how many to choose")
    arguments = parser.parse_args()
    print("| Cells | Density | File, MB | Seconds | CPU seconds | Peak, MB | Planted markers |")
    print("| --- " * 7 + "|")
    for n_cells in arguments.cells:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "counts.h5ad"
            table = Path(folder) / "panel.csv"
            density = write_atlas(path, n_cells)
            seconds, cpu, peak = choose_panel(path, table, arguments.genes)
            panel = pd.read_csv(table)["gene"].str.removeprefix("gene-").astype(int)
            markers = (panel < TYPES * MARKERS_PER_TYPE).sum()
            print(
                f"| {n_cells:,} | {density:.1%} | {path.stat().st_size / 1e6:,.0f} | {seconds:.0f} "
                f"| {cpu:.0f} | {peak:,.0f} | {markers} of {len(panel)} |",
                flush=True,
            )


if __name__ == "__main__":
    main()

"""Draw the manual's chart: the time and the error of dcur and its peers, on two real data sets.

python -m benchmarks.chart
"""

import os
import statistics
import time
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

import numpy as np
import scipy.linalg
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from scipy.sparse.linalg import svds

import dcur
from benchmarks import data, peer_choices

PICTURE = Path(__file__).parents[1] / "docs/images/time-and-error.png"
RANK = 16
TURNS = 5
PATIENCE = 4  # seconds, after which a method gets no further turn
# Each title, with its data and the axis of its slabs.
CASES = {
    "Indian Pines: {k} of {n} bands, {k} of {m:,} pixels": (data.indian_pines, 2),
    "Escalator: {k} of {n} frames, {k} of {m:,} pixels": (data.escalator, 0),
}


@dataclass(frozen=True)
class Outcome:
    seconds: float  # the median
    error: float  # with the best core for the choice, relative to the norm of the matrix


def by_dcur(A, rank):
    rows, columns = dcur.cur(A, rank, dim=1).indices.values()
    return columns, rows


def on_singular_vectors(rule):
    def choose(A, rank):
        U, values, Vt = svds(A, rank, rng=0)
        order = np.argsort(-values)
        return rule(Vt[order].T), rule(U[:, order])

    return choose


# Each gives the chosen columns and rows of a matrix.
METHODS = {
    "dcur": by_dcur,
    "scikit-matter": peer_choices.skmatter_cur,
    "SciPy ID": peer_choices.scipy_id,
    "librla": peer_choices.librla_id,
    "DEIM": on_singular_vectors(peer_choices.deim),
    "QDEIM": on_singular_vectors(peer_choices.qdeim),
}
# Okabe and Ito's colours, with a shape each for print.
STYLES = [
    ("#D55E00", "o"),
    ("#0072B2", "s"),
    ("#009E73", "D"),
    ("#CC79A7", "P"),
    ("#E69F00", "^"),
    ("#56B4E9", "v"),
]


def anomalies(values, axis):
    """A matrix with a column for each slab, less each column's mean."""
    matrix = np.moveaxis(values, axis, -1).reshape(-1, values.shape[axis])
    matrix = np.ascontiguousarray(matrix, float)
    return matrix - matrix.mean(axis=0)


def measure(A, rank):
    """An `Outcome` for each method. They take turns, so that a slow spell hits all alike."""
    for choose in METHODS.values():
        choose(A[: 4 * rank], rank)  # so that no import is timed
    times = {name: [] for name in METHODS}
    choices = {}
    for _ in range(TURNS):
        for name, choose in METHODS.items():
            if sum(times[name]) < PATIENCE:
                started = time.perf_counter()
                choices[name] = choose(A, rank)
                times[name].append(time.perf_counter() - started)
    return {
        name: Outcome(statistics.median(times[name]), peer_choices.optimal_error(A, *choice))
        for name, choice in choices.items()
    }


def svd_error(A, rank):
    values = scipy.linalg.svdvals(A)
    return np.linalg.norm(values[rank:]) / np.linalg.norm(values)


def draw(panels):
    """A figure from ``{title: (each method's outcome, the SVD's error)}``."""
    figure = Figure(figsize=(9, 3.9), layout="constrained")
    axes = figure.subplots(1, len(panels), sharex=True, squeeze=False)[0]
    for ax, (title, (outcomes, least)) in zip(axes, panels.items(), strict=True):
        for (name, outcome), (colour, marker) in zip(outcomes.items(), STYLES, strict=True):
            ax.plot(outcome.seconds, outcome.error, marker, color=colour, ms=8, label=name)
        ax.axhline(least, color="0.4", linestyle="--", linewidth=1, label="SVD, the least possible")
        ax.set(xscale="log", xlabel="Time (s)", ylabel="Relative error")
        ax.set_title(title, fontsize=10.5)
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(NullFormatter())
        ax.margins(0.1)
        ax.grid(color="0.92")
        ax.spines[["top", "right"]].set_visible(False)
    handles, labels = axes[0].get_legend_handles_labels()
    figure.legend(
        handles, labels, loc="outside upper center", ncols=len(labels), frameon=False, fontsize=9
    )
    packages = ("dcur", "skmatter", "scipy", "librla")
    versions = ", ".join(f"{package} {version(package)}" for package in packages)
    figure.supxlabel(f"{os.cpu_count()} cores; {versions}", fontsize=8, color="0.4")
    return figure


def main():
    matrices = {title: anomalies(load(), axis) for title, (load, axis) in CASES.items()}
    panels = {}
    for template, A in matrices.items():
        title = template.format(k=RANK, m=A.shape[0], n=A.shape[1])
        outcomes = measure(A, RANK)
        least = svd_error(A, RANK)
        panels[title] = outcomes, least
        print(f"\n{title}\n{'':<15}{'seconds':>8}{'error':>8}")
        for name, outcome in outcomes.items():
            print(f"{name:<15}{outcome.seconds:>8.2f}{outcome.error:>8.4f}")
        print(f"{'SVD':<23}{least:>8.4f}")
    draw(panels).savefig(PICTURE, dpi=130)
    print(f"\nWrote {os.path.relpath(PICTURE)}")


if __name__ == "__main__":
    main()

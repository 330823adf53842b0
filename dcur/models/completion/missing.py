"""What stays missing: the fibers, slabs and groups of a fiber that were never observed."""

import math
from typing import Any

import numpy as np

from dcur.engine import lazy
from dcur.labels.frame import text
from dcur.linalg.matrices import Indices
from dcur.models.completion.gap_pattern import MOST_NAMED
from dcur.problem.problem import Problem
from dcur.standardize.standardizer import Standardizer


def missing_notes(problem: Problem, first_rows: Indices) -> dict[str, Any]:
    """Return their numbers and the names of the first few, for the provenance."""
    A = problem.A
    frame = problem.frame
    notes: dict[str, Any] = {}
    if len(A.missing_columns):
        labels = frame.labels(problem.dim, A.missing_columns[:MOST_NAMED])
        names = [f"{text(problem.dim)}={text(label)}" for label in labels]
        notes["missing_slabs"] = {"count": len(A.missing_columns), "first": names}
    if A.missing_row_count:
        positions = frame.unravel(problem.axis, problem.fibers_of(first_rows))
        index = dict(zip(problem.fiber_dims, positions, strict=True))
        names = []
        for name, which, along in frame.split_fibers(index):
            labels_by_dim = {d: frame.labels(d, at) for d, at in along.items() if d in frame.dims}
            for at in range(len(which)):
                place = ", ".join(f"{text(d)}={text(own[at])}" for d, own in labels_by_dim.items())
                pattern = "{variable} at {plain}" if place else "{variable}"
                names.append(frame.qualified(name, pattern, place))
        notes["missing_fibers"] = {"count": int(A.missing_row_count), "first": names}
    return notes


def gaps_without_mean(problem: Problem, standardizer: Standardizer) -> tuple[int, int]:
    """Count the gaps where a fiber has means for other groups only, and the passes for that."""
    count = 0
    passes = 0
    for own in standardizer.variables:
        if own.mean is None or own.mean.groups is None or own.mean.is_trend:
            continue
        means = own.mean.values
        groups = own.mean.groups[problem.A.present_columns]
        sizes = np.bincount(groups, minlength=means.shape[own.axis])
        is_absent = np.isnan(means)
        is_absent = is_absent & ~is_absent.all(axis=own.axis, keepdims=True)
        others = tuple(axis for axis in range(means.ndim) if axis != own.axis)
        sharing = math.prod(own.frame.shape[axis] // means.shape[axis] for axis in others)
        count += sharing * int(np.asarray(is_absent.sum(axis=others)) @ sizes)
        passes = int(lazy.is_lazy(means))
    return count, passes


def describe_missing(provenance: dict[str, Any]) -> dict[str, str]:
    """Return the line of a repr, if `missing_notes` found any."""
    parts = []
    for noun in ("slab", "fiber"):
        if found := provenance.get(f"missing_{noun}s"):
            count = found["count"]
            names = [*found["first"], *["…"] * (count > len(found["first"]))]
            parts.append(f"{count:,} {noun}{'s' * (count != 1)} ({'; '.join(names)})")
    return {"unobserved": " and ".join(parts)} if parts else {}

"""The fibers and slabs that were never observed, and so stay missing."""

from typing import Any

from dcur.labels.frame import text
from dcur.linalg.matrices import Indices
from dcur.models.completion.gap_pattern import MOST_NAMED
from dcur.problem.problem import Problem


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


def describe_missing(provenance: dict[str, Any]) -> dict[str, str]:
    """Return the line of a repr, if `missing_notes` found any."""
    parts = []
    for noun in ("slab", "fiber"):
        if found := provenance.get(f"missing_{noun}s"):
            count = found["count"]
            names = [*found["first"], *["…"] * (count > len(found["first"]))]
            parts.append(f"{count:,} {noun}{'s' * (count != 1)} ({'; '.join(names)})")
    return {"unobserved": " and ".join(parts)} if parts else {}

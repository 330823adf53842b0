"""The passes of `dcur.summarize`, and which way round they see the data."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from dcur.constraints.constraints import Constraints
from dcur.constraints.parse import parse_constraints
from dcur.constraints.target import with_target
from dcur.engine.threads import single_threaded_blas
from dcur.errors import InputError
from dcur.models.cur.default.survey import surveyed
from dcur.models.cur.request import Request
from dcur.models.cur.summary.state import State, settled_after, statistics_of
from dcur.passes.gram_and_sketch import suits_gram
from dcur.problem.problem import Problem
from dcur.standardize.parse import names_dimensions


def summarised(
    problem: Problem, max_rank: int, seed: int, grows: Hashable | None, options: dict[str, Any]
) -> State:
    """``options`` are ``allow``, ``target``, and those that the problem was made with."""
    problem.reserve("slab")
    asked = with_target(
        problem, parse_constraints(problem, allow=options["allow"]), options["target"], 0
    )
    request = request_of(asked, seed)
    gram, turned = _way_round(problem, grows, has_target=asked.target is not None)
    with single_threaded_blas():
        survey = surveyed(problem.A, request, max_rank, gram=gram, turned=turned)
    return State(
        problem.frame,
        problem.axis,
        settled_after(problem),
        statistics_of(problem),
        _named(options),
        asked.record,
        survey,
        survey.view(problem.A).validity,
        problem.A.source.passes,
        grows,
        _chunks_of(problem) or None,
        problem.arrays,
        survey.view(problem.A).mean_share,
    )


def _named(options: dict[str, Any]) -> dict[str, Any]:
    statistics = ("center", "scale")
    return {
        name: value
        for name, value in options.items()
        if names_dimensions(value)
        and value is not False
        and (name in statistics or np.asarray(value).dtype.kind == "U")
    }


def _way_round(problem: Problem, grows: Hashable | None, has_target: bool) -> tuple[bool, bool]:
    """Whether there is to be a Gram matrix, and whether it is of the fibers."""
    A = problem.A
    if grows is None:
        turned = not (suits_gram(A) or has_target) and suits_gram(A.T)
        return turned or suits_gram(A), turned
    if problem.stacked.stacking.sides or grows not in problem.frame.dims:
        raise InputError(
            f"grows={grows!r} is not a dimension along which this summary could be updated. That "
            "takes one array, not a Dataset, and the name of one of its dimensions."
        )
    turned = grows == problem.dim
    if turned and has_target:
        raise InputError(
            f"A summary with a target takes more fibers, but no more slabs along {grows!r}. Leave "
            "out grows or target."
        )
    require_whole_rows(problem, grows)
    return True, turned


def request_of(asked: Constraints, seed: int) -> Request:
    return Request(seed=seed, slab_rules=asked.slabs, fiber_rules=asked.fibers, target=asked.target)


def require_whole_rows(problem: Problem, grows: Hashable) -> None:
    turned = grows == problem.dim
    if not (problem.A.T if turned else problem.A).has_whole_rows:
        whole = problem.fiber_dims if turned else [problem.dim]
        raise InputError(
            f"To grow along {grows!r}, each chunk has to span {', '.join(map(repr, whole))}. "
            f"Rechunk first, as in data.chunk({dict.fromkeys(whole, -1) | {grows: 'auto'}})."
        )


def _chunks_of(problem: Problem) -> list[Any]:
    """Return the chunks by which the variables were stacked; none for a lone array."""
    found = []
    axes = problem.frame.variable_axes(problem.axis)
    for axis, side in zip(axes, problem.stacked.stacking.sides, strict=False):
        sizes = [tuple(np.diff(edges).tolist()) for edges in side.edges]
        found.append((*sizes[:axis], (problem.A.shape[1],), *sizes[axis:]))
    return found

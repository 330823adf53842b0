"""`dcur.cur` and `dcur.cx` on a summary."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from dcur.constraints.constraints import Constraints
from dcur.constraints.parse import listed_masks
from dcur.constraints.target import with_classes
from dcur.engine.cluster.placement import build_core
from dcur.engine.threads import single_threaded_blas
from dcur.errors import InputError
from dcur.linalg.cores import solve
from dcur.models.cur.cur import CUR
from dcur.models.cur.cx import CX
from dcur.models.cur.default.recall import recalled, recalled_slabs
from dcur.models.cur.default.survey import Survey
from dcur.models.cur.options import Method, make_request, refuse_fiber_rules
from dcur.models.cur.request import Request
from dcur.models.cur.summary.state import State
from dcur.models.cur.wrapping import as_cur, as_cx

Options = dict[str, Any]


def cur_from(state: State, methods: Mapping[str, Method], given: Options, options: Options) -> CUR:
    problem = state.problem
    problem.reserve("slab", "fiber")
    request, asked = _request(state, methods, given, options, state.record.options.get("allow", []))
    with single_threaded_blas():
        survey = _survey(state, request)
        found = recalled(problem.A, survey, request).in_order(problem.fibers_of)
        return as_cur(problem, found, _provenance(state, found.built_on), asked)


def cx_from(state: State, methods: Mapping[str, Method], given: Options, options: Options) -> CX:
    problem, masks = state.problem, state.record.options.get("allow", [])
    masks = [mask for mask in masks if getattr(mask, "dims", None) == (problem.dim,)]
    request, asked = _request(state, methods, given, options, masks)
    refuse_fiber_rules(problem, asked)
    with single_threaded_blas():
        found, unread = recalled_slabs(problem.A, _survey(state, request), request)
        X, built_on = build_core(solve, found.projection.slabs, found.projection.data)
        return as_cx(problem, found, X, _provenance(state, built_on), asked, unread)


def _request(
    state: State, methods: Mapping[str, Method], given: Options, options: Options, masks: list[Any]
) -> tuple[Request, Constraints]:
    """As `make_request`, with the summary's ``masks`` and target. ``given`` has all arguments."""
    problem, options, most = state.problem, dict(options), state.survey.max_rank
    same = {"dim": (problem.dim, state.axis), "seed": (0, state.survey.seed)}
    for key in ("dim", "center", "scale", "weights", "target", "seed", "checkpoint"):
        value = given[key]
        if value is not None and not (isinstance(value, str | int) and value in same.get(key, ())):
            raise InputError(
                f"{key} is settled when the data is read, so a summary cannot take it now. Leave "
                "it out here, and give it to summarize."
            )
    if (name := given["method"]) != "auto":
        raise InputError(
            f"A summary serves only the default method, not method={name!r}. Leave method out, or "
            "pass the data itself."
        )
    options["allow"] = [*masks, *listed_masks(options["allow"])] or None
    options["target"] = state.record.options.get("target")
    request, asked = make_request(problem, name, methods, **options)
    for key in ("rank", "n_slabs", "n_fibers"):
        if (count := getattr(request, key) or 0) > most:
            raise InputError(
                f"{key}={count} is more than the summary serves, which is up to max_rank={most}. "
                "Ask for fewer, or summarize with a larger max_rank."
            )
    if not isinstance(options["target"], str):
        asked = with_classes(asked, state.record.classes)
    return replace(request, target=asked.target), asked


def _survey(state: State, request: Request) -> Survey:
    """With the kept among its candidates. Those that it lacks are read, if the data is at hand."""
    survey = state.survey
    return survey.with_kept(state.problem.A, request) if state.arrays else survey


def _provenance(state: State, built_on: str) -> dict[str, Any]:
    notes = {"passes": state.passes, "summary": {"max_rank": state.survey.max_rank}}
    return state.problem.provenance("auto", state.survey.seed, built_on, **notes)

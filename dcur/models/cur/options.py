"""Which method takes which option, and the checks on them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dcur.constraints.constraints import Constraints
from dcur.constraints.parse import parse_constraints
from dcur.constraints.target import with_target
from dcur.engine import chunks, lazy
from dcur.engine.unfolding import Unfolding
from dcur.errors import InputError, check_count, check_fraction, check_size
from dcur.linalg.matrices import Array
from dcur.models.cur.request import Request
from dcur.models.cur.sampling.weighted_draws import check_weights
from dcur.problem.problem import Problem
from dcur.standardize.matrix import Standardized

_FLAGS = {"sample": " (--top)", "n_trials": " (--trials)"}  # where the name would not tell
_FOR_EVERY_METHOD = {"rank", "n_slabs", "n_fibers", "core", "seed"}
RULES = ("keep", "allow", "spacing", "quota", "cost", "budget", "target", "mix")
CORES = ("optimal", "intersection")


@dataclass(frozen=True)
class Method:
    """An entry in the table of methods: the algorithm, and the options that it takes."""

    run: Callable[[Standardized, Request], Any]
    takes: set[str] = field(default_factory=set)  # options beyond _FOR_EVERY_METHOD
    needs_rank: bool = False
    draws: bool = False  # its counts are numbers of draws, which may exceed the shape


def find_method(name: Any, methods: Mapping[str, Method]) -> Method:
    """Return the method of this name, or say which there are."""
    if not isinstance(name, str) or name not in methods:
        raise InputError(
            f"method={name!r} is not known here. Use one of {_quoted(methods)}. For fibers along "
            "every dimension there are dcur.fstd, dcur.curt, dcur.hierarchical_cur and "
            "dcur.tt_cross (on the command line: --method fstd, curt, hierarchical or tt)."
        )
    return methods[name]


def make_request(
    problem: Problem, name: str, methods: Mapping[str, Method], **options: Any
) -> tuple[Request, Constraints]:
    """Check the options for a method. One that it would ignore is refused."""
    method = find_method(name, methods)
    given = {key: value for key, value in options.items() if not _is_default(key, value)}
    if ignored := sorted(given.keys() - _FOR_EVERY_METHOD - method.takes):
        key = ignored[0]
        others = [other for other, entry in methods.items() if key in entry.takes]
        raise InputError(
            f"{key}{_FLAGS.get(key, '')} does not apply to method={name!r}. Leave it out, or "
            f"use {_quoted(others)}."
        )

    target = given.pop("target", None)
    mix = given.pop("mix", 0)
    rules = {key: given.pop(key) for key in RULES if key in given}
    checked = {key: _CHECKS[key](problem, key, value) for key, value in given.items()}
    constraints = with_target(problem, parse_constraints(problem, **rules), target, mix)
    request = Request(
        **checked,
        column_constraints=constraints.slabs,
        row_constraints=constraints.fibers,
        target=constraints.target,
    )

    _check_sizes(problem, name, method, request)
    _check_rules(problem, request)
    # Counts that are drawn are known only later, but at least the rank will be held.
    n_slabs = None if method.draws else constraints.slabs.most or request.n_slabs
    problem.check_factor_size(n_slabs or request.rank)
    if request.delta is not None and request.epsilon is None:
        raise InputError("delta sets the sample sizes together with epsilon. Give epsilon too.")
    if request.n_trials > 1 and not request.sample:
        raise InputError("With sample=False every trial is the same. Leave out n_trials.")
    return request, constraints


def refuse_fiber_rules(problem: Problem, constraints: Constraints) -> None:
    """Refuse constraints on the fibers, which a CX does not choose."""
    for name in constraints.fibers.names:
        raise InputError(
            f"{'cost' if name == 'budget' else name} concerns the fibers, and cx chooses none. "
            f"Give it along dim={problem.dim!r} only, or use dcur.cur."
        )


def _is_default(key: str, value: Any) -> bool:
    if key in RULES:
        return value is None or (key == "mix" and type(value) in (int, float) and value == 0)
    default = getattr(Request, key)
    return value is default or (type(value) is type(default) and value == default)


def _quoted(names: Any) -> str:
    return ", ".join(map(repr, names))


def _check_sizes(problem: Problem, name: str, method: Method, request: Request) -> None:
    """Refuse a rank, counts and ``tol`` that contradict each other or leave the size open."""
    sized = request.rank or request.n_slabs or request.n_fibers
    if request.tol is not None and sized:
        raise InputError("tol finds the rank itself. Give either tol, or a rank and counts.")
    if request.rank is None and method.needs_rank:
        raise InputError(f"method={name!r} works from the leading singular vectors. Give a rank.")
    if request.tol is None and not (
        sized or request.column_constraints.most or request.row_constraints.most
    ):
        either = "a rank, or tol for the error to reach" if "tol" in method.takes else "a rank"
        raise InputError(f"Nothing says how many slabs and fibers to choose. Give {either}.")
    for key, most in zip(("n_fibers", "n_slabs"), problem.A.shape, strict=True):
        if not method.draws and (count := getattr(request, key) or 0) > most:
            raise InputError(f"{key}={count} is more than the data has. Use at most {most:,}.")


def _check_rules(problem: Problem, request: Request) -> None:
    """Refuse constraints that contradict the counts or ``tol``."""
    if request.tol is not None and request.target is not None:
        raise InputError("tol is an error of the data, not of a target. With target, give a rank.")
    sides = {"n_slabs": request.column_constraints, "n_fibers": request.row_constraints}
    for number, (key, rules) in enumerate(sides.items()):
        if rules.most and getattr(request, key):
            raise InputError(f"budget decides how many {rules.noun} there are. Leave out {key}.")
        if request.is_sized:
            rules.require_count(request.counts(problem.A.shape)[number])


def _core(problem: Problem, key: str, value: Any) -> str:
    if not isinstance(value, str) or value not in CORES:
        raise InputError(f"core={value!r} is not known. Use {_quoted(CORES)} or None.")
    return value


def _flag(problem: Problem, key: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{key}={value!r} is not valid. Use True or False.")
    return bool(value)


def _weights(problem: Problem, key: str, value: Any, dims: list[Any]) -> Any:
    weights = problem.frame.conform(value, dims, f"{key} array")
    if weights.dtype.kind == "c":
        raise InputError(f"{key} is complex. Pass real weights, such as their absolute values.")
    return weights.todense() if chunks.is_sparse(weights) else weights


def _slab_weights(problem: Problem, key: str, value: Any) -> Array:
    weights = _weights(problem, key, value, [problem.dim])
    if lazy.holds_sparse(weights):
        weights = weights.compute().todense()
    weights = np.asarray(weights, float)
    check_weights(key, weights)
    if not weights.any():
        raise InputError("slab_weights is zero throughout. Give some slab a positive weight.")
    return weights


def _fiber_weights(problem: Problem, key: str, value: Any) -> Unfolding:
    weights = _weights(problem, key, value, problem.fiber_dims)
    return Unfolding(weights[..., None], [weights.ndim])


_CHECKS: dict[str, Callable[[Problem, str, Any], Any]] = {
    "rank": lambda problem, key, value: problem.check_rank(value),
    "seed": lambda problem, key, value: check_count(key, value, least=0),
    **dict.fromkeys(("n_slabs", "n_fibers", "n_trials"), lambda _, key, v: check_count(key, v)),
    **dict.fromkeys(("tol", "epsilon", "delta"), lambda _, key, v: check_fraction(key, v)),
    "core": _core,
    "sample": _flag,
    "threshold": lambda _, key, value: check_size(key, value),
    "slab_weights": _slab_weights,
    "fiber_weights": _fiber_weights,
}

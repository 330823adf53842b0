"""What a summary holds, how the scan makes it, and the problem that it poses again afterwards."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from dcur._version import __version__
from dcur.constraints.constraints import Constraints
from dcur.constraints.parse import parse_constraints
from dcur.constraints.record import ConstraintRecord
from dcur.constraints.target import with_target
from dcur.engine import lazy
from dcur.engine.computed import computed_array
from dcur.engine.identity import local_stamps
from dcur.engine.validity import Validity
from dcur.errors import InputError
from dcur.labels.frame import Frame
from dcur.models.cur.default.auto import Orientation
from dcur.models.cur.default.candidates import Candidates, scan
from dcur.models.cur.request import Request
from dcur.models.cur.summary.growth import growing_dims
from dcur.passes.routes import suits_gram
from dcur.problem.problem import Problem
from dcur.standardize.matrix import Standardized
from dcur.standardize.pooling import statistic_names, with_statistics, without_statistics
from dcur.standardize.standardizer import Standardizer
from dcur.standardize.terms import names_dimensions

NO_DATA = (
    "This needs the data, which the summary does not hold. Give it again with "
    "summary.with_data(data), or with --data on the command line."
)


@dataclass(frozen=True)
class SummaryState:
    """The candidates of the matrix B, which is A or Aᵀ, and the options under which it was read."""

    candidates: Candidates
    orient: Orientation  # from A to B
    validity: Validity  # of B
    mean_share: tuple[float, float] | None  # of B
    max_rank: int
    seed: int
    passes: float
    standardizer: Standardizer  # holds the means and scales that the scan found
    statistics: list[list[str]]  # for each variable, the terms that were found and not given
    constraints: ConstraintRecord  # the masks and the target
    named: dict[str, Any]  # the options that were given by name, and so apply to more data too
    grows: Hashable | None
    chunks: list[Any]  # those by which a Dataset's variables were stacked; they number its rows
    arrays: Sequence[Any] | None = None  # the values of each variable, if they are at hand
    version: str = __version__
    stamps: str | None = None  # of the local files of lazy ``arrays``, when they were given

    @property
    def frame(self) -> Frame:
        return self.standardizer.frame

    @property
    def axis(self) -> int:
        """The axis along which the slabs run."""
        return self.standardizer.axis

    @property
    def matrix(self) -> Standardized:
        """The matrix B that was scanned."""
        return self.orient(self.problem.A)

    @cached_property
    def problem(self) -> Problem:
        """The problem as it was after the passes. Without the data, reading it is an error.

        As after any fit, its A knows the statistics, and its standardiser is the one asked for.
        """
        problem = Problem.of(
            self.standardizer, self.arrays or absent_arrays(self.frame, self.chunks)
        )
        B = self.orient(problem.A)
        B.restore(self.validity)
        B.mean_share = self.mean_share
        return replace(problem, standardizer=without_statistics(self.standardizer, self.statistics))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "problem"}


def scan_problem(
    problem: Problem, max_rank: int, seed: int, grows: Hashable | None, options: dict[str, Any]
) -> SummaryState:
    """Read the data. ``options`` are ``allow``, ``target``, and those that made the problem."""
    problem.reserve("slab")
    constraints = parse_constraints(problem, allow=options["allow"])
    constraints = with_target(problem, constraints, options["target"], 0)
    orient = _orientation(problem, grows, has_target=constraints.target is not None)
    if grows is not None:
        problem = with_whole_rows(problem, grows, problem.arrays)
    stamps = local_stamps(problem.arrays)
    problem.A.take_checksums()  # they show a later edit of the caller's array
    B = orient(problem.A)
    request = orient(request_for(constraints, max_rank, seed))
    candidates = scan(B, request, every_rank=True, force_gram=grows is not None)
    asked = problem.standardizer
    return SummaryState(
        candidates=candidates,
        orient=orient,
        validity=B.validity,
        mean_share=B.mean_share,
        max_rank=max_rank,
        seed=seed,
        passes=B.source.passes,
        standardizer=with_statistics(asked, problem.A.standardizer, problem.stacked.stacking),
        statistics=statistic_names(asked),
        constraints=constraints.record,
        named=given_by_name(problem.frame, options),
        grows=grows,
        chunks=stacked_chunks(problem),
        arrays=problem.arrays,
        stamps=stamps,
    )


def request_for(constraints: Constraints, rank: int, seed: int) -> Request:
    """Return the request for as many slabs as fibers, under these constraints."""
    return Request(
        rank=rank,
        seed=seed,
        column_constraints=constraints.slabs,
        row_constraints=constraints.fibers,
        target=constraints.target,
    )


def with_whole_rows(problem: Problem, grows: Hashable, given: Sequence[Any]) -> Problem:
    """Return the problem in blocks that span the side which does not grow, as a Gram matrix needs.

    The chunks of different variables are joined. If those of one that was ``given`` are split, the
    data is refused, since rechunking it may be costly.
    """
    orient = Orientation(is_transposed=grows == problem.dim)
    if orient(problem.A).has_whole_rows:
        return problem
    spanned, _ = orient.pair([problem.dim], problem.fiber_dims)
    is_split = any(
        lazy.is_lazy(array) and dim in spanned and array.numblocks[axis] > 1
        for array, frame in zip(given, problem.frame.variables.values(), strict=True)
        for axis, dim in enumerate(frame.dims)
    )
    if not is_split:
        array = problem.stacked.array
        for axis in orient(problem.A).column_axes:
            array = lazy.with_whole_axis(array, axis)
        stacked = replace(problem.stacked, array=array)
        problem = replace(problem, stacked=stacked, A=problem.standardizer.bind(stacked))
    if not orient(problem.A).has_whole_rows:
        spanned = [dim for dim in growing_dims(problem.frame) if dim in spanned]
        raise InputError(
            f"To grow along {grows!r}, each chunk has to span {', '.join(map(repr, spanned))}. "
            f"Rechunk first, as in data.chunk({dict.fromkeys(spanned, -1) | {grows: 'auto'}})."
        )
    return problem


def stacked_chunks(problem: Problem) -> list[Any]:
    """Return the chunks of each variable that was stacked. They fix the order of A's rows."""
    found = []
    axes = problem.frame.variable_axes(problem.axis)
    for axis, side in zip(axes, problem.stacked.stacking.sides, strict=False):
        sizes = [tuple(np.diff(edges).tolist()) for edges in side.edges]
        found.append((*sizes[:axis], (problem.A.shape[1],), *sizes[axis:]))
    return found


def absent_arrays(frame: Frame, chunks: Sequence[Any] = ()) -> list[Any]:
    """Return a lazy array for each variable that says, if computed, how to give the data again."""
    variables = frame.variables.values()
    pairs = zip(variables, chunks or [-1] * len(variables), strict=True)
    return [computed_array(_refuse_to_read, own.shape, own.dtype, sizes) for own, sizes in pairs]


def _refuse_to_read(positions: Any) -> NoReturn:
    raise InputError(NO_DATA)


def _orientation(problem: Problem, grows: Hashable | None, has_target: bool) -> Orientation:
    """Choose B so that its rows are what grows, or else so that it has a small Gram matrix."""
    A = problem.A
    if grows is None:
        return Orientation(is_transposed=not (suits_gram(A) or has_target) and suits_gram(A.T))
    if grows not in (dims := growing_dims(problem.frame)):
        raise InputError(
            f"grows={grows!r} is not a dimension along which this summary could be updated. Use "
            f"one of {dims}."
        )
    if grows == problem.dim and has_target:
        raise InputError(
            f"A summary with a target takes more fibers, but no more slabs along {grows!r}. Leave "
            "out grows or target."
        )
    return Orientation(is_transposed=grows == problem.dim)


def given_by_name(frame: Frame, options: dict[str, Any]) -> dict[str, Any]:
    """Return the options that name dimensions or coordinates, as opposed to giving values."""
    return {name: value for name, value in options.items() if _is_by_name(frame, name, value)}


def _is_by_name(frame: Frame, option: str, value: Any) -> bool:
    if value is False or not names_dimensions(value):
        return False
    if option in ("center", "scale") or isinstance(value, str):
        return True
    # A list of text may also be the class of each fiber.
    is_text = np.asarray(value).dtype.kind == "U"
    return is_text and all(name in frame.coords for name in value)

"""What a summary holds, and the problem that it poses again, with or without the data."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn

from dcur.constraints.record import ConstraintRecord
from dcur.engine.computed import computed_array
from dcur.engine.validity import Validity
from dcur.errors import InputError
from dcur.labels.frame import Frame
from dcur.models.cur.default.survey import Survey
from dcur.problem.problem import Problem
from dcur.standardize.blocks import MatrixStandardizer
from dcur.standardize.standardizer import Standardizer
from dcur.standardize.variable import VariableStandardizer

NO_DATA = (
    "This needs the data, which the summary does not hold. Give it again with "
    "summary.with_data(data), or with --data on the command line."
)


@dataclass(frozen=True)
class State:
    """``settled`` has the statistics as the passes found them: NaN for none, and 0 for the scale
    of what is constant. Those that each fiber finds for itself may have no values."""

    frame: Frame
    axis: int
    settled: Standardizer
    statistics: list[list[str]]  # of each variable: which terms were not given
    named: dict[str, Any]  # the options that were given by name, and so apply to more data too
    record: ConstraintRecord
    survey: Survey
    findings: Validity  # of the survey's view
    passes: float
    grows: Hashable | None = None
    chunks: list[Any] | None = None  # of a Dataset's variables: they number the joined fibers
    arrays: Sequence[Any] | None = None  # the values of each variable, if they are at hand
    mean_share: tuple[float, float] | None = None  # of the survey's view

    @property
    def parts(self) -> Sequence[VariableStandardizer]:
        return self.settled.variables

    @cached_property
    def problem(self) -> Problem:
        """As it was after the passes."""
        arrays = self.arrays or [
            absent_array(part.frame, sizes)
            for part, sizes in zip(self.parts, self.chunks or [-1], strict=True)
        ]
        asked = [
            replace(part, **{name: replace(getattr(part, name), values=None) for name in names})
            for part, names in zip(self.parts, self.statistics, strict=True)
        ]
        problem = Problem.of(self.settled, arrays)
        view = self.survey.view(problem.A)
        view.restore(self.findings)
        view.mean_share = self.mean_share
        return replace(problem, standardizer=replace(self.settled, variables=asked))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "problem"}


def absent_array(frame: Frame, sizes: Any = -1) -> Any:
    """A lazy array that says, if it is computed, how to give the data again."""
    return computed_array(_absent, frame.shape, frame.dtype, sizes)


def statistics_of(problem: Problem) -> list[list[str]]:
    return [
        [n for n, term in part.terms() if term.values is None]
        for part in problem.standardizer.variables
    ]


def settled_after(problem: Problem) -> Standardizer:
    """Return the problem's standardiser, holding what its passes have found."""
    asked = problem.standardizer
    found = asked.split(problem.A.standardizer, problem.stacked.stacking)
    pairs = zip(asked.variables, found, strict=True)
    return replace(asked, variables=[_holding(*pair) for pair in pairs])


def _holding(asked: VariableStandardizer, steps: MatrixStandardizer) -> VariableStandardizer:
    found: dict[str, Any] = {}
    for name, term in asked.terms():
        if term.values is None and name not in steps.unknown:
            field = getattr(steps, name)
            table = field.known.copy()
            table[field.empty] = float("nan")
            found[name] = term.holding(table)
    return replace(asked, **found)


def _absent(positions: Any) -> NoReturn:
    raise InputError(NO_DATA)

"""What a summary holds, and the problem that it poses again, with or without the data."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn

from dcur.constraints.record import ConstraintRecord
from dcur.engine.computed import computed_array
from dcur.engine.unfolding import Validity
from dcur.errors import InputError
from dcur.labels.frame import Frame
from dcur.labels.variables import DatasetFrame
from dcur.models.cur.default.survey import Survey
from dcur.problem.problem import Problem
from dcur.problem.variables import DatasetProblem
from dcur.standardize.blocks import MatrixStandardizer
from dcur.standardize.joint_preparation import JointPreparation
from dcur.standardize.standardizer import Preparation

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
    settled: Preparation
    statistics: list[list[str]]  # of each variable: which terms were not given
    named: dict[str, Any]  # the options that were given by name, and so apply to more data too
    record: ConstraintRecord
    survey: Survey
    findings: Validity  # of the survey's view
    passes: float
    grows: Hashable | None = None
    chunks: list[Any] | None = None  # of a Dataset's variables: they number the joined fibers
    arrays: Sequence[Any] | None = None  # the values of each variable, if they are at hand

    @property
    def parts(self) -> Sequence[Preparation]:
        return _parts(self.settled)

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
        if isinstance(self.frame, DatasetFrame):
            joint = JointPreparation.of(self.frame, self.parts).unfolding(arrays)
            about = replace(JointPreparation.of(self.frame, asked), words=self.settled.words)
            problem: Problem = DatasetProblem(
                self.frame, joint.source.array, self.axis, joint, about
            )
        else:
            A = self.settled.unfolding(arrays[0])
            problem = Problem(self.frame, arrays[0], self.axis, A, asked[0])
        self.survey.view(problem.A).recall(self.findings)
        return problem

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "problem"}


def absent_array(frame: Frame, sizes: Any = -1) -> Any:
    """A lazy array that says, if it is computed, how to give the data again."""
    return computed_array(_absent, frame.shape, frame.dtype, sizes)


def statistics_of(problem: Problem) -> list[list[str]]:
    return [
        [n for n, term in part.terms() if term.values is None] for part in _parts(problem.asked)
    ]


def settled_after(problem: Problem) -> Preparation:
    """The problem's preparation, holding what its passes have found."""
    if not isinstance(problem, DatasetProblem):
        return _holding(problem.asked, problem.A.steps)
    parts = [_holding(own, problem.A.own_steps(n)) for n, own in enumerate(problem.asked.parts)]
    return replace(JointPreparation.of(problem.frame, parts), words=problem.asked.words)


def _holding(asked: Preparation, steps: MatrixStandardizer) -> Preparation:
    found: dict[str, Any] = {}
    for name, term in asked.terms():
        if term.values is None and name not in steps.unknown:
            field = getattr(steps, name)
            table = field.known.copy()
            table[field.empty] = float("nan")
            found[name] = term.holding(table)
    return replace(asked, **found)


def _parts(about: Preparation) -> Sequence[Preparation]:
    return about.parts if isinstance(about, JointPreparation) else [about]


def _absent(positions: Any) -> NoReturn:
    raise InputError(NO_DATA)

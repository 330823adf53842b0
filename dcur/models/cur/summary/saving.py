"""A summary as the contents of a store."""

from typing import Any

from dcur._version import __version__
from dcur.constraints import store as rules
from dcur.labels.frame import Frame
from dcur.models.cur.summary import store as summary
from dcur.models.cur.summary.state import State
from dcur.standardize import store as preparation
from dcur.standardize import store_variables as variables
from dcur.standardize.joint_preparation import JointPreparation
from dcur.standardize.standardizer import Preparation
from dcur.store.result_store import Contents


def contents_of(state: State) -> Contents:
    about = state.settled
    parts = [
        summary.to_store(state.survey, state.findings),
        variables.to_store(about)
        if isinstance(about, JointPreparation)
        else preparation.to_store(about),
        rules.to_store(state.record, state.frame),
    ]
    facts: dict[str, Any] = {
        "axis": state.axis,
        "statistics": state.statistics,
        "named": {key: None if name is ... else name for key, name in state.named.items()},
        "passes": state.passes,
        "grows": state.grows,
        "chunks": state.chunks,
        "version": __version__,
    }
    arrays = {name: array for own, _ in parts for name, array in own.items()}
    facts |= {name: fact for _, own in parts for name, fact in own.items()}
    return Contents(summary.KIND, state.frame, arrays, facts, format=2)


def state_in(contents: Contents) -> State:
    """All of it is in memory, so that the store may be replaced."""
    contents, facts = contents.in_memory(), contents.facts
    frame: Frame = contents.frame
    about: Preparation
    if "variables" in facts:
        frame, _, about = variables.from_store(contents, None)
    else:
        about = preparation.from_store(contents, frame, facts["axis"])
    return State(
        frame,
        facts["axis"],
        about,
        facts["statistics"],
        {key: ... if name is None else name for key, name in facts["named"].items()},
        rules.from_store(contents, frame),
        *summary.from_store(contents),
        facts["passes"],
        facts["grows"],
        facts["chunks"],
    )

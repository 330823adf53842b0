"""A summary as the contents of a store."""

from typing import Any

from dcur._version import __version__
from dcur.constraints.store import constraints_record, load_constraints
from dcur.models.cur.summary import store as summary
from dcur.models.cur.summary.state import State
from dcur.standardize.store import load_standardizer, standardizer_record
from dcur.store.result_store import Contents, StoreRecord


def contents_of(state: State) -> Contents:
    record = StoreRecord(*summary.to_store(state.survey, state.findings))
    record |= standardizer_record(state.settled) | constraints_record(state.record, state.frame)
    facts: dict[str, Any] = {
        "axis": state.axis,
        "statistics": state.statistics,
        "named": {key: None if name is ... else name for key, name in state.named.items()},
        "passes": state.passes,
        "grows": state.grows,
        "chunks": state.chunks,
        "version": __version__,
    }
    metadata = facts | record.metadata | {"mean_share": state.mean_share}
    return Contents(summary.KIND, state.frame, record.arrays, metadata, format=2)


def state_in(contents: Contents) -> State:
    """All of it is in memory, so that the store may be replaced."""
    contents, facts = contents.in_memory(), contents.metadata
    about = load_standardizer(contents)
    frame = about.frame
    return State(
        frame,
        facts["axis"],
        about,
        facts["statistics"],
        {key: ... if name is None else name for key, name in facts["named"].items()},
        load_constraints(contents, frame),
        *summary.from_store(contents),
        facts["passes"],
        facts["grows"],
        facts["chunks"],
        mean_share=facts["mean_share"],
    )

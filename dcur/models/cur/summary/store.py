"""A summary as the arrays and metadata of a store. docs/reference/store.md gives the layout."""

from typing import Any

import numpy as np

from dcur.constraints.store import constraints_record, load_constraints
from dcur.engine import chunks
from dcur.engine.validity import Validity
from dcur.linalg.matrices import Array, dense, is_scipy
from dcur.linalg.projection import Projection
from dcur.models.cur.default.auto import Orientation
from dcur.models.cur.default.candidates import Candidates
from dcur.models.cur.default.each_target import EachTarget, Moments
from dcur.models.cur.default.target_moments import TargetMoments
from dcur.models.cur.summary.state import SummaryState, given_by_name
from dcur.passes.rows import RowSample
from dcur.standardize.store import load_standardizer, standardizer_record
from dcur.store.result_store import Contents, Stored, StoreRecord


def summary_record(state: SummaryState) -> StoreRecord:
    """Return all of the state but the data."""
    metadata = {
        "axis": state.axis,
        "statistics": state.statistics,
        "named": {key: None if name is ... else name for key, name in state.named.items()},
        "passes": state.passes,
        "grows": state.grows,
        "chunks": state.chunks or None,
        "version": state.version,
        "max_rank": state.max_rank,
        "seed": state.seed,
        "transposed": state.orient.is_transposed,
        "mean_share": state.mean_share,
    }
    return (
        StoreRecord({}, metadata, format=2)
        | _candidates_record(state.candidates)
        | _validity_record(state.validity)
        | standardizer_record(state.standardizer)
        | constraints_record(state.constraints, state.frame)
    )


def load_summary(contents: Contents) -> SummaryState:
    """Return the state in a store. All of it is in memory, so that the store may be replaced."""
    contents = contents.in_memory()
    metadata = contents.metadata
    standardizer = load_standardizer(contents)
    named = {key: ... if name is None else name for key, name in metadata["named"].items()}
    return SummaryState(
        candidates=_load_candidates(contents),
        orient=Orientation(metadata["transposed"]),
        validity=_load_validity(contents),
        mean_share=metadata["mean_share"],
        max_rank=metadata["max_rank"],
        seed=metadata["seed"],
        passes=metadata["passes"],
        standardizer=standardizer,
        statistics=metadata["statistics"],
        constraints=load_constraints(contents, standardizer.frame),
        named=given_by_name(standardizer.frame, named),
        grows=metadata["grows"],
        chunks=metadata["chunks"] or [],
        version=metadata["version"],
    )


def _candidates_record(candidates: Candidates) -> StoreRecord:
    projection = candidates.projection
    sample = candidates.row_sample
    rows = chunks.to_coo(sample.raw) if is_scipy(sample.raw) else sample.raw
    arrays = {
        "column_index": Stored(["listed_column"], candidates.columns),
        "projection": Stored(["basis", "any_column"], projection.data),
        "row_index": Stored(["listed_row"], sample.ids),
        "rows": Stored(["listed_row", "any_column"], rows),
    }
    if not candidates.has_gram:
        arrays["projected_columns"] = Stored(["basis", "listed_column"], projection.columns)
    target = candidates.target
    if isinstance(target, EachTarget):
        scatters = np.array([part.scatter for part in target.parts])
        arrays["target_means"] = _stored_means(["target_number"], [p.means for p in target.parts])
        arrays["target_scatters"] = Stored(["target_number", "moment", "other_moment"], scatters)
        counts = [_totals(part) for part in target.parts]
        metadata = {"outside": float(projection.outside), "labelled": counts}
        return StoreRecord(arrays, metadata, format=3)
    if target:
        arrays["target_mean"] = _stored_means([], target.means)
        arrays["target_scatter"] = Stored(["moment", "other_moment"], target.scatter)
    labelled = target and _totals(target)
    return StoreRecord(arrays, {"outside": float(projection.outside), "labelled": labelled})


def _totals(moments: TargetMoments) -> list[Any]:
    """Return the count and the weight of the labelled rows; with groups, a weight for each."""
    return [moments.count, moments.weights.squeeze().tolist()]


def _stored_means(dims: list[str], means: Any) -> Stored:
    """Return means of shape (…, groups, moments), without the axis of a single group."""
    means = np.asarray(means)
    if means.shape[-2] == 1:
        return Stored([*dims, "moment"], means.squeeze(-2))
    return Stored([*dims, "target_group", "moment"], means)


def _loaded_moments(totals: list[Any], means: Array, scatter: Array) -> TargetMoments:
    count, weights = totals
    return TargetMoments(count, np.array(weights, float, ndmin=1), np.atleast_2d(means), scatter)


def _load_candidates(contents: Contents) -> Candidates:
    metadata = contents.metadata
    read = contents.small
    rows = read("rows")
    raw = chunks.unfold_along(rows, 1) if chunks.is_sparse(rows) else dense(rows)
    sample = RowSample(read("row_index"), raw, metadata["gain"])
    target: Moments | None = None
    if "target_means" in contents.arrays:
        parts = zip(
            metadata["labelled"], read("target_means"), read("target_scatters"), strict=True
        )
        target = EachTarget([_loaded_moments(*part) for part in parts])
    elif metadata["labelled"]:
        target = _loaded_moments(metadata["labelled"], read("target_mean"), read("target_scatter"))
    if "projected_columns" not in contents.arrays:
        return Candidates.from_gram(read("projection"), read("column_index"), sample, target)
    projection = Projection(read("projected_columns"), read("projection"), metadata["outside"])
    return Candidates(read("column_index"), projection, sample, target=target)


def _validity_record(validity: Validity) -> StoreRecord:
    arrays = {
        "missing_columns": Stored(["missing_column"], validity.missing_columns),
        "missing_rows": Stored(["missing_row"], validity.missing_rows),
    }
    if validity.checksums is not None:
        arrays["checksums"] = Stored(["checksum", "checked_slab"], validity.checksums)
    count = int(validity.missing_row_count)
    return StoreRecord(arrays, {"missing_row_count": count, "gain": validity.overflow_factor})


def _load_validity(contents: Contents) -> Validity:
    return Validity(
        missing_row_count=contents.metadata["missing_row_count"],
        missing_columns=contents.small("missing_columns"),
        missing_rows=contents.small("missing_rows"),
        overflow_factor=contents.metadata["gain"],
        checksums=contents.small("checksums") if "checksums" in contents.arrays else None,
    )

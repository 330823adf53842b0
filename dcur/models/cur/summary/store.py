"""What the passes of a summary learned, as arrays and facts of a store of format 2."""

from typing import Any

from dcur.engine import chunks
from dcur.engine.validity import Validity
from dcur.linalg.matrices import dense, is_sparse
from dcur.linalg.projection import Projection
from dcur.models.cur.default.candidates import Candidates
from dcur.models.cur.default.survey import Survey
from dcur.models.cur.default.target_moments import TargetMoments
from dcur.passes.rows import RowSample
from dcur.store.result_store import Contents, Stored

KIND = "summary"


def to_store(survey: Survey, findings: Validity) -> tuple[dict[str, Stored], dict[str, Any]]:
    summary, projection, pool = survey.summary, survey.summary.projection, survey.pool
    rows = chunks.to_coo(pool.raw) if is_sparse(pool.raw) else pool.raw
    arrays = {
        "column_index": Stored(["listed_column"], summary.slabs),
        "projection": Stored(["basis", "any_column"], projection.data),
        "row_index": Stored(["listed_row"], pool.ids),
        "rows": Stored(["listed_row", "any_column"], rows),
        "missing_columns": Stored(["missing_column"], findings.missing_columns),
        "missing_rows": Stored(["missing_row"], findings.missing_rows),
    }
    if not summary.is_whole:
        arrays["projected_columns"] = Stored(["basis", "listed_column"], projection.slabs)
    if findings.checksums is not None:
        arrays["checksums"] = Stored(["checksum", "checked_slab"], findings.checksums)
    if lesson := summary.lesson:
        arrays["target_mean"] = Stored(["moment"], lesson.mean)
        arrays["target_scatter"] = Stored(["moment", "other_moment"], lesson.scatter)
    facts = {
        "max_rank": survey.max_rank,
        "seed": survey.seed,
        "transposed": survey.is_turned,
        "outside": float(projection.outside),
        "labelled": lesson and [lesson.count, lesson.weight],
        "missing_row_count": int(findings.missing_row_count),
        "gain": findings.overflow_factor,
    }
    return arrays, facts


def from_store(contents: Contents) -> tuple[Survey, Validity]:
    facts, small = contents.metadata, contents.small
    slabs, data, rows = small("column_index"), small("projection"), small("rows")
    rows = chunks.unfold_along(rows, 1) if chunks.is_sparse(rows) else dense(rows)
    is_whole, lesson = "projected_columns" not in contents.arrays, None
    columns = data[:, slabs] if is_whole else small("projected_columns")
    if facts["labelled"]:
        count, weight = facts["labelled"]
        lesson = TargetMoments(count, weight, small("target_mean"), small("target_scatter"))
    pool = RowSample(small("row_index"), rows, facts["gain"])
    summary = Candidates(slabs, Projection(columns, data, facts["outside"]), pool, is_whole, lesson)
    findings = Validity(
        facts["missing_row_count"],
        small("missing_columns"),
        small("missing_rows"),
        facts["gain"],
        small("checksums") if "checksums" in contents.arrays else None,
    )
    return Survey(summary, facts["max_rank"], facts["seed"], facts["transposed"]), findings

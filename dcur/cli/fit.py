"""``dcur fit``, ``dcur summarize`` and ``dcur scores``: the commands that decompose data."""

import inspect
import itertools
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import dcur
from dcur.cli import counts, kinds, options, outputs, parsing
from dcur.cli.inputs import Input, Labels, one_source
from dcur.cli.options import REQUIRED, Option, group, one_path
from dcur.cli.outputs import Outcome
from dcur.cli.pipeline import Job, command
from dcur.cli.printing import print_scores

# These methods decompose along every dimension, and each has a function of its own in dcur.
_MULTIWAY = {"fstd": "fstd", "curt": "curt", "hierarchical": "hierarchical_cur", "tt": "tt_cross"}
_OWN_FUNCTIONS = {**_MULTIWAY, "svd": "svd"}
# There is a score for each fiber, so all may not fit in memory. This many doubles take 128 MiB.
_SCORES_IN_MEMORY = 2**24


def _drawing_weights(side: str) -> Option:
    """Return ``--slab-weights`` or ``--fiber-weights``."""
    return Option(
        f"--{side}-weights",
        f"norm, uniform: draw {side}s by these weights.",
        metavar="FILE",
        keyword=f"{side}_weights",
        resolve=lambda opened, path: opened.file(path, f"--{side}-weights"),
        reads=one_path,
    )


_METHOD_OPTIONS = group(
    "Methods",
    Option(
        "--method",
        "auto, deim; by sampling: norm, uniform, linear_time, leverage; from few entries: greedy, "
        "cross, maxvol; along every dimension: fstd, curt, hierarchical, tt; "
        "svd for the modes, with no picks.",
        default="auto",
    ),
    Option("--slabs", "How many slabs to choose or draw.", int, minimum=1, keyword="n_slabs"),
    Option("--fibers", "How many fibers to choose or draw.", int, minimum=1, keyword="n_fibers"),
    Option("--core", "optimal or intersection.", keyword="core"),
    _drawing_weights("slab"),
    _drawing_weights("fiber"),
    Option("--epsilon", "linear_time: the additive error.", float, keyword="epsilon"),
    Option("--delta", "linear_time: the chance to miss it.", float, keyword="delta"),
    Option("--trials", "leverage: keep the best of this many.", int, minimum=1, keyword="n_trials"),
    Option(
        "--top",
        "leverage: take the highest scores.",
        bool,
        keyword="sample",
        resolve=lambda opened, top: not top,
    ),
    Option(
        "--threshold",
        "greedy, cross, maxvol: drop singular values of W up to this.",
        float,
        keyword="threshold",
    ),
    Option(
        "--max-evaluations",
        "tt: read at most this many entries.",
        int,
        minimum=1,
        keyword="max_evaluations",
    ),
    Option(
        "--probes",
        "tt: the random entries that check the result; 512 by default.",
        int,
        keyword="n_probes",
    ),
)


@command(
    options.INPUTS,
    Option(
        "--rank",
        "How many slabs and fibers to choose. fstd, curt and hierarchical also take one for each "
        "dimension: 8,8,4 or y=8,x=8,band=4. tt takes one for each pair of neighbours.",
        metavar="K",
        parse=parsing.ranks,
    ),
    Option("--tol", "Or the relative error to meet.", float, keyword="tol"),
    options.DIM,
    Option("--cx", "Choose slabs only, and no fibers.", bool),
    Option("-o --output", "Save the result.", metavar="FIT.zarr", writes=outputs.MODEL),
    options.REPORT,
    options.TABLE,
    options.ALTERNATIVES,
    Option(
        "--data",
        "If INPUT is a summary: its data, which --output and --report need. Repeatable.",
        list[str],
        metavar="FILE",
        reads=list,
    ),
    options.OVERWRITE,
    options.JSON,
    options.SEED,
    options.LOG_NORMALIZE,
    *options.STANDARDIZATION,
    *options.CONSTRAINTS,
    options.TARGET,
    options.CLASSES,
    options.MIX,
    *options.READING,
    *_METHOD_OPTIONS,
    *options.CLUSTER,
    options.CHECKPOINT,
)
def fit(job: Job) -> Outcome:
    """Decompose a data file or its summary, and say what was chosen and how well it fits."""
    decompose = _decomposition(job)
    summary = kinds.summary_at(job.source, job.storage_options)
    if summary is not None:
        subject, opened = _open_summary(job, summary)
    elif job["data"]:
        raise dcur.InputError("--data goes with a summary as INPUT. Leave it out.")
    else:
        opened = _open(job)
        subject = opened.data
    return Outcome(decompose(subject, job["rank"], **job.arguments(opened)), opened.data)


def _open(job: Job) -> Input:
    """Open INPUT for a new fit, and normalise it if it holds counts."""
    opened = job.open()
    return counts.for_fit(opened, job["dim"]) if job["log_normalize"] else opened


def _decomposition(job: Job) -> Callable[..., Any]:
    """Return the function for ``--method`` and ``--cx``, if it takes all the options given."""
    method = job["method"]
    if method not in _MULTIWAY and isinstance(job["rank"], list | dict):
        raise dcur.InputError(
            f"--method {method} takes one rank. For one per dimension use {', '.join(_MULTIWAY)}."
        )
    if job["alternatives"] and method != "auto":
        raise dcur.InputError(
            f"--alternatives does not apply to --method {method}, which makes no search with "
            "swaps. Leave one of them out."
        )
    function: Callable[..., Any]
    if method in _OWN_FUNCTIONS and job["cx"]:
        raise dcur.InputError(f"--cx does not go with --method {method}. Leave one of them out.")
    if method == "svd" and job["table"]:
        raise dcur.InputError("--table does not apply to --method svd, which picks nothing.")
    if method in _OWN_FUNCTIONS:
        function = getattr(dcur, _OWN_FUNCTIONS[method])
    else:
        function = partial(dcur.cx if job["cx"] else dcur.cur, method=method)
    accepted = inspect.signature(function).parameters
    for option in sorted(job.given(), key=lambda option: option.flag):
        if option.keyword is not None and option.keyword not in accepted:
            choice = "--cx" if job["cx"] else f"--method {method}"
            raise dcur.InputError(
                f"{option.flag} does not apply to {choice}. Leave one of them out."
            )
    return function


def _open_summary(job: Job, summary: Any) -> tuple[Any, Input]:
    """Return the summary with its ``--data``, and the input in which options find their arrays."""
    if job["data"]:
        source = one_source(job["data"])
        reading = job.for_model(summary, source).reading
        opened = Input.open(source, reading, summary.dim, like=summary.coords)
        opened = replace(opened, data=_without_target_column(opened.data, summary))
        opened = counts.for_model(opened, summary, job["log_normalize"])
        summary = summary.with_data(opened.data)
    elif job["output"] or job["report"]:
        raise dcur.InputError(
            "--output and --report need the chosen slabs or the patterns, which a summary does not "
            "hold. Name the data with --data, or write only the picks with --table."
        )
    else:
        if job["log_normalize"]:
            counts.require_normalized(summary)
        sizes = dict(zip(summary.dims, summary.shape, strict=True))
        opened = Input(Labels(summary.coords, sizes), job.source, job.reading)
    # A summary holds its own target. Another is passed on as typed, for the fit to refuse.
    return summary, replace(opened, target=job["target"])


def _without_target_column(data: Any, summary: Any) -> Any:
    """Return a table without the one column that its summary lacks, which was the target."""
    dim = summary.dim
    if dim in data.indexes and data.sizes[dim] == len(summary.coords.get(dim, ())) + 1:
        return data.isel({dim: data.indexes[dim].isin(summary.coords[dim].values)})
    return data


@command(
    options.INPUTS,
    Option(
        "-o --output",
        "Where to save it.",
        metavar="SUMMARY.zarr",
        default=REQUIRED,
        writes=outputs.MODEL,
    ),
    options.DIM,
    Option(
        "--max-rank",
        "The highest rank to serve; 64 by default.",
        int,
        minimum=1,
        keyword="max_rank",
    ),
    Option(
        "--update",
        "Add INPUT to this summary, and read only INPUT.",
        metavar="OLD.zarr",
        reads=one_path,
        is_earlier_output=True,
    ),
    Option("--grows", "The dimension along which data is added.", metavar="DIM"),
    options.REPORT,
    options.OVERWRITE,
    options.JSON,
    options.SEED,
    options.LOG_NORMALIZE,
    *options.STANDARDIZATION,
    options.ALLOW,
    options.TARGET,
    options.CLASSES,
    *options.READING,
    *options.CLUSTER,
    options.CHECKPOINT,
)
def summarize(job: Job) -> Outcome:
    """Read a data file once, for any number of fits: dcur fit takes the summary as its input."""
    if job["update"] is None:
        opened = _open(job)
        summary = dcur.summarize(opened.data, grows=job["grows"], **job.arguments(opened))
    else:
        summary = _updated(job, kinds.load_summary(job["update"], job.storage_options))
    return Outcome(summary.with_data(None))


def _updated(job: Job, old: Any) -> Any:
    """Return the summary ``old`` with INPUT added."""
    # The first summary has settled these. They may be repeated or left out, but not changed.
    seeds = (0, old.provenance["seed"])
    settled = {"dim": (old.dim,), "max_rank": (old.max_rank,), "seed": seeds, "checkpoint": (None,)}
    for option, value in job.given().items():
        if option.keyword in settled and value not in settled[option.keyword]:
            raise dcur.InputError(f"{option.flag} does not apply to --update. Omit it.")
    opened = job.for_model(old, job.source).open(dim=old.dim, like=old.coords)
    opened = counts.for_model(opened, old, job["log_normalize"])
    arguments = {key: value for key, value in job.arguments(opened).items() if key not in settled}
    return old.update(opened.data, along=job["grows"], **arguments)


@command(
    options.INPUTS,
    Option(
        "--rank", "How many singular vectors to score by.", int, default=REQUIRED, keyword="rank"
    ),
    options.DIM,
    Option("--count", "How many of the highest to list.", int, default=10, minimum=1),
    options.JSON,
    options.SEED,
    options.LOG_NORMALIZE,
    *options.STANDARDIZATION,
    *options.READING,
    *options.CLUSTER,
)
def scores(job: Job) -> Outcome:
    """List the slabs and fibers with the highest leverage scores."""
    opened = _open(job)
    found = dcur.leverage_scores(opened.data, **job.arguments(opened))
    highest = {str(side): _highest(values, job["count"]) for side, values in found.items()}
    return Outcome(show=partial(print_scores, highest))


def _highest(scores: Any, count: int) -> list[dict[str, Any]]:
    """Return the score, the index and the label of each of the ``count`` highest entries."""
    import numpy as np

    from dcur.labels.frame import Frame

    rows: list[dict[str, Any]] = []
    for part in _parts(scores):
        values = scores.isel(part).values
        flat = values.ravel()
        best = np.argpartition(flat, max(0, flat.size - count))[-count:]
        for position in np.sort(best):
            index = dict(zip(scores.dims, np.unravel_index(position, values.shape), strict=True))
            for dim, span in part.items():
                index[dim] += span.start
            rows.append({"score": flat[position], "index": index})
    rows = sorted(rows, key=lambda row: -row["score"])[:count]
    frame = Frame.of(scores)
    for row in rows:
        row["label"] = {
            dim: frame.labels(dim, np.array([at]))[0] for dim, at in row["index"].items()
        }
    return rows


def _parts(scores: Any) -> Iterator[dict[Hashable, slice]]:
    """Yield selections that cover the scores. Each is of whole chunks, and fits in memory."""
    chunks = scores.chunksizes
    if not chunks:
        yield {}
        return
    dim = max(chunks, key=lambda dim: len(chunks[dim]))
    scores_per_chunk = max(chunks[dim]) * scores.size // scores.sizes[dim]
    chunks_per_part = max(1, _SCORES_IN_MEMORY // scores_per_chunk)
    starts = [0, *itertools.accumulate(chunks[dim][:-1])][::chunks_per_part]
    for start, stop in itertools.pairwise([*starts, scores.sizes[dim]]):
        yield {dim: slice(start, stop)}

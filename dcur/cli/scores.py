"""``dcur scores``."""

from typing import Annotated, Any

import typer

import dcur
from dcur.cli.app import AsJson, Dim, Inputs, Seed, app, one_source, parse_dim
from dcur.cli.dates import with_dates_for
from dcur.cli.preparing import Center, Input, Scale, Weights
from dcur.cli.printing import print_scores
from dcur.cli.reading import with_reading_options
from dcur.cli.running import Scheduler, Workers, running


@app.command()
@with_reading_options
def scores(
    inputs: Inputs,
    rank: Annotated[int, typer.Option(help="How many singular vectors to score by.")],
    dim: Dim = None,
    count: Annotated[int, typer.Option(min=1, help="How many of the highest to list.")] = 10,
    as_json: AsJson = False,
    center: Center = None,
    scale: Scale = None,
    weights: Weights = None,
    seed: Seed = 0,
    scheduler: Scheduler = None,
    workers: Workers = None,
    *,
    reading: dict[str, Any],
) -> None:
    """List the slabs and fibers with the highest leverage scores."""
    with running(scheduler, workers):
        data = dcur.open(one_source(inputs), dim=parse_dim(dim), **reading)
        data = with_dates_for(data, center)
        options = Input(data, one_source(inputs), reading).preparation(center, scale, weights)
        found = dcur.leverage_scores(data, rank, dim=parse_dim(dim), seed=seed, **options)
        highest = {side: _highest(found[side], count) for side in map(str, found.data_vars)}
    print_scores(highest, as_json)


def _highest(scores: Any, count: int) -> list[dict[str, Any]]:
    import dask
    import dask.array as da
    import numpy as np

    flat = da.asarray(scores.data).ravel()
    positions, values = dask.compute(flat.argtopk(count), flat.topk(count))
    rows, places = [], np.unravel_index(positions, scores.shape) if scores.ndim else ()
    for score, *index in zip(values, *places, strict=True):
        at = dict(zip(scores.dims, index, strict=True))
        labels = {
            dim: scores[dim].values[i] if dim in scores.coords else i for dim, i in at.items()
        }
        rows.append({"score": score, "index": at, "label": labels})
    return rows

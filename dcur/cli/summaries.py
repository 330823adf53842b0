"""``dcur summarize``, and its output as the input of ``dcur fit``."""

import os
from types import SimpleNamespace
from typing import Annotated, Any

import typer

import dcur
from dcur.cli import rules
from dcur.cli.app import (
    AsJson,
    Dim,
    Inputs,
    Overwrite,
    Seed,
    app,
    check_outputs,
    one_source,
    parse_dim,
)
from dcur.cli.dates import with_dates_for, with_dates_like
from dcur.cli.preparing import Center, Input, Scale, Weights
from dcur.cli.printing import print_result
from dcur.cli.reading import with_reading_options
from dcur.cli.running import Checkpoint, Scheduler, Workers, checkpoint_at, running

_DATA = "If INPUT is a summary: its data, which --output and --report need. Repeatable."
Data = Annotated[list[str] | None, typer.Option("--data", metavar="FILE", help=_DATA)]


@app.command()
@with_reading_options
def summarize(
    inputs: Inputs,
    output: Annotated[
        str, typer.Option("-o", "--output", metavar="SUMMARY.zarr", help="Where to save it.")
    ],
    dim: Dim = None,
    max_rank: Annotated[
        int | None, typer.Option(min=1, help="The highest rank to serve; 64 by default.")
    ] = None,
    update: Annotated[
        str | None,
        typer.Option(metavar="OLD.zarr", help="Add INPUT to this summary, and read only INPUT."),
    ] = None,
    grows: Annotated[
        str | None, typer.Option(metavar="DIM", help="The dimension along which data is added.")
    ] = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
    center: Center = None,
    scale: Scale = None,
    weights: Weights = None,
    allow: rules.Allow = None,
    target: rules.Target = None,
    classes: rules.Classes = False,
    seed: Seed = 0,
    checkpoint: Checkpoint = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Read a data file once, for any number of fits: dcur fit takes the summary as its input."""
    from dcur.store.result_store import check_writable

    source, storage_options = one_source(inputs), reading.get("storage_options")
    check_outputs(output, checkpoint)
    check_writable(output, overwrite, storage_options)
    settled: dict[str, Any] = {"dim": parse_dim(dim), "max_rank": max_rank, "seed": seed or None}
    settled["checkpoint"] = checkpoint_at(checkpoint, storage_options)
    settled = {name: value for name, value in settled.items() if value is not None}
    old = None if update is None else _to_update(update, settled, reading)
    with running(scheduler, workers):
        data = dcur.open(source, dim=old.dim if old else parse_dim(dim), **reading)
        data = with_dates_like(data, old.coords) if old else with_dates_for(data, center)
        data, aim = rules.parse_target(Input(data, source, reading), target, classes)
        opened = Input(data, source, reading)
        options = opened.preparation(center, scale, weights) | {"target": aim}
        options["allow"] = rules.parse_rules(opened, None, allow, None, None)["allow"]
        if old is None:
            summary = dcur.summarize(data, grows=grows, **settled, **options)
        else:
            summary = old.update(data, along=grows, **options)
        summary.with_data(None).save(output, overwrite, storage_options=storage_options)
    print_result(summary.with_data(None), as_json)


def _to_update(path: str, settled: dict[str, Any], reading: dict[str, Any]) -> "dcur.Summary":
    old = dcur.load(path, storage_options=reading.get("storage_options"))
    if not isinstance(old, dcur.Summary):
        raise dcur.InputError(f"{path} is a result. Give --update the output of dcur summarize.")
    for name, value in settled.items():
        if value != getattr(old, name, None):
            raise dcur.InputError(
                f"--{name.replace('_', '-')} does not apply to --update. Omit it."
            )
    return old


def saved_summary(source: str | list[str], reading: dict[str, Any]) -> "dcur.Summary | None":
    """The summary at ``source``, if it is one."""
    from dcur.store.result_store import is_store

    if not isinstance(source, str):
        return None
    storage_options = reading.get("storage_options")
    may_be = os.path.isdir(source) or source.rstrip("/").endswith(".zarr")
    if not (may_be and is_store(source, storage_options)):
        return None
    found = dcur.load(source, storage_options=storage_options)
    return found if isinstance(found, dcur.Summary) else None


def with_its_data(
    summary: "dcur.Summary", path: str, data: list[str] | None, reading: dict[str, Any]
) -> tuple["dcur.Summary", Input]:
    """The summary, with the ``--data`` if there is any; and where to look up the rules' arrays."""
    if not data:
        sizes = dict(zip(summary.dims, summary.shape, strict=True))
        labels = SimpleNamespace(coords=summary.coords, dims=summary.dims, sizes=sizes)
        return summary, Input(labels, path, reading)
    values, dim = dcur.open(one_source(data), dim=summary.dim, **reading), summary.dim
    values = with_dates_like(values, summary.coords)
    # A table may have one more column: the target.
    if values.sizes.get(dim) == len(summary.coords.get(dim, ())) + 1 and dim in values.indexes:
        values = values.isel({dim: values.indexes[dim].isin(summary.coords[dim].values)})
    return summary.with_data(values), Input(values, one_source(data), reading)

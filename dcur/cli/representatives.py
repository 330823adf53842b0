"""``dcur representatives``."""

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
    check_not_input,
    check_outputs,
    one_source,
    parse_dim,
)
from dcur.cli.dates import with_dates
from dcur.cli.preparing import Center, Input, Scale, Weights
from dcur.cli.printing import print_result
from dcur.cli.reading import with_reading_options
from dcur.cli.running import Scheduler, Workers, running


@app.command()
@with_reading_options
def representatives(
    inputs: Inputs,
    count: Annotated[int, typer.Option("-n", "--count", help="How many to choose.")],
    dim: Dim = None,
    period: Annotated[
        int | None, typer.Option(metavar="STEPS", help="Choose among runs this long, such as 24.")
    ] = None,
    output: Annotated[
        str | None,
        typer.Option("-o", "--output", metavar="OUT", help="The chosen slabs, with their weights."),
    ] = None,
    assignment: Annotated[
        str | None, typer.Option(metavar="FILE.csv", help="List each slab's representative.")
    ] = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
    center: Center = None,
    scale: Scale = None,
    weights: Weights = None,
    keep: rules.Keep = None,
    allow: rules.Allow = None,
    spacing: rules.Spacing = None,
    seed: Seed = 0,
    scheduler: Scheduler = None,
    workers: Workers = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Choose a few days or scenes that stand for all, and count how many each stands for."""
    from dcur import apps
    from dcur.store.export import check_exportable

    storage_options = reading.get("storage_options")
    check_outputs(None, output, assignment)
    if assignment is not None and not assignment.lower().endswith(".csv"):
        raise dcur.InputError("--assignment writes a CSV file. Name one, such as days.csv.")
    for path in filter(None, (output, assignment)):
        check_not_input(path, inputs)
        check_exportable(path, overwrite, storage_options)
    with running(scheduler, workers):
        data = with_dates(dcur.open(one_source(inputs), dim=parse_dim(dim), **reading), dim)
        opened = Input(data, one_source(inputs), reading)
        given = rules.parse_rules(opened, keep, allow, spacing, None)
        del given["cost"]
        options = {**given, **opened.preparation(center, scale, weights), "seed": seed}
        found = apps.representatives(data, count, dim=parse_dim(dim), period=period, **options)
        if output is not None:
            _write_slabs(found, output, overwrite, storage_options)
        if assignment is not None:
            _write_assignment(found, assignment, overwrite)
    print_result(found, as_json)


def _write_slabs(found: Any, path: str, overwrite: bool, storage_options: Any) -> None:
    slabs, dim = found.slabs, found.dim
    if path.lower().endswith((".csv", ".parquet")) and hasattr(slabs, "ndim"):
        # In the rows of a table, where their weights can stand beside them.
        slabs = slabs.transpose(dim, "step", ..., missing_dims="ignore")
        dim = slabs.dims[-1]
    dcur.export(slabs, path, overwrite, storage_options, dim=dim)


def _write_assignment(found: Any, path: str, overwrite: bool) -> None:
    from dcur.io.formats.tables.writing import write_csv
    from dcur.store.export import check_is_file
    from dcur.store.staging import staged

    with staged(path, overwrite, check_is_file) as draft:
        write_csv(found.assignment.to_series().to_frame(), draft)

"""``dcur complete``."""

from typing import Annotated, Any

import typer

import dcur
from dcur.cli.app import (
    ENDINGS,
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
from dcur.cli.dates import with_dates_for
from dcur.cli.preparing import Center, Input, Scale, Weights
from dcur.cli.printing import print_result
from dcur.cli.reading import with_reading_options
from dcur.cli.running import Scheduler, Workers, running


@app.command()
@with_reading_options
def complete(
    inputs: Inputs,
    rank: Annotated[
        int | None, typer.Option(help="The rank of the model; else validation chooses it.")
    ] = None,
    output: Annotated[
        str | None,
        typer.Option("-o", "--output", metavar="OUT", help=f"The filled data. {ENDINGS}"),
    ] = None,
    save: Annotated[
        str | None, typer.Option(metavar="FIT.zarr", help="Save the model itself.")
    ] = None,
    dim: Dim = None,
    smooth: Annotated[
        str | None,
        typer.Option(metavar="DIMS", help="Dimensions along which neighbours are alike: lat,lon."),
    ] = None,
    outliers: Annotated[
        bool, typer.Option("--outliers", help="Treat gross errors as gaps, and replace them.")
    ] = False,
    center: Center = None,
    scale: Scale = None,
    weights: Weights = None,
    method: Annotated[str, typer.Option(help="auto, cur+ or refinement.")] = "auto",
    overwrite: Overwrite = False,
    as_json: AsJson = False,
    seed: Seed = 0,
    scheduler: Scheduler = None,
    workers: Workers = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Fill the gaps in a data file, and give the error on entries that were held out."""
    from dcur.store.export import check_exportable, export
    from dcur.store.result_store import check_writable

    check_outputs(save, output)
    storage_options = reading.get("storage_options")
    if output is not None:
        check_not_input(output, inputs)
        check_exportable(output, overwrite, storage_options)
    if save is not None:
        check_writable(save, overwrite, storage_options)
    with running(scheduler, workers):
        data = dcur.open(one_source(inputs), dim=parse_dim(dim), **reading)
        data = with_dates_for(data, center)
        result = dcur.complete(
            data,
            rank,
            dim=parse_dim(dim),
            smooth=None if smooth is None else _dimensions(smooth),
            outliers=outliers,
            method=method,
            seed=seed,
            **Input(data, one_source(inputs), reading).preparation(center, scale, weights),
        )
        if save is not None:
            result.save(save, overwrite, storage_options=storage_options)
        if output is not None:
            filled, like = result.fill(data), inputs[0]
            export(filled, output, overwrite, storage_options, dim=result.dim, like=like)
    print_result(result, as_json)


def _dimensions(names: str) -> list[Any]:
    return [parse_dim(name.strip()) for name in names.split(",")]

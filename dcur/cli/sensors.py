"""``dcur sensors`` and ``dcur predict``."""

from contextlib import suppress
from typing import Annotated, Any

import typer

import dcur
from dcur.cli import rules
from dcur.cli.app import (
    AsJson,
    Dim,
    Inputs,
    Out,
    Overwrite,
    Seed,
    app,
    check_not_input,
    check_outputs,
    one_source,
    parse_dim,
)
from dcur.cli.dates import with_dates
from dcur.cli.pick import opened_for, sensor_names
from dcur.cli.preparing import Center, Input, Scale, Weights
from dcur.cli.printing import print_result
from dcur.cli.reading import with_reading_options
from dcur.cli.running import Scheduler, Workers, running
from dcur.cli.table import check_table, write_tables

_NOISE = "The instruments' standard error, in the data's units: a number, variable or file."


@app.command()
@with_reading_options
def sensors(
    inputs: Inputs,
    count: Annotated[
        int | None, typer.Option("-n", "--count", help="How many sensors to place.")
    ] = None,
    dim: Dim = None,
    output: Annotated[
        str | None, typer.Option("-o", "--output", metavar="SENSORS.zarr", help="Save them.")
    ] = None,
    table: Annotated[
        str | None, typer.Option(metavar="PLACES.csv", help="List them, the most important first.")
    ] = None,
    uncertainty: Annotated[
        str | None, typer.Option(metavar="OUT", help="Write the map of the standard error.")
    ] = None,
    noise: Annotated[str, typer.Option(metavar="SIZE", help=_NOISE)] = "0",
    overwrite: Overwrite = False,
    as_json: AsJson = False,
    center: Center = None,
    scale: Scale = None,
    weights: Weights = None,
    keep: rules.Keep = None,
    allow: rules.Allow = None,
    spacing: rules.Spacing = None,
    cost: rules.Cost = None,
    budget: rules.Budget = None,
    seed: Seed = 0,
    scheduler: Scheduler = None,
    workers: Workers = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Choose the places whose readings best predict a field at other times."""
    from dcur.apps import Sensors
    from dcur.store.export import check_exportable
    from dcur.store.result_store import check_writable

    if count is None and budget is None:
        raise dcur.InputError("Say how many sensors with -n, or give --cost and --budget.")
    storage_options = reading.get("storage_options")
    check_outputs(output, table, uncertainty)
    if output is not None:
        check_writable(output, overwrite, storage_options)
    if table is not None:
        check_table(table, overwrite)
    if uncertainty is not None:
        check_not_input(uncertainty, inputs)
        check_exportable(uncertainty, overwrite, storage_options)
    with running(scheduler, workers):
        data = with_dates(dcur.open(one_source(inputs), dim=parse_dim(dim), **reading), dim)
        opened = Input(data, one_source(inputs), reading)
        found = Sensors(
            count,
            dim=parse_dim(dim),
            budget=budget,
            noise=_noise(opened, noise),
            seed=seed,
            **opened.preparation(center, scale, weights),
            **rules.parse_rules(opened, keep, allow, spacing, cost),
        ).fit(data)
        if output is not None:
            found.save(output, overwrite, storage_options=storage_options)
        if table is not None:
            write_tables({"fibers": found.table()}, table, overwrite)
        if uncertainty is not None:
            dcur.export(found.uncertainty, uncertainty, overwrite, storage_options)
    print_result(found, as_json)


@app.command()
@with_reading_options
def predict(
    store: Annotated[str, typer.Argument(metavar="SENSORS.zarr", help="From dcur sensors.")],
    inputs: Inputs,
    output: Out,
    overwrite: Overwrite = False,
    scheduler: Scheduler = None,
    workers: Workers = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Predict whole slabs from a table with a column for each sensor, or from a field."""
    from dcur.apps import Sensors
    from dcur.store.export import check_exportable

    storage_options = reading.get("storage_options")
    check_not_input(output, inputs)
    check_exportable(output, overwrite, storage_options)
    with running(scheduler, workers):
        found = Sensors.load(store, storage_options=storage_options)
        predicted = found.predict(_as_readings(opened_for(found, inputs, reading), found))
        dim = found.dim if found.dim in predicted.dims else None
        dcur.export(predicted, output, overwrite, storage_options, dim=dim)


def _noise(opened: Input, text: str) -> Any:
    with suppress(ValueError):
        return float(text)
    return opened.array("--noise", text)


def _as_readings(data: Any, found: Any) -> Any:
    """A table's columns are the sensors: by the names that ``dcur pick`` gives, else in order."""
    names = sensor_names(found)
    if getattr(data, "ndim", 0) != 2 or "fiber" in data.dims or data.dims[0] in found.indices:
        return data
    rows, columns = data.dims
    heads = list(map(str, data[columns].values))
    if columns in data.coords and set(heads) & set(names) and len(set(heads)) == len(heads):
        if lacking := [name for name in names if name not in heads]:
            raise dcur.InputError(
                f"The table has no column {lacking[0]!r}. Add it, empty if that sensor is dead."
            )
        data = data.isel({columns: [heads.index(name) for name in names]})
    elif len(heads) != len(names):
        return data
    readings = data.drop_vars(columns, errors="ignore").rename({columns: "fiber"})
    readings = readings if found.dim in readings.coords else readings.rename({rows: found.dim})
    return with_dates(readings, found.dim)

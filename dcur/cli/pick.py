"""``dcur pick``."""

from typing import Annotated, Any

import typer

import dcur
from dcur.cli.app import (
    Inputs,
    Out,
    Overwrite,
    Store,
    app,
    check_not_input,
    load_result,
    one_source,
)
from dcur.cli.dates import with_dates_like
from dcur.cli.reading import with_reading_options
from dcur.cli.running import Scheduler, Workers, running


@app.command()
@with_reading_options
def pick(
    store: Store,
    inputs: Inputs,
    output: Out,
    fibers: Annotated[
        bool, typer.Option("--fibers", help="Write the chosen fibers in place of the slabs.")
    ] = False,
    overwrite: Overwrite = False,
    scheduler: Scheduler = None,
    workers: Workers = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Write just the chosen slabs of a data file; or for sensors, their readings."""
    from dcur.store.export import check_exportable

    storage_options = reading.get("storage_options")
    check_not_input(output, inputs)
    check_exportable(output, overwrite, storage_options)
    with running(scheduler, workers):
        result = load_result(store, storage_options)
        if not hasattr(result, "pick"):
            raise dcur.InputError(
                f"{store} chose no slabs. Give a result of dcur fit with a method that does."
            )
        data = opened_for(result, inputs, reading)
        if hasattr(result, "uncertainty"):
            picked = result.pick(data).transpose(..., "fiber")
            if output.lower().endswith((".csv", ".parquet")):
                picked = picked.assign_coords(fiber=sensor_names(result))
        elif fibers:
            picked = _as_rows(result.pick(data, "fibers"), result)
        else:
            picked = result.pick(with_dates_like(data, result.selected))
        dim = result.dim if result.dim in picked.dims else None
        dcur.export(picked, output, overwrite, storage_options, dim=dim, like=inputs[0])


def opened_for(result: Any, inputs: list[str], reading: dict[str, Any]) -> Any:
    """By default, the variables that were fitted."""
    from dcur.io import describe

    source, frame = one_source(inputs), result._frame
    fitted = list(getattr(frame, "parts", [frame.name]))
    if "var" not in reading:
        held = describe(source, **reading)["variables"]
        if len(held) > 1 and set(fitted) <= set(held):
            reading = {**reading, "var": fitted[0] if len(fitted) == 1 else fitted}
    return dcur.open(source, **reading)


def sensor_names(sensors: Any) -> list[str]:
    """Heads for a table of readings: ``latitude=5 longitude=120.5``."""
    from dcur.labels.frame import text

    selected = sensors.selected
    if len(selected) == 1:
        return [str(label) for label in next(iter(selected.values()))]
    return [
        " ".join(f"{text(dim)}={text(label)}" for dim, label in zip(selected, place, strict=True))
        for place in zip(*selected.values(), strict=True)
    ]


def _as_rows(fibers: Any, result: Any) -> Any:
    """The fibers of a matrix are some of its rows or columns, and go by that name."""
    if len(result.dims) > 2:
        return fibers
    (dim,) = set(result.dims) - {result.dim}
    fibers = fibers.swap_dims(fiber=dim) if dim in fibers.coords else fibers.rename(fiber=dim)
    return fibers.transpose(*result.dims, ..., missing_dims="ignore")

"""``dcur info``, ``reconstruct``, ``pick``, ``predict`` and ``report``: the use of saved models."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import dcur
from dcur.cli import kinds, options, outputs
from dcur.cli.inputs import Input, dims_with_dates, with_dates
from dcur.cli.options import REQUIRED, Option, one_path
from dcur.cli.outputs import Export, Outcome, is_tabular
from dcur.cli.pipeline import Job, command
from dcur.cli.printing import print_description


@command(options.INPUTS, options.DIM, options.JSON, *options.READING)
def info(job: Job) -> Outcome:
    """Summarise a saved result, or list a data file's variables, dimensions and chunks."""
    from dcur.io import describe

    if isinstance(job.source, str) and job["var"] is None:
        model = kinds.model_at(job.source, job.storage_options)
        if model is not None:
            return Outcome(model)
    description = describe(job.source, dim=job["dim"], **job.reading)
    return Outcome(show=partial(print_description, description))


@command(
    options.STORE,
    options.DATA_OUTPUT,
    Option(
        "--like",
        "For .h5ad: copy this file's embeddings and graphs.",
        metavar="INPUT",
        reads=one_path,
    ),
    options.OVERWRITE,
    options.STORAGE_OPTION,
    *options.CLUSTER,
)
def reconstruct(job: Job) -> Outcome:
    """Write the approximation that a saved result stands for."""
    model = kinds.load_approximation(job["store"], job.storage_options)
    approximation = Export(model.reconstruct(), kinds.slab_dim(model), job["like"])
    return Outcome(export=lambda path: approximation)


@command(
    options.STORE,
    Option(
        "-o --output",
        "The page to write.",
        metavar="PAGE.html",
        default=REQUIRED,
        writes=outputs.REPORT,
    ),
    options.OVERWRITE,
    options.STORAGE_OPTION,
    *options.CLUSTER,
)
def report(job: Job) -> Outcome:
    """Show a saved result in one HTML page, with pictures."""
    return Outcome(kinds.load_approximation(job["store"], job.storage_options))


@command(
    options.STORE,
    options.INPUTS,
    options.DATA_OUTPUT,
    Option("--fibers", "Write the chosen fibers in place of the slabs.", bool),
    options.OVERWRITE,
    *options.READING,
    *options.CLUSTER,
)
def pick(job: Job) -> Outcome:
    """Write just the chosen slabs of a data file; or for sensors, their readings."""
    model = kinds.load_with_picks(job["store"], job.storage_options)
    data = _open_for(model, job).data
    if kinds.is_sensors(model):
        picked = model.pick(data).transpose(..., "fiber")
        if is_tabular(job["output"]):
            picked = picked.assign_coords(fiber=_sensor_names(model))
    elif job["fibers"]:
        picked = _fibers_as_rows(model.pick(data, "fibers"), model)
    else:
        picked = model.pick(data)
    dim = model.dim if model.dim in picked.dims else None
    return Outcome(export=lambda path: Export(picked, dim, job["inputs"][0]))


@command(
    replace(options.STORE, help="From dcur sensors.", metavar="SENSORS.zarr"),
    options.INPUTS,
    options.DATA_OUTPUT,
    options.OVERWRITE,
    *options.READING,
    *options.CLUSTER,
)
def predict(job: Job) -> Outcome:
    """Predict whole slabs from a table with a column for each sensor, or from a field."""
    model = kinds.load_predictor(job["store"], job.storage_options)
    predicted = model.predict(_as_readings(_open_for(model, job, [model.dim]), model))
    dim = model.dim if model.dim in predicted.dims else None
    return Outcome(export=lambda path: Export(predicted, dim))


def _open_for(model: Any, job: Job, dated: Iterable[Hashable] = ()) -> Input:
    """Open INPUT to match a model: the variables that it has, and dates where its picks have."""
    from dcur.io import describe

    reading = job.reading
    if "var" not in reading:
        fitted = kinds.variables(model)
        held = describe(job.source, **reading)["variables"]
        if len(held) > 1 and set(fitted) <= set(held):
            reading["var"] = fitted[0] if len(fitted) == 1 else fitted
    return Input.open(job.source, reading, None, [*dated, *dims_with_dates(model.selected)])


def _fibers_as_rows(fibers: Any, model: Any) -> Any:
    """Return the fibers of a matrix as some of its rows or columns, under that dimension's name."""
    if len(model.dims) > 2:
        return fibers
    (dim,) = set(model.dims) - {model.dim}
    fibers = fibers.swap_dims(fiber=dim) if dim in fibers.coords else fibers.rename(fiber=dim)
    return fibers.transpose(*model.dims, ..., missing_dims="ignore")


def _sensor_names(sensors: Any) -> list[str]:
    """Return the column names of a table of readings, such as ``latitude=5 longitude=120.5``."""
    from dcur.labels.frame import text

    selected = sensors.selected
    if len(selected) == 1:
        (labels,) = selected.values()
        return [str(label) for label in labels]
    return [
        " ".join(f"{text(dim)}={text(label)}" for dim, label in zip(selected, place, strict=True))
        for place in zip(*selected.values(), strict=True)
    ]


def _as_readings(opened: Input, sensors: Any) -> Any:
    """Return a table as readings of shape (slabs, sensors), and any other input unchanged.

    The columns are found by the names that ``dcur pick`` gives them. A table that has none of
    those names, and a column for each sensor, is taken in order.
    """
    data = opened.data
    if len(data.sizes) != 2 or "fiber" in data.sizes or opened.has_several_variables():
        return data
    rows, columns = data.dims
    if rows in sensors.indices:
        return data
    names = _sensor_names(sensors)
    header = [str(label) for label in data[columns].values]
    is_unique = len(set(header)) == len(header)
    if columns in data.coords and is_unique and set(header) & set(names):
        if lacking := [name for name in names if name not in header]:
            raise dcur.InputError(
                f"The table has no column {lacking[0]!r}. Add it, empty if that sensor is dead."
            )
        data = data.isel({columns: [header.index(name) for name in names]})
    elif len(header) != len(names):
        return data
    readings = data.drop_vars(columns, errors="ignore").rename({columns: "fiber"})
    if sensors.dim not in readings.coords:
        readings = readings.rename({rows: sensors.dim})
    return with_dates(readings, [sensors.dim])

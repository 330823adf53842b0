"""``dcur info``, ``reconstruct``, ``pick``, ``predict`` and ``report``: the use of saved models."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import dcur
from dcur.cli import kinds, options, outputs
from dcur.cli.inputs import Input
from dcur.cli.labels import labelled_like, positions, with_dates
from dcur.cli.options import REQUIRED, Option, one_path
from dcur.cli.outputs import Export, Outcome, is_tabular
from dcur.cli.pipeline import Job, command
from dcur.cli.printing import print_description


@command(options.INPUTS, options.DIM, options.JSON, *options.READING)
def info(job: Job) -> Outcome:
    """Summarise any saved model, or list a data file's variables, dimensions and chunks."""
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
    refusal = "holds no approximation. To apply it to data, use dcur predict."
    model = kinds.load_having("reconstruct", job["store"], job.storage_options, refusal)
    return _exporting(model.reconstruct(), model, job["like"])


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
    """Show any saved model in one HTML page, with pictures."""
    return Outcome(kinds.load(job["store"], job.storage_options))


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
    """Write a data file at a model's picks: the chosen slabs, or the readings of sensors.

    For a method that chooses along every dimension, write the subtensor at the chosen labels.
    """
    refusal = "chose no slabs. Give a result of dcur fit, sensors or representatives."
    model = kinds.load_having("pick", job["store"], job.storage_options, refusal)
    if job["fibers"] and "fibers" not in kinds.sides(model):
        raise dcur.InputError(
            f"--fibers does not apply to a {type(model).__name__} model. Leave it out."
        )
    opened = _open_for(model, job)
    data = opened.data
    if kinds.takes_readings(model):
        picked = model.pick(data).transpose(..., "fiber")
        if is_tabular(job["output"]):
            picked = picked.assign_coords(fiber=_sensor_names(model))
    elif job["fibers"]:
        picked = _fibers_as_rows(model.pick(data, "fibers"), model)
    else:
        picked = model.pick(data)
    return _exporting(picked, model, like=job["inputs"][0], opened=opened)


@command(
    replace(options.STORE, help="A saved model.", metavar="MODEL.zarr"),
    options.INPUTS,
    options.DATA_OUTPUT,
    options.OVERWRITE,
    *options.READING,
    *options.CLUSTER,
)
def predict(job: Job) -> Outcome:
    """Apply a saved model to new data.

    Sensors predict whole slabs, from a field or from a table with a column for each sensor.

    A CX predicts whole fibers from the chosen slabs, such as spectra from a few bands.

    A CUR does the same if INPUT has the chosen slabs, and else predicts slabs from its fibers.

    A completion fills the gaps in INPUT.

    Representatives give the label of the nearest one for each slab, in a .csv, .nc or .zarr.
    """
    model = kinds.load(job["store"], job.storage_options)
    opened = _open_for(model, job)
    data = opened.data
    if kinds.takes_readings(model):
        opened = replace(opened, data=with_dates(data, [model.dim]))
        data = _as_readings(opened, model)
    return _exporting(model._predict(data), model, opened=opened)


def _open_for(model: Any, job: Job) -> Input:
    """Open the model's variables in INPUT, with labels of the types that the model has."""
    coords = model._frame.coords
    opened = Input.open(job.source, job.for_model(model, job.source).reading, None, like=coords)
    data = opened.data
    lacking = [dim for dim in model._frame.dims if dim not in data.sizes]
    if len(lacking) != 1 or lacking[0] not in coords or "dim_1" not in data.indexes:
        return opened
    # A table has no name for the dimension of its columns, but their labels may tell it.
    headings = list(map(str, data.indexes["dim_1"]))
    if (positions(headings, coords[lacking[0]].variable.to_index()) < 0).any():
        return opened
    return replace(opened, data=labelled_like(data.rename(dim_1=lacking[0]), coords))


def _exporting(
    data: Any, model: Any, like: str | None = None, opened: Input | None = None
) -> Outcome:
    """Return the outcome that writes ``data``, with the model's slabs as columns or bands."""
    dim = kinds.slab_dim(model)
    contents = Export(data, dim if dim in data.dims else None, like)
    return Outcome(export=lambda path: contents, opened=opened)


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

    The columns are found by the names that ``dcur pick`` gives them. A table that names no
    place of the field, and has a column for each sensor, is taken in order.
    """
    from dcur.engine.streaming import as_dense

    data = opened.data
    if len(data.sizes) != 2 or "fiber" in data.sizes or opened.has_several_variables():
        return data
    rows, columns = data.dims
    if rows in sensors.indices:
        return data
    names = _sensor_names(sensors)
    # Readings are dense, and to index a sparse table would first compile code for seconds.
    table = data.copy(deep=False, data=as_dense(data.data))
    header = [str(label) for label in data[columns].values]
    if columns in data.coords:
        header = _spelled_as_places(header, sensors)
    is_unique = len(set(header)) == len(header)
    if columns in data.coords and is_unique and set(header) & set(names):
        if lacking := [name for name in names if name not in header]:
            raise dcur.InputError(
                f"The table has no column {lacking[0]!r}. Add it, empty if that sensor is dead."
            )
        table = table.isel({columns: [header.index(name) for name in names]})
    elif len(header) != len(names):
        return data
    elif columns in data.coords and header != names:
        _check_names_no_places(header, names, sensors)
    readings = table.drop_vars(columns, errors="ignore").rename({columns: "fiber"})
    if sensors.dim not in readings.coords:
        readings = readings.rename({rows: sensors.dim})
    return with_dates(labelled_like(readings, sensors._frame.coords), [sensors.dim])


def _places(sensors: Any) -> Any:
    """Return the labels of all places of a field, if they lie along one labelled dimension."""
    dim, *others = sensors.selected
    coords = sensors._frame.coords
    return None if others or dim not in coords else coords[dim].variable.to_index()


def _spelled_as_places(header: list[str], sensors: Any) -> list[str]:
    """Return the header with numbers and dates spelled as `_sensor_names` spells them."""
    import pandas as pd

    if _places(sensors) is None:
        return header
    (labels,) = sensors.selected.values()
    names = _sensor_names(sensors)
    found = positions(header, pd.Index(labels))
    return [names[at] if at >= 0 else name for name, at in zip(header, found, strict=True)]


def _check_names_no_places(header: list[str], names: list[str], sensors: Any) -> None:
    """Refuse columns that cannot be taken in order, since they are named for other places."""
    places = _places(sensors)
    is_place = [name.partition("=")[0] in sensors.selected for name in header]
    if places is not None:
        is_place = (positions(header, places) >= 0).tolist()
    listed = ", ".join(map(repr, names))
    if any(is_place):
        raise dcur.InputError(
            f"The table's columns are named for places such as {header[is_place.index(True)]!r}, "
            f"but the sensors are at {listed}. Give it one column for each of those."
        )
    if header != [str(number) for number in range(len(header))]:
        warnings.warn(
            f"The table's columns name no sensor, so they are taken in order for {listed}. Give "
            "them those names to have them matched.",
            stacklevel=2,
        )

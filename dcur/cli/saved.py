"""``dcur info``, ``reconstruct``, ``pick``, ``predict`` and ``report``: the use of saved models."""

import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import dcur
from dcur.cli import counts, kinds, options, outputs
from dcur.cli.inputs import Input
from dcur.cli.labels import labelled_like, positions, with_dates
from dcur.cli.options import REQUIRED, Option, one_path
from dcur.cli.outputs import DATASET_SUFFIXES, Export, Outcome, is_tabular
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
    Option("--flat", "For representatives: join the periods, on the input's own steps.", bool),
    options.OVERWRITE,
    options.STORAGE_OPTION,
    *options.CLUSTER,
)
def reconstruct(job: Job) -> Outcome:
    """Write the approximation that a saved result stands for."""
    refusal = "holds no approximation. To apply it to data, use dcur predict."
    model = kinds.load_having("reconstruct", job["store"], job.storage_options, refusal)
    counts.warn_if_normalized(model)
    if not job["flat"]:
        return _exporting(model.reconstruct(), model, job["like"])
    if not isinstance(model, dcur.apps.Representatives):
        raise dcur.InputError(
            f"--flat does not apply to a {type(model).__name__} model. Leave it out."
        )
    contents = Export(model.reconstruct(flat=True), like=job["like"])
    return Outcome(export=lambda path: contents)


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
    options.LOG_NORMALIZE_AS_FITTED,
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
    opened = counts.for_model(_open_for(model, job), model, job["log_normalize"])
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
    options.UNCERTAINTY,
    Option("--new-slabs", "For a completion: the slabs are new, whatever their labels.", bool),
    Option("--predict-target", "For a fit with a --target: predict that, not the data.", bool),
    options.LOG_NORMALIZE_AS_FITTED,
    options.OVERWRITE,
    *options.READING,
    *options.CLUSTER,
)
def predict(job: Job) -> Outcome:
    """Apply a saved model to new data.

    Sensors predict whole slabs, from a field or from a table with a column for each sensor.

    A CX predicts whole fibers from the chosen slabs, such as spectra from a few bands.

    A CUR does the same if INPUT has the chosen slabs, and else predicts slabs from its fibers.

    An SVD gives the loadings of the slabs in INPUT.

    A completion fills the gaps in INPUT, which may hold new slabs, such as today's map.

    Representatives give the label of the nearest one for each slab.
    """
    model = kinds.load(job["store"], job.storage_options)
    if job["uncertainty"] is not None and not isinstance(model, dcur.Completion):
        raise dcur.InputError(
            f"--uncertainty needs a completion, not a {type(model).__name__} model. Leave it out."
        )
    if job["new_slabs"] and not isinstance(model, dcur.Completion):
        raise dcur.InputError(
            f"--new-slabs does not apply to a {type(model).__name__} model. Leave it out."
        )
    opened = counts.for_model(_open_for(model, job), model, job["log_normalize"])
    data = opened.data
    if job["predict_target"]:
        return _exporting(_predicted_target(model, data, job["output"]), model)
    if kinds.takes_readings(model):
        opened = replace(opened, data=with_dates(data, [model.dim]))
        data = _as_readings(opened, model)
    stated = {"new_slabs": True} if job["new_slabs"] else {}
    predicted = model.fill(data, **stated) if stated else model._predict(data)
    counts.warn_if_normalized(model)
    outcome = _exporting(predicted, model, opened=opened)
    if job["uncertainty"] is None:
        return outcome
    return replace(outcome, uncertainty=_exporting(model.uncertainty(data, **stated), model).export)


def _predicted_target(model: Any, data: Any, path: str) -> Any:
    """Return the target of each fiber, in a form that the file at ``path`` can hold."""
    if not hasattr(model, "predict_target") or "target" not in model.rules:
        raise dcur.InputError(
            "--predict-target needs a result of dcur fit --target. Fit with one, or leave it out."
        )
    predicted = model.predict_target(data)
    return _classes_for(path, predicted.compute()) if predicted.dtype == object else predicted


def _classes_for(path: str, classes: Any) -> Any:
    """Return classes as text, which is empty where unknown, or for an image as their numbers."""
    names = classes.where(classes.notnull(), "").astype(str)
    suffix = Path(path).suffix.lower()
    if is_tabular(path):
        return names if names.ndim == 1 else names.stack(dcur_fiber=names.dims)
    if suffix in DATASET_SUFFIXES:
        return names.to_dataset()
    try:
        return classes.astype(float)
    except ValueError:
        raise dcur.InputError(
            f"A {suffix} file holds numbers, and these classes are words. Write .nc, .zarr or .csv."
        ) from None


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
        ((_, at),) = sensors.indices.items()
        places = _places(sensors)[0]
        (labels,) = selected.values() if places.name in selected else [places[at]]
        return [str(label) for label in labels]
    return [
        " ".join(f"{text(dim)}={text(label)}" for dim, label in zip(selected, place, strict=True))
        for place in zip(*selected.values(), strict=True)
    ]


def _as_readings(opened: Input, sensors: Any) -> Any:
    """Return a table as readings of shape (slabs, sensors), and any other input unchanged.

    The columns are found by the names that ``dcur pick`` gives them. A sensor without a column
    is dead. A table that names no place, and has a column for each sensor, is taken in order.
    """
    import xarray as xr

    from dcur.engine.streaming import as_dense

    data = opened.data
    if len(data.sizes) != 2 or "fiber" in data.sizes or opened.has_several_variables():
        return data
    rows, columns = data.dims
    if rows in sensors.indices:
        return data
    for dim in sensors.indices:
        # The stations' numbers, in a table with a row for each, have been read as data.
        if len(sensors.indices) == 1 and list(data.indexes.get(columns, ())).count(dim) == 1:
            raise dcur.InputError(
                f"The table has a row for each {dim}, whose labels are numbers. Give --index {dim}."
            )
    names = _sensor_names(sensors)
    # Readings are dense, and to index a sparse table would first compile code for seconds.
    table = data.copy(deep=False, data=as_dense(data.data))
    header = [str(label) for label in data[columns].values]
    if columns in data.coords:
        header = _spelled_as_places(header, sensors)
    is_unique = len(set(header)) == len(header)
    if columns in data.coords and is_unique and set(header) & set(names):
        _check_no_misspelling(header, names, sensors)
        is_alive = xr.DataArray([name in header for name in names], dims=[columns])
        table = table.isel({columns: [header.index(n) if n in header else 0 for n in names]})
        if not is_alive.all():
            own = [name for name, labels in table.coords.items() if columns in labels.dims]
            table = table.drop_vars(own).where(is_alive)
    elif len(header) != len(names):
        return data
    elif columns in data.coords and header != names:
        _check_names_no_places(header, names, sensors)
    readings = table.drop_vars(columns, errors="ignore").rename({columns: "fiber"})
    if sensors.dim not in readings.coords:
        readings = readings.rename({rows: sensors.dim})
    return with_dates(labelled_like(readings, sensors._frame.coords), [sensors.dim])


def _places(sensors: Any) -> list[Any]:
    """Return each index that labels all places of a field, if they lie along one dimension.

    First is the dimension's own, then come names, and without an own index last the positions.
    """
    import pandas as pd

    from dcur.models.names import name_coordinates

    dim, *others = sensors.selected
    frame = sensors._frame
    if others:
        return []
    names = [own.rename(key) for key, own in name_coordinates(frame, dim).items() if key != dim]
    if dim in frame.coords:
        return [frame.coords[dim].variable.to_index().to_flat_index().rename(dim), *names]
    return [*names, pd.RangeIndex(frame.sizes[dim], name=dim)]


def _spelled_as_places(header: list[str], sensors: Any) -> list[str]:
    """Return the header with each sensor spelled as `_sensor_names` spells it."""
    names = _sensor_names(sensors)
    for places in _places(sensors):
        (chosen,) = sensors.indices.values()
        found = positions(header, places[chosen])
        if (found >= 0).any():
            return [names[at] if at >= 0 else name for name, at in zip(header, found, strict=True)]
    return header


def _check_no_misspelling(header: list[str], names: list[str], sensors: Any) -> None:
    """Refuse to take a sensor for dead while a column that names no place might be its own."""
    lacking = [name for name in names if name not in header]
    if lacking and header == [str(number) for number in range(len(header))]:
        raise dcur.InputError(
            "The table's columns count from 0, which may number the sensors or name places. Head "
            f"them with {', '.join(map(repr, names))}."
        )
    # dcur pick also writes the coordinates of the slabs as columns.
    strangers = [name for name in header if name not in names and name not in sensors._frame.coords]
    for places in _places(sensors) if lacking and strangers else []:
        found = positions(strangers, places)
        strangers = [name for name, at in zip(strangers, found, strict=True) if at < 0]
    if lacking and strangers:
        raise dcur.InputError(
            f"The table has no column {lacking[0]!r}, and its column {strangers[0]!r} names no "
            "sensor. Correct that name, or add the column, empty if that sensor is dead."
        )


def _check_names_no_places(header: list[str], names: list[str], sensors: Any) -> None:
    """Refuse columns that cannot be taken in order, since they are named for other places."""
    is_place = [name.partition("=")[0] in sensors.selected for name in header]
    for places in _places(sensors):
        if places.name in sensors._frame.coords and not any(is_place):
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

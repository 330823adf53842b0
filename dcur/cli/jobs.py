"""``dcur complete``, ``dcur sensors`` and ``dcur representatives``: models for one job each."""

from dataclasses import replace
from functools import partial
from typing import Any

import dcur
from dcur.cli import options, outputs, parsing
from dcur.cli.inputs import Input
from dcur.cli.options import REQUIRED, Option, one_path
from dcur.cli.outputs import Export, Outcome, is_tabular
from dcur.cli.pipeline import Job, command


@command(
    options.INPUTS,
    Option("--rank", "The rank of the model; else validation chooses it.", int, keyword="rank"),
    replace(options.DATA_OUTPUT, help=f"The filled data. {options.DATA_OUTPUT.help}", default=None),
    options.UNCERTAINTY,
    options.SAVE,
    options.REPORT,
    options.DIM,
    Option(
        "--smooth",
        "Dimensions along which neighbours are alike: lat,lon.",
        metavar="DIMS",
        parse=parsing.dimensions,
        keyword="smooth",
    ),
    Option("--outliers", "Treat gross errors as gaps, and replace them.", bool, keyword="outliers"),
    Option(
        "--bounds",
        "The least and greatest possible value: 0,1 or 0, or, once for each variable, rain=0,",
        list[str],
        metavar="LOW,HIGH",
        parse=parsing.bounds,
        keyword="bounds",
    ),
    Option("--method", "auto, cur+ or refinement.", default="auto", keyword="method"),
    options.OVERWRITE,
    options.JSON,
    options.SEED,
    *options.STANDARDIZATION,
    *options.READING,
    *options.CLUSTER,
)
def complete(job: Job) -> Outcome:
    """Fill the gaps in a data file, and give the error on entries that were held out."""
    opened = job.open()
    model = dcur.complete(opened.data, **job.arguments(opened))
    return Outcome(
        model,
        opened.data,
        export=lambda path: Export(model.fill(opened.data), model.dim, job["inputs"][0]),
        opened=opened,
        uncertainty=lambda path: Export(model.uncertainty(opened.data), model.dim),
    )


def _noise(opened: Input, text: str) -> Any:
    """Return the number that ``--noise`` gives, or the array that it names."""
    value = parsing.number_or_text(text)
    return value if isinstance(value, float) else opened.array("--noise", text)


@command(
    options.INPUTS,
    Option("-n --count", "How many sensors to place.", int, keyword="n_sensors"),
    options.DIM,
    Option("-o --output", "Save them.", metavar="SENSORS.zarr", writes=outputs.MODEL),
    replace(options.TABLE, help="List them, the most important first.", metavar="PLACES.csv"),
    options.ALTERNATIVES,
    options.REPORT,
    Option(
        "--uncertainty", "Write the map of the standard error.", metavar="OUT", writes=outputs.DATA
    ),
    Option(
        "--noise",
        "The instruments' standard error, in the data's units: a number, variable or file.",
        metavar="SIZE",
        default="0",
        keyword="noise",
        resolve=_noise,
        reads=one_path,
    ),
    options.OVERWRITE,
    options.JSON,
    options.SEED,
    *options.STANDARDIZATION,
    *options.CONSTRAINTS,
    *options.READING,
    *options.CLUSTER,
)
def sensors(job: Job) -> Outcome:
    """Choose the places whose readings best predict a field at other times."""
    if job["count"] is None and job["budget"] is None:
        raise dcur.InputError("Say how many sensors with -n, or give --cost and --budget.")
    opened = job.open(dated=[job["dim"]])
    model = dcur.apps.Sensors(**job.arguments(opened)).fit(opened.data)
    return Outcome(model, opened.data, export=lambda path: Export(model.uncertainty), opened=opened)


def _extremes(texts: list[str]) -> dict[str, list[str]]:
    """Return ``load=max,min`` as ``{"load": ["max", "min"]}``."""
    kinds: dict[str, list[str]] = {}
    for text in texts:
        for name, kind in parsing.named_values("--extremes", text, "load=max or load=max,wind=min"):
            kinds.setdefault(name, []).append(kind)
    return kinds


def _scale_or_range(opened: Input, text: str) -> Any:
    return text if text == "range" else opened.statistic("--scale", text)


_CENTER, _SCALE, _WEIGHTS = options.STANDARDIZATION


@command(
    options.INPUTS,
    Option("-n --count", "How many to choose.", int, default=REQUIRED, keyword="n"),
    options.DIM,
    Option(
        "--period",
        "Choose among periods: 1D or 7D by the local clock, or a number of steps.",
        metavar="LENGTH",
        parse=lambda text: int(text) if text.removeprefix("-").isdecimal() else text,
        keyword="period",
    ),
    Option(
        "--extremes",
        "Keep the period with a variable's or column's extreme: load=max,wind=min. Repeatable.",
        list[str],
        metavar="NAME=max",
        parse=_extremes,
        keyword="extremes",
    ),
    Option("--totals", "Weight them so that each series keeps its total.", bool, keyword="totals"),
    Option("--whiten", "Let faint directions count more.", bool, keyword="whiten"),
    replace(
        options.DATA_OUTPUT,
        help="The chosen slabs, with their weights.",
        default=None,
        writes=outputs.PERIODS,
    ),
    Option(
        "--assignment",
        "List each slab's representative.",
        metavar="FILE",
        writes=outputs.ASSIGNMENT,
    ),
    Option("--output-weights", "List their weights.", metavar="FILE", writes=outputs.WEIGHTS),
    Option("--quality", "List each series' errors.", metavar="FILE.csv", writes=outputs.QUALITY),
    options.SAVE,
    replace(options.TABLE, help="List them with their counts, the heaviest first."),
    options.REPORT,
    options.OVERWRITE,
    options.JSON,
    options.SEED,
    _CENTER,
    replace(_SCALE, help=f"{_SCALE.help} range: by each series' range.", resolve=_scale_or_range),
    _WEIGHTS,
    options.KEEP,
    options.ALLOW,
    options.SPACING,
    options.QUOTA,
    *options.READING,
    *options.CLUSTER,
)
def representatives(job: Job) -> Outcome:
    """Choose a few days or scenes that stand for all, and count how many each stands for."""
    opened = job.open(dated=[job["dim"]])
    model = dcur.apps.representatives(opened.data, **job.arguments(opened))
    return Outcome(model, opened.data, export=partial(_representative_slabs, model), opened=opened)


def _representative_slabs(model: Any, path: str) -> Export:
    """Return the chosen slabs. A table has them in its rows, with their weights beside them."""
    if not is_tabular(path):
        return Export(model.slabs, model.dim)
    if len(model._frame.variables) > 1:
        return Export(model.profiles())
    slabs = model.slabs.transpose(model.dim, "step", ..., missing_dims="ignore")
    return Export(slabs, slabs.dims[-1])

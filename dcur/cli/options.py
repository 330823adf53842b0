"""The declaration of an option, and the options that several commands share."""

import inspect
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Annotated, Any

import typer

from dcur.cli import outputs, parsing
from dcur.cli.cluster import checkpoint_at
from dcur.cli.inputs import Input
from dcur.errors import InputError

REQUIRED = inspect.Parameter.empty


@dataclass(frozen=True, eq=False)
class Option:
    """A flag or a positional argument, with all that the pipeline has to know of it.

    Attributes
    ----------
    flags
        The spellings, as in ``"-o --output"``. A word without dashes is a positional argument.
    help, type, metavar, default, minimum, panel
        What Typer shows and checks. ``list[str]`` makes a flag repeatable, and ``bool`` a switch.
    parse
        Turns what was typed into a value, before any file is opened.
    keyword
        The argument of the command's Python call that receives the value.
    resolve
        Turns the value into that argument, if this takes the opened input.
    needs_dates
        Gives the dimensions whose labels have to be dates for this value.
    reads
        Gives the paths that this value may name. No output is allowed to replace them.
    is_earlier_output
        Whether those paths hold an earlier model or table, which the new one extends and so may
        replace.
    writes
        The kind of output whose path the value is.
    """

    flags: str
    help: str
    type: Any = str
    _: KW_ONLY
    metavar: str | None = None
    default: Any = None
    minimum: int | None = None
    panel: str | None = None
    parse: Callable[[Any], Any] | None = None
    keyword: str | None = None
    resolve: Callable[[Input, Any], Any] | None = None
    needs_dates: Callable[[Any], Iterable[Hashable]] | None = None
    reads: Callable[[Any], Iterable[str]] | None = None
    is_earlier_output: bool = False
    writes: outputs.OutputKind | None = None

    @property
    def flag(self) -> str:
        """The long spelling, which messages quote."""
        return self.flags.split()[-1].partition("/")[0]

    @cached_property
    def name(self) -> str:
        """The long spelling as an identifier."""
        return self.flag.removeprefix("--").replace("-", "_")

    def value_of(self, typed: Any) -> Any:
        """Return the value for what Typer has read, or None if the option was left out."""
        if typed is None or typed == []:
            return None
        return self.parse(typed) if self.parse else typed

    def as_parameter(self) -> inspect.Parameter:
        """Return the parameter of a function that Typer would read as this option."""
        if self.flags.startswith("-"):
            details = typer.Option(
                *self.flags.split(),
                help=self.help,
                metavar="" if self.type is bool else self.metavar,
                min=self.minimum,
                rich_help_panel=self.panel,
                show_default=self.default is not None,
            )
        else:
            details = typer.Argument(help=self.help, metavar=self.metavar)
        return inspect.Parameter(
            self.name,
            inspect.Parameter.KEYWORD_ONLY,
            default=self.default,
            annotation=Annotated[self.type, details],
        )


def group(panel: str, *options: Option) -> tuple[Option, ...]:
    """Return the options, placed under the heading ``panel`` in the help."""
    return tuple(replace(option, panel=panel) for option in options)


def one_path(value: str) -> list[str]:
    """Serve as `Option.reads` for an option that is given once."""
    return [value]


def array_option(flag: str, help: str, metavar: str = "NAME") -> Option:
    """Return an option that names a coordinate, a variable of the input or a file."""
    return Option(
        flag,
        help,
        metavar=metavar,
        keyword=flag.removeprefix("--"),
        resolve=lambda opened, text: opened.array(flag, text),
        reads=one_path,
    )


def _statistic_option(flag: str, help: str) -> Option:
    """Return an option that names dimensions, a grouping such as time.month, or an array."""
    return replace(
        array_option(flag, help, "DIMS"),
        resolve=lambda opened, text: opened.statistic(flag, text),
        needs_dates=parsing.grouped_dims,
    )


INPUTS = Option(
    "inputs",
    "A data file or URL, or several NetCDF files.",
    list[str],
    metavar="INPUT",
    default=REQUIRED,
    reads=list,
)
STORE = Option("store", "A saved result.", metavar="FIT.zarr", default=REQUIRED, reads=one_path)
DIM = Option(
    "--dim",
    "The dimension to choose slabs along, by name or number; else the bands or the last.",
    parse=parsing.dimension,
    keyword="dim",
)
SEED = Option("--seed", "The same seed gives the same choice.", int, default=0, keyword="seed")
JSON = Option("--json", "Print one JSON object.", bool)
OVERWRITE = Option("--overwrite", "Replace an earlier output of this command.", bool)
DATA_OUTPUT = Option(
    "-o --output",
    "Ends in .zarr, .nc, .tif, .csv, .parquet or .h5ad.",
    metavar="OUT",
    default=REQUIRED,
    writes=outputs.DATA,
)
UNCERTAINTY = Option(
    "--uncertainty",
    "Write the standard error of each filled value, in any format of -o.",
    metavar="FILE",
    writes=outputs.UNCERTAINTY,
)
SAVE = Option("--save", "Save the model itself.", metavar="FIT.zarr", writes=outputs.MODEL)
REPORT = Option(
    "--report", "Write a report with pictures.", metavar="PAGE.html", writes=outputs.REPORT
)
TABLE = Option(
    "--table",
    "Write the picks, the most important first.",
    metavar="PICKS.csv",
    writes=outputs.TABLE,
)
ALTERNATIVES = Option(
    "--alternatives",
    "Write the best stand-ins for each pick, with the error after each swap.",
    metavar="OTHERS.csv",
    writes=outputs.ALTERNATIVES,
)

STANDARDIZATION = group(
    "Preparing the data",
    _statistic_option(
        "--center",
        "Subtract the mean over these dimensions (time, or lat,lon, or ... for all), the mean of "
        "each group (time.month, cell.batch), a straight line (time.trend), or a variable or file.",
    ),
    _statistic_option(
        "--scale",
        "Divide by the spread over these dimensions (... for each variable), or by a variable.",
    ),
    replace(
        array_option(
            "--weights",
            "Weight the squared error by a variable or coordinate of the input, a file, coslat, or "
            "balanced for each class of the target to count alike.",
        ),
        resolve=Input.weights,
    ),
)
LOG_NORMALIZE = Option(
    "--log-normalize/--no-log-normalize",
    "Bring each cell's raw counts to the median sum over gene, or else over --dim, and take "
    "log(1 + x).",
    bool,
    panel="Preparing the data",
)
LOG_NORMALIZE_AS_FITTED = Option(
    LOG_NORMALIZE.flags,
    "For a model of log-normalised counts: whether INPUT holds raw counts, to be treated alike.",
    bool,
)

KEEP, ALLOW, SPACING, QUOTA, COST, BUDGET, TARGET, CLASSES, MIX = group(
    "Rules and targets",
    Option(
        "--keep",
        "Picks that must be chosen: band=3,7 or lat=10,lon=30, or all of a saved result, a "
        "--table or a file of labels. Repeatable.",
        list[str],
        metavar="DIM=LABELS",
        keyword="keep",
        resolve=Input.forced_picks,
        reads=list,
        is_earlier_output=True,
    ),
    Option(
        "--allow",
        "Choose only where this variable, coordinate or file is true. Repeatable.",
        list[str],
        metavar="NAME",
        keyword="allow",
        resolve=lambda opened, texts: [opened.array("--allow", text) for text in texts],
        reads=list,
    ),
    Option(
        "--spacing",
        "The least distance between picks: km=500, x+y=0.02 (a straight line), time=30D or "
        "band=5. Repeatable.",
        list[str],
        metavar="COORD=D",
        parse=parsing.distances,
        keyword="spacing",
        needs_dates=parsing.dims_with_durations,
    ),
    Option(
        "--quota",
        "The least and the most picks for each value of a coordinate: batch=2,5 or time.month=1,1. "
        "An empty side is open; batch:a=,3 bounds one value. Repeatable.",
        list[str],
        metavar="COORD=LEAST,MOST",
        parse=parsing.quotas,
        keyword="quota",
        needs_dates=parsing.dims_with_parts,
    ),
    array_option("--cost", "Each slab's or fiber's cost: a variable, coordinate or file."),
    Option(
        "--budget",
        "The most that the picks may cost, in place of their number.",
        float,
        metavar="B",
        keyword="budget",
    ),
    Option(
        "--target",
        "Choose the slabs that predict this variable, coordinate, column or file.",
        metavar="NAME",
        keyword="target",
        resolve=lambda opened, text: opened.target,
        reads=one_path,
    ),
    Option("--classes", "The target's numbers are class labels.", bool),
    Option(
        "--mix",
        "The share of the aim that is still to rebuild the data, from 0 to 1.",
        float,
        metavar="SHARE",
        keyword="mix",
    ),
)
CONSTRAINTS = (KEEP, ALLOW, SPACING, QUOTA, COST, BUDGET)

STORAGE_OPTION = Option(
    "--storage-option",
    "For a URL, to fsspec. Repeatable.",
    list[str],
    metavar="KEY=VALUE",
    parse=parsing.storage_options,
)
READING = group(
    "Reading a file",
    Option("--var", "The variable, sheet or path in the file; a,b for several.", metavar="NAME"),
    Option("--chunks", "As y=256,x=256 or 256,256,-1.", metavar="SIZES", parse=parsing.chunks),
    Option("--dims", "New names for the dimensions, in order.", metavar="A,B", parse=parsing.names),
    Option(
        "--labels",
        "A file with one label per line. Repeatable.",
        list[str],
        metavar="DIM=FILE",
        parse=parsing.label_files,
        reads=dict.values,
    ),
    Option(
        "--missing",
        "A value that means missing. Repeatable.",
        list[str],
        metavar="VALUE",
        parse=lambda texts: [parsing.number_or_text(text) for text in texts],
    ),
    Option("--concat", "Join several files along this.", metavar="DIM"),
    Option("--format", "The format, if it is not detected.", metavar="NAME"),
    Option("--encoding", "Of text, such as cp1252.", metavar="NAME"),
    Option("--zero-based/--no-zero-based", "Whether svmlight counts from 0.", bool),
    STORAGE_OPTION,
) + group(
    "Reading a table",
    Option("--header/--no-header", "Whether a row labels the columns.", bool),
    Option("--index", "A column that labels the rows. Repeatable.", list[str], metavar="COLUMN"),
    Option("--no-index", "Every column is data.", bool),
    Option("--skip-rows", "Lines above the table.", int, metavar="N"),
    Option("--delimiter", "Between fields; 'tab' for a tab.", metavar="CHAR"),
    Option("--decimal", "The decimal mark: . or ,", metavar="CHAR"),
    Option(
        "--long",
        "The columns of a table with one entry per row.",
        metavar="A,B,VALUE",
        parse=parsing.names,
    ),
    Option("--absent", "What a long table's unlisted entries are.", metavar="missing|zero"),
)

CLUSTER = group(
    "Cluster",
    Option("--scheduler", "Run on this Dask scheduler.", metavar="ADDRESS"),
    Option("--workers", "Run on N local worker processes.", int, metavar="N"),
)
CHECKPOINT = Option(
    "--checkpoint",
    "Keep finished parts here; the same command then goes on after it was killed.",
    metavar="FOLDER",
    panel="Cluster",
    keyword="checkpoint",
    resolve=lambda opened, place: checkpoint_at(place, opened.storage_options),
    writes=outputs.CHECKPOINT,
)


def reading_arguments(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keyword arguments of `dcur.open` among a command's values.

    Each has the name of its flag, except for ``--storage-option`` and ``--no-index``.
    """
    names = [option.name for option in READING]
    arguments = {name: values[name] for name in names if values.get(name) is not None}
    if "storage_option" in arguments:
        arguments["storage_options"] = arguments.pop("storage_option")
    if arguments.pop("no_index", False):
        if "index" in arguments:
            raise InputError("Give either --index or --no-index, not both.")
        arguments["index"] = False
    return arguments

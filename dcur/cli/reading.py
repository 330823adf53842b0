"""The options that say how to read a data file, and ``dcur info`` on such a file."""

import functools
import inspect
import json
from collections.abc import Callable
from typing import Annotated, Any

import typer

from dcur.cli.escaping import escaped
from dcur.errors import InputError

_FILES = "Reading a file"
_TABLES = "Reading a table"


def _pairs(items: list[str], flag: str, form: str) -> dict[str, str]:
    pairs = {}
    for item in items:
        key, equals, value = item.partition("=")
        if not (key and equals):
            # The item is not quoted back, since it may be a credential.
            raise InputError(f"{flag} takes {form}.")
        pairs[key.strip()] = value
    return pairs


def _chunks(text: str) -> Any:
    def length(word: str) -> int | str:
        return "auto" if word.strip() == "auto" else int(word)

    items = text.split(",")
    try:
        if "=" in text:
            named = _pairs(items, "--chunks", "NAME=LENGTH for each dimension, or only lengths")
            return {name: length(size) for name, size in named.items()}
        lengths = tuple(length(item) for item in items)
    except ValueError:
        raise InputError(
            f"--chunks cannot be {text!r}. Write y=256,x=256 or 256,256,-1 (-1: whole)."
        ) from None
    return lengths if len(lengths) > 1 else lengths[0]


def parse_storage_options(items: list[str]) -> dict[str, Any]:
    def typed(value: str) -> Any:
        # Digits stay text: a key or a password may be all digits.
        if value.lower() in ("true", "false"):
            return value.lower() == "true"
        if not value.startswith("{"):
            return value
        try:
            return json.loads(value)
        except ValueError:
            raise InputError("A --storage-option value that starts with { must be JSON.") from None

    pairs = _pairs(items, "--storage-option", "KEY=VALUE")
    return {key: typed(value) for key, value in pairs.items()}


def _markers(items: list[str]) -> list[float | str]:
    def typed(item: str) -> float | str:
        try:
            return float(item)
        except ValueError:
            return item

    return [typed(item) for item in items]


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _labels(items: list[str]) -> dict[str, str]:
    return _pairs(items, "--labels", "DIM=FILE, such as term=vocabulary.txt")


def _option(kind: Any, flag: str, metavar: str, text: str, panel: str) -> Any:
    details = typer.Option(
        flag, metavar=metavar, help=text, rich_help_panel=panel, show_default=False
    )
    return Annotated[kind | None, details]


# Keyed by the argument of dcur.open, but for no_index.
_OPTIONS: dict[str, Any] = {
    "var": _option(
        str, "--var", "NAME", "The variable, sheet or path in the file; a,b for several.", _FILES
    ),
    "chunks": _option(str, "--chunks", "SIZES", "As y=256,x=256 or 256,256,-1.", _FILES),
    "dims": _option(str, "--dims", "A,B", "New names for the dimensions, in order.", _FILES),
    "labels": _option(
        list[str], "--labels", "DIM=FILE", "A file with one label per line. Repeatable.", _FILES
    ),
    "missing": _option(
        list[str], "--missing", "VALUE", "A value that means missing. Repeatable.", _FILES
    ),
    "concat": _option(str, "--concat", "DIM", "Join several files along this.", _FILES),
    "format": _option(str, "--format", "NAME", "The format, if it is not detected.", _FILES),
    "encoding": _option(str, "--encoding", "NAME", "Of text, such as cp1252.", _FILES),
    "zero_based": _option(
        bool, "--zero-based/--no-zero-based", "", "Whether svmlight counts from 0.", _FILES
    ),
    "storage_options": _option(
        list[str], "--storage-option", "KEY=VALUE", "For a URL, to fsspec. Repeatable.", _FILES
    ),
    "header": _option(
        bool, "--header/--no-header", "", "Whether a row labels the columns.", _TABLES
    ),
    "index": _option(
        list[str], "--index", "COLUMN", "A column that labels the rows. Repeatable.", _TABLES
    ),
    "no_index": _option(bool, "--no-index", "", "Every column is data.", _TABLES),
    "skip_rows": _option(int, "--skip-rows", "N", "Lines above the table.", _TABLES),
    "delimiter": _option(str, "--delimiter", "CHAR", "Between fields; 'tab' for a tab.", _TABLES),
    "decimal": _option(str, "--decimal", "CHAR", "The decimal mark: . or ,", _TABLES),
    "long": _option(
        str, "--long", "A,B,VALUE", "The columns of a table with one entry per row.", _TABLES
    ),
    "absent": _option(
        str, "--absent", "missing|zero", "What a long table's unlisted entries are.", _TABLES
    ),
}
_PARSERS: dict[str, Callable[[Any], Any]] = {
    "chunks": _chunks,
    "dims": _names,
    "labels": _labels,
    "missing": _markers,
    "storage_options": parse_storage_options,
    "long": _names,
}


def with_reading_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Replace a command's ``reading`` parameter with the options of ``dcur.open``.

    The command receives, as ``reading``, the keyword arguments for those that were given.
    """

    @functools.wraps(command)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        given = {name: kwargs.pop(name, None) for name in _OPTIONS}
        return command(*args, reading=_arguments(given), **kwargs)

    signature = inspect.signature(command, eval_str=True)
    parameters = [p for name, p in signature.parameters.items() if name != "reading"]
    parameters += [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
        for name, kind in _OPTIONS.items()
    ]
    # The help lists its groups in the order of the parameters.
    parameters = sorted((p.replace(kind=p.KEYWORD_ONLY) for p in parameters), key=_is_rare)
    wrapper.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {p.name: p.annotation for p in parameters}
    return wrapper


def _is_rare(parameter: inspect.Parameter) -> bool:
    notes = getattr(parameter.annotation, "__metadata__", ())
    return any(getattr(note, "rich_help_panel", None) in ("Methods", "Cluster") for note in notes)


def _arguments(given: dict[str, Any]) -> dict[str, Any]:
    no_index = given.pop("no_index")
    arguments = {
        name: _PARSERS[name](value) if name in _PARSERS else value
        for name, value in given.items()
        if value is not None and value != []
    }
    if no_index and "index" in arguments:
        raise InputError("Give either --index or --no-index, not both.")
    return {**arguments, "index": False} if no_index else arguments


def print_description(source: str | list[str], reading: dict[str, Any], as_json: bool) -> None:
    """Print the variables of a data file, with their dimensions and chunks."""
    from dcur.io import describe

    description = describe(source, **reading)
    if as_json:
        print(json.dumps(description))
    else:
        print("\n".join(map(escaped, _lines(description))))


def _lines(description: dict[str, Any]) -> list[str]:
    first, *others = description["files"]
    more = f" and {len(others):,} more" if others else ""
    lines = [f"{first}{more} ({description['format']})"]
    for name, variable in description["variables"].items():
        sizes = zip(variable["dims"], variable["shape"], strict=True)
        kind = variable["dtype"]
        if variable["stored_entries"] is not None:
            kind += f", sparse with {variable['stored_entries']:,} entries"
        chunks = f"{variable['n_chunks']:,} of up to {_times(variable['chunks'])}"
        if variable["file_chunks"]:
            chunks += f" (in the file: {_times(variable['file_chunks'])})"
        lines += [
            "",
            f"{name or 'array'}: {kind}",
            f"  dimensions  {', '.join(f'{dim} ({size})' for dim, size in sizes) or 'none'}",
            f"  chunks      {chunks}",
            f"  labels      {', '.join(variable['coords']) or 'none'}",
        ]
    if description["unreadable"]:
        lines += ["", "Cannot be opened:"]
        lines += [f"  {name} {reason}" for name, reason in description["unreadable"].items()]
    if description["default"] is None:
        advice = "Choose a variable with --var, and a dimension with --dim (by default the last)."
    else:
        advice = "Choose a dimension with --dim (by default the last)."
        if len(description["variables"]) > 1:
            advice = f"Without --var, {description['default']} is read. {advice}"
    return [*lines, "", advice]


def _times(sizes: list[int]) -> str:
    return " x ".join(map(str, sizes)) or "1"

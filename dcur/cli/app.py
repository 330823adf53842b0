"""The Typer application, and the options that several commands share."""

import glob
import os
from collections.abc import Sequence
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

import dcur

_ORDER = [
    "fit",
    "summarize",
    "info",
    "reconstruct",
    "pick",
    "complete",
    "sensors",
    "predict",
    "representatives",
    "scores",
    "report",
    "demo",
]


class _InOrderOfUse(TyperGroup):
    def list_commands(self, ctx: Any) -> list[str]:
        listed = [name for name in _ORDER if name in self.commands]
        return listed + sorted(self.commands.keys() - listed)


app = typer.Typer(
    cls=_InOrderOfUse,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Inputs = Annotated[
    list[str], typer.Argument(metavar="INPUT", help="A data file or URL, or several NetCDF files.")
]
Store = Annotated[str, typer.Argument(metavar="FIT.zarr", help="A saved result.")]
Dim = Annotated[
    str | None,
    typer.Option(
        help="The dimension to choose slabs along, by name or number; else the bands or the last."
    ),
]
Seed = Annotated[int, typer.Option(help="The same seed gives the same choice.")]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace an earlier output of this command.")
]
StorageOption = Annotated[
    list[str] | None, typer.Option(metavar="KEY=VALUE", help="For a URL, to fsspec. Repeatable.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
ENDINGS = "Ends in .zarr, .nc, .tif, .csv, .parquet or .h5ad."
Out = Annotated[str, typer.Option("-o", "--output", metavar="OUT", help=ENDINGS)]


def _print_version(asked: bool) -> None:
    if asked:
        print(f"dcur {dcur.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Explain a matrix or tensor by a few of its own slabs and fibers."""


def one_source(inputs: Sequence[str]) -> str | list[str]:
    return inputs[0] if len(inputs) == 1 else list(inputs)


def parse_dim(dim: str | None) -> str | int | None:
    return int(dim) if dim is not None and dim.removeprefix("-").isdecimal() else dim


def check_outputs(store: str | None, *others: str | None) -> None:
    """Refuse names for a saved result and further outputs that could only be mistakes."""
    if store is not None and store.lower().endswith((".nc", ".nc4", ".html")):
        raise dcur.InputError("A result is saved as a Zarr folder. Give it a name ending in .zarr.")
    paths = [os.path.abspath(path) for path in (store, *others) if path]
    if len(set(paths)) < len(paths):
        raise dcur.InputError("Two outputs have the same path. Give each its own.")


def check_not_input(output: str, inputs: Sequence[str]) -> None:
    """Even --overwrite must not replace the data by a part of it."""
    if os.path.exists(output) and any(
        os.path.samefile(output, path)
        for name in inputs
        for path in [*glob.glob(name), name]
        if os.path.exists(path)
    ):
        raise dcur.InputError(f"{output} is the input, which would be lost. Choose another path.")


def load_result(store: str, storage_options: dict[str, Any] | None) -> Any:
    result = dcur.load(store, storage_options=storage_options)
    if isinstance(result, dcur.Summary):
        raise dcur.InputError(f"{store} is a summary. Make a result from it first, with dcur fit.")
    return result


def load_approximation(store: str, storage_options: dict[str, Any] | None) -> Any:
    result = load_result(store, storage_options)
    if not hasattr(result, "reconstruct"):
        raise dcur.InputError(f"{store} holds no approximation. For sensors use dcur predict.")
    return result

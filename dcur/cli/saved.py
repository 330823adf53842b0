"""``dcur info`` and ``dcur reconstruct``."""

from typing import Annotated, Any

import typer

import dcur
from dcur.cli.app import (
    AsJson,
    Dim,
    Inputs,
    Out,
    Overwrite,
    StorageOption,
    Store,
    app,
    load_approximation,
    one_source,
    parse_dim,
)
from dcur.cli.printing import print_result
from dcur.cli.reading import parse_storage_options, print_description, with_reading_options
from dcur.cli.running import Scheduler, Workers, running


@app.command()
@with_reading_options
def info(
    inputs: Inputs, dim: Dim = None, as_json: AsJson = False, *, reading: dict[str, Any]
) -> None:
    """Summarise a saved result, or list a data file's variables, dimensions and chunks."""
    from dcur.store.result_store import is_store

    source, storage_options = one_source(inputs), reading.get("storage_options")
    if isinstance(source, str) and "var" not in reading and is_store(source, storage_options):
        print_result(dcur.load(source, storage_options=storage_options), as_json)
    else:
        print_description(source, {**reading, "dim": parse_dim(dim)}, as_json)


@app.command()
def reconstruct(
    store: Store,
    output: Out,
    like: Annotated[
        str | None,
        typer.Option(metavar="INPUT", help="For .h5ad: copy this file's embeddings and graphs."),
    ] = None,
    overwrite: Overwrite = False,
    storage_option: StorageOption = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
) -> None:
    """Write the approximation that a saved result stands for."""
    from dcur.store.export import check_exportable, export

    storage_options = parse_storage_options(storage_option) if storage_option else None
    check_exportable(output, overwrite, storage_options)
    with running(scheduler, workers):
        result = load_approximation(store, storage_options)
        dim = getattr(result, "dim", None)
        export(result.reconstruct(), output, overwrite, storage_options, dim=dim, like=like)

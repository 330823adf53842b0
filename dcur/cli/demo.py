"""``dcur demo``."""

import sys
from pathlib import Path
from typing import Annotated

import typer

import dcur
from dcur.cli.app import AsJson, app
from dcur.cli.printing import print_result
from dcur.cli.report import check_report, write_report
from dcur.cli.running import Scheduler, Workers, running

_OWN_OUTPUT = "dcur-demo.zarr"


@app.command()
def demo(
    output: Annotated[
        str, typer.Option("-o", "--output", metavar="FIT.zarr", help="Where to save the result.")
    ] = _OWN_OUTPUT,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace a saved result, not just an earlier demo.")
    ] = False,
    as_json: AsJson = False,
    scheduler: Scheduler = None,
    workers: Workers = None,
) -> None:
    """Choose 8 of the 200 bands of the Indian Pines scene; save the result and a report."""
    from dcur.store.result_store import check_writable, is_store
    from dcur.store.site import Site

    page = _page_beside(output)
    # An earlier demo's files are replaced unasked, even if its store has been removed since.
    is_demo = is_store(output, None) and "demo" in getattr(dcur.load(output), "provenance", ())
    replace_page = overwrite or is_demo or output == _OWN_OUTPUT
    check_writable(output, overwrite or is_demo, None)
    # The values are whole numbers. As such they are few enough bytes to travel in a task graph.
    cube = dcur.datasets.indian_pines().compute().astype("uint16")
    cube = cube.copy(data=cube.variable.chunk({"y": 37}).data)
    check_report(page, replace_page)  # after the data, whose extra also covers the report
    with running(scheduler, workers):
        result = dcur.cur(cube, rank=8, dim="band")
        result.provenance["demo"] = True
        result.save(output, overwrite or is_demo)
        write_report(result, page, replace_page, cube)
    print_result(result, as_json)
    print(f"Data: {cube.attrs['source']}.", file=sys.stderr)
    print(f"Saved to {Site.of(output, None)}", file=sys.stderr)


def _page_beside(store: str) -> str:
    """``fit.html`` for ``fit.zarr``; in the working folder if the store is at a URL."""
    path = Path(store.partition("?")[0] if "://" in store else store)
    name = f"{path.name.removesuffix('.zarr')}.html"
    return name if "://" in store else str(path.parent / name)

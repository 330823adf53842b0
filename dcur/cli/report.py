"""``dcur report``, and the report of the other commands."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from dcur.cli.app import Overwrite, StorageOption, Store, app, load_approximation
from dcur.cli.reading import parse_storage_options
from dcur.cli.running import Scheduler, Workers, running
from dcur.errors import InputError, require


@app.command()
def report(
    store: Store,
    output: Annotated[
        str, typer.Option("-o", "--output", metavar="PAGE.html", help="The page to write.")
    ],
    overwrite: Overwrite = False,
    storage_option: StorageOption = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
) -> None:
    """Show a saved result in one HTML page, with pictures."""
    storage_options = parse_storage_options(storage_option) if storage_option else None
    check_report(output, overwrite)
    with running(scheduler, workers):
        write_report(load_approximation(store, storage_options), output, overwrite)


def check_report(path: str, overwrite: bool) -> None:
    """Refuse what `write_report` would refuse, before any work is done."""
    from dcur.store.staging import check_target

    require("matplotlib", extra="plot", purpose="A report")
    if "://" in path:
        raise InputError("A report is a local file, not a URL. Name one, such as report.html.")
    if check_target(path, overwrite, _check_replaceable).is_dir():
        raise InputError(f"{path} is a folder. Name a file, such as report.html.")


def write_report(result: Any, path: str, overwrite: bool, data: Any = None) -> None:
    from dcur.plot.report import report_html
    from dcur.store.staging import staged

    check_report(path, overwrite)
    page = report_html(result, data)
    with staged(path, overwrite, _check_replaceable) as draft:
        draft.write_bytes(page.encode())
    print(f"Report: {path}", file=sys.stderr)


def _check_replaceable(target: Path) -> None:
    from dcur.plot.report import OPENING

    if target.is_file():
        with target.open("rb") as file:
            if file.read(len(OPENING)) == OPENING.encode():
                return
    raise InputError(
        f"{target} exists and is not a dcur report, so it is never overwritten. Choose another "
        "path, or remove it yourself."
    )

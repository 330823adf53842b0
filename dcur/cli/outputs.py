"""Check every output of a command before the work, and write it afterwards.

Each kind of output knows which paths it can take and how it is written. `check_outputs` adds the
rule that holds for all: no output may replace an input or another output.
"""

import itertools
import os
import sys
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import dcur
from dcur.cli.inputs import Input
from dcur.cli.table import is_table, joined_table
from dcur.errors import InputError, require

DATASET_SUFFIXES = (".zarr", ".nc", ".nc4")  # of the formats that hold several variables, and text


@dataclass(frozen=True)
class Export:
    """An array for a data file, with the arguments ``dim`` and ``like`` of `dcur.export`."""

    data: Any
    dim: Hashable | None = None
    like: str | None = None


@dataclass(frozen=True)
class Outcome:
    """What a command has made, from which its outputs are written.

    Attributes
    ----------
    model
        The model to save, tabulate, report on and print.
    data
        The data that was fitted, with which a report also shows how well the model fits.
    export
        Returns the contents of the data file at a given path, and is called only to write one.
    uncertainty
        Likewise returns the standard errors of those contents.
    show
        Prints something other than the model: as JSON if its argument is true, and else as text.
    opened
        The input, whose spelling of dates the tables that are written keep.
    """

    model: Any = None
    data: Any = None
    export: Callable[[str], Export] | None = None
    show: Callable[[bool], None] | None = None
    opened: Input | None = None
    uncertainty: Callable[[str], Export] | None = None

    def spelled_for(self, path: str, data: Any) -> Any:
        """Return an array with the input's own text for its labels, if it goes into a table."""
        return self.opened.spelled_as_given(data) if self.opened and is_tabular(path) else data


@dataclass(frozen=True)
class Output:
    """A path that a command will write."""

    kind: "OutputKind"
    path: str
    overwrite: bool
    storage_options: dict[str, Any] | None = None


@dataclass(frozen=True)
class Source:
    """A path or a glob that a command may read. See `Option.is_earlier_output` for the flag."""

    path: str
    is_earlier_output: bool


class OutputKind:
    """The checks and the writer of one kind of output.

    This base class accepts any path and writes nothing. That suits a checkpoint, whose folder is
    checked and filled by the fit itself.
    """

    replaces_folder = False  # whether all that lies below the path would be lost
    extends_earlier = False  # whether it may replace the earlier output that it was made from

    def check_name(self, path: str) -> None:
        """Refuse a name that does not suit this kind, whatever is at the path."""

    def check_place(self, output: Output) -> None:
        """Refuse a path that is taken or cannot be written, or that needs a missing package."""

    def write(self, output: Output, outcome: Outcome) -> None:
        """Write the output from what the command has made."""


class _ModelStore(OutputKind):
    """The Zarr store of a model."""

    replaces_folder = True
    extends_earlier = True

    def check_name(self, path: str) -> None:
        if path.lower().endswith((".nc", ".nc4", ".html")):
            raise InputError("A result is saved as a Zarr folder. Give it a name ending in .zarr.")

    def check_place(self, output: Output) -> None:
        from dcur.store.result_store import check_writable

        check_writable(output.path, output.overwrite, output.storage_options)

    def write(self, output: Output, outcome: Outcome) -> None:
        outcome.model.save(output.path, output.overwrite, storage_options=output.storage_options)


class _DataFile(OutputKind):
    """An array for other programs, in the format that the name asks for."""

    replaces_folder = True

    def check_place(self, output: Output) -> None:
        from dcur.store.export import check_exportable

        check_exportable(output.path, output.overwrite, output.storage_options)

    def write(self, output: Output, outcome: Outcome) -> None:
        assert outcome.export is not None
        contents = outcome.export(output.path)
        data = outcome.spelled_for(output.path, contents.data)
        dcur.export(
            data,
            output.path,
            output.overwrite,
            output.storage_options,
            dim=contents.dim,
            like=contents.like,
        )


class _Uncertainty(_DataFile):
    """The standard errors of the values in the command's data file."""

    def write(self, output: Output, outcome: Outcome) -> None:
        super().write(output, replace(outcome, export=outcome.uncertainty))


class _Periods(_DataFile):
    """The chosen slabs. A table can hold several variables, as columns."""


class _ModelVector(_DataFile):
    """One of a model's arrays of one dimension, by the name of its attribute."""

    def __init__(self, attribute: str) -> None:
        self.attribute = attribute

    def check_name(self, path: str) -> None:
        if not path.lower().rstrip("/").endswith((".csv", ".parquet", ".nc", ".nc4", ".zarr")):
            raise InputError(
                f"The {self.attribute} can be written as CSV, Parquet, NetCDF or Zarr. Give a name "
                f"such as {self.attribute}.csv."
            )

    def write(self, output: Output, outcome: Outcome) -> None:
        contents = Export(getattr(outcome.model, self.attribute))
        super().write(output, replace(outcome, export=lambda path: contents))


class _Quality(_DataFile):
    """The CSV file of the errors in each series."""

    def check_name(self, path: str) -> None:
        if not path.lower().endswith(".csv"):
            raise InputError("--quality writes a CSV file. Name one, such as quality.csv.")

    def write(self, output: Output, outcome: Outcome) -> None:
        contents = Export(outcome.model.quality(outcome.data))
        super().write(output, replace(outcome, export=lambda path: contents, opened=None))


class _PicksTable(OutputKind):
    """The CSV file of a model's picks."""

    extends_earlier = True
    option = "table"
    rows = "picks"  # what the file lists
    key = "rank"  # its second column

    def check_name(self, path: str) -> None:
        if "://" in path or not path.lower().endswith(".csv"):
            raise InputError(
                f"--{self.option} writes a local CSV file, not {path!r}. Name one: {self.rows}.csv."
            )

    def check_place(self, output: Output) -> None:
        from dcur.store.staging import check_target

        if check_target(output.path, output.overwrite, self._check_is_own).is_dir():
            raise InputError(f"{output.path} is a folder. Name a file, such as {self.rows}.csv.")

    def write(self, output: Output, outcome: Outcome) -> None:
        from dcur.io.writers.delimited import write_csv
        from dcur.store.staging import staged

        table = joined_table(self._tables(outcome.model), self.key)
        with staged(output.path, output.overwrite, self._check_is_own) as draft:
            write_csv(table, draft)
        print(f"{self.option.capitalize()}: {output.path}", file=sys.stderr)

    def _tables(self, model: Any) -> dict[str, Any]:
        """Return a DataFrame for each side, indexed by the ``key``."""
        return {side: own.set_axis(own.index + 1) for side, own in model._tables().items()}

    def _check_is_own(self, target: Path) -> None:
        if not is_table(target, self.key):
            raise _never_overwritten(target, f"a table of {self.rows}")


class _AlternativesTable(_PicksTable):
    """The CSV file of the stand-ins for a model's picks."""

    extends_earlier = False
    option = "alternatives"
    rows = "alternatives"
    key = "pick"

    def _tables(self, model: Any) -> dict[str, Any]:
        return {side: model.alternatives(side).set_index("pick") for side in model._tables()}


class _Report(OutputKind):
    """The HTML page about a model."""

    def check_place(self, output: Output) -> None:
        check_report(output.path, output.overwrite)

    def write(self, output: Output, outcome: Outcome) -> None:
        write_report(outcome.model, output.path, output.overwrite, outcome.data)


CHECKPOINT = OutputKind()
MODEL = _ModelStore()
TABLE = _PicksTable()
ALTERNATIVES = _AlternativesTable()
DATA = _DataFile()
UNCERTAINTY = _Uncertainty()
PERIODS = _Periods()
ASSIGNMENT = _ModelVector("assignment")
WEIGHTS = _ModelVector("weights")
QUALITY = _Quality()
REPORT = _Report()
# The model comes before what is derived from it, so that a later failure does not lose the fit.
_WRITING_ORDER = [
    CHECKPOINT,
    MODEL,
    TABLE,
    ALTERNATIVES,
    DATA,
    PERIODS,
    ASSIGNMENT,
    WEIGHTS,
    QUALITY,
    REPORT,
    UNCERTAINTY,
]


def check_outputs(outputs: Sequence[Output], sources: Sequence[Source]) -> None:
    """Refuse any output that could not be written, or that would destroy something."""
    for output in outputs:
        if not output.path:
            raise InputError("The output path is empty. Name a new file or folder.")
        output.kind.check_name(output.path)
    for earlier, later in itertools.combinations(_in_writing_order(outputs), 2):
        if _would_replace(later, earlier.path):
            raise InputError(
                "Two outputs have the same path, or one lies inside the other. Give each its own."
            )
    for output in outputs:
        _check_spares_sources(output, sources)
        output.kind.check_place(output)


def check_variables(outputs: Sequence[Output], opened: Input) -> None:
    """Refuse a format that holds one variable, if the data to be fitted has several."""
    for output in outputs:
        suffix = os.path.splitext(output.path.rstrip("/"))[1].lower()
        holds_one = output.kind in (DATA, UNCERTAINTY) and suffix not in DATASET_SUFFIXES
        holds_one |= output.kind is PERIODS and suffix in (".tif", ".tiff", ".h5ad")
        if holds_one and opened.has_several_variables():
            raise InputError(
                f"A {suffix} file holds one variable, but --var names several. Write .zarr or .nc."
            )


def write_outputs(outputs: Sequence[Output], outcome: Outcome) -> None:
    """Write each output from what the command has made."""
    for output in _in_writing_order(outputs):
        output.kind.write(output, outcome)


def is_tabular(path: str) -> bool:
    """Return whether a data file of this name is a table of rows and columns."""
    return path.lower().endswith((".csv", ".parquet"))


def check_report(path: str, overwrite: bool) -> None:
    """Refuse what `write_report` would refuse."""
    from dcur.store.staging import check_target

    require("matplotlib", extra="plot", purpose="A report")
    if "://" in path:
        raise InputError("A report is a local file, not a URL. Name one, such as report.html.")
    if check_target(path, overwrite, _check_is_report).is_dir():
        raise InputError(f"{path} is a folder. Name a file, such as report.html.")


def write_report(model: Any, path: str, overwrite: bool, data: Any = None) -> None:
    """Write the page about a model. It never replaces a file that is not such a page."""
    from dcur.plot.report import report_html
    from dcur.store.staging import staged

    check_report(path, overwrite)
    page = report_html(model, data)
    with staged(path, overwrite, _check_is_report) as draft:
        draft.write_bytes(page.encode())
    print(f"Report: {path}", file=sys.stderr)


def _in_writing_order(outputs: Sequence[Output]) -> list[Output]:
    return sorted(outputs, key=lambda output: _WRITING_ORDER.index(output.kind))


def _check_spares_sources(output: Output, sources: Sequence[Source]) -> None:
    """Refuse an output that would replace a file that is read, even with ``--overwrite``."""
    from dcur.io.location import locate

    place = locate(output.path)
    if place.is_local and not os.path.exists(place.url):
        return
    for source in sources:
        if source.is_earlier_output and output.kind.extends_earlier:
            continue
        if any(_would_replace(output, path) for path in _files(source, output)):
            shown = output.path if place.is_local else place  # A URL may hold credentials.
            raise InputError(
                f"{shown} is the input or another file that the command reads, which would be "
                "lost. Choose another path."
            )


def _files(source: Source, output: Output) -> list[str]:
    """Return the files of a source that is on the same side as the output: local, or remote."""
    from dcur.io.location import expand, locate

    # A source that cannot be found cannot be lost either, and opening it will say what is wrong.
    with suppress(InputError):
        if locate(source.path).is_local == locate(output.path).is_local:
            return [file.url for file in expand(source.path, output.storage_options)]
    return []


def _would_replace(output: Output, path: str) -> bool:
    """Return whether ``path`` is the output under any spelling, or lies in a folder it replaces."""
    written = _canonical(output.path)
    other = _canonical(path)
    if other == written:
        return True
    if output.kind.replaces_folder and other.startswith(f"{written}/"):
        return True
    # A file system may also ignore case.
    return os.path.exists(written) and os.path.exists(other) and os.path.samefile(written, other)


def _canonical(path: str) -> str:
    """Return a URL without its last slash, or an absolute path without links."""
    from dcur.io.location import locate

    place = locate(path)
    return Path(os.path.realpath(place.url)).as_posix() if place.is_local else place.url.rstrip("/")


def _check_is_report(target: Path) -> None:
    from dcur.plot.report import OPENING

    if target.is_file():
        with target.open("rb") as file:
            if file.read(len(OPENING)) == OPENING.encode():
                return
    raise _never_overwritten(target, "a dcur report")


def _never_overwritten(target: Path, expected: str) -> InputError:
    return InputError(
        f"{target} exists and is not {expected}, so it is never overwritten. Choose another path, "
        "or remove it yourself."
    )

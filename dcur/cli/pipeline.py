"""The steps that every command takes.

A command is a list of options and a function from a `Job` to an `Outcome`. The pipeline

1. parses the text of the options,
2. checks every output, so that a bad path costs no read of the data,
3. starts or joins the cluster,
4. calls the function, which opens its input through the job and makes a public call of dcur,
5. writes each output from the outcome, and
6. prints the result.
"""

import inspect
from collections.abc import Callable, Hashable, Iterable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

from dcur.cli.app import app
from dcur.cli.cluster import running
from dcur.cli.inputs import Input, one_source
from dcur.cli.options import CLUSTER, JSON, Option, reading_arguments
from dcur.cli.outputs import Outcome, Output, Source, check_outputs, check_variables, write_outputs
from dcur.cli.printing import print_model


@dataclass(frozen=True)
class Job:
    """One run of a command.

    ``job["max_rank"]`` is the parsed value of ``--max-rank``, or None if it was left out.
    """

    options: tuple[Option, ...]
    values: dict[str, Any]

    def __getitem__(self, name: str) -> Any:
        return self.values[name]

    def given(self) -> dict[Option, Any]:
        """Return the options that have a value, each with that value."""
        return {each: self[each.name] for each in self.options if self[each.name] is not None}

    @property
    def source(self) -> str | list[str]:
        """The INPUT of the command, as `dcur.open` takes it."""
        return one_source(self["inputs"])

    @property
    def reading(self) -> dict[str, Any]:
        """The keyword arguments of `dcur.open` that were given."""
        return reading_arguments(self.values)

    @property
    def storage_options(self) -> dict[str, Any] | None:
        """The options of fsspec, which serve every URL of the command."""
        return self.values.get("storage_option")

    def outputs(self) -> list[Output]:
        """Return the outputs that the options name."""
        overwrite = bool(self.values.get("overwrite"))
        return [
            Output(option.writes, path, overwrite, self.storage_options)
            for option, path in self.given().items()
            if option.writes
        ]

    def sources(self) -> list[Source]:
        """Return every path that the command may read."""
        return [
            Source(path, option.is_earlier_output)
            for option, value in self.given().items()
            if option.reads
            for path in option.reads(value)
        ]

    def for_model(self, model: Any, source: str | list[str]) -> "Job":
        """Return the job with ``--var`` defaulting to the model's variables in ``source``."""
        from dcur.io import describe

        fitted = list(model._frame.variables)
        if self["var"] is not None or None in fitted:
            return self
        held = describe(source, **self.reading)["variables"]
        if len(held) == 1 or not set(fitted) <= set(held):
            return self
        return replace(self, values=self.values | {"var": fitted if fitted[1:] else fitted[0]})

    def open(
        self, *, dim: Hashable | None = None, dated: Iterable[Hashable] = (), like: Any = None
    ) -> Input:
        """Open INPUT for a fit along ``dim``, which is by default the value of ``--dim``.

        Labels that are ISO text become dates along the dimensions in ``dated``, and wherever an
        option needs a calendar. Text takes the types of a model's coordinates ``like``. A column
        that is the ``--target`` is taken out of the data.
        """
        dated = list(dated)
        for option, value in self.given().items():
            if option.needs_dates:
                dated += option.needs_dates(value)
        dim = self["dim"] if dim is None else dim
        opened = Input.open(self.source, self.reading, dim, dated, like)
        check_variables(self.outputs(), opened)
        return opened.with_target(self.values.get("target"), bool(self.values.get("classes")))

    def arguments(self, opened: Input) -> dict[str, Any]:
        """Return the keyword arguments of the Python call, with the arrays that they name."""
        return {
            option.keyword: option.resolve(opened, value) if option.resolve else value
            for option, value in self.given().items()
            if option.keyword
        }


Work = Callable[[Job], Outcome]


def command(
    *options: Option, outputs: Callable[[Job], list[Output]] = Job.outputs
) -> Callable[[Work], Work]:
    """Return a decorator that adds a function to the application, as a command with ``options``.

    The function's name and docstring are the command's name and help. A command that writes more
    than its options name lists all that it writes through ``outputs``.
    """

    def register(work: Work) -> Work:
        def invoke(**texts: Any) -> None:
            values = {option.name: option.value_of(texts[option.name]) for option in options}
            job = Job(options, values)
            _run(work, job, outputs(job))

        # Typer finds a command's options in the signature and the annotations of its function.
        parameters = [option.as_parameter() for option in options]
        invoke.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        invoke.__annotations__ = {each.name: each.annotation for each in parameters}
        app.command(work.__name__, help=work.__doc__)(invoke)
        return work

    return register


def _run(work: Work, job: Job, outputs: list[Output]) -> None:
    """Check the outputs, do the work, write the outputs and print the result."""
    check_outputs(outputs, job.sources())
    computes = set(CLUSTER) <= set(job.options)
    with running(job["scheduler"], job["workers"]) if computes else nullcontext():
        outcome = work(job)
        write_outputs(outputs, outcome)
    # The commands that print a result are those that can print it as JSON.
    if JSON in job.options:
        as_json = bool(job["json"])
        if outcome.show:
            outcome.show(as_json)
        else:
            print_model(outcome.model, as_json)

"""``dcur fit``."""

import inspect
from typing import Annotated, Any

import typer

import dcur
from dcur.cli import rules
from dcur.cli.app import (
    AsJson,
    Dim,
    Inputs,
    Overwrite,
    Seed,
    app,
    check_outputs,
    one_source,
    parse_dim,
)
from dcur.cli.dates import with_dates_for
from dcur.cli.preparing import Center, Input, Scale, Weights
from dcur.cli.printing import print_result
from dcur.cli.reading import with_reading_options
from dcur.cli.report import check_report, write_report
from dcur.cli.running import Checkpoint, Scheduler, Workers, checkpoint_at, running
from dcur.cli.summaries import Data, saved_summary, with_its_data
from dcur.cli.table import check_table, write_table


def _tuning(*names: str, help: str, **options: Any) -> Any:
    return typer.Option(*names, help=help, rich_help_panel="Methods", **options)


_METHODS = (
    "auto, deim; by sampling: norm, uniform, linear_time, leverage; from few entries: greedy, "
    "cross, maxvol; along every dimension: fstd, curt, hierarchical, tt."
)
_RANK = (
    "How many slabs and fibers to choose. fstd, curt and hierarchical also take one for each "
    "dimension: 8,8,4 or y=8,x=8,band=4. tt takes one for each pair of neighbours."
)
_MULTIWAY = {"fstd": "fstd", "curt": "curt", "hierarchical": "hierarchical_cur", "tt": "tt_cross"}


@app.command()
@with_reading_options
def fit(
    inputs: Inputs,
    rank: Annotated[str | None, typer.Option(metavar="K", help=_RANK)] = None,
    tol: Annotated[float | None, typer.Option(help="Or the relative error to meet.")] = None,
    dim: Dim = None,
    cx: Annotated[bool, typer.Option("--cx", help="Choose slabs only, and no fibers.")] = False,
    output: Annotated[
        str | None, typer.Option("-o", "--output", metavar="FIT.zarr", help="Save the result.")
    ] = None,
    report: Annotated[
        str | None, typer.Option(metavar="PAGE.html", help="Write a report with pictures.")
    ] = None,
    table: Annotated[
        str | None,
        typer.Option(metavar="PICKS.csv", help="Write the picks, the most important first."),
    ] = None,
    its_data: Data = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
    center: Center = None,
    scale: Scale = None,
    weights: Weights = None,
    keep: rules.Keep = None,
    allow: rules.Allow = None,
    spacing: rules.Spacing = None,
    cost: rules.Cost = None,
    budget: rules.Budget = None,
    target: rules.Target = None,
    classes: rules.Classes = False,
    mix: rules.Mix = None,
    method: Annotated[str, _tuning(help=_METHODS)] = "auto",
    slabs: Annotated[int | None, _tuning(min=1, help="How many slabs to choose or draw.")] = None,
    fibers: Annotated[int | None, _tuning(min=1, help="How many fibers to choose or draw.")] = None,
    core: Annotated[str | None, _tuning(help="optimal or intersection.")] = None,
    slab_weights: Annotated[
        str | None, _tuning(metavar="FILE", help="norm, uniform: draw slabs by these weights.")
    ] = None,
    fiber_weights: Annotated[
        str | None, _tuning(metavar="FILE", help="norm, uniform: draw fibers by these weights.")
    ] = None,
    epsilon: Annotated[float | None, _tuning(help="linear_time: the additive error.")] = None,
    delta: Annotated[float | None, _tuning(help="linear_time: the chance to miss it.")] = None,
    trials: Annotated[
        int | None, _tuning(min=1, help="leverage: keep the best of this many.")
    ] = None,
    top: Annotated[bool, _tuning("--top", help="leverage: take the highest scores.")] = False,
    threshold: Annotated[
        float | None, _tuning(help="greedy, cross, maxvol: drop singular values of W up to this.")
    ] = None,
    max_evaluations: Annotated[
        int | None, _tuning(min=1, help="tt: read at most this many entries.")
    ] = None,
    probes: Annotated[
        int | None, _tuning(help="tt: the random entries that check the result; 512 by default.")
    ] = None,
    seed: Seed = 0,
    scheduler: Scheduler = None,
    workers: Workers = None,
    checkpoint: Checkpoint = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Decompose a data file or its summary, and say what was chosen and how well it fits."""
    from dcur.store.result_store import check_writable

    check_outputs(output, report)
    check_outputs(output, checkpoint)
    ranks = _parse_rank(rank, method)
    storage_options = reading.get("storage_options")
    if output is not None:
        check_writable(output, overwrite, storage_options)
    if report is not None:
        check_report(report, overwrite)
    if table is not None:
        check_outputs(output, table)
        check_table(table, overwrite)
        if method in _MULTIWAY:
            _allow_only({"table": table}, set(), f"--method {method}")
    source = one_source(inputs)
    summary = saved_summary(source, reading)
    if its_data and summary is None:
        raise dcur.InputError("--data goes with a summary as INPUT. Leave it out.")
    if summary and not its_data and (output or report):
        raise dcur.InputError(
            "--output and --report need the chosen slabs, which a summary does not hold. Name the "
            "data with --data, or write only the picks with --table."
        )
    with running(scheduler, workers):
        data: Any
        if summary is None:
            data = dcur.open(source, dim=parse_dim(dim), **reading)
            data = with_dates_for(data, center, spacing)
            data, aim = rules.parse_target(Input(data, source, reading), target, classes)
            opened = Input(data, source, reading)
        else:
            (data, opened), aim = with_its_data(summary, inputs[0], its_data, reading), target
        options = {
            **opened.preparation(center, scale, weights),
            **rules.parse_rules(opened, keep, allow, spacing, cost),
            "budget": budget,
            "target": aim,
            "mix": mix,
            "dim": parse_dim(dim),
            "tol": tol,
            "n_slabs": slabs,
            "n_fibers": fibers,
            "core": core,
            "slab_weights": slab_weights and opened.file(slab_weights),
            "fiber_weights": fiber_weights and opened.file(fiber_weights),
            "epsilon": epsilon,
            "delta": delta,
            "n_trials": trials,
            "sample": False if top else None,
            "threshold": threshold,
            "checkpoint": checkpoint_at(checkpoint, storage_options),
            "max_evaluations": max_evaluations,
            "n_probes": probes,
        }
        given = {name: value for name, value in options.items() if value is not None}
        result = _decompose(data, ranks, method, seed, cx, given)
        if output is not None:
            result.save(output, overwrite, storage_options=storage_options)
        if table is not None:
            write_table(result, table, overwrite)
        if report is not None:
            write_report(result, report, overwrite, opened.data)
    print_result(result, as_json)


def _parse_rank(text: str | None, method: str) -> int | list[int] | dict[str, int] | None:
    if text is None:
        return None
    pairs = [part.rpartition("=") for part in text.split(",")]
    names = [name.strip() for name, _, _ in pairs]
    try:
        ranks = [int(number) for _, _, number in pairs]
    except ValueError:
        ranks = []
    if not ranks or (any(names) and len(set(names) - {""}) < len(names)):
        raise dcur.InputError(
            f"--rank {text!r} is not valid. Use a whole number, or one for each dimension as in "
            "8,8,4 or y=8,x=8,band=4."
        )
    if names == [""]:
        return ranks[0]
    if method not in _MULTIWAY:
        raise dcur.InputError(
            f"--method {method} takes one rank. For one per dimension use {', '.join(_MULTIWAY)}."
        )
    return dict(zip(names, ranks, strict=True)) if any(names) else ranks


def _decompose(
    data: Any, rank: Any, method: str, seed: int, cx: bool, options: dict[str, Any]
) -> Any:
    if method in _MULTIWAY and not cx:
        function = getattr(dcur, _MULTIWAY[method])
        _allow_only(options, set(inspect.signature(function).parameters), f"--method {method}")
        return function(data, rank, seed=seed, **options)
    if not cx:
        _allow_only(options, set(inspect.signature(dcur.cur).parameters), f"--method {method}")
        return dcur.cur(data, rank, method=method, seed=seed, **options)
    _allow_only(options, set(inspect.signature(dcur.cx).parameters), "--cx")
    return dcur.cx(data, rank, method=method, seed=seed, **options)


def _allow_only(options: dict[str, Any], allowed: set[str], what: str) -> None:
    for name in sorted(options.keys() - allowed):
        flag = "top" if name == "sample" else name.removeprefix("n_").replace("_", "-")
        raise dcur.InputError(f"--{flag} does not apply to {what}. Leave one of them out.")

"""A program written against a release keeps working. Lines are only ever added to the record."""

import inspect
import re
from pathlib import Path

import typer

import dcur
from dcur.accessor import DcurAccessor
from dcur.cli import app

RECORDS = Path(__file__).parent


def arguments(name, function):
    """A line for each argument, with its place if it has one, and its default."""
    yield name
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for place, parameter in enumerate(parameters):
        where = f"{place}: " if parameter.kind is parameter.POSITIONAL_OR_KEYWORD else ""
        yield f"{name}({where}{parameter.replace(annotation=parameter.empty)})"


def members(name, owner):
    yield name
    if hasattr(owner, "fit"):  # users make estimators themselves, and get all else from a function
        yield from arguments(name, owner)
    for base in owner.__mro__:
        for key in vars(base) if base.__module__.startswith("dcur") else ():
            if key.startswith("_") and key != "__call__":
                continue
            member, path = getattr(owner, key), f"{name}.{key}"
            yield from arguments(path, member) if callable(member) else [path]


def interface():
    public = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (dcur, dcur.apps, dcur.datasets, dcur.plot)
        for name in module.__all__
    }
    public |= {f"dcur.apps.{name}": getattr(dcur.apps, name) for name in dir(dcur.apps)}
    public["DataArray.dcur"] = DcurAccessor
    for name, item in public.items():
        yield from members(name, item) if inspect.isclass(item) else arguments(name, item)
    for name, command in typer.main.get_command(app).commands.items():
        for parameter in command.params:
            yield from (f"dcur {name} {flag}" for flag in parameter.opts + parameter.secondary_opts)


def test_the_interface_is_as_recorded():
    recorded = {line for file in RECORDS.glob("*.txt") for line in file.read_text().splitlines()}
    found = set(interface())
    # An argument that has gained a default still takes every call that it took.
    with_no_default = {re.sub(r"=.*", ")", line) for line in found}
    assert not recorded - found - with_no_default, "these were released, and have to stay"
    assert not found - recorded, "to release these for good, add them to a .txt file beside this"

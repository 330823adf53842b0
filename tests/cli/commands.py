"""The commands as Typer sees them, and a quick way to run one."""

import contextlib
import io

import typer

from dcur.cli import app

GROUP = typer.main.get_command(app)
FLAGS = {
    name: {each.opts[-1] for each in command.params if each.param_type_name == "option"}
    for name, command in GROUP.commands.items()
}
# For each command, the flags that name an output, each with a name that it accepts.
OUTPUTS = {
    "fit": {
        "--output": "out.zarr",
        "--table": "picks.csv",
        "--alternatives": "others.csv",
        "--report": "out.html",
    },
    "summarize": {"--output": "out.zarr", "--report": "out.html"},
    "complete": {
        "--uncertainty": "errors.nc",
        "--output": "out.nc",
        "--save": "out.zarr",
        "--report": "out.html",
    },
    "sensors": {
        "--output": "out.zarr",
        "--table": "picks.csv",
        "--alternatives": "others.csv",
        "--uncertainty": "out.nc",
        "--report": "out.html",
    },
    "representatives": {
        "--output": "out.nc",
        "--assignment": "out.csv",
        "--output-weights": "weights.csv",
        "--quality": "quality.csv",
        "--save": "out.zarr",
        "--table": "picks.csv",
        "--report": "out.html",
    },
    "reconstruct": {"--output": "out.nc"},
    "pick": {"--output": "out.nc"},
    "predict": {"--output": "out.nc", "--uncertainty": "errors.nc"},
    "report": {"--output": "out.html"},
    "demo": {"--output": "out.zarr"},
}
# The flags that can name a file to read, and how they spell it.
SIDE_FILES = {
    **dict.fromkeys(["--center", "--scale", "--weights", "--noise", "--allow", "--cost"], "{}"),
    **dict.fromkeys(["--target", "--slab-weights", "--fiber-weights", "--data", "--like"], "{}"),
    **dict.fromkeys(["--keep", "--update"], "{}"),
    "--labels": "site={}",
}


def invoke(line):
    """Run a command in this process and return what it prints. Bad input raises its error."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        GROUP.main(line.split(), "dcur", standalone_mode=False)
    return printed.getvalue()


def flags_in(line):
    return [word for word in line.split() if word.startswith("--")]

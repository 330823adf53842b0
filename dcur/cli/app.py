"""The Typer application, and the entry point that runs it."""

import signal
import sys
import warnings
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

import dcur
from dcur.cli.escaping import EscapingStream, escaped

_BAD_INPUT_STATUS = 2  # as for a mistake in the flags
_SIGNAL_STATUS_OFFSET = 128  # A shell reports a death by signal n as 128 + n.
_ORDER_OF_USE = [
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
    """A group whose help lists the commands in the order in which a user meets them."""

    def list_commands(self, ctx: Any) -> list[str]:
        listed = [name for name in _ORDER_OF_USE if name in self.commands]
        return listed + sorted(self.commands.keys() - listed)


app = typer.Typer(
    cls=_InOrderOfUse,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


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


def main() -> None:
    """Run the command in ``sys.argv``, and report bad input in one line without a traceback."""
    for stream in (sys.stdout, sys.stderr):
        # Labels can hold any character, which a legacy code page must not turn into a crash.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    sys.stdout = EscapingStream(sys.stdout)
    sys.stderr = EscapingStream(sys.stderr)
    # A batch system stops a job this way. Exiting in order cancels the work and removes drafts.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(_SIGNAL_STATUS_OFFSET + number))
    warnings.formatwarning = lambda message, *_, **__: f"dcur: warning: {escaped(message)}\n"
    try:
        app(prog_name="dcur")
    except (dcur.InputError, OSError) as error:
        print(f"dcur: {escaped(error)}", file=sys.stderr)
        sys.exit(_BAD_INPUT_STATUS)

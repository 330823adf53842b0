"""The ``dcur`` command. Its modules import Dask and xarray only inside the commands."""

import signal
import sys
import warnings

from dcur.cli import complete, demo, fit, pick, report, representatives, saved, scores, sensors  # noqa: F401  (each adds its commands)
from dcur.cli.app import app
from dcur.cli.escaping import EscapingStream, escaped
from dcur.errors import InputError


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        # Labels can hold any character, which a legacy code page must not turn into a crash.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    sys.stdout, sys.stderr = EscapingStream(sys.stdout), EscapingStream(sys.stderr)
    # A batch system stops a job this way. Exiting in order cancels the work and removes drafts.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    warnings.formatwarning = lambda message, *_, **__: f"dcur: warning: {escaped(message)}\n"
    try:
        app(prog_name="dcur")
    except (InputError, OSError) as error:
        print(f"dcur: {escaped(error)}", file=sys.stderr)
        sys.exit(2)

import signal
import sys
import warnings

import pytest

from dcur.cli import main


@pytest.fixture
def run(capsys, monkeypatch):
    """Return a function that runs the entry point, and undoes what that sets for the process."""

    def run(command, status=0):
        handler = signal.getsignal(signal.SIGTERM)
        with monkeypatch.context() as patch:
            patch.setattr(sys, "argv", ["dcur", *command.split()])
            for owner, name in [(sys, "stdout"), (sys, "stderr"), (warnings, "formatwarning")]:
                patch.setattr(owner, name, getattr(owner, name))
            try:
                with pytest.raises(SystemExit) as stop:
                    main()
            finally:
                signal.signal(signal.SIGTERM, handler)
        printed = capsys.readouterr()
        assert stop.value.code == status, printed.err
        return printed.err if status else printed.out

    return run

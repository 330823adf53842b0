import os
import signal
import sys
import tempfile
import warnings
from pathlib import Path

import pytest

import dcur
from dcur.cli import main
from tests.cli.commands import GROUP

LOADED = {}


@pytest.fixture
def tmp_path(tmp_path_factory):
    """Return an empty folder. pytest's own fixture lists all earlier ones to number it."""
    return Path(tempfile.mkdtemp(dir=tmp_path_factory.getbasetemp()))


@pytest.fixture
def beside_shared_files(folder, monkeypatch):
    """Run in an empty folder, from which the files in the module's ``folder`` are in ``..``.

    No test changes those, so each store among them is loaded only once.
    """
    load = dcur.load

    def load_once(path, storage_options=None):
        if storage_options or not path.startswith("../"):
            return load(path, storage_options=storage_options)
        path = os.path.abspath(path)
        if path not in LOADED:
            LOADED[path] = load(path)
        return LOADED[path]

    monkeypatch.setattr(dcur, "load", load_once)
    monkeypatch.chdir(tempfile.mkdtemp(dir=folder))


@pytest.fixture
def run(capsys, monkeypatch):
    """Return a function that runs the entry point, and undoes what that sets for the process."""

    def run(command, status=0, both=False):
        handler = signal.getsignal(signal.SIGTERM)
        with monkeypatch.context() as patch:
            patch.setattr(sys, "argv", ["dcur", *command.split()])
            # Typer would build all the commands again for each run.
            patch.setattr("typer.main.get_command", lambda app: GROUP)
            for owner, name in [(sys, "stdout"), (sys, "stderr"), (warnings, "formatwarning")]:
                patch.setattr(owner, name, getattr(owner, name))
            try:
                with pytest.raises(SystemExit) as stop:
                    main()
            finally:
                signal.signal(signal.SIGTERM, handler)
        printed = capsys.readouterr()
        assert stop.value.code == status, printed.err
        if both:
            return printed
        return printed.err if status else printed.out

    return run

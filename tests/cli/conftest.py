import sys

import pytest

from dcur.cli import main


@pytest.fixture
def run(capsys, monkeypatch):
    def run(command, status=0):
        monkeypatch.setattr(sys, "argv", ["dcur", *command.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        printed = capsys.readouterr()
        assert stop.value.code == status, printed.err
        return printed.err if status else printed.out

    return run

import io
import subprocess
import sys
import warnings

import typer
from rich.console import Console

from dcur.cli.escaping import EscapingStream

STEERING = "\x1b[2J\x9b\x07\u202e"


def test_names_in_a_listing_a_warning_and_an_error(tmp_path, monkeypatch, run):
    def show_as_python_does(message, category, filename, lineno, file=None, line=None):
        sys.stderr.write(warnings.formatwarning(message, category, filename, lineno, line))

    # pytest would collect the warning in place of showing it.
    monkeypatch.setattr(warnings, "showwarning", show_as_python_does)
    monkeypatch.chdir(tmp_path)
    folder = tmp_path / STEERING
    folder.mkdir()
    (folder / "a.csv").write_text(f'"gene{STEERING}\nforged",a,b\nx,1,2\ntotal,3,5\n', "utf-8")
    for name, status in [("a.csv", 0), ("absent.csv", 2)]:
        printed = run(f"info {STEERING}/{name}", status, both=True)
        shown = printed.out + printed.err
        assert r"\x1b[2J\x9b\x07\u202e" in printed.err
        assert shown.replace("\n", "").isprintable()
        assert "\nforged" not in shown


def test_private_name_rich_proxied_file_lets_only_rich_draw():
    stream = EscapingStream(terminal := io.StringIO())
    print("a\x1b[1m\r", file=stream)
    Console(file=stream, force_terminal=True, color_system="standard").print("b", style="bold")
    assert terminal.getvalue() == "a\\x1b[1m\\r\n\x1b[1mb\x1b[0m\n"


def test_typer_takes_the_stream_for_text():
    typer.echo("a", EscapingStream(terminal := io.StringIO()))
    assert terminal.getvalue() == "a\n"
    done = subprocess.run([sys.executable, "-m", "dcur", "--help"], capture_output=True, text=True)
    assert "b'" not in done.stdout

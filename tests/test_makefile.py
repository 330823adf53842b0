"""The Makefile's targets fail early, and in plain words."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.skipif(not shutil.which("make"), reason="needs make on the PATH")
def test_a_missing_container_tool_is_named_before_anything_is_installed(tmp_path):
    venv = tmp_path / "venv"
    command = [shutil.which("make"), "test-containers", f"PYTHON={sys.executable}", f"VENV={venv}"]
    no_tools = {"PATH": str(tmp_path)}
    ran = subprocess.run(command, cwd=ROOT, env=no_tools, capture_output=True, text=True)
    assert ran.returncode != 0
    assert "need docker, debootstrap, chromium" in ran.stderr
    assert "Traceback" not in ran.stderr
    assert not venv.exists()

"""How long a command takes from a new process, beside importing what it cannot do without.

python -m benchmarks.start_up [--repeats N]
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

_TYPER_HELP = "import typer; typer.run(lambda: None)"
CASES = {
    "dcur --help": (["-m", "dcur", "--help"], "Typer's help", ["-c", _TYPER_HELP, "--help"]),
    "dcur fit, 100 × 50 CSV": (
        ["-m", "dcur", "fit", "small.csv", "--rank", "8"],
        "import dask.array, xarray",
        ["-c", "import dask.array, xarray"],
    ),
}


def seconds(arguments, folder):
    # An installed package has its bytecode, so let Python keep it here too.
    variables = {key: text for key, text in os.environ.items() if key != "PYTHONDONTWRITEBYTECODE"}
    variables["PYTHONPATH"] = str(Path(__file__).parents[1])
    started = time.perf_counter()
    command = [sys.executable, *arguments]
    subprocess.run(command, cwd=folder, env=variables, check=True, capture_output=True)
    return time.perf_counter() - started


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=7)
    repeats = parser.parse_args().repeats
    with tempfile.TemporaryDirectory() as folder:
        table = np.random.default_rng(0).random((100, 50))
        np.savetxt(Path(folder, "small.csv"), table, delimiter=",")
        for title, (command, floor, least) in CASES.items():
            turns = [(seconds(command, folder), seconds(least, folder)) for _ in range(repeats + 1)]
            ours, theirs = map(statistics.median, zip(*turns[1:], strict=True))
            print(f"{title}: {ours:.2f} s; {floor}: {theirs:.2f} s; ratio {ours / theirs:.2f}")


if __name__ == "__main__":
    main()

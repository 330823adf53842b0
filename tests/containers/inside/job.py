"""Fit and save on a cluster, with a halt in each step at which a test can cause a fault.

    job.py SIGNALS SOURCE TARGET

The test and the containers signal each other by files in the folder SIGNALS. In each step, the
first worker to read the middle chunk writes its name to STEP.held, then does what STEP.order says.
"""

import os
import socket
import sys
import time
from pathlib import Path

import dask
import psutil
from distributed import Client, get_worker

import dcur

SIGNALS = Path(sys.argv[1])


def await_file(file):
    while not file.exists():
        time.sleep(0.05)


def fill_memory(share):
    """Grow to this share of the worker's limit. The worker keeps the memory, as in a leak."""
    worker = get_worker()
    worker.leaked = []
    while psutil.Process().memory_info().rss < share * worker.memory_manager.memory_limit:
        worker.leaked.append(b"x" * 2**22)


def halting(chunk, middle, block_id=None):
    if block_id != middle:
        return chunk
    step = (SIGNALS / "step").read_text()
    try:
        os.symlink(socket.gethostname(), SIGNALS / f"{step}.held")
    except FileExistsError:
        is_first = False
    else:
        is_first = True
        await_file(SIGNALS / f"{step}.order")
    given = SIGNALS / f"{step}.order"
    order = given.read_text() if given.exists() else "go on"
    if order == "overflow always" or (order == "overflow" and is_first):
        fill_memory(1.2)
        await_file(SIGNALS / "never")
    if order == "leak":
        fill_memory(0.87)  # Dask pauses a worker at 0.8, and ends it at 0.95
        while get_worker().status.name != "paused":
            time.sleep(0.05)
    return chunk


def begin(step):
    await_file(SIGNALS / f"{step}.begin")
    (SIGNALS / "step").write_text(step)


def main(source, target):
    cube = dcur.open(source)
    middle = tuple(count // 2 for count in cube.data.numblocks)
    cube = cube.copy(data=cube.data.map_blocks(halting, middle, meta=cube.data._meta))
    with Client(), dask.config.set({"dcur.blocks.smallest": 1}):
        begin("pass")
        fit = dcur.cur(cube, rank=4)
        (SIGNALS / "pass.done").touch()
        begin("save")
        fit.save(target, overwrite=True)
        (SIGNALS / "save.done").touch()


if __name__ == "__main__":
    try:
        main(*sys.argv[2:])
    except dcur.InputError as error:
        (SIGNALS / "error").write_text(str(error))
        raise

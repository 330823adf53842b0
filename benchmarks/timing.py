"""Time contenders in processes of their own, taking turns, so that a slow spell hits all alike."""

import contextlib
import multiprocessing
import resource
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field

_PATIENCE = 25  # seconds, after which no further turn is begun
_here = {}  # in a contender's process: its data, its cluster, and its last outcome


class Counting:
    """Counts the entries read from a Zarr array in this process."""

    entries = 0

    def __init__(self, array):
        self.array, self.shape, self.dtype, self.ndim = array, array.shape, array.dtype, array.ndim

    def __getitem__(self, key):
        values = self.array[key]
        Counting.entries += values.size
        return values


@dataclass(frozen=True)
class Run:
    contender: Callable
    load: Callable
    workers: int = 0  # one-thread worker processes; 0 for Dask's threads
    label: str = ""
    options: dict = field(default_factory=dict, hash=False)


@dataclass(frozen=True)
class Outcome:
    seconds: float  # the median
    cpu: float  # the seconds that this process's threads worked, in the cheapest turn
    peak: float  # megabytes
    passes: float | None
    error: float | None


def measure(runs, rank, folder, repeats):
    """An `Outcome` for each run, or the ImportError of a peer that is not installed."""
    with _process() as process:
        for run in runs:
            process.submit(_write_stores, run.load, folder).result()
    outcomes = _in_turns(runs[:2], rank, folder, repeats)
    return outcomes + [_in_turns([run], rank, folder, repeats)[0] for run in runs[2:]]


def once_each(runs, rank, folder):
    """An `Outcome` for each run, from one turn in a fresh process."""
    with _process() as process:
        for run in runs:
            process.submit(_write_stores, run.load, folder).result()
    outcomes = []
    for run in runs:
        with _process() as process:
            process.submit(_start, run, folder).result()
            seconds = process.submit(_time, run, rank).result()
            outcomes.append(Outcome(seconds, *process.submit(_figures).result()))
            process.submit(_stop)
    return outcomes


def _in_turns(runs, rank, folder, repeats):
    times, missing = {run: [] for run in runs}, {}
    with contextlib.ExitStack() as stack:
        processes = {run: stack.enter_context(_process()) for run in runs}
        for run, process in processes.items():
            process.submit(_start, run, folder).result()
            stack.callback(process.submit, _stop)
        for turn in range(5 * repeats):
            spent = sum(map(sum, times.values()))
            if spent > _PATIENCE or (turn >= repeats and spent > 5):  # quick ones go more often
                break
            for run in (run for run in runs if run not in missing):
                try:
                    times[run].append(processes[run].submit(_time, run, rank).result())
                except ModuleNotFoundError as error:
                    missing[run] = error
        return [
            missing.get(run)
            or Outcome(statistics.median(times[run]), *processes[run].submit(_figures).result())
            for run in runs
        ]


def _process():
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def _write_stores(load, folder):
    load(folder)


def _start(run, folder):
    _here["data"] = run.load(folder)
    _here["stack"] = stack = contextlib.ExitStack()
    if run.workers:
        from distributed import Client

        local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        stack.enter_context(Client(n_workers=run.workers, threads_per_worker=1, **local))


def _stop():
    _here["stack"].close()


def _time(run, rank):
    _here["error"] = None  # which lets go of the last result
    Counting.entries, started, worked = 0, time.perf_counter(), time.process_time()
    _here["error"] = run.contender(_here["data"], rank, **run.options)
    _here.setdefault("cpu", []).append(time.process_time() - worked)
    return time.perf_counter() - started


def _figures():
    error = _here["error"]
    passes = getattr(error, "passes", None)
    if Counting.entries:
        passes = Counting.entries / _here["data"].size
    return min(_here["cpu"]), peak_megabytes(), passes, error and error()


def peak_megabytes():
    # Linux carries ru_maxrss over from the parent process, but not VmHWM.
    with contextlib.suppress(OSError), open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6

"""Every private name of Dask, distributed, Zarr or xarray that the engine relies on."""

import sys
from typing import Any

from dask.task_spec import GraphNode

Graph = dict[Any, GraphNode]


def in_worker_task() -> bool:
    """Whether this thread is running a task of a distributed worker."""
    worker = sys.modules.get("distributed.worker")
    return bool(worker and getattr(worker.thread_state, "key", None))

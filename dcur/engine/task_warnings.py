"""Warnings about lazy results, which arise only when a task has seen the values."""

import sys
import warnings


def warn_from_task(message: str) -> None:
    """Warn the user. From a cluster's worker, the warning is sent on to the clients."""
    distributed = sys.modules.get("distributed")  # every worker has imported it
    if distributed is None:
        warnings.warn(message, stacklevel=2)
    else:
        distributed.warn(message)

"""Turn an option's array, such as a mask or costs, into values for the slabs or the fibers."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dcur.errors import InputError
from dcur.labels.alignment import broadcastable
from dcur.linalg.matrices import Array
from dcur.problem.problem import Problem
from dcur.settings import check_limit
from dcur.standardize.tables import Lookup


def labelled(problem: Problem, given: Any, name: str, checked: Callable[[Array], Array]) -> Any:
    """Return the array in memory, ``checked``, and with the data's labels.

    If it was given for each variable apart, the result is a dict of such arrays.
    """
    frame = problem.frame
    if (apart := frame.option_by_variable(given)) is not None:
        return {key: labelled(problem, own, name, checked) for key, own in apart.items()}
    values = broadcastable(frame, problem.axis, given, name)
    check_limit("factor", 8 * values.size, f"{name}, of {values.size:,} values,", "Coarsen it")
    values = checked(np.array(values))  # a copy, since the model keeps it
    if values.size == 1:
        return values.item()
    dims = [dim for dim, length in zip(frame.dims, values.shape, strict=True) if length > 1]
    return frame.label(values.squeeze(), dims, is_data=False)


def lookup(problem: Problem, array: Any, name: str, default: float) -> tuple[str, Lookup]:
    """Return the side over which an array from `labelled` runs, and its values there."""
    table = problem.table_of(array, name, default)
    if table.columns.count > 1 and table.rows.count > 1:
        raise InputError(
            f"{name} runs over both {problem.dim!r} and other dimensions. Give it for the slabs or "
            "for the fibers" + ("; a list takes one mask for each." if name == "allow" else ".")
        )
    if table.columns.count > 1:
        return "slabs", Lookup(table.columns, table.known[0])
    return "fibers", Lookup(table.rows, table.known[:, 0])

"""What a data file holds, as plain values."""

import math
from typing import Any

from dcur.errors import InputError
from dcur.io.contents import FileVariable
from dcur.io.opening import Names, chunks_for
from dcur.io.request import OpenRequest
from dcur.io.sparse_blocks import SparseBlocks


def describe(
    source: Any,
    var: str | Names | None = None,
    chunks: Any = None,
    *,
    dim: str | int | None = None,
    **options: Any,
) -> dict[str, Any]:
    """List the variables of a data file, with their dimensions and chunks, ready for JSON.

    It takes the arguments of ``dcur.open``. The result has ``files``, ``format``, ``default``
    (the variable that opens without ``var``, or None), ``variables``, and ``unreadable``, which
    says why each other variable cannot be opened. A file's single unnamed array is called ``""``.
    """
    request = OpenRequest.of(source, **options)
    format_name, contents = request.read(request.locations[0])
    candidates = contents.candidates()
    if var is not None or not candidates:
        names = candidates = request.choose(contents, var)
    else:
        names = [name for name, entry in contents.entries.items() if entry.is_data]
    default = candidates[0] if len(candidates) == 1 else None
    variables = {}
    unreadable = {}
    for name in names:
        if refusal := contents.entries[name].refusal:
            unreadable[name] = refusal
            continue
        # Options that name dimensions are about the variable that would be opened.
        is_default = name == default
        try:
            variable = request.load(contents, name, relabel=is_default)
        except InputError as error:
            if name in candidates:
                raise
            unreadable[name] = str(error)
            continue
        applies = is_default or variable.dim_of(dim) in variable.dims
        variables[name] = _describe_variable(
            variable, dim if applies else None, chunks if is_default else None
        )
    return {
        "files": [str(location) for location in request.locations],
        "format": format_name,
        "default": default,
        "variables": variables,
        "unreadable": unreadable,
    }


def _describe_variable(
    variable: FileVariable, dim: str | int | None, request: Any
) -> dict[str, Any]:
    """Return the description of one variable, with the chunks that it would get."""
    blocks = variable.blocks
    chunks = chunks_for(variable, dim, request)
    return {
        "dims": list(variable.dims),
        "shape": list(blocks.shape),
        "dtype": str(blocks.dtype),
        "stored_entries": int(blocks.pointers[-1]) if isinstance(blocks, SparseBlocks) else None,
        "chunks": [int(max(sizes)) for sizes in chunks],
        "n_chunks": math.prod(map(len, chunks)),
        "file_chunks": None if blocks.file_chunks is None else list(blocks.file_chunks),
        "coords": list(variable.coords),
    }

"""The choice of Dask chunks: multiples of the file's own, spanning ``dim`` where that is cheap."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from dask.array.core import normalize_chunks

from dcur.errors import InputError
from dcur.io.blocks import Blocks, ceil_divide
from dcur.io.options import option
from dcur.io.sparse_blocks import SparseBlocks
from dcur.settings import check_limit, size_setting

Chunks = tuple[tuple[int, ...], ...]

# These are the shortest reads worth making, in bytes, from a disk and across a network.
_LOCAL_RUN = 2**14
_REMOTE_RUN = 2**18
_FEW_SLABS = 2048  # up to here, chunks that span `dim` allow a fit in one pass
_FEWEST_FIBERS = 256  # a thinner chunk is smaller than the sketch that it contributes to
_BYTES_PER_TASK = 1000  # the memory that is allowed for each task of Dask's graph
_BLOCKS_PER_CHUNK = 4  # a chunk aims at this many of the engine's smallest blocks
_MIN_ITEMSIZE = 4  # narrow integers are widened to single precision for the arithmetic


def choose_chunks(blocks: Blocks, dims: Sequence[str], axis: int, request: Any) -> Chunks:
    """Return the requested chunks, with dcur's own choice along every dimension left open.

    ``axis`` is the axis of the slabs, and ``request`` is the argument ``chunks`` of ``dcur.open``.
    """
    asked = _by_axis(request, dims)
    planned = _plan(blocks, axis, asked)
    wanted = tuple(asked.get(i, size) for i, size in enumerate(planned))
    counts = [_count(size, length) for size, length in zip(wanted, blocks.shape, strict=True)]
    check_limit(
        "table",
        math.prod(counts) * _BYTES_PER_TASK,
        f"{blocks.location}: the task graph for an array of shape {blocks.shape}",
        f"If that shape is right, give larger {option('chunks')}",
    )
    blocks.check_file_chunks()
    try:
        return normalize_chunks(wanted, blocks.shape)
    except ValueError:
        raise _bad_chunks(request, f"they do not add up to the shape {blocks.shape}") from None


def _count(size: int | tuple[int, ...], length: int) -> int:
    """Return the number of chunks along an axis. A size of -1 stands for the whole axis."""
    if isinstance(size, tuple):
        return len(size)
    return math.ceil(length / size) if size > 0 else 1


def _by_axis(request: Any, dims: Sequence[str]) -> dict[int, Any]:
    """Return the requested chunk lengths by axis, without those that are left open."""
    if request is None:
        return {}
    if isinstance(request, Mapping):
        asked = {axis_of(key, dims, "chunks"): size for key, size in request.items()}
    elif isinstance(request, tuple | list):
        if len(request) != len(dims):
            raise _bad_chunks(request, f"the dimensions are {', '.join(dims)}")
        asked = dict(enumerate(request))
    else:
        asked = dict.fromkeys(range(len(dims)), request)
    return {
        axis: _checked(size, request)
        for axis, size in asked.items()
        if size is not None and not (isinstance(size, str) and size == "auto")
    }


def _checked(size: Any, request: Any) -> Any:
    """Return one axis's chunk length, or tuple of lengths, as plain integers."""
    if isinstance(size, tuple | list) and all(_is_integer(part) and part > 0 for part in size):
        return tuple(int(part) for part in size)
    if _is_integer(size) and (size > 0 or size == -1):
        return int(size)
    raise _bad_chunks(request, f"{size!r} is not a length")


def _is_integer(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def _bad_chunks(request: Any, cause: str) -> InputError:
    return InputError(
        f"Cannot use the chunks {request!r}: {cause}. Give {option('chunks')} a positive length "
        "per dimension, or -1 for a whole dimension."
    )


def axis_of(dim: Any, dims: Sequence[str], argument: str) -> int:
    """Return the axis for a dimension's name or number. Errors name the option ``argument``."""
    if isinstance(dim, str) and dim in dims:
        return dims.index(dim)
    if isinstance(dim, str) and dim.removeprefix("-").isdecimal():
        dim = int(dim)
    if _is_integer(dim) and -len(dims) <= dim < len(dims):
        return int(dim) % len(dims)
    raise InputError(
        f"There is no dimension {dim!r}. Give {option(argument)} one of {', '.join(dims)}, "
        "or an axis number."
    )


def _plan(blocks: Blocks, axis: int, asked: Mapping[int, Any]) -> list[Any]:
    """Return a chunk length, or a tuple of lengths, for each axis.

    A chunk starts as the smallest efficient read, spans ``axis`` if that is cheap, and then grows
    along the axes that are not ``asked`` for, fastest first, up to the target size.
    """
    target = min(
        _BLOCKS_PER_CHUNK * size_setting("blocks.smallest"), size_setting("blocks.largest")
    )
    if isinstance(blocks, SparseBlocks):
        return blocks.panels(target)
    if not blocks.ndim:
        return []
    shape = blocks.shape
    itemsize = max(blocks.dtype.itemsize, _MIN_ITEMSIZE)
    chunk = list(smallest_read(blocks))
    for i, size in asked.items():
        longest = max(size, default=1) if isinstance(size, tuple) else size
        chunk[i] = shape[i] if longest == -1 else min(longest, shape[i])
    free = [i for i in reversed(blocks.order) if i not in asked]
    if axis in free and _spanning_is_cheap(shape, chunk, axis, itemsize):
        is_full_block = math.prod(chunk) * itemsize >= target // _BLOCKS_PER_CHUNK
        if shape[axis] > _FEW_SLABS and is_full_block:
            free = []  # a task takes these side by side, faster than they could be joined here
        else:
            chunk[axis] = shape[axis]
    elif axis in free:
        free = [*(i for i in free if i != axis), axis]
    planned: list[Any] = list(grow(chunk, shape, free, target // itemsize))
    for i, pieces in blocks.uneven_chunks.items():
        planned[i] = _join_pieces(pieces, planned[i])
    return planned


def smallest_read(blocks: Blocks) -> tuple[int, ...]:
    """Return the shape of the file's own chunk, or of the shortest run worth reading."""
    if blocks.file_chunks is not None:
        return tuple(
            max(1, min(pair)) for pair in zip(blocks.file_chunks, blocks.shape, strict=True)
        )
    run = _LOCAL_RUN if blocks.location.is_local else _REMOTE_RUN
    return grow([1] * blocks.ndim, blocks.shape, blocks.order[::-1], run // blocks.dtype.itemsize)


def _spanning_is_cheap(shape: Sequence[int], chunk: list[int], axis: int, itemsize: int) -> bool:
    """Return whether a chunk that holds every slab along ``axis`` still fits in one block."""
    slabs = shape[axis]
    fibers = math.prod(shape) // slabs
    if slabs > max(_FEW_SLABS, fibers):
        return False
    fibers_in_chunk = max(math.prod(chunk) // chunk[axis], min(fibers, _FEWEST_FIBERS))
    return fibers_in_chunk * slabs * itemsize <= size_setting("blocks.largest")


def grow(
    chunk: Sequence[int], shape: Sequence[int], axes: Sequence[int], entries: int
) -> tuple[int, ...]:
    """Join whole chunks along each of ``axes`` in turn, up to a number of entries."""
    grown = list(chunk)
    for axis in axes:
        pieces = ceil_divide(shape[axis], grown[axis])
        max_joined = max(1, entries // math.prod(grown))
        # Groups of nearly equal size avoid a sliver at the end.
        groups = ceil_divide(pieces, max_joined)
        grown[axis] = min(shape[axis], grown[axis] * ceil_divide(pieces, groups))
    return tuple(grown)


def _join_pieces(pieces: Sequence[int], longest: int) -> tuple[int, ...]:
    """Join neighbouring pieces up to a length, splitting none."""
    joined = [0]
    for piece in pieces:
        if joined[-1] and joined[-1] + piece > longest:
            joined.append(0)
        joined[-1] += piece
    return tuple(joined)

"""Large synthetic data: a decaying spectrum under 1% noise, made chunk by chunk."""

from functools import lru_cache
from pathlib import Path

import dask.array as da
import numpy as np
import zarr

VARIABLE = "values"
_COMPONENTS, _DECAY, _NOISE = 40, 0.75, 0.01


def tensor(shape, chunks, dtype=np.float32, seed=0) -> da.Array:
    """Its unfolding along the last axis has singular values that fall by a quarter each."""
    strengths = _DECAY ** np.arange(_COMPONENTS)
    right = np.random.default_rng(seed).standard_normal((_COMPONENTS, shape[-1]))
    right = (right * strengths[:, None] / np.linalg.norm(strengths)).astype(dtype)

    @lru_cache(1)  # chunks that hold whole slabs all have the same
    def patterns(cell, count):
        return np.random.default_rng([seed, 1, *cell]).standard_normal((count, _COMPONENTS), dtype)

    def make(block_info=None):
        info = block_info[None]
        cell, (*sides, _) = info["chunk-location"], info["chunk-shape"]
        left = patterns(tuple(cell[:-1]), int(np.prod(sides)))
        block = left @ right[:, slice(*info["array-location"][-1])]
        block += _NOISE * np.random.default_rng([seed, 2, *cell]).standard_normal(
            block.shape, dtype
        )
        return block.reshape(info["chunk-shape"])

    sizes = da.core.normalize_chunks(chunks, shape)
    return da.map_blocks(make, chunks=sizes, meta=np.zeros((0,) * len(shape), dtype))


def stored(path: Path, array: da.Array, dims) -> Path:
    """The array as a Zarr store with Zarr's default compression, unless it is there already."""
    if not path.exists():
        draft = path.with_suffix(".partial")
        options = {"shape": array.shape, "chunks": array.chunksize, "dtype": array.dtype}
        group = zarr.create_group(draft, overwrite=True)
        da.store(array, group.create_array(VARIABLE, dimension_names=dims, **options), lock=False)
        draft.rename(path)
    return path

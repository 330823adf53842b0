"""Large synthetic data: a decaying spectrum under 1% noise, made chunk by chunk."""

from functools import lru_cache
from pathlib import Path

import dask.array as da
import numpy as np
import scipy.ndimage
import scipy.optimize
import scipy.sparse as sp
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


def smooth_maps(days, shape, gaps=0.0, n_patterns=200):
    """Lazy float32 temperatures: seasons, smooth patterns of falling strength, and noise."""
    rng = np.random.default_rng(0)
    patterns = scipy.ndimage.gaussian_filter(rng.normal(size=(n_patterns, *shape)), (0, 6, 6))
    patterns *= 3 / patterns.std() / np.arange(1, n_patterns + 1)[:, None, None]
    amplitudes = rng.normal(size=(days, n_patterns))
    amplitudes[:, 0] += 3 * np.sin(2 * np.pi * np.arange(days) / 365.25)

    def chunk(own, block_id=None):
        rng = np.random.default_rng(block_id[0])
        maps = 280 + np.tensordot(own[..., 0], patterns, 1)
        maps += 0.05 * rng.normal(size=maps.shape)
        return np.where(rng.random(maps.shape) < gaps, np.nan, maps).astype(np.float32)

    runs = da.from_array(amplitudes[..., None], (30, -1, -1))
    sizes = (runs.chunks[0], shape[:1], shape[1:])
    return runs.map_blocks(chunk, chunks=sizes, meta=np.zeros((0, 0, 0), np.float32))


def log_counts(n_cells, n_genes, n_types, density=0.046):
    """Sparse float32 log(1 + counts), in which the types of cell take turns."""
    rng = np.random.default_rng(0)
    rates = rng.lognormal(0, 1.5, n_genes) * rng.lognormal(0, 0.5, (n_types, n_genes))
    scale = scipy.optimize.brentq(lambda s: -np.expm1(-s * rates).mean() - density, 0, 1)
    parts = []
    for start in range(0, n_cells, 1000):
        types = np.arange(start, min(start + 1000, n_cells)) % n_types
        parts.append(sp.csr_array(rng.poisson(scale * rates[types]).astype(np.float32)).log1p())
    return sp.vstack(parts, format="csr")

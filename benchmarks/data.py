"""The public data sets, read without dcur's readers from the folder that DCUR_DATA names."""

import os
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp
import xarray as xr


def folder() -> Path:
    if not os.environ.get("DCUR_DATA"):
        raise SystemExit("Set DCUR_DATA to the folder of public data; see docs/benchmarks.md.")
    return Path(os.environ["DCUR_DATA"])


def indian_pines() -> np.ndarray:
    """145 × 145 pixels × 200 bands."""
    from tensorly.datasets import load_indian_pines

    return np.asarray(load_indian_pines().tensor)


def salinas_a() -> np.ndarray:
    """83 × 86 pixels × 204 bands."""
    return scipy.io.loadmat(folder() / "salinas_a/SalinasA_corrected.mat")["salinasA_corrected"]


def tumours() -> xr.DataArray:
    """5,520 genes × 31 patients."""
    with np.load(folder() / "tumours/stt.npz") as file:
        coords = {"gene": file["gene"], "cancer": ("patient", file["labels"])}
        return xr.DataArray(file["X"], coords, ("gene", "patient"))


def jester() -> np.ndarray:
    """The 14,116 users who rated all 100 jokes."""
    return np.load(folder() / "jester/jester_complete.npz")["ratings"]


def jester_with_gaps() -> np.ndarray:
    """73,421 users × 100 jokes, NaN where unrated."""
    ratings = np.load(folder() / "jester/jester_all.npz")["ratings_x100"]
    return np.where(ratings == 9900, np.nan, ratings / 100)


def escalator() -> np.ndarray:
    """198 frames × 130 × 160 pixels."""
    return np.load(folder() / "video/escalator.npz")["frames"]


def bbc() -> sp.csr_array:
    """9,635 terms × 2,225 documents."""
    return sp.csr_array(scipy.io.mmread(folder() / "bbc/bbc.mtx"))


def farm_ads() -> sp.csr_array:
    """4,143 ads × 54,877 terms."""
    from sklearn.datasets import load_svmlight_file

    return sp.csr_array(load_svmlight_file(str(folder() / "farm_ads/farm-ads.svmlight"))[0])


def ostia() -> xr.DataArray:
    """54 months of sea surface temperature, NaN over land."""
    with xr.open_dataset(folder() / "netcdf/ostia_monthly.nc") as dataset:
        return dataset.surface_temperature.load()


def cells(name: str, column: str) -> tuple[np.ndarray, np.ndarray]:
    """The log-normalised counts of "pbmc3k" or "zeisel" as cells × genes, and their labels."""
    import anndata

    found = anndata.read_h5ad(folder() / f"cells/{name}.h5ad")
    counts = found.X.toarray() if sp.issparse(found.X) else np.asarray(found.X)
    totals = counts.sum(axis=1, keepdims=True)
    return np.log1p(counts / totals * np.median(totals)), found.obs[column].to_numpy(str)

"""dcur, its peers and the limits, each with the best settings found for it.

A contender takes the data and a rank and does the timed work. It returns None, or a function
that gives its relative error, which is not timed.
"""

import warnings

import dask
import dask.array as da
import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import dcur
import dcur.apps
from benchmarks import peer_choices


def _matrix(data):
    if isinstance(data, da.Array) and data.ndim > 2:
        return da.reshape_blockwise(data, (data.size // data.shape[-1], data.shape[-1]))
    return data.reshape(-1, data.shape[-1])


def _left_out(data, kept_norm):
    """The error of an orthogonal projection that keeps this much of the norm."""
    squares = data.data**2 if sp.issparse(data) else data.astype(float) ** 2
    return float(np.sqrt(max(0, 1 - kept_norm**2 / float(squares.sum()))))


def _columns_error(A, columns):
    return _left_out(A, np.linalg.norm(np.linalg.qr(A[:, columns])[0].T @ A))


def dcur_fit(data, rank, **options):
    fit = dcur.cur(data, rank, **options)
    return _with_passes(lambda: fit.error, fit)


def dcur_cx(data, rank, *, n_classes=0, **options):
    """The rows' classes, if any are asked for, take turns."""
    if n_classes:
        options["target"] = (np.arange(data.shape[0]) % n_classes).astype(str)
    fit = dcur.cx(data, rank, **options)
    return _with_passes(lambda: fit.table()["target_error"].min() if n_classes else fit.error, fit)


def dcur_svd(data, rank, **options):
    """The patterns are computed too, which takes one more read."""
    modes = dcur.svd(data, rank, **options)
    modes.patterns.compute()
    return _with_passes(lambda: modes.error, modes)


def dcur_sensors(data, rank):
    sensors = dcur.apps.Sensors(rank).fit(data)
    return _with_passes(lambda: sensors.held_out_error, sensors)


def dcur_representatives(data, rank):
    found = dcur.apps.representatives(data, rank, dim="time")
    return _with_passes(lambda: found.error, found)


def dcur_complete(data, rank):
    model = dcur.complete(data, rank, dim="time")
    return _with_passes(lambda: model.error_estimate.value, model)


def dcur_fill(model_and_data, rank):
    model, data = model_and_data
    model.fill(data).data.sum().compute()


def _with_passes(error, model):
    error.passes = model.provenance["passes"]
    return error


def from_summary(summary, rank):
    fit = dcur.cur(summary, rank)
    return lambda: fit.error


def dcur_summary(data, rank):
    dcur.summarize(data)


def measured_error(fit_and_data, rank):
    fit, data = fit_and_data
    error = fit.measure_error(data)
    return lambda: error


def dask_sum(data, rank):
    data.sum().compute()


def gram_matrix(data, rank):
    np.matmul(_matrix(data).T, _matrix(data))


def svd_compressed(data, rank, **options):
    # Its fastest form is one graph, which reads the data once and holds all of it in memory.
    with threadpool_limits(1):
        options |= {"iterator": "QR", "n_power_iter": 1, "seed": 0}
        _, values, _ = dask.compute(*da.linalg.svd_compressed(_matrix(data), rank, **options))
    return lambda: _left_out(data, np.linalg.norm(values))


def svd_compressed_out_of_core(data, rank):
    return svd_compressed(data, rank, compute=True)


def xeofs_eof(data, rank):
    import xarray as xr
    import xeofs

    model = xeofs.single.EOF(rank, center=False, check_nans=False, solver_kwargs={"n_iter": 1})
    coords = dict(zip(("y", "x", "band"), map(np.arange, data.shape), strict=True))
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        model.fit(xr.DataArray(data, coords), dim=("y", "x"))
    return lambda: _left_out(data, np.linalg.norm(model.singular_values()))


def xeofs_of_anomalies(data, rank):
    """Its own number of power steps, and no check for NaNs, which would cost reads."""
    import xeofs

    model = xeofs.single.EOF(rank, use_coslat=True, check_nans=False, random_state=0)
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        model.fit(data, dim="time")
    return lambda: float(np.sqrt(1 - model.explained_variance_ratio().sum()))


def librla_cur(data, rank):
    columns, rows = peer_choices.librla_id(data, rank)
    C, R = data[:, columns], data[rows]
    core = np.linalg.pinv(C) @ data @ np.linalg.pinv(R)
    return lambda: float(np.linalg.norm(data - C @ core @ R) / np.linalg.norm(data))


def dcur_tol(data, rank, tol):
    """The rank is not used: ``tol`` is what leads to about that rank."""
    return dcur_fit(data, None, tol=tol)


def librla_id(data, rank):
    import librla

    rng = np.random.default_rng(0)
    _, order, _ = librla.id_sketch(_matrix(data), rank, power_iter=1, rng=rng)
    return lambda: _columns_error(_matrix(data), order[:rank])


def scipy_id(data, rank):
    from scipy.linalg.interpolative import interp_decomp

    order, _ = interp_decomp(_matrix(data), rank, rng=0)
    return lambda: _columns_error(_matrix(data), order[:rank])


def skmatter_cur(data, rank):
    from skmatter.feature_selection import CUR

    selector = CUR(n_to_select=rank).fit(_matrix(data))
    return lambda: _columns_error(_matrix(data), selector.selected_idx_)


def randomized_svd(data, rank, steps=1):
    from sklearn.utils import extmath

    A = data if sp.issparse(data) else _matrix(data)
    _, values, _ = extmath.randomized_svd(A, rank, n_iter=steps, random_state=0)
    return lambda: _left_out(data, np.linalg.norm(values))


def scipy_svds(data, rank):
    from scipy.sparse.linalg import svds

    with threadpool_limits(1):
        _, values, _ = svds(data, rank, rng=0)
    return lambda: _left_out(data, np.linalg.norm(values))


def reconstruction_sum(fit, rank):
    fit.reconstruct().data.sum().compute()


# What each one delivers: most do less than choose both slabs and fibers.
WORK = {
    dcur_fit: "slabs and fibers",
    from_summary: "slabs and fibers, with no read",
    dcur_summary: "the read for every rank to 64",
    measured_error: "reads, rebuilds and compares",
    dask_sum: "only reads",
    gram_matrix: "only AᵀA",
    svd_compressed: "SVD: picks nothing",
    svd_compressed_out_of_core: "SVD: picks nothing",
    xeofs_eof: "SVD: picks nothing",
    dcur_svd: "modes, with their patterns",
    xeofs_of_anomalies: "modes, with their patterns",
    randomized_svd: "SVD: picks nothing",
    scipy_svds: "SVD: picks nothing",
    librla_id: "slabs only",
    librla_cur: "slabs, fibers and the core",
    dcur_tol: "finds the rank too",
    dcur_cx: "slabs only",
    dcur_sensors: "places, and their regression",
    dcur_representatives: "slabs, and their clusters",
    dcur_complete: "a model of the gaps",
    dcur_fill: "the filled data, summed",
    scipy_id: "slabs only",
    skmatter_cur: "slabs only",
    reconstruction_sum: "reads the saved fit",
}

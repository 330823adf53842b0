"""`dcur.svd` against NumPy and xeofs, and what it reads."""

import json
import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.sparse as sp
import sparse
import xarray as xr

import dcur
from dcur.passes import routes
from tests.cli.commands import invoke
from tests.prepared import by_hand, error_by_hand, field, lines_by_hand, weather
from tests.support import Counted, low_rank, separate_blocks, unfolded

PLACES = ("lat", "lon")
AREA = np.cos(np.deg2rad(field().lat))
PREPARATIONS = {
    "plain": {},
    "area": {"center": "time", "weights": AREA},
    "months": {"center": "time.month", "scale": "time"},
    "trend": {"center": "time.trend"},
    "by slab": {"center": PLACES, "scale": PLACES, "weights": 1.0 + field().time.dt.month},
}


@pytest.fixture
def few_gram_columns(monkeypatch):
    """Let small data take the routes of data with thousands of slabs."""
    monkeypatch.setattr(routes, "MOST_GRAM_COLUMNS", 20)


def assert_is_the_svd(modes, data, atol=1e-9, **options):
    prepared, mean, gains = by_hand(data, **options)
    left, values, right = np.linalg.svd(unfolded(prepared.fillna(0), 0), full_matrices=False)
    k = modes.rank
    np.testing.assert_allclose(modes.singular_values, values[:k], atol)
    np.testing.assert_allclose(modes.explained, values[:k] ** 2 / (values @ values), 2 * atol)
    anomalies = (modes.patterns * modes.loadings).sum("mode", skipna=False).transpose(*data.dims)
    assert (anomalies.isnull() == data.isnull()).all()
    best = left[:, :k] * values[:k] @ right[:k]
    found = unfolded((anomalies * gains).fillna(0), 0)
    assert np.linalg.norm(found - best) <= np.sqrt(atol) * values[0]
    np.testing.assert_allclose(modes.reconstruct(), (anomalies + mean).transpose(*data.dims))
    assert modes.error == pytest.approx(error_by_hand(data, modes.reconstruct(), **options))
    np.testing.assert_allclose(modes.project(data), modes.loadings, atol=1e-8)
    largest = modes.loadings.isel(time=abs(modes.loadings).argmax("time"))
    np.testing.assert_allclose(largest, abs(largest))


@pytest.mark.parametrize("name", PREPARATIONS)
@pytest.mark.parametrize("chunks", [None, {"lat": 4}, {"time": 18}], ids=str)
def test_it_is_numpys_svd_of_the_prepared_data(name, chunks):
    data = field(masked=True)
    given = data.chunk(chunks) if chunks else data
    with separate_blocks():
        modes = dcur.svd(given, 4, dim="time", **PREPARATIONS[name])
    assert bool(modes.patterns.chunks) == bool(chunks)
    assert modes.patterns.dims == ("mode", *PLACES)
    assert_is_the_svd(modes, data, **PREPARATIONS[name])


@pytest.mark.parametrize("shape", [(18, 7, 9), (36, 3, 5), (36, 7, 9)])
@pytest.mark.usefixtures("few_gram_columns")
def test_every_route_takes_complex_data(shape):
    data = field(shape, dtype=complex, masked=True) + 1j * field(shape, seed=1)
    modes = dcur.svd(data, 3, dim="time", center="time")
    assert_is_the_svd(modes, data, 1e-3 if shape == (36, 7, 9) else 1e-9, center="time")
    loadings = modes.loadings.dropna("time").values
    np.testing.assert_allclose(loadings @ loadings.conj().T / (shape[0] - 1), np.eye(3), atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"center": "time", "weights": "coslat"}], ids=str)
def test_it_has_the_values_and_patterns_of_xeofs(options):
    xeofs = pytest.importorskip("xeofs")
    data = field().where(lambda a: (a.lat > 0) | (a.lon > 4))
    theirs = xeofs.single.EOF(4, center=bool(options), use_coslat=bool(options), solver="full")
    with warnings.catch_warnings(action="ignore"):
        theirs.fit(data, dim="time")
        components, scores = theirs.components(), theirs.scores(normalized=True)
    ours = dcur.svd(data.chunk(lat=3), 4, dim="time", **options)
    np.testing.assert_allclose(ours.singular_values, theirs.singular_values())
    units = ours.patterns * (AREA**0.5 if options else 1) * 6 / ours.singular_values
    np.testing.assert_allclose(abs((units * components).sum(PLACES)), 1)
    np.testing.assert_allclose(abs((ours.loadings / 6 * scores).sum("time")), 1)


@pytest.mark.parametrize("center", [None, "time", PLACES])
@pytest.mark.parametrize("is_wide", [False, True])
def test_sparse_data(center, is_wide, monkeypatch):
    monkeypatch.setattr(routes, "MOST_GRAM_COLUMNS", 20 if is_wide else 100)
    data = field(offset=0, masked=True).where(lambda a: ~(abs(a) < 1), 0)
    stored = data.copy(data=sparse.COO.from_numpy(data.values))
    options = {"center": center, "scale": center, "weights": AREA}
    modes = dcur.svd(stored, 3, dim="time", **options)
    assert_is_the_svd(modes, data, 1e-3 if is_wide else 1e-9, **options)
    np.testing.assert_allclose(modes.project(stored), modes.loadings, atol=1e-8)
    assert modes.measure_error(stored) == pytest.approx(modes.error)


def test_a_scipy_matrix():
    matrix = sp.random_array((50, 12), density=0.3, rng=0)
    expected = np.linalg.svd(matrix.toarray(), compute_uv=False)[:3]
    np.testing.assert_allclose(dcur.svd(matrix, 3).singular_values, expected)


def test_the_variables_of_a_dataset_share_the_loadings():
    data = weather(masked=True)
    modes = dcur.svd(data.chunk(lat=4), 3, dim="time", center="time", scale=...)
    prepared = (data - data.mean("time")) / modes.scale
    rows = [unfolded(own.fillna(0), own.get_axis_num("time")) for own in prepared.values()]
    expected = np.linalg.svd(np.concatenate(rows), compute_uv=False)[:3]
    np.testing.assert_allclose(modes.singular_values, expected)
    assert modes.patterns["index"].dims == ("mode",)
    assert modes.patterns["wind"].attrs == {"units": "mm/s"}
    np.testing.assert_allclose(modes.project(data), modes.loadings, atol=1e-9)
    np.testing.assert_allclose(modes.project(data.isel(time=5)), modes.loadings[:, 5], atol=1e-9)


def test_one_read_gives_the_values_and_one_more_the_patterns():
    counted = Counted(low_rank((60, 8, 12), 5, noise=0.1), (20, 4, 12))
    with separate_blocks():
        modes = dcur.svd(counted.lazy, 3, center=-1, scale=-1)
    patterns = modes.patterns
    assert "exact" in repr(modes)
    assert modes.loadings.shape == (3, 12)
    assert counted.passes == modes.provenance["passes"] == 1
    patterns.compute()
    assert counted.passes == 2


@pytest.mark.parametrize("decay", [0.1, 0.5, 1])
@pytest.mark.usefixtures("few_gram_columns")
def test_the_stated_accuracy_holds_on_a_slowly_decaying_spectrum(decay):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(size, 300)))[0] for size in (900, 300))
    values = np.arange(1, 301) ** -float(decay)
    matrix = left * values @ right.T
    iterated = [dcur.svd(matrix, 10, seed=seed) for seed in range(3)]
    summarised = dcur.svd(dcur.summarize(matrix, max_rank=10), 10)
    for modes in [*iterated, summarised]:
        shortfall = values[:10] - modes.singular_values
        assert (shortfall >= -1e-12).all()
        assert (shortfall <= modes.singular_value_errors + 1e-12).all()
        assert modes.error == pytest.approx(modes.measure_error(matrix))
    for modes in iterated:
        worst = float((modes.singular_value_errors / modes.singular_values).max())
        assert worst < 10 * (1 - modes.singular_values / values[:10]).max()
        assert worst < 1e-3 or modes.provenance["passes"] == 6
        assert f"within {100 * worst:.2g}% (estimate)" in repr(modes)
    assert "(bound)" in repr(summarised)


@pytest.mark.parametrize("shape", [(60, 12), (60, 40), (12, 60)])
@pytest.mark.usefixtures("few_gram_columns")
def test_a_summary_reads_nothing_until_the_patterns_are_computed(shape):
    matrix = low_rank(shape, 4, noise=1e-6)
    counted = Counted(matrix, (30, 60))
    summary = dcur.summarize(counted.lazy, center=-1, max_rank=8)
    before = counted.passes
    modes = dcur.svd(summary, 3)
    direct = dcur.svd(matrix, 3, center=-1)
    np.testing.assert_allclose(modes.singular_values, direct.singular_values)
    repr(modes), modes.plot.spectrum()
    assert counted.passes == before
    # A summary of few fibers holds the patterns' side, and so the loadings take a read.
    patterns = modes.patterns
    np.testing.assert_allclose(modes.loadings, direct.loadings, atol=1e-5)
    assert counted.passes == before + (shape == (12, 60))
    np.testing.assert_allclose(patterns, direct.patterns, atol=1e-5)
    plt.close("all")


def test_a_summary_without_its_data_or_with_changed_data():
    data = field()
    summary = dcur.summarize(data, dim="time", center="time")
    alone = pickle.loads(pickle.dumps(dcur.svd(summary.with_data(None), 3)))
    np.testing.assert_allclose(alone.loadings, dcur.svd(data, 3, dim=0, center=0).loadings)
    with pytest.raises(dcur.InputError, match="with_data"):
        alone.patterns.compute()
    with pytest.raises(dcur.InputError, match="center is fixed"):
        dcur.svd(summary, 3, center="time")
    modes = dcur.svd(summary, 3)
    data.values[2] += 1
    with pytest.raises(dcur.InputError, match="changed"):
        _ = modes.patterns


@pytest.mark.parametrize("shape", [(40, 12), (12, 40), (40, 30)])
@pytest.mark.parametrize("size", [0, 1e-200, 1, 1e200])
@pytest.mark.usefixtures("few_gram_columns")
def test_modes_past_the_rank_are_zero_at_any_magnitude(shape, size):
    unit = low_rank(shape, 2)
    modes = dcur.svd(size * unit, 4)
    expected = np.linalg.svd(unit, compute_uv=False)[:2]
    np.testing.assert_allclose(modes.singular_values, size * np.append(expected, [0, 0]))
    np.testing.assert_allclose(modes.reconstruct(), size * unit, atol=size * 1e-12)
    np.testing.assert_allclose(modes.project(size * unit), modes.loadings, atol=1e-9)
    assert "are zero" in repr(modes)


@pytest.mark.parametrize("center", ["time.month", "time.trend"])
def test_new_slabs_get_their_weighted_least_squares_loadings(center):
    data = field((48, 7, 9))
    past, future = data[:36], data[36:].copy()
    modes = dcur.svd(past, 3, dim="time", center=center, weights="coslat")
    mean = lines_by_hand(past, future.time) if center == "time.trend" else modes.mean.values
    design = unfolded(modes.patterns * AREA**0.5, 0)
    expected = np.linalg.lstsq(design, unfolded((future - mean) * AREA**0.5, 0))[0]
    np.testing.assert_allclose(modes.project(future[2]), expected[:, 2])
    future[4, 1, 1] = expected[:, 4] = np.nan
    found = modes.project(future.chunk(time=5, lat=4).transpose())
    assert found.chunks
    assert found.time.equals(future.time)
    np.testing.assert_allclose(found, expected)


def test_a_mean_for_each_batch():
    batch = ("cell", np.arange(60) % 3)
    cells = xr.DataArray(low_rank((60, 9), 4, noise=0.1), {"batch": batch}, ("cell", "gene"))
    cells = cells + cells.batch
    modes = dcur.svd(cells, 3, dim="gene", center="cell.batch")
    within = cells.groupby("batch") - cells.groupby("batch").mean()
    np.testing.assert_allclose(modes.singular_values, np.linalg.svd(within)[1][:3])
    np.testing.assert_allclose(modes.project(cells[:, :2]), modes.loadings[:, :2])
    assert modes.measure_error(cells) == pytest.approx(modes.error)


def test_bad_input_is_refused():
    data = field()
    with pytest.raises(dcur.InputError, match="at most 36"):
        dcur.svd(data, 37, dim="time")
    with pytest.raises(dcur.InputError, match="named 'mode'"):
        dcur.svd(data.rename(lon="mode"), 2)
    with pytest.raises(dcur.InputError, match="other labels along 'time'"):
        dcur.svd(data, 2, dim="time").plot(picks=dcur.cur(data[1:], 2, dim="time"))


def test_the_overview_shows_the_modes_with_the_picks():
    data = field()
    modes = dcur.svd(data, 5, dim="time", center="time")
    fit = dcur.cur(data, 3, dim="time", center="time")
    axes = modes.plot(2, picks=fit).reshape(3, 2)
    plt.close("all")
    image, dots = axes[1, 0].collections[:2]
    np.testing.assert_allclose(image.get_array().reshape(7, 9), modes.patterns[1])
    assert -image.norm.vmin == image.norm.vmax
    np.testing.assert_allclose(dots.get_offsets().T, [fit.selected["lon"], fit.selected["lat"]])
    np.testing.assert_allclose(axes[1, 1].lines[1].get_ydata(), modes.loadings[1])
    errors = [dcur.svd(data, k, dim="time", center="time").error for k in range(1, 6)]
    np.testing.assert_allclose(axes[2, 1].lines[0].get_ydata(), errors)


def test_the_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = field()
    data.to_netcdf("a.nc")
    modes = dcur.svd(data, 3, dim="time", center="time")
    line = "fit a.nc --method svd --rank 3 --dim time --center time -o modes.zarr --json"
    np.testing.assert_allclose(json.loads(invoke(line))["explained"], modes.explained)
    invoke("reconstruct modes.zarr -o rebuilt.nc")
    np.testing.assert_allclose(xr.load_dataarray("rebuilt.nc"), modes.reconstruct())
    invoke("predict modes.zarr a.nc -o loadings.csv")
    table = np.loadtxt("loadings.csv", delimiter=",", skiprows=1, usecols=(1, 2, 3))
    np.testing.assert_allclose(table.T, modes.loadings, atol=1e-9)
    invoke("summarize a.nc --dim time --center time -o summary.zarr")
    line = "fit summary.zarr --method svd --rank 3 --json"
    np.testing.assert_allclose(json.loads(invoke(line))["singular_values"], modes.singular_values)

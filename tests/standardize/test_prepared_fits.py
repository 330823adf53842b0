"""Centred, scaled and weighted fits against data that was prepared by hand."""

import math

import dask
import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import dcur
from dcur.passes import routes
from tests.prepared import by_hand, error_by_hand, field
from tests.support import Counted, separate_blocks

SPACE = ("lat", "lon")
CENTERS = [None, "time", SPACE, ..., "time.month", "time.trend", "given"]
SCALES = [None, "time", SPACE, ..., "given"]
WEIGHTS = [None, "lat", "time"]


def options_for(data, center, scale, weights):
    rng = np.random.default_rng(1)
    if center == "given":
        center = data.isel(time=slice(12)).mean("time").astype(float)
    if scale == "given":
        scale = xr.DataArray(rng.uniform(1, 3, data.sizes["lon"]), {"lon": data.lon})
    if weights == "map":
        weights = xr.ones_like(data.isel(time=0, drop=True)) * rng.uniform(0.1, 1, data.shape[1:])
    elif weights is not None:
        values = rng.uniform(0.1, 1, data.sizes[weights])
        values[1] = 0
        weights = xr.DataArray(values, {weights: data[weights]})
    return {"center": center, "scale": scale, "weights": weights}


@pytest.fixture
def few_is_small(monkeypatch):
    """Let small data take the route of data with thousands of slabs."""
    monkeypatch.setattr(routes, "MOST_GRAM_COLUMNS", 8)


@settings(max_examples=60)
@given(
    choice=st.tuples(*map(st.sampled_from, (CENTERS, SCALES, WEIGHTS))),
    chunks=st.sampled_from([None, (36, 3, 4), (5, 7, 9), (13, 4, 5)]),
    order=st.permutations(["time", "lat", "lon"]),
    masked=st.booleans(),
    decompose=st.sampled_from([dcur.cur, dcur.cx]),
)
def test_the_fit_is_that_of_data_prepared_by_hand(choice, chunks, order, masked, decompose):
    data = field(masked=masked)
    options = options_for(data, *choice)
    given_data = data if chunks is None else data.chunk(dict(zip(data.dims, chunks, strict=True)))
    given_data = given_data.transpose(*order)
    with separate_blocks(), dask.config.set(scheduler="synchronous"):
        fit = decompose(given_data, 4, dim="time", **options)
        rebuilt = fit.reconstruct().compute()
        plain = by_hand(data, **options)[0].transpose(*order)
        plain = decompose(plain.chunk(given_data.chunksizes) if chunks else plain, 4, dim="time")
    assert fit.error == pytest.approx(error_by_hand(data, rebuilt, **options), rel=1e-6)
    assert fit.error <= 1.03 * plain.error


@pytest.mark.parametrize("method", [m for m in dcur.models.cur.api.CUR_METHODS if m != "auto"])
@pytest.mark.parametrize(
    "choice",
    [
        ("time", "time", "map"),
        (SPACE, SPACE, "time"),
        ("time.month", ..., None),
        ("time.trend", "time", "lat"),
    ],
)
def test_every_method_sees_the_prepared_data(method, choice):
    data = field()
    options = options_for(data, *choice)
    lazy = data.chunk(time=13, lat=4)
    with separate_blocks(), dask.config.set(scheduler="synchronous"):
        fit = dcur.cur(lazy, 4, dim="time", method=method, **options)
        plain = dcur.cur(
            by_hand(data, **options)[0].chunk(lazy.chunksizes), 4, dim="time", method=method
        )
        actual = error_by_hand(data, fit.reconstruct(), **options)
        expected = plain.measure_error(by_hand(data, **options)[0])
    assert actual == pytest.approx(expected, rel=1e-4)
    assert fit.error is None or fit.error == pytest.approx(actual, rel=1e-6)


FREE = [
    (center, scale, "lat")
    for center in ("time", SPACE, "time.month")
    for scale in (None, SPACE if center == SPACE else "time")
] + [(None, "time", "time"), (None, SPACE, None), (..., ..., None)]


def extra_passes(chunks, choice):
    """Beyond those of a fit of the same chunks, prepared by hand."""
    data = field((48, 12, 16))
    options = options_for(data, *choice)
    counted, plain = (Counted(d.values, chunks) for d in (data, by_hand(data, **options)[0]))
    with separate_blocks():
        fit = dcur.cur(data.copy(data=counted.lazy), 4, dim="time", **options)
        assert fit.error <= 1.03 * dcur.cur(plain.lazy, 4, dim=0).error
    reads = counted.passes
    assert fit.provenance["passes"] == pytest.approx(reads, abs=0.02)
    assert fit.error == pytest.approx(error_by_hand(data, fit.reconstruct(), **options), rel=1e-6)
    # The last step gathers the chosen fibers, which lie in more chunks or in fewer.
    return math.floor(reads) - math.floor(plain.passes)


@pytest.mark.parametrize("choice", FREE)
@pytest.mark.parametrize("chunks", [(48, 4, 8), (3, 12, 16)])
def test_the_usual_options_add_no_pass(choice, chunks):
    assert extra_passes(chunks, choice) <= 0


@pytest.mark.usefixtures("few_is_small")
@pytest.mark.parametrize("choice", FREE)
@pytest.mark.parametrize("chunks", [(48, 4, 8), (3, 12, 16)])
def test_nor_do_they_where_slabs_are_many(choice, chunks):
    assert extra_passes(chunks, choice) <= 0


@pytest.mark.parametrize("choice", [("time", SPACE, None), (SPACE, "time", "lat")])
@pytest.mark.parametrize("chunks", [(48, 4, 8), (3, 12, 16), (3, 6, 8)])
def test_a_mean_and_a_scale_on_different_sides_add_one_pass_at_most(choice, chunks):
    assert extra_passes(chunks, choice) <= 1


def test_the_scale_of_split_fibers_is_first_judged_by_a_sixteenth_of_the_chunks():
    data = field((1400, 36, 40), noise=0.3)
    counted = Counted(data.values, (10, -1, -1))
    options = {"center": "time", "scale": "time"}
    with separate_blocks():
        fit = dcur.cur(data.copy(data=counted.lazy), 6, dim="time", **options)
        plain = dcur.cur(by_hand(data, **options)[0].chunk(time=10), 6, dim="time")
    assert counted.passes <= plain.provenance["passes"] + 1 / 16
    assert fit.error <= 1.03 * plain.error


def test_a_few_entry_method_reads_everything_only_for_a_statistic():
    data = field((48, 12, 16))
    lazy, mean = data.chunk(time=2, lat=2, lon=2), data.mean("time")
    with separate_blocks(), dask.config.set(scheduler="synchronous"):
        fits = [dcur.cur(lazy, 2, dim="time", method="cross", center=c) for c in (mean, "time")]
    read = [fit.provenance["passes"] for fit in fits]
    assert read[0] < 0.8
    assert read[1] == pytest.approx(read[0] + 1, abs=0.02)


@pytest.mark.parametrize("chunks", [(96, 20, 20), (8, 40, 60)])
@pytest.mark.parametrize("center", ["time", "time.month", SPACE])
def test_float32_keeps_its_digits_beside_a_large_mean(center, chunks, monkeypatch):
    monkeypatch.setattr(routes, "LARGE_ENTRIES", 1)
    monkeypatch.setattr("dcur.standardize.matrix._LEAST_SINGLE_ENTRIES", 1)
    data = (field((96, 40, 60), offset=0, noise=0.01) + 2000).astype(np.float32)
    with separate_blocks():
        fit = dcur.cur(
            data.chunk(dict(zip(data.dims, chunks, strict=True))), 8, dim="time", center=center
        )
    assert fit.error == pytest.approx(
        error_by_hand(data, fit.reconstruct(), center=center), rel=0.01
    )
    assert fit.error <= 1.03 * dcur.cur(by_hand(data, center)[0], 8, dim="time").error


@pytest.mark.usefixtures("few_is_small")
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("weights", ["lat", "time"])
def test_a_climatology_of_large_maps_is_found_a_few_maps_at_a_time(masked, dtype, weights):
    data = field((36, 48, 50), masked=masked).astype(dtype)
    options = options_for(data, "time.month", None, weights)
    lazy = data.chunk(time=5)
    with separate_blocks():
        fit = dcur.cur(lazy, 4, dim="time", **options)
        plain = dcur.cur(by_hand(data, **options)[0].chunk(time=5), 4, dim="time")
    expected = data.astype(float).groupby("time.month").mean()
    np.testing.assert_allclose(fit.mean.transpose(*expected.dims), expected, rtol=1e-12)
    np.testing.assert_array_equal(fit.indices["time"], plain.indices["time"])
    assert fit.error == pytest.approx(error_by_hand(data, fit.reconstruct(), **options), rel=1e-4)


def test_tol_refers_to_the_anomalies_whatever_the_unit():
    kelvin = field(offset=280, noise=0.01)
    fits = [dcur.cur(d, tol=0.1, dim="time", center="time") for d in (kelvin, kelvin - 273.15)]
    assert len(fits[0].R) == len(fits[1].R) > 3
    assert error_by_hand(kelvin, fits[0].reconstruct(), center="time") <= 0.1


def test_complex_data_is_centred_too():
    data = field() + 1j * field(seed=1)
    fit = dcur.cur(data, 5, dim="time", center="time", scale="time")
    expected = error_by_hand(data, fit.reconstruct(), center="time", scale="time")
    assert fit.error == pytest.approx(expected)


@pytest.mark.parametrize("size", [1e-100, 1e55])
@pytest.mark.parametrize("center", ["time", SPACE])
def test_the_size_of_the_values_makes_no_difference(size, center):
    data = field().chunk(lat=2)
    with separate_blocks():
        fits = [dcur.cur(d, 4, dim="time", center=center) for d in (data, data * size)]
    assert fits[1].error == pytest.approx(fits[0].error)


def test_what_is_constant_is_left_unscaled_and_is_chosen_last():
    values = np.random.default_rng(0).standard_normal((30, 6))
    values[:, [0, 3]] = 0.1, 1e6 / 3
    fit = dcur.cx(values, 4, center=0, scale=0)
    assert fit.indices["dim_1"].tolist() == [1, 2, 4, 5]
    assert fit.scale.values[[0, 3]].tolist() == [1, 1]
    np.testing.assert_allclose(fit.reconstruct(), values, atol=1e-9)


@pytest.mark.parametrize("shape", [(300, 40), (60, 1500), (1500, 1400)])
@pytest.mark.parametrize(
    "options", [{"center": 0, "scale": 0}, {"center": 1}, {"center": 1, "scale": 0}]
)
@pytest.mark.parametrize("decompose", [dcur.cur, dcur.cx])
def test_sparse_data_gives_what_dense_data_gives(shape, options, decompose):
    matrix = sp.random_array(shape, density=0.05, format="csr", rng=0)
    fit, data = decompose(matrix, 5, **options), xr.DataArray(matrix.toarray())
    named = {key: f"dim_{axis}" for key, axis in options.items()}
    actual = error_by_hand(data, fit.reconstruct(), **named)
    assert fit.error == pytest.approx(actual, rel=1e-6)
    assert fit.measure_error(matrix) == pytest.approx(actual, rel=1e-6)
    assert fit.error <= 1.03 * decompose(by_hand(data, **named)[0], 5).error
    assert hasattr(fit.C.data, "nnz")


def test_a_centred_fit_never_makes_a_sparse_matrix_dense():
    import tracemalloc

    matrix = sp.random_array((20_000, 30_000), density=3e-4, format="csr", rng=0)
    tracemalloc.start()
    fit = dcur.cur(matrix, 5, center=0, scale=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.9 < fit.error < 1
    assert peak < 8 * 20_000 * 30_000 / 20


def test_farm_ads_is_centred_without_being_made_dense(data_dir):
    import tracemalloc

    from sklearn.datasets import load_svmlight_file

    ads = sp.csr_array(load_svmlight_file(str(data_dir / "farm_ads/farm-ads.svmlight"))[0])
    tracemalloc.start()
    fit = dcur.cx(ads, 10, center=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * math.prod(ads.shape) / 5
    chosen = ads[:, fit.indices["dim_1"]].toarray()
    basis = np.linalg.qr(chosen - chosen.mean(axis=0))[0]
    whole = (ads**2).sum() - ads.shape[0] * (ads.mean(axis=0) ** 2).sum()
    assert fit.error == pytest.approx(np.sqrt(1 - ((ads.T @ basis) ** 2).sum() / whole))


@pytest.mark.parametrize("choice", [("time", "time", "lat"), (SPACE, None, "time")])
@pytest.mark.parametrize("chunks", [{"lat": 3}, {"time": 7}])
def test_leverage_scores_are_those_of_the_prepared_data(choice, chunks):
    data = field()
    options = options_for(data, *choice)
    with separate_blocks():
        scores = dcur.leverage_scores(data.chunk(chunks), 3, dim="time", **options).compute()
    left, _, right = np.linalg.svd(by_hand(data, **options)[0].values.reshape(36, -1))
    np.testing.assert_allclose(scores.slabs, (left[:, :3] ** 2).mean(axis=1), atol=1e-4)
    np.testing.assert_allclose(
        scores.fibers.values.ravel(), (right[:3] ** 2).mean(axis=0), atol=1e-4
    )


def test_the_statistics_of_very_many_fibers_are_not_held(monkeypatch):
    monkeypatch.setattr("dcur.standardize.matrix._MOST_KEPT_STATISTICS", 1)
    data, options = field(masked=True), {"center": "time.month", "scale": "time"}
    with separate_blocks():
        fit = dcur.cur(data.chunk(lat=3), 4, dim="time", **options)
    assert fit.mean.chunks is not None
    xr.testing.assert_allclose(fit.mean.compute(), data.groupby("time.month").mean())
    assert fit.error == pytest.approx(error_by_hand(data, fit.reconstruct(), **options))
    assert fit.error == pytest.approx(fit.measure_error(data))
    xr.testing.assert_allclose(fit.predict_slabs(data), fit.reconstruct())


def test_ostia_with_area_weights_has_the_patterns_of_xeofs():
    xeofs = pytest.importorskip("xeofs")
    sst = dcur.datasets.ostia().astype(float)
    model = xeofs.single.EOF(n_modes=10, use_coslat=True, solver="full").fit(sst, dim="time")
    options = {"dim": "time", "center": "time", "weights": "coslat"}
    fit = dcur.cur(sst, 10, **options)
    explained = float(model.explained_variance_ratio().sum())
    assert 1 - fit.svd_error**2 == pytest.approx(explained, rel=1e-6)
    scores = dcur.leverage_scores(sst, 10, **options)
    theirs = (
        (model.components() ** 2).mean("mode").fillna(0).reindex_like(scores.fibers, fill_value=0)
    )
    np.testing.assert_allclose(scores.fibers, theirs.transpose(*scores.fibers.dims), atol=1e-8)
    chosen = ((fit.C - fit.mean) * fit.weights**0.5).fillna(0).transpose("slab", ...)
    first = model.components().isel(mode=slice(3)).fillna(0).reindex_like(fit.mean, fill_value=0)
    basis = np.linalg.qr(chosen.values.reshape(10, -1).T)[0]
    cosines = np.linalg.svd(
        first.transpose("mode", *chosen.dims[1:]).values.reshape(3, -1) @ basis
    )[1]
    assert cosines.min() > 0.97

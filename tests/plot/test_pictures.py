"""What is drawn is checked against plain NumPy, by reading the values back from the figure."""

import tracemalloc

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.cbook import is_math_text
from matplotlib.text import Text
from numpy.testing import assert_allclose, assert_array_equal

import dcur
import dcur.plot
from dcur.drawing.thinning import CURVE_POINTS, IMAGE_SIDE, peaks
from tests.models.kinds import field
from tests.plot import cases
from tests.prepared import weather
from tests.support import (
    Counted,
    low_rank,
    optimal_error,
    picks,
    separate_blocks,
    svd_error,
    unfolded,
)


def image(ax):
    return ax.collections[0].get_array().filled(np.nan)


def dots(ax):
    return np.asarray(ax.collections[-1].get_offsets())


def curve(ax, number=0):
    return np.asarray(ax.lines[number].get_ydata())


def order(fit, side="slabs"):
    """The picks' numbers in the order of the fit's table."""
    return fit._pick_order(side).order


def plain_values(data):
    return data.toarray() if sp.issparse(data) else np.asarray(data) * 1.0


@pytest.fixture(scope="module")
def cube():
    return cases.cube()


@pytest.fixture(scope="module")
def fit(cube):
    return dcur.cur(cube, 4)


def test_slabs_are_the_data_with_its_labels_and_units(cube, fit):
    positions = cube.indexes["band"].get_indexer(fit.table().band)
    for rank, (ax, at) in enumerate(zip(fit.plot.slabs(), positions, strict=True), 1):
        assert_array_equal(image(ax), cube[..., at])
        assert ax.get_title() == f"{rank}: band = {400 + 25 * at} [nm]"
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("lon", "latitude [°N]")
        assert ax.collections[0].colorbar.ax.get_ylabel() == "radiance [W]"
        assert ax.get_ylim() == (39.5, 60.5)  # north is up, though the labels descend
        assert ax.collections[0].get_coordinates()[0, 0].tolist() == [-0.5, 60.5]


def test_colours_follow_xarray(cube):
    for data in (cube, cube + 100):
        fit = dcur.cur(data, 2)
        for style in ({}, {"robust": True}, {"vmin": -1, "vmax": 200, "cmap": "magma"}):
            ours = fit.plot.slabs(1, **style)[0].collections[0]
            theirs = data.sel(band=fit.table().band[0]).plot(ax=plt.figure().gca(), **style)
            assert ours.cmap.name == theirs.cmap.name
            assert_allclose(ours.get_clim(), theirs.get_clim())


def test_fibers_are_drawn_as_curves_and_at_their_places(cube, fit):
    ax, where = fit.plot.fibers(), fit.table("fibers")
    places = list(zip(where["lat"], where["lon"], strict=True))
    assert_array_equal([line.get_ydata() for line in ax.lines], [cube.loc[at] for at in places])
    assert_array_equal(ax.lines[0].get_xdata(), cube.band)
    names = [f"{rank}: {lat:g}, {lon:g}" for rank, (lat, lon) in enumerate(places, 1)]
    assert [entry.get_text() for entry in ax.get_legend().get_texts()] == names
    assert_array_equal(dots(fit.plot.fiber_map()).T, [where["lon"], where["lat"]])
    assert_array_equal(dots(fit.plot.fiber_map(x="lat")).T, [where["lat"], where["lon"]])


def test_the_rows_of_a_matrix_are_named_on_its_map():
    table = cases.table()
    fit = dcur.cur(table, 3)
    ax, (rows, columns) = fit.plot.fiber_map(), picks(fit)
    rows = rows[order(fit, "fibers")]
    heights = np.sqrt((table.to_numpy()[np.ix_(rows, columns)] ** 2).mean(axis=1))
    assert_allclose(dots(ax).T, [rows, heights])
    assert {name.get_text() for name in ax.texts} == {f"({a}, {b})" for a, b in table.index[rows]}


def test_compare_shows_the_slab_asked_for(cube, fit):
    rebuilt = fit.reconstruct()
    for how in ({"sel": {"band": 480}}, {"isel": {"band": 3}}, {"isel": {"band": -13}}):
        shown = [image(ax) for ax in fit.plot.compare(cube.T, **how)]
        assert_allclose(
            shown, [cube[..., 3], rebuilt[..., 3], (cube - rebuilt)[..., 3]], atol=1e-12
        )


def test_compare_avoids_a_missing_slab_and_keeps_the_mask():
    data = cases.masked()
    for ax in dcur.cur(data, 3).plot.compare(data):
        assert_array_equal(np.isnan(image(ax)), np.isnan(data[..., 0]))


def test_other_dimensions_are_fixed_by_label():
    data = cases.order_four()
    fit = dcur.cur(data, 2)
    original = fit.plot.compare(data, sel={"level": 500, "time": "2000-03"}, y="x")[0]
    assert_array_equal(image(original), data[1, :, :, 0, 2].T)
    assert " ".join(original.get_title().split()) == "original, time = 2000-03-01, level = 500"
    profile = fit.plot.slabs(1, isel={"y": 2, "x": 3})[0]
    assert_array_equal(curve(profile), fit.C[:, 2, 3, 0, order(fit)[0]])


def test_numbers_out_of_order_are_drawn_to_scale():
    bands = [400, 690, 680, 900]  # two spectrometers overlap
    data = xr.DataArray(low_rank((9, 4, 3), 2), {"band": bands}, ("pixel", "band", "time"))
    fit = dcur.cur(data, 2, dim="band")
    line = fit.plot.fibers().lines[0]
    assert_array_equal(line.get_xdata(), sorted(bands))
    assert_array_equal(line.get_ydata(), fit.R.sortby("band")[order(fit, "fibers")[0]])
    fit = dcur.cur(data, 2, dim="time")
    (mesh,) = fit.plot.slabs()[0].collections
    assert_array_equal(mesh.get_coordinates()[0, :, 0], [260, 540, 685, 795, 1005])
    assert_array_equal(mesh.get_array(), fit.C.sortby("band")[..., order(fit)[0]])


@pytest.mark.parametrize("labels", [[340, 350, 0, 10], [700, 400, 700, 400]])
def test_ticks_name_numbers_that_make_no_scale(labels):
    data = xr.DataArray(low_rank((9, 4), 2), {"band": labels}, ("pixel", "band"))
    ax = dcur.cur(data, 2).plot.fibers()
    assert_array_equal(ax.lines[0].get_xdata(), range(4))
    assert [tick for tick in ax.xaxis.major.formatter.format_ticks(range(-1, 5)) if tick] == [
        str(band) for band in data.band.values
    ]


@pytest.mark.parametrize("case", cases.CASES)
def test_every_kind_of_data_gets_true_pictures(case):
    data = cases.CASES[case]()
    fit, values = dcur.cur(data, 3), plain_values(data)
    overview = fit.plot()
    overview[0].figure.canvas.draw()
    assert len(overview) == 5

    A, rebuilt = np.nan_to_num(unfolded(values)), np.nan_to_num(unfolded(fit.reconstruct()))
    with np.errstate(invalid="ignore"):
        errors = np.linalg.norm(A - rebuilt, axis=0) / np.linalg.norm(A, axis=0)
    assert_allclose(curve(fit.plot.error_per_slab(data)), errors, atol=1e-6)

    ax = fit.plot.error_by_rank(data)
    assert_allclose(curve(ax, 1), [svd_error(A, rank) for rank in (1, 2, 3)], rtol=1e-5)
    assert_allclose(curve(ax)[-1], optimal_error(A, *picks(fit)), rtol=1e-5)
    assert (curve(ax) >= curve(ax, 1)).all()

    scores = (np.abs(np.linalg.svd(A, full_matrices=False)[2][:3]) ** 2).mean(axis=0)
    slabs, _ = fit.plot.leverage(data, top=2)
    assert_allclose(dots(slabs)[:, 1], np.sort(scores)[:-3:-1], rtol=1e-4)
    assert_allclose(curve(slabs), 1 / len(scores))


@pytest.mark.parametrize("shape", [(40, 1400), (1300, 1400)])
def test_error_by_rank_with_many_slabs(shape):
    A = low_rank(shape, 6, noise=0.1, decay=0.6)
    fit = dcur.cx(A, 3)
    ax = fit.plot.error_by_rank(A)
    values = np.linalg.svd(A, compute_uv=False)
    best = [np.linalg.norm(values[rank:]) / np.linalg.norm(values) for rank in (1, 2, 3)]
    assert_allclose(curve(ax, 1), best, rtol=1e-6)
    assert_allclose(curve(ax)[-1], fit.error)


def test_a_cx_shows_its_weights(cube):
    fit = dcur.cx(cube, 3)
    assert_array_equal([line.get_ydata() for line in fit.plot()[-1].lines], fit.X[order(fit)])
    with pytest.raises(dcur.InputError, match="no fibers"):
        fit.plot.fibers()


def test_leverage_names_the_highest_whatever_the_chunks(cube):
    scores = dcur.leverage_scores(cube.chunk({"lat": 4, "lon": 7}), 2)
    with separate_blocks():
        _, ax = dcur.plot.leverage(scores, top=3)
    highest = scores.fibers.to_series().nlargest(3).index
    assert {name.get_text() for name in ax.texts} == {f"{a:g}, {b:g}" for a, b in highest}
    assert_allclose(image(ax), scores.fibers)
    assert_allclose(curve(ax.collections[0].colorbar.ax), 1 / (21 * 30))


def test_thinned_leverage_keeps_a_lone_peak():
    scores = xr.DataArray(np.full(100_003, 1e-6), dims="row")
    scores[77_777] = 0.5
    ax = dcur.plot.leverage(scores, top=1)
    stems = ax.collections[0].get_segments()
    assert len(stems) <= CURVE_POINTS
    assert max(stem[1, 1] for stem in stems) == 0.5
    assert ax.texts[0].get_text() == "77777"


def test_labels_are_never_formulas():
    data = cases.hostile()
    plot = dcur.cur(data, 5).plot
    drawn = [plot(), plot.compare(data), plot.leverage(data), plot.weights()]
    for figure in (np.ravel(axes)[0].figure for axes in drawn):
        figure.canvas.draw()
        texts = [text.get_text() for text in figure.findobj(Text)]
        assert not any(map(is_math_text, texts))
        assert any("$\\frac{$" in text.replace("\\$", "$") for text in texts)
    assert "_hidden" in [entry.get_text()[3:] for entry in drawn[-1].get_legend().get_texts()]


def test_large_slabs_are_thinned_out_and_never_held_whole():
    y, x = (da.arange(4000.0, chunks=500) for _ in range(2))
    data = da.stack([y[:, None] + x, y[:, None] - x], axis=-1)
    fit = dcur.cur(data, n_slabs=8, n_fibers=4, method="uniform")
    fit.plot.slabs(1)  # imports and caches
    tracemalloc.start()
    shown = image(fit.plot.slabs(1)[0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert shown.shape == (IMAGE_SIDE, IMAGE_SIDE)
    assert shown[[0, -1], [0, -1]].tolist() == [0, 2 * 3999]
    assert peak < data[..., 0].nbytes / 2


def test_thinning_keeps_the_entries_of_sparse_data():
    data = cases.CASES["sparse"]()
    fit = dcur.cur(data, 2)
    line = fit.plot.slabs(1)[0].lines[0]
    column = data[:, [fit.table().dim_1[0]]].toarray().ravel()
    assert_array_equal(line.get_ydata(), column[line.get_xdata()])
    assert len(line.get_xdata()) <= CURVE_POINTS
    assert np.count_nonzero(line.get_ydata()) > 0.9 * np.count_nonzero(column)


def test_pictures_read_no_more_than_they_need():
    counted = Counted(low_rank((20, 20, 12), 3, noise=0.1), (10, 10, 1))
    plot = dcur.cur(counted.lazy, 3).plot
    for draw, slabs_read in [
        (plot.fibers, 0),
        (plot.slabs, 3),
        (lambda: plot.compare(counted.lazy), 4),
        (lambda: plot.error_per_slab(counted.lazy), 12),
    ]:
        counted.corners.clear()
        draw()
        assert len(counted.corners) == 4 * slabs_read


@given(st.lists(st.floats(0, 1), min_size=1, max_size=60), st.integers(1, 20))
def test_peaks_are_few_in_order_and_hold_the_highest(heights, most):
    kept = peaks(np.array(heights), most)
    assert len(kept) <= most
    assert (np.diff(kept) > 0).all()
    assert np.array(heights)[kept].max() == max(heights)


def test_the_callers_axes_are_used(cube, fit):
    _, axes = plt.subplots(2, 2)
    assert list(fit.plot.slabs(ax=axes)) == list(axes.flat)
    assert len(plt.get_fignums()) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": "band"}, "A slab has the dimensions"),
        ({"x": "lat", "y": "lat"}, "different ones"),
        ({"sel": {"depth": 1}}, "not a dimension"),
        ({"sel": {"band": "red"}}, "0 labels along 'band'"),
        ({"isel": {"band": 16}}, "from 0 to 15"),
        ({"ax": [None]}, "3 panels"),
    ],
)
def test_bad_options_name_the_remedy(cube, fit, options, message):
    with pytest.raises(dcur.InputError, match=message):
        fit.plot.compare(cube, **options)


def test_times_with_a_zone_stand_at_their_values():
    times = pd.date_range("2024-10-20", periods=400, freq="h", tz="Europe/Berlin")
    table = pd.DataFrame(low_rank((400, 5), 2), times)
    line = dcur.cur(table, 2).plot.slabs()[0].lines[0]
    assert line.get_linestyle() == "-"
    assert_allclose(np.diff(line.get_xdata()), 1 / 24)


def test_error_by_rank_marks_the_error_of_a_fit_that_has_only_an_estimate():
    values = low_rank((80, 60), 12, decay=0.8)
    fit = dcur.cur(values, 4, method="cross")
    star = fit.plot.error_by_rank(values).lines[-1]
    missed = np.linalg.norm(values - fit.reconstruct().values) / np.linalg.norm(values)
    assert_allclose(star.get_ydata(), missed)


def test_a_dataset_is_drawn_variable_by_variable():
    data = weather()
    fit = dcur.cur(data, 4, dim="time", scale=...)
    drawn = fit.plot.slabs(1)
    assert list(drawn) == ["sst", "wind"]
    assert_array_equal(image(drawn["sst"][0]), data.sst.sel(time=fit.table().time[0]))
    titles = [ax.get_title().partition(";")[0] for ax in fit.plot.leverage(data)]
    assert titles == ["times", "places of sst", "places of wind"]
    with pytest.raises(dcur.InputError, match="Name it"):
        fit.plot.slabs(ax=plt.figure().gca())
    with pytest.raises(dcur.InputError, match="all variables together"):
        fit.plot["sst"].error_by_rank(data)


def test_a_series_is_drawn_by_name_and_a_variable_without_fibers_says_so():
    data = weather()
    fit = dcur.cur(data, 1, dim="time", scale=..., keep={"variable": "index"})
    assert_array_equal(curve(fit.plot["index"].fibers()), data["index"])
    with pytest.raises(dcur.InputError, match="no fibers in this variable"):
        fit.plot["sst"].fiber_map()


def test_the_overview_refuses_the_callers_axes(fit):
    with pytest.raises(dcur.InputError, match="its own figure"):
        fit.plot(ax=plt.figure().gca())


def test_the_uniform_level_of_fibers_counts_every_variable():
    data = xr.Dataset({"heat": field(station=9), "flow": field(1, gauge=5)})
    axes = dcur.plot.leverage(dcur.leverage_scores(data, 2, dim="time"))
    assert [ax.lines[-1].get_ydata()[0] for ax in axes] == [1 / 36, 1 / 14, 1 / 14]

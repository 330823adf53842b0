"""No text covers other text or the values, and what differs in the data differs in the picture."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.colors import to_rgba_array
from numpy.testing import assert_allclose

import dcur
from dcur.drawing import marks
from dcur.drawing.ticks import fitted, quantity
from dcur.labels.frame import Frame
from tests.plot.test_maps import drawn, grid, stations
from tests.support import low_rank

NAMES = [f"property {letter}" for letter in "abcdefghijk"] + ["the longest name of them all", "z"]
STANDARDISED = {"center": "sample", "scale": "sample"}


def table():
    values = low_rank((40, 13), 4, noise=0.3) * np.logspace(0, 4, 13)
    return xr.DataArray(values, {"property": NAMES}, ("sample", "property"))


def shown_ticks(axis):
    axis.figure.canvas.draw()
    low, high = axis.get_view_interval()
    ticks = [*axis.get_major_ticks(), *axis.get_minor_ticks()]
    return [own.label1 for own in ticks if low <= own.get_loc() <= high and own.label1.get_text()]


def test_a_short_logarithmic_axis_has_plain_numbers_apart():
    ax = plt.figure(figsize=(3, 1.8)).gca()
    values = np.geomspace(54, 1.4, 20)
    ax.plot(np.arange(20) + 1, values)
    marks.label_rank_axes(ax, values, "mode", "share")
    labels = shown_ticks(ax.yaxis)
    assert [own.get_text() for own in labels] == ["2", "5", "10", "20", "50"]
    boxes = [own.get_window_extent() for own in labels]
    assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))


@pytest.mark.parametrize("dim", ["sample", "property"])
def test_a_standardised_table_is_drawn_standardised(dim):
    data = table()
    fit = dcur.cur(data, 3, dim=dim, **STANDARDISED)
    expected = (data - data.mean("sample")) / data.std("sample")
    (other,) = set(data.dims) - {dim}
    slabs = fit.plot.slabs()
    for ax, label in zip(slabs, fit.table("slabs")[dim], strict=True):
        assert_allclose(ax.lines[0].get_ydata(), expected.sel({dim: label}))
    fibers = fit.plot.fibers()
    for line, label in zip(fibers.lines, fit.table("fibers")[other], strict=True):
        assert_allclose(line.get_ydata(), expected.sel({other: label}))
    assert slabs[0].get_ylabel() == fibers.get_ylabel() == "scaled anomaly"
    ax = fit.plot.fiber_map()
    x, y = ax.collections[1].get_offsets().T
    assert_allclose(y, ax.lines[0].get_ydata()[x.astype(int)])


def test_every_column_is_named_and_the_legend_clears_the_names():
    options = {"dim": "sample", **STANDARDISED}
    pattern = dcur.svd(table(), 3, **options).plot(1)[0]
    *_, where, _ = dcur.cur(table(), 2, **options).plot(alternatives=True)
    for ax in (pattern, where):
        assert [own.get_text() for own in shown_ticks(ax.xaxis)] == NAMES
        assert marks.inches(ax)[1] > 1.4
    assert where.get_legend().get_window_extent().y1 <= where.xaxis.get_tightbbox().y0 + 1


def test_the_numbers_of_the_chosen_slabs_hide_no_peak():
    ax = dcur.cur(grid(), 2, dim="time", center="time").plot.fibers(alternatives=True)
    ax.figure.canvas.draw()
    _, peak = ax.transData.transform((0, max(line.get_ydata().max() for line in ax.lines)))
    assert all(number.get_window_extent().y0 > peak for number in ax.texts[2:])
    _, trough = ax.transData.transform((0, min(line.get_ydata().min() for line in ax.lines)))
    assert all(lane.get_window_extent().y1 < trough for lane in ax.texts[:2])


def test_a_name_avoids_the_picks_that_have_none():
    ax = plt.figure().gca()
    ax.set(xlim=(0, 1), ylim=(0, 1))
    marks.name_points(ax, np.array([0.2, 0.27]), np.array([0.5, 0.5]), ["a long name"])
    ax.figure.canvas.draw()
    (name,) = ax.texts
    assert (
        not name.get_bbox_patch().get_window_extent().contains(*ax.transData.transform((0.27, 0.5)))
    )


def test_a_shared_colour_bar_points_to_the_extremes_of_every_panel():
    data = grid()
    data[5, 2, 2] += 100
    axes = dcur.cx(data, 3, dim="time", center="time").plot.slabs(vmax=50)
    assert [ax.collections[0].colorbar.extend for ax in axes] == ["max"] * 3


def test_labels_do_not_stutter_or_end_in_a_lone_word():
    frame = Frame.of(grid().rename("SST anomalies"))
    assert quantity(frame, "RMS anomaly") == "SST RMS anomaly [K]"
    assert quantity(frame) == "SST anomalies [K]"
    assert (
        fitted("time = 2005-07-19: 4% gaps, in red", 2.9) == "time = 2005-07-19:\n4% gaps, in red"
    )


def test_sensors_are_counted_in_the_datas_words():
    ax, _ = dcur.apps.Sensors(3, dim="time").fit(stations()).plot()
    assert ax.get_title() == "3 chosen stations, and the uncertainty"


def test_a_filled_station_differs_from_one_that_never_reported():
    data = stations()
    data[:, 0] = data[4, 7] = np.nan
    given, filled, _ = dcur.complete(data, rank=2, dim="time").plot(data, isel={"time": 4})
    assert given.get_title().endswith("gaps, in red")
    for ax in (given, filled):
        assert_allclose(ax.collections[-1].get_offsets(), [[data.lon[7], data.lat[7]]])


def test_missing_land_differs_from_every_shaded_region():
    ax = dcur.cur(grid(), 2, dim="time").plot.fiber_map(alternatives=True)
    cmap = ax.collections[0].cmap
    greys = cmap(np.arange(cmap.N))
    regions = (greys + to_rgba_array([f"C{n}" for n in range(10)])[:, None]) / 2
    colours = np.vstack([greys, *regions])
    assert np.linalg.norm(colours - cmap.get_bad(), axis=1).min() > 0.18


def test_an_uneven_mesh_has_no_specks():
    x, y = np.random.default_rng(0).random((2, 4000))
    across, up, image = drawn({"x": (["node"], x), "y": (["node"], y)}, x + y)
    is_inside = np.maximum(abs(across - 0.5), abs(up - 0.5)) < 0.45
    assert_allclose(image[is_inside], (across + up)[is_inside])

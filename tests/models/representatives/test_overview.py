"""What `Representatives.plot` draws, against plain NumPy."""

import itertools

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dcur
from dcur.apps import representatives
from dcur.drawing.figure import offscreen
from dcur.plot.report import report_html


@pytest.fixture(autouse=True)
def no_windows():
    pytest.importorskip("matplotlib")
    with offscreen():
        yield


def record(n_series=2):
    values = np.random.default_rng(0).standard_normal((30 * 24, n_series)).cumsum(axis=0)
    times = pd.date_range("2021-01-01", periods=len(values), freq="h")
    coords = {"time": times, "plant": list("abcdefg")[:n_series]}
    return xr.DataArray(values, coords, ("time", "plant"))


def assert_duration_curve(line, values):
    """Each height must lie within one place of where its share falls in the sorted values."""
    falling = np.sort(values)[::-1]
    shares, heights = line.get_data()
    places = np.round(shares / 100 * len(falling)).astype(int)
    assert (heights <= falling[(places - 1).clip(0, len(falling) - 1)]).all()
    assert (heights >= falling[(places + 1).clip(0, len(falling) - 1)]).all()
    assert (heights[0], heights[-1]) == (falling[0], falling[-1])


@pytest.mark.parametrize("is_saved", [False, True])
def test_periods_stand_on_the_record_with_its_duration_curves(is_saved, tmp_path):
    data = record()
    days = representatives(data, 4, period="1D")
    if is_saved:
        days.save(tmp_path / "days.zarr")
        days = dcur.load(tmp_path / "days.zarr")
    assignment, weights, *panels = days.plot()
    assert assignment.get_title().startswith("4 of the 30 days")
    rows = assignment.collections[0].get_offsets()[:, 1].astype(int)
    assert_array_equal(days.selected["time"][rows], days.assignment)
    assert_array_equal([bar.get_width() for bar in weights.patches], days.weights)
    chosen = data.values.reshape(30, 24, 2)[days.indices["time"]]
    for number, (duration, course) in enumerate(zip(panels[:2], panels[2:], strict=True)):
        assert duration.get_title() == "ab"[number]
        assert_duration_curve(duration.lines[0], data.values[:, number])
        repeated = chosen[..., number].repeat(days.counts, axis=0)
        assert_duration_curve(duration.lines[1], repeated.ravel())
        assert_array_equal([line.get_ydata() for line in course.lines], chosen[..., number])


def test_of_many_series_those_that_vary_most_are_drawn():
    data = record(7) * xr.DataArray([1e3, 1, 1, 1e3, 1, 1e3, 1e3], dims="plant")
    axes = representatives(data, 3, period="1D").plot()
    assert [ax.get_title() for ax in axes[2:6]] == list("adfg")


def test_a_lazy_record_is_read_only_if_it_is_passed():
    data = record()
    read = set()

    def noted(block, block_id=None):
        read.add(block_id[0])
        return block

    chunked = data.chunk(time=24)
    lazy = chunked.copy(data=chunked.data.map_blocks(noted, meta=data.values[:0]))
    with dask.config.set(scheduler="synchronous"):
        days = representatives(lazy, 3, period="1D")
        read.clear()
        assert len(days.plot()[2].lines) == 1
        assert read <= set(days.indices["time"])
        assert_duration_curve(days.plot(lazy)[2].lines[0], data.values[:, 0])
    with pytest.raises(dcur.InputError, match="has shape"):
        days.plot(data[:48])


@pytest.mark.parametrize("is_saved", [False, True])
def test_samples_lie_at_their_principal_components(is_saved, tmp_path):
    values = np.random.default_rng(0).standard_normal((80, 3, 2)) * [[9, 1], [1, 4], [1, 1]] + 50
    found = representatives(xr.DataArray(values, dims=("scene", "y", "x")), 3, dim="scene")
    if is_saved:
        found.save(tmp_path / "scenes.zarr")
        found = dcur.load(tmp_path / "scenes.zarr")
    among, *images = found.plot()
    assert among.get_title().startswith("3 of the 80 scenes")
    anomalies = values - values.mean(axis=0)
    U, s, _ = np.linalg.svd(anomalies.reshape(80, -1), full_matrices=False)
    scores = (U * s)[:, :2] / np.sqrt(s @ s / 80)
    dots, rings = (own.get_offsets() for own in among.collections)
    assert_allclose(abs(dots), abs(scores), atol=1e-6)
    assert_array_equal(rings, dots[found.indices["scene"]])
    heaviest = found.table()["scene"].to_numpy()
    assert_allclose([ax.collections[0].get_array() for ax in images], anomalies[heaviest])
    assert sum(images[0].collections[0].get_clim()) == 0
    with pytest.raises(dcur.InputError, match="Only periods"):
        found.plot(values)


def test_samples_that_are_all_alike_are_drawn():
    among, _ = representatives(np.ones((6, 3)), 2, dim=0).plot()
    assert not among.collections[0].get_offsets().any()


@pytest.mark.parametrize("period", ["1D", None])
def test_dates_that_are_text_are_drawn_as_dates(period):
    data = record() if period else record()[::24]
    as_text = data.assign_coords(time=data.indexes["time"].strftime("%Y-%m-%d %H:%M:%S"))
    dated, spelled = (
        representatives(own, 4, dim="time", period=period).plot()[0 if period else 1]
        for own in (data, as_text)
    )
    assert_array_equal(spelled.collections[0].get_offsets(), dated.collections[0].get_offsets())
    names = [[label.get_text() for label in ax.get_yticklabels()] for ax in (dated, spelled)]
    assert names[0] == names[1]
    assert {len(name) for name in names[1]} == {len("2021-01-01")}


@pytest.mark.parametrize(("count", "stride"), [(24, 1), (40, 2)])
def test_rows_are_named_evenly_and_apart(count, stride):
    ax = representatives(record(1), count, period="12h").plot()[0]
    ax.figure.canvas.draw()
    assert_array_equal(ax.get_yticks(), np.arange(0, count, stride))
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert not any(upper.overlaps(lower) for upper, lower in itertools.pairwise(boxes))


@pytest.mark.parametrize("is_dataset", [False, True])
def test_a_scale_by_range_is_named(is_dataset, tmp_path):
    data = record().to_dataset("plant") if is_dataset else record()
    days = representatives(data, 4, period="1D", scale="range")
    days.save(tmp_path / "days.zarr")
    for model in (days, dcur.load(tmp_path / "days.zarr")):
        assert "scaled by the range of each series" in repr(model)


def test_months_that_are_text_keep_their_names():
    months = [f"2021-{month:02}" for month in range(1, 13)]
    chosen = representatives(record()[:12].assign_coords(time=months), 3, dim="time")
    names = [label.get_text() for label in chosen.plot()[1].get_yticklabels()]
    assert names == list(chosen.selected["time"])


def test_a_report_lists_days_by_their_dates():
    data = record(1)
    data = data.assign_coords(time=data.indexes["time"].strftime("%Y-%m-%d %H:%M:%S"))
    days = representatives(data, 4, period="1D", keep={"time": ["2021-01-09"]})
    page = report_html(days)
    assert "the 4 days" in page
    assert "1 of the days kept" in page
    assert ">2021-01-09</td>" in page

import numpy as np

import dcur
from tests.prepared import field, weather


def closed_and_kept(ax):
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["closed", "kept"]
    shade, frames = ax.collections[-2:]
    return ~np.ma.getmaskarray(shade.get_array()), frames.get_offsets().tolist()


def test_a_map_shows_what_was_closed_and_kept_also_after_loading(tmp_path):
    data = field()
    allow = [data.lat > 0, data.lon < 11, data.time.dt.month > 2]
    dcur.cur(data, 3, dim="time", allow=allow, keep={"lat": 30, "lon": 4}).save(tmp_path / "fit")
    closed, kept = closed_and_kept(dcur.load(tmp_path / "fit").plot.fiber_map())
    np.testing.assert_array_equal(closed, ~(allow[0] & allow[1]))
    assert kept == [[4, 30]]


def test_so_does_the_curve_of_a_matrix():
    data = field().isel(lat=0)
    fit = dcur.cur(data, 3, dim="time", allow=data.lon > 3, keep={"lon": 8})
    closed, kept = closed_and_kept(fit.plot.fiber_map())
    np.testing.assert_array_equal(closed[0], data.lon < 3)
    assert kept[0][0] == 8


def test_and_the_map_of_one_variable():
    data, keep = weather(), {"variable": "sst", "lat": 30, "lon": 4}
    fit = dcur.cur(
        data, 4, dim="time", scale=..., allow=[data.lat > 0, data.level > 300], keep=keep
    )
    closed, kept = closed_and_kept(fit.plot["sst"].fiber_map())
    np.testing.assert_array_equal(closed.all(axis=1), data.lat < 0)
    assert kept == [[4, 30]]

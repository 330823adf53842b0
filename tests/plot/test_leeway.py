"""The shading of where picks could move, against the table of alternatives."""

import numpy as np
import pytest
import xarray as xr

import dcur
import dcur.apps
from tests.models.test_alternatives import field, table

pytest.importorskip("matplotlib")


def near(model, side, labels, share, column="error"):
    """Return for each pick its own labels, and those of its stand-ins within a share."""
    picks = model.table() if isinstance(model, dcur.apps.Sensors) else model.table(side)
    found = model.alternatives(side)
    found = found[found[column] <= (1 + share) * picks[column].iloc[-1]]
    return [
        np.vstack([picks[labels].values[n], found[labels].values[found["pick"] == n + 1]])
        for n in range(len(picks))
    ]


def lanes(ax, size):
    """Return the whole numbers that each lane covers."""
    bars = [own for own in ax.collections if type(own).__name__ == "PolyCollection"]
    spans = [[path.get_extents() for path in own.get_paths()] for own in bars]
    return [{x for x in range(size) if any(box.containsx(x) for box in own)} for own in spans]


def legend_of(ax):
    return " ".join(ax.get_legend().get_texts()[-1].get_text().split())


@pytest.mark.parametrize(("given", "share"), [(True, 0.02), (0.2, 0.2)])
@pytest.mark.parametrize("has_target", [False, True])
def test_lanes_along_a_spectrum(given, share, has_target):
    data = table()
    fit = dcur.cur(data, 3, target=data.sum("band") ** 3 if has_target else None)
    column = "target_error" if has_target else "error"
    expected = [set(own.ravel()) for own in near(fit, "slabs", ["band"], share, column)]
    for ax in (fit.plot.weights(alternatives=given), fit.plot.fibers(alternatives=given)):
        assert lanes(ax, 14) == expected
        assert legend_of(ax) == f"where each band could move for under {share:.0%} more error"
    expected = [set(own.ravel()) for own in near(fit, "fibers", ["site"], share)]
    assert lanes(fit.plot.fiber_map(alternatives=given), 40) == expected
    assert not lanes(fit.plot.weights(), 14)


def test_halos_of_stations():
    data = field()
    data = data.assign_coords(lon=data.site * 1.0, lat=data.site * 7 % 5.0)
    sensors = dcur.apps.Sensors(3).fit(data)
    ax, _ = sensors.plot(alternatives=0.05)
    halos = np.vstack([own.get_offsets() for own in ax.collections if own.get_zorder() < 1])
    expected = np.unique(np.vstack(near(sensors, "fibers", ["lon", "lat"], 0.05)), axis=0)
    assert len(expected) > 3
    np.testing.assert_array_equal(np.unique(halos, axis=0), expected)
    assert legend_of(ax) == "where each sensor could move for under 5% more error"


def waves(side):
    y, x, time = np.ogrid[:side, :side, :12]
    values = np.cos(np.hypot(x, 2 * y) * time / (4 * side))
    return xr.DataArray(values, {"y": y.ravel(), "x": x.ravel()}, ("y", "x", "time"))


def test_discs_on_a_fine_grid_cover_the_stand_ins():
    fit = dcur.cur(waves(40), 1)
    ax = fit.plot.fiber_map(alternatives=0.01)
    (region,) = [own for own in ax.collections if hasattr(own, "levels")]
    (places,) = near(fit, "fibers", ["x", "y"], 0.01)
    rings = [type(path)(ring) for path in region.get_paths() for ring in path.to_polygons()]
    everywhere = np.argwhere(np.ones((40, 40)))
    is_inside = sum(ring.contains_points(everywhere) for ring in rings) % 2 == 1
    assert len(places) > 10
    assert {*map(tuple, everywhere[is_inside])} == {*map(tuple, places)}


def test_datasets_and_loaded_fits(tmp_path):
    data = xr.Dataset({"a": waves(6), "b": waves(6)[0] ** 2})
    dcur.cur(data, 5, dim="time", scale=...).save(tmp_path / "fit.zarr")
    for ax in dcur.load(tmp_path / "fit.zarr").plot.fiber_map(alternatives=True).values():
        assert "could move" in legend_of(ax)
    assert len(dcur.apps.Sensors(3, dim="time").fit(data).plot(alternatives=True)) == 3
    assert "could move" in legend_of(dcur.cx(table(), 2).plot(alternatives=True)[-1])


def test_refusals():
    with pytest.raises(dcur.InputError, match="above 0 and below 1"):
        dcur.cx(table(), 2).plot(alternatives=2)
    with pytest.raises(dcur.InputError, match="default method"):
        dcur.cx(table(), 2, method="deim").plot.weights(alternatives=True)

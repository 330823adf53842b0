"""Stations, meshes and curvilinear grids are maps; anomalies, words and labels are the data's."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.text import Text
from numpy.testing import assert_allclose, assert_array_equal

import dcur
from dcur.drawing.colours import with_missing
from dcur.drawing.views import View
from dcur.drawing.words import Noun, Words
from dcur.labels.frame import Frame
from dcur.plot.report import report_html
from tests.support import low_rank

NORTH = {"units": "degrees_north"}
EAST = {"units": "degrees_east"}


def stations(y="lat", x="lon", y_attrs=None, x_attrs=None, west=-100):
    rng = np.random.default_rng(0)
    coords = {
        "station": 3000 + 700 * np.arange(30),
        y: ("station", np.linspace(50, 70, 30), y_attrs),
        x: ("station", rng.uniform(west, west + 30, 30), x_attrs),
    }
    return xr.DataArray(low_rank((20, 30), 5, noise=0.1), coords, ("time", "station"), "Tmax")


def grid():
    coords = {
        "time": pd.date_range("2001-01-16 12:00", periods=24, freq="30D"),
        "lat": np.float32([-1.1111, -0.55555, 7.629395e-06, 0.55556]),
        "lon": np.arange(6.0),
    }
    values = np.linspace(280, 300, 6) + np.random.default_rng(0).normal(size=(24, 4, 6))
    values[:, 0, :2] = np.nan
    return xr.DataArray(values, coords, list(coords), "sst", {"units": "K"})


def drawn(coords, values):
    """Draw one slab, and return the centres of the image's pixels and its values."""
    dims = next(iter(coords.values()))[0]
    data = xr.DataArray(values[None], coords, ("time", *dims))
    ax = plt.figure().gca()
    View.of(Frame.of(data), 0).draw_field(ax, values, "", {})
    corners = ax.collections[0].get_coordinates()
    x, y = np.moveaxis(corners[1:, 1:] + corners[:-1, :-1], -1, 0) / 2
    return x, y, ax.collections[0].get_array().filled(np.nan)


@pytest.mark.parametrize(
    ("names", "aspect"),
    [(("lat", "lon"), 2), (("phi", "lam", NORTH, EAST), 2), (("y", "x"), 1)],
)
def test_stations_stand_at_their_places_in_true_proportions(names, aspect):
    data = stations(*names)
    y, x = names[:2]
    fit = dcur.cur(data, 3, dim="time")
    ax = fit.plot.fiber_map()
    assert (ax.get_xlabel().split()[0], ax.get_ylabel().split()[0]) == (x, y)
    assert_allclose(ax.get_aspect(), aspect)
    assert_allclose(ax.collections[-1].get_offsets(), fit.table("fibers")[[x, y]])
    dots = fit.plot.slabs(1, color="red", ms=2)[0].collections[0]
    assert_allclose(dots.get_offsets().T, [data[x], data[y]])
    assert_allclose(dots.get_array(), data[fit.table().time[0]])
    assert fit.plot.leverage(data)[1].get_xlabel() == ax.get_xlabel()


def test_x_and_y_name_a_dimension_or_two_coordinates():
    data = stations("north", "east")
    plot = dcur.cur(data, 3, dim="time").plot
    assert plot.fiber_map().get_xlabel() == "station"
    assert plot.fiber_map(x="east", y="north").get_xlabel() == "east"
    assert dcur.cur(stations(), 3, dim="time").plot.slabs(x="station")[0].lines
    with pytest.raises(dcur.InputError, match="two numeric coordinates"):
        plot.fiber_map(x="east")


def test_a_multiindex_places_its_rows_and_a_map_is_not_cut_at_the_date_line():
    data = stations(west=165)
    longitudes = (data.lon.values + 180) % 360 - 180
    rows = pd.MultiIndex.from_arrays([data.lat.values, longitudes], names=["lat", "lon"])
    (ax,) = dcur.cur(pd.DataFrame(data.values.T, rows), 3).plot.slabs(1)
    assert_allclose(ax.collections[0].get_offsets().T, [data.lon, data.lat])


def test_closed_stations_are_tinted_and_missing_ones_crossed():
    data = stations()
    data[:, 0] = np.nan
    ax = dcur.cur(data, 3, dim="time", allow=data.lat < 60).plot.fiber_map()
    assert_allclose(ax.collections[1].get_offsets(), [[data.lon[0], data.lat[0]]])
    assert_allclose(ax.collections[-1].get_offsets()[:, 1], data.lat[data.lat > 60])


def test_a_graded_and_stretched_mesh_is_whole_but_for_its_hole():
    x, y = (own.ravel() for own in np.meshgrid(np.geomspace(1, 3, 300), np.linspace(0, 2, 41)))
    outside = np.hypot(x - 2, y - 1) > 0.4
    x, y = x[outside], y[outside]
    x, y, image = drawn({"x": (["node"], x), "y": (["node"], y)}, x + 2 * y)
    radius = np.hypot(x - 2, y - 1)
    assert np.isnan(image[radius < 0.3]).all()
    assert_allclose(image[radius > 0.46], (x + 2 * y)[radius > 0.46])


def test_a_curvilinear_grid_is_drawn_by_its_latitudes_and_longitudes():
    radius, angle = np.meshgrid(np.linspace(5, 10, 12), np.linspace(0, 3, 40))
    lat, lon = radius * np.sin(angle), radius * np.cos(angle)
    x, y, image = drawn({"nav_lat": (["j", "i"], lat), "nav_lon": (["j", "i"], lon)}, lat - lon)
    ring = (abs(np.hypot(x, y) - 7.5) < 2.3) & (y > 1.5)
    assert_allclose(image[ring], (y - x)[ring])
    assert np.isnan(image[np.hypot(x, y) < 4]).all()


def test_a_grid_has_north_upwards_and_says_if_it_is_stretched():
    (ax,) = dcur.cx(grid().transpose("lon", "time", "lat"), 1, dim="time").plot.slabs()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("lon", "lat")
    strip = grid().assign_coords(lon=np.arange(6.0) * 10)
    (ax,) = dcur.cx(strip, 1, dim="time").plot.slabs()
    assert ax.get_ylabel() == f"lat\nstretched {round(ax.get_aspect())}×"


@pytest.mark.parametrize("center", ["time", "time.season"])
def test_a_centred_fit_is_drawn_as_anomalies(center):
    data = grid()
    groups = data.time.dt.season if "." in center else xr.zeros_like(data.time, int).rename("all")
    anomalies = data.groupby(groups) - data.groupby(groups).mean()
    fit = dcur.cur(data, 4, dim="time", center=center)
    chosen = anomalies.sel(time=fit.table().time.values)

    meshes = [ax.collections[0] for ax in fit.plot.slabs()]
    assert_allclose([mesh.get_array().filled(np.nan) for mesh in meshes], chosen)
    assert_allclose([mesh.get_clim() for mesh in meshes], [abs(chosen).max().values * [-1, 1]] * 4)
    assert meshes[0].colorbar.ax.get_ylabel() == "sst anomaly [K]"
    behind = fit.plot.fiber_map().collections[0].get_array().filled(np.nan)
    assert_allclose(behind, np.sqrt((chosen**2).mean("time")))
    first = fit.table("fibers").iloc[0]
    assert_allclose(fit.plot.fibers().lines[0].get_ydata(), anomalies.loc[:, first.lat, first.lon])
    original = fit.plot.compare(data, isel={"time": 5})[0].collections[0]
    assert_allclose(original.get_array().filled(np.nan), anomalies[5])
    raw = fit.plot.slabs(1, anomalies=False)[0].collections[0].get_array().filled(np.nan)
    assert_array_equal(raw, data.sel(time=chosen.time[0]))


@pytest.mark.parametrize("name", ["viridis", "RdBu_r", "Greys", "Blues", "BrBG", "copper", "bone"])
def test_what_is_missing_differs_from_every_value(name):
    cmap = with_missing(name)
    assert cmap(np.nan)[3] == 1
    assert np.linalg.norm(cmap(np.linspace(0, 1, 256)) - cmap(np.nan), axis=1).min() > 0.15


def test_the_overview_and_the_report_speak_the_datas_words():
    data = grid()
    fit = dcur.cur(data, 3, dim="time", center="time", keep={"lat": data.lat[2].item(), "lon": 3})
    figure = fit.plot()[0].figure.figure
    texts = " | ".join(" ".join(text.get_text().split()) for text in figure.findobj(Text))
    assert f"3 times and 3 places: an error of {100 * fit.error:.3g}% of the anomalies" in texts
    assert ": 0, 3 |" in texts
    page = report_html(fit).partition("<h2>Details")[0]
    words = " ".join(line for line in page.splitlines() if "base64" not in line)
    for unwanted in ("slab", "fiber", "e-06", "12:00"):
        assert unwanted not in texts + words


@pytest.mark.parametrize(
    ("dims", "slabs", "fibers"),
    [
        (("dim_0", "dim_1"), "columns", "rows"),
        (("dim_0", "dim_1", "dim_2"), "slices", "points"),
        (("y", "x", "band"), "bands", "pixels"),
        (("genes", "cell_type"), "cell types", "genes"),
        (("country", "t"), "values of t", "countries"),
        (("sample", "nm"), "wavelengths", "samples"),
        (("Hz", "wavenumber (cm-1)"), "wavenumbers", "frequencies"),
        (("items", "wavelength_nm"), "wavelengths", "items"),
    ],
)
def test_words(dims, slabs, fibers):
    words = Words.of(Frame.of(xr.DataArray(np.ones([2] * len(dims)), dims=dims)), len(dims) - 1)
    assert (words.slabs.many, words.fibers.many) == (slabs, fibers)


def test_a_noun_has_both_forms_whichever_is_given():
    for one, many in [("class", "classes"), ("batch", "batches"), ("city", "cities")]:
        assert Noun.of(one) == Noun.of(many) == Noun(one, many)

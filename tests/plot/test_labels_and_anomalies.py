"""Numbers in headers and in reprs, and the option ``anomalies`` of every model."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dcur
from dcur.labels.frame import Frame
from tests.plot import cases
from tests.support import low_rank


@pytest.mark.parametrize(
    ("header", "is_scale"),
    [
        ("1100 1102 1104 1106 1108", True),
        ("4000.5 3998.6 3996.7 3994.8 3992.9", True),
        ("0 1 2 3 4", False),
        ("001 002 003 004 005", False),
        ("12 940 951 7157 7160", False),
        ("1100 1102 1104 1106 pH", False),
    ],
)
def test_a_header_of_measurements_is_a_numeric_axis(header, is_scale):
    names = header.split()
    line = dcur.cx(pd.DataFrame(low_rank((20, 5), 3), columns=names), 2).plot.weights().lines[0]
    assert list(line.get_xdata()) == list(map(float, names) if is_scale else range(5))
    assert (line.get_linestyle() == "-") == is_scale


@pytest.mark.parametrize("fit", [dcur.svd, dcur.complete, dcur.cx])
def test_every_product_compares_anomalies_unless_told_not_to(fit):
    data = cases.cube() + 10
    model = fit(data, 3, dim="band", center="band")
    mean = model.mean.squeeze().values
    for anomalies in (True, False):
        axes = model.plot.compare(data, isel={"band": 5}, anomalies=anomalies)
        for ax, whole in zip(axes, (data, model.reconstruct()), strict=False):
            expected = whole[..., 5].values - anomalies * mean
            np.testing.assert_allclose(ax.collections[0].get_array(), expected, atol=1e-9)


def test_other_pictures_refuse_the_option_by_name():
    data = cases.cube()
    plot = dcur.cx(data, 2, dim="band").plot
    modes = dcur.svd(data, 2, dim="band").plot
    for draw in (plot.weights, modes, lambda **how: plot.error_by_rank(data, **how)):
        with pytest.raises(dcur.InputError, match="no option 'anomalies'"):
            draw(anomalies=False)


@pytest.mark.parametrize(
    ("latitude", "printed"),
    [
        (np.float32(42.4), "42.4"),
        (float(np.float32(42.4)), "42.4"),
        (42.400002, "42.4"),
        (42.40000123, "42.40000123"),
    ],
)
def test_a_place_is_printed_in_its_own_precision(latitude, printed):
    coords = {"lat": ("station", np.array([latitude])), "lon": ("station", [7.0])}
    frame = Frame.of(xr.DataArray([[1.0]], coords, ("time", "station")))
    lines = frame.describe_fibers("sensors", {"station": np.array([0])})
    assert lines["on the map"] == f"(lat, lon): ({printed}, 7)"

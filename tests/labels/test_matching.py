"""Data that meets a model has to measure the same thing in the same places."""

import numpy as np
import pytest
import xarray as xr

import dcur
from dcur.labels.units import same_unit
from tests.models.kinds import field

SAME = [
    ["K", "kelvin", "Kelvin", "degK", "degrees_K", "deg K", "kelvins"],
    ["degC", "°C", "degrees_C", "degree_Celsius", "Celsius", "deg C", "℃", "degrees Celsius"],
    ["degF", "degrees Fahrenheit"],
    ["m/s", "m s-1", "m s**-1", "m.s^-1", "meters per second", "metre/sec", "m s⁻¹"],
    ["m", "metres"],
    ["km/h"],
    ["kg m-2 s-1", "kg/m2/s", "kg/(m^2 s)", "kg s-1 m-2"],
    ["ug/m3", "µg m-3", "μg/m³"],
    ["mg/m3"],
    ["hPa", "mb", "millibars"],
    ["Pa", "Pascals"],
    ["mW"],
    ["MW"],
    ["1", "dimensionless", "kg/kg"],
    ["%", "percent"],
    ["0.001"],
    ["degrees_north", "degree_N", "degrees", "°"],
    ["radians", "rad"],
    ["Counts", "count"],
]


def test_spellings_of_one_unit_are_the_same_unit_and_no_other():
    spellings = [(number, unit) for number, group in enumerate(SAME) for unit in group]
    wrong = [(a, b) for i, a in spellings for j, b in spellings if same_unit(a, b) != (i == j)]
    assert wrong == []


@pytest.fixture(scope="module")
def curvilinear():
    data = field()
    latitudes = data.y / 10 + data.x / 100
    return data.assign_coords(lat=latitudes.variable, y=data.y.assign_attrs(units="km"))


def test_a_mean_in_other_units_is_refused():
    data = field()
    with pytest.raises(dcur.InputError, match="center array is in 'degC'"):
        dcur.cur(data, 2, dim="time", center=data.mean("time").assign_attrs(units="degC"))


@pytest.mark.parametrize("method", ["measure_error", "predict_slabs"])
def test_other_places_are_refused_until_the_remedy_is_followed(curvilinear, method):
    call = getattr(dcur.cur(curvilinear, 3, dim="time"), method)
    moved = curvilinear.assign_coords(lat=curvilinear.lat + 0.5)
    with pytest.raises(dcur.InputError, match=r"drop_vars\('lat'\)"):
        call(moved)
    np.testing.assert_allclose(call(moved.drop_vars("lat")), call(curvilinear))
    rounded = curvilinear.assign_coords(lat=curvilinear.lat.astype("float32"))
    np.testing.assert_allclose(call(rounded), call(curvilinear))
    with pytest.raises(dcur.InputError, match=r"coordinate 'y' .* is in 'm'"):
        call(curvilinear.assign_coords(y=curvilinear.y.assign_attrs(units="m")))


def test_any_quantity_can_be_picked_and_keeps_its_unit():
    data = field()
    picked = dcur.cur(data, 3, dim="time").pick(data.assign_attrs(units="m/s"), "fibers")
    assert picked.attrs["units"] == "m/s"


def test_a_day_of_the_year_needs_the_fitted_calendar_and_a_month_does_not():
    def dated(calendar):
        time = xr.date_range("2001-01-01", periods=36, calendar=calendar, use_cftime=True)
        return field().assign_coords(time=time)

    noleap, other = dated("noleap"), dated("360_day").isel(time=slice(30))
    with pytest.raises(dcur.InputError, match="calendar '360_day'"):
        dcur.cur(noleap, 2, dim="time", center="time.dayofyear", method="deim").predict_slabs(other)
    monthly = dcur.cur(noleap, 3, dim="time", center="time.month")
    np.testing.assert_allclose(monthly.predict_slabs(other), monthly.predict_slabs(noleap)[:30])
    with pytest.raises(dcur.InputError, match="calendar '360_day'"):
        monthly.measure_error(dated("360_day"))

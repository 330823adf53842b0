"""However an unrated item or a skipped question is marked, it counts as NaN does."""

import dask.array as da
import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from dcur.apps import Recommender, preference_tensor

FILL = 99
_rng = np.random.default_rng(0)
RATINGS = np.where(_rng.random((60, 7)) < 0.2, np.nan, _rng.integers(1, 6, (60, 7)))


def masked(values):
    return np.ma.masked_equal(np.nan_to_num(values, nan=FILL).astype("i2"), FILL)


def in_netcdf(values):
    file = netCDF4.Dataset(f"{_rng.random()}.nc", "w", diskless=True)
    dims = [file.createDimension(f"d{axis}", n).name for axis, n in enumerate(values.shape)]
    variable = file.createVariable("values", "i2", dims, fill_value=FILL)
    variable[:] = masked(values)
    return variable


FORMS = {
    "masked": masked,
    "masked rows": lambda values: list(masked(values)),
    "masked chunks": lambda values: da.from_array(masked(values), 25),
    "fill value": lambda values: xr.DataArray(masked(values).data, attrs={"_FillValue": FILL}),
    "lazy fill value": lambda values: FORMS["fill value"](values).chunk(),
    "netCDF4": in_netcdf,
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_every_door(form):
    marked, expected = FORMS[form], Recommender(5, 6).fit(RATINGS)
    fitted = Recommender(5, 6).fit(marked(RATINGS))
    assert (fitted.questions, fitted.basis_users) == (expected.questions, expected.basis_users)
    assert fitted.score(marked(RATINGS), top=2) == expected.score(RATINGS, top=2)
    assert_array_equal(preference_tensor(marked(RATINGS)), preference_tensor(RATINGS))
    answers = expected.answers(RATINGS)
    user = np.isnan(answers).sum(axis=1).argmax()
    for some in (slice(None), user):
        assert_array_equal(fitted.answers(marked(RATINGS[some])), answers[some])
        best = expected.recommend(answers[some], 3)
        assert_array_equal(fitted.recommend(marked(answers[some]), 3), best)


def test_a_masked_item_has_not_been_seen():
    fitted = Recommender(5, 6).fit(RATINGS)
    answers = fitted.answers(RATINGS)
    best = fitted.recommend(answers, 1, seen=RATINGS > 4)
    assert_array_equal(fitted.recommend(answers, 1, seen=masked(RATINGS) > 4), best)

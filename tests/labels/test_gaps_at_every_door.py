"""However an object marks its gaps, what lies under them is never taken for data."""

import dask.array as da
import h5py
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

import dcur
from tests.support import low_rank

WHOLE = low_rank((30, 8), 3, noise=0.01)
GAPPY = np.where(np.arange(30)[:, None] < 26, WHOLE, np.nan)
STORED = np.nan_to_num(GAPPY, nan=-999)


def in_hdf5(folder):
    dataset = h5py.File(folder / "a.h5", "w").create_dataset("v", data=STORED)
    dataset.attrs["_FillValue"] = [-999.0]
    return dataset


def in_zarr(folder):
    encoding = {"v": {"_FillValue": -999.0}}
    xr.DataArray(GAPPY, name="v").to_zarr(folder / "a", encoding=encoding, consolidated=False)
    return zarr.open_array(folder / "a/v")


FORMS = {
    "masked": lambda _: np.ma.masked_equal(STORED, -999),
    "masked chunks": lambda _: da.from_array(np.ma.masked_equal(STORED, -999), 10),
    "attribute": lambda _: xr.DataArray(STORED, attrs={"_FillValue": -999}),
    "h5py": in_hdf5,
    "zarr": in_zarr,
}


@pytest.mark.parametrize("form", FORMS)
def test_a_fit(form, tmp_path):
    fit, expected = dcur.cx(FORMS[form](tmp_path), 2), dcur.cx(GAPPY, 2)
    assert_array_equal(fit.C, expected.C)
    assert fit.error == pytest.approx(expected.error)


@pytest.mark.parametrize("form", FORMS)
def test_the_selector_refuses_them_as_it_does_nan(form, tmp_path):
    pytest.importorskip("sklearn")
    data, fitted = FORMS[form](tmp_path), dcur.apps.CURSelector(2).fit(WHOLE)
    for use in (dcur.apps.CURSelector(2).fit, fitted.transform):
        with pytest.raises(ValueError, match="NaN"):
            use(data)

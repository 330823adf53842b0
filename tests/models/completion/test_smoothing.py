import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import dcur
from benchmarks.filling import fitted
from benchmarks.gaps import clouds, scattered, swaths
from dcur.models.completion.smoothing import Smoothing
from tests.models.completion.support import weather
from tests.support import Counted, low_rank


def test_interpolation_solves_the_screened_laplace_equation():
    rng, reaches = np.random.default_rng(0), (2.0, 4.0)
    residual = np.where(scattered((9, 11), 0.5), np.nan, rng.standard_normal((9, 11)))
    residual[3:6, 4] = np.inf
    gaps = list(zip(*np.nonzero(np.isnan(residual)), strict=True))
    matrix, side = np.eye(len(gaps)), np.zeros(len(gaps))
    for row, (y, x) in enumerate(gaps):
        for at in (y - 1, x), (y + 1, x), (y, x - 1), (y, x + 1):
            if 0 <= at[0] < 9 and 0 <= at[1] < 11 and not np.isinf(residual[at]):
                weight = reaches[int(at[0] == y)] ** 2
                matrix[row, row] += weight
                if at in gaps:
                    matrix[row, gaps.index(at)] -= weight
                else:
                    side[row] += weight * residual[at]
    found = Smoothing(reaches).corrections(residual)[np.isnan(residual)]
    np.testing.assert_allclose(found, np.linalg.solve(matrix, side), atol=0.02)


@pytest.mark.parametrize(("pattern", "gain"), [(scattered, 0.4), (clouds, 0.9), (swaths, 0.9)])
def test_smoothing_helps_and_the_stated_errors_are_true(pattern, gain):
    full = weather()
    gappy = np.where(pattern(full.shape), np.nan, full)
    (plain, plain_error), (smooth, error) = (
        fitted(full, gappy, 2, smooth=s) for s in (None, (1, 2))
    )
    assert error < gain * plain_error
    assert 0.8 < plain.held_out_rmse / plain_error < 1.25
    assert 0.8 < smooth.held_out_rmse / error < 1.25


def test_no_harm_where_neighbours_say_nothing():
    full = low_rank((30, 20, 20), 3, axis=0, noise=0.3)
    gappy = np.where(scattered(full.shape), np.nan, full)
    assert fitted(full, gappy, 3, smooth=(0, 1, 2))[1] < 1.005 * fitted(full, gappy, 3)[1]


def test_smoothing_along_the_fibers():
    drift = gaussian_filter(np.random.default_rng(0).standard_normal((200, 30)), (4, 0))
    full = low_rank((200, 30), 2) + 3 * drift
    gappy = np.where(scattered(full.shape, 0.2), np.nan, full)
    assert fitted(full, gappy, 2, smooth=0)[1] < 0.4 * fitted(full, gappy, 2)[1]


def test_lazy_without_seams_and_within_coasts():
    full = weather((12, 16, 400))
    full[:, :, 150] = np.nan
    gappy = np.where(clouds(full.shape), np.nan, full)
    model = dcur.complete(gappy, 2, dim=0, smooth=(1, 2))
    whole, source = model.fill(gappy).values, Counted(gappy, (5, 7, 30))
    chunked = model.fill(source.lazy)
    assert source.passes == 0
    assert chunked.data.numblocks[2] > 1
    np.testing.assert_allclose(chunked, whole, atol=1e-6)
    np.testing.assert_array_equal(np.isnan(whole), np.isnan(full))
    np.testing.assert_array_equal(whole[~np.isnan(gappy)], gappy[~np.isnan(gappy)])
    gappy[3, :, 151:] += 10
    changed = model.fill(da.from_array(gappy, (-1, 8, 100)), new_slabs=False).values
    np.testing.assert_allclose(changed[..., :150], whole[..., :150], atol=1e-6)


@pytest.mark.parametrize(
    ("smooth", "message"),
    [("site", "names and have no order"), ("depth", "sortby"), ("x", "'site'"), (True, "'site'")],
)
def test_smooth_needs_a_dimension_in_order(smooth, message):
    coords = {"site": list("abc"), "depth": [5, 1, 9], "time": range(6)}
    with pytest.raises(dcur.InputError, match=message):
        dcur.complete(xr.DataArray(np.ones((3, 3, 6)), coords), smooth=smooth)

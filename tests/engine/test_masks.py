import dask.array as da
import numpy as np
import pytest

import dcur
from tests.awkward import CHUNKINGS, ocean
from tests.support import Counted, low_rank, relative_error, separate_blocks

METHODS = ["auto", "deim", "norm", "uniform", "linear_time", "leverage"]


@pytest.fixture(autouse=True)
def _separate_blocks():
    with separate_blocks():
        yield


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("chunks", CHUNKINGS)
def test_missing_fibers_and_slabs_are_left_out_and_stay_missing(method, chunks):
    field = ocean()
    fit = dcur.cur(field.chunk(dict(zip(field.dims, chunks, strict=True))), 6, dim=0, method=method)
    rebuilt = fit.reconstruct().values
    np.testing.assert_array_equal(np.isnan(rebuilt), np.isnan(field))
    assert not {0, 13} & set(fit.indices["time"])
    assert fit.R.notnull().any("time").all()
    error = relative_error(field, rebuilt)
    assert error < (0.6 if method == "linear_time" else 1e-12)
    assert fit.measure_error(field) == pytest.approx(error, abs=1e-12)


@pytest.mark.parametrize("method", ["auto", "deim", "leverage"])
@pytest.mark.parametrize("shape", [(30, 1500), (1400, 1300)])
def test_masks_in_wide_and_large_matrices(method, shape):
    values = low_rank(shape, 3)
    values[:3] = values[:, :40] = np.nan
    for decompose in (dcur.cur, dcur.cx):
        rebuilt = decompose(da.from_array(values, 700), 5, method=method).reconstruct()
        np.testing.assert_allclose(rebuilt, values, atol=1e-10)


def test_a_mask_costs_no_pass():
    source = Counted(ocean().values, CHUNKINGS[0])
    dcur.cur(source.lazy, 4, dim=0)
    assert source.passes == 1


@pytest.mark.parametrize("method", ["auto", "norm", "leverage"])
@pytest.mark.parametrize("chunks", CHUNKINGS)
@pytest.mark.parametrize(("bad", "kind"), [(np.nan, "NaN"), (-np.inf, "infinite")])
def test_other_values_are_refused_with_count_and_place(method, chunks, bad, kind):
    field = ocean()
    field[[5, 6, 18], 10, 14] = bad
    message = rf"3 {kind} values.*time=5, lat=50, lon=14 \(position \(5, 10, 14\)\)"
    with pytest.raises(dcur.InputError, match=message):
        dcur.cur(field.copy(data=da.from_array(field.values, chunks)), 4, dim=0, method=method)


def test_a_fiber_missing_in_one_chunk_only_is_not_a_mask():
    values = low_rank((10, 8), 2)
    values[3, :4] = np.nan
    with pytest.raises(dcur.InputError, match=r"4 NaN values.*dcur\.complete"):
        dcur.cur(da.from_array(values, 4), 2)


def test_uniform_sampling_refuses_the_gaps_that_it_reads():
    values = low_rank((10, 8), 2)
    values[3, 2] = np.nan
    with pytest.raises(dcur.InputError, match="1 NaN value in the part that was read"):
        dcur.cur(values, 2, method="uniform", n_fibers=500)


@pytest.mark.parametrize("method", METHODS)
def test_nothing_but_nan_is_refused(method):
    with pytest.raises(dcur.InputError, match="NaN"):
        dcur.cur(np.full((9, 5), np.nan), 2, method=method)


@pytest.mark.parametrize("chunks", CHUNKINGS)
def test_rank_above_what_is_present_is_refused(chunks):
    with pytest.raises(dcur.InputError, match="at most 18"):
        dcur.cur(da.from_array(ocean().values, chunks), 19, dim=0)

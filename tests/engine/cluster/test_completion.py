import time
import warnings

import dask
import dask.array as da
import numpy as np
from distributed import Client

import dcur
from benchmarks.gaps import scattered
from tests.models.completion.support import weather


def test_smoothing_and_outliers_are_the_same_on_workers(two_workers, tmp_path):
    full = weather((16, 24, 40))
    spikes, gaps = scattered(full.shape, 0.01, 1), scattered(full.shape, 0.2)
    data = da.from_array(np.where(gaps, np.nan, full + 50 * spikes), (8, 12, 20))

    def run():
        with dask.config.set({"dcur.limits.factor": "1MB"}):  # too little to sample every fiber
            return dcur.complete(data, dim=0, smooth=(1, 2), outliers=True)

    with dask.config.set(scheduler="threads"):
        local = run()
        expected = local.fill(data).values
        errors = local.uncertainty(data).values
    with Client(two_workers):
        run().save(tmp_path / "fit.zarr")
        model = dcur.load(tmp_path / "fit.zarr")
        np.testing.assert_allclose(model.fill(data), expected, atol=1e-6)
        np.testing.assert_allclose(model.uncertainty(data), errors, rtol=1e-4)
        assert model.outliers(data).values[spikes & ~gaps].all()
    assert model.reach
    assert model.provenance["passes"] > 2
    assert model.provenance["core_built_on"] == "scheduler"


def test_new_slabs_are_filled_on_workers_and_the_warning_comes_back(two_workers, tmp_path):
    full = weather((16, 24, 40))
    gappy = np.where(scattered(full.shape, 0.2), np.nan, full)
    gappy[-1] = np.nan
    model = dcur.complete(gappy[:12], 3, dim=0, smooth=(1, 2))
    model.save(tmp_path / "fit.zarr")
    with dask.config.set(scheduler="threads"):
        expected = model.fill(gappy[12:-1]).values
    with Client(two_workers), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        filled = (
            dcur.load(tmp_path / "fit.zarr").fill(da.from_array(gappy[12:], (2, 12, 20))).values
        )
        for _ in range(300):  # the warning comes by another way than the result
            if messages := [str(own.message) for own in caught if "missing" in str(own.message)]:
                break
            time.sleep(0.1)
    assert "dim_0 = 3 stay missing" in messages[0]
    np.testing.assert_allclose(filled[:-1], expected, atol=1e-6)
    assert np.isnan(filled[-1]).all()

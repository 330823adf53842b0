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

"""A save reads lazy data anew. It has to refuse data that changed, and never data that did not."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp

import dcur
from dcur.engine.fingerprint import Fingerprint
from dcur.engine.passes import Pass
from dcur.engine.unfolding import Unfolding
from tests.support import Counted, low_rank, separate_blocks


@pytest.fixture(autouse=True)
def _many_blocks():
    with separate_blocks():
        yield


def assert_refused(fit, folder):
    with pytest.raises(dcur.InputError, match="changed since it was fitted"):
        fit.save(folder / "refused.zarr")
    assert not [path for path in folder.iterdir() if "refused" in path.name]


FITS = {
    "auto": lambda data: dcur.cur(data, 3),
    "tol": lambda data: dcur.cur(data, tol=0.2),
    "long dim": lambda data: dcur.cur(data, 3, dim=0),
    "cx": lambda data: dcur.cx(data, 3, dim=1),
    "prepared": lambda data: dcur.cur(data, 3, center=2, scale=2, weights=np.arange(10)),
    **{
        method: lambda data, method=method: dcur.cur(data, 2, method=method)
        for method in ("deim", "norm", "uniform", "linear_time", "leverage")
    },
    "intersection": lambda data: dcur.cur(data, 2, method="uniform", core="intersection"),
    "cur+": lambda data: dcur.complete(data, 3, method="cur+"),
    "refinement": lambda data: dcur.complete(data, 3, method="refinement"),
}


@pytest.mark.parametrize("kind", FITS)
def test_every_result_that_reads_again_refuses_other_data(kind, tmp_path):
    source = Counted(low_rank((40, 3, 10), 3, noise=0.05, dtype="f4"), (25, 3, 6))
    fit = FITS[kind](source.lazy)
    fit.save(tmp_path / "same.zarr")
    source.array = source.array * np.float32(1.01)
    assert_refused(fit, tmp_path)


@pytest.mark.parametrize(
    "decompose",
    [
        lambda data: dcur.cur(data, 3, method="cross"),
        lambda data: dcur.fstd(data, 3),
        lambda data: dcur.curt(data, 3),
        lambda data: dcur.hierarchical_cur(data, 3),
    ],
)
def test_a_result_that_kept_its_values_saves_those(decompose, tmp_path):
    source = Counted(low_rank((8, 7, 6), 3, noise=0.05), -1)
    fit = decompose(source.lazy)
    expected, source.array = fit.reconstruct().values, source.array * 2
    fit.save(tmp_path / "fit.zarr")
    np.testing.assert_allclose(dcur.load(tmp_path / "fit.zarr").reconstruct(), expected)


def one_entry(slab):
    slab[17] += 1e-6


def two_swapped(slab):
    slab[[3, 30]] = slab[[30, 3]]


def shifted(slab):
    slab[:] = np.roll(slab, 1)


def zero_to_gap(slab):
    slab[0] = np.nan


def infinite(slab):
    slab[5] = np.inf


@pytest.mark.parametrize("change", [one_entry, two_swapped, shifted, zero_to_gap, infinite])
def test_a_small_change_in_one_chosen_slab_is_refused(change, tmp_path):
    values = low_rank((40, 10), 3, noise=0.05)
    values[0] = 0
    fit = dcur.cx(Counted(values, (25, 6)).lazy, 3)
    change(values[:, fit.indices["dim_1"][1]])
    assert_refused(fit, tmp_path)


def test_the_check_reads_nothing_more_and_leaves_the_old_store(tmp_path):
    source = Counted(low_rank((40, 10), 3, noise=0.05), (10, -1))
    fit, path = dcur.cur(source.lazy, 3), tmp_path / "fit.zarr"
    fit.save(path)
    assert source.passes == 2
    slabs, source.array = fit.C.values, source.array[::-1]
    with pytest.raises(dcur.InputError, match="changed"):
        fit.save(path, overwrite=True)
    np.testing.assert_array_equal(dcur.load(path).C, slabs)


def test_sparse_data(tmp_path):
    matrix = sp.csr_array(np.random.default_rng(0).normal(size=(60, 12)).clip(0.5) - 0.5)
    source = Counted(matrix.toarray(), (25, 7))
    fit = dcur.cur(source.lazy.map_blocks(sp.csr_array, meta=sp.csr_array((0, 0))), 3)
    fit.save(tmp_path / "same.zarr")
    slabs = dcur.load(tmp_path / "same.zarr").C.data.todense()
    np.testing.assert_array_equal(slabs, source.array[:, fit.indices["dim_1"]])
    source.array = source.array[::-1]
    assert_refused(fit, tmp_path)


@pytest.mark.parametrize("shape", [(80, 31), (40, 29), (20, 30), (1200,)])
def test_a_file_that_was_written_again_in_another_shape(shape, tmp_path):
    np.save(tmp_path / "data.npy", low_rank((40, 30), 5, noise=0.01))
    fit = dcur.cur(dcur.open(tmp_path / "data.npy"), 5)
    np.save(tmp_path / "data.npy", np.random.default_rng(0).random(shape))
    with pytest.raises(dcur.InputError, match=r"changed|truncated"):
        fit.save(tmp_path / "fit.zarr")


class OnlyReading(Pass):
    def block(self, block, prepared):
        return []


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(40))
def test_no_false_alarm_whatever_the_values_and_chunks(seed):
    rng = np.random.default_rng(seed)
    dtype = np.dtype(["f2", "f4", "f8", "c8", "c16", "i2", "u1", "i8", "?", ">f4"][seed % 10])
    shape = rng.permutation([rng.integers(1, 3000), rng.integers(1, 5), 6])
    values = np.abs(rng.standard_normal(shape) * 10 + rng.choice([0, 100]))
    if dtype.kind in "fc":
        limits = np.finfo(dtype)
        values *= rng.choice([1, float(limits.max) / 1e3, float(limits.smallest_subnormal) * 9])
        values[rng.random(shape) < 0.1] = np.nan
    values, axis = values.astype(dtype), int(rng.integers(3))
    fitted, saved = (da.from_array(values, tuple(-(-shape // rng.integers(1, 3, 3)))) for _ in "12")
    A = Unfolding(fitted, [axis], allow_gaps=True)
    (A.T if seed % 3 else A).run(OnlyReading())
    checksums = A.checksums.at(np.arange(shape[axis]))
    np.testing.assert_array_equal(
        checksums[1], np.isnan(np.moveaxis(values, axis, 0)).sum(axis=(1, 2))
    )
    Fingerprint(saved, axis, checksums).confirm()


def test_data_that_differs_by_rounding_at_each_read_is_the_same(tmp_path):
    source = Counted(low_rank((3000, 10), 3, noise=0.05, dtype="f4") + 280, (1100, -1))
    fit = dcur.cur(source.lazy, 3)
    source.array = np.nextafter(source.array, np.float32("inf"))
    fit.save(tmp_path / "fit.zarr")
    assert dcur.load(tmp_path / "fit.zarr").error == fit.error

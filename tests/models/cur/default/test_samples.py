"""The default method's shortcut for large data whose rows are alike."""

import dask
import numpy as np
import pytest

import dcur
from dcur.passes import routes, sketch
from tests.support import Counted, low_rank, optimal_error, picks, relative_error, separate_blocks

SHAPE, PANEL, RANK = (8000, 300), 1000, 6  # the samples are panels 2 and 6
WHOLE, SPLIT = (PANEL, 300), (PANEL, 150)


@pytest.fixture(autouse=True)
def _small_counts_as_large(monkeypatch):
    monkeypatch.setattr(routes, "LARGE_ENTRIES", 0)
    monkeypatch.setattr(routes, "MOST_GRAM_COLUMNS", 10)
    monkeypatch.setattr(sketch, "_AFFORDABLE_ENTRIES", 0)
    with separate_blocks():
        yield


def alike(rows=SHAPE[0], **options):
    return low_rank((rows, SHAPE[1]), 30, **{"noise": 0.05, "decay": 0.85, **options})


def fitted(values, chunks=WHOLE):
    data = Counted(values, chunks)
    fit = dcur.cur(data.lazy, RANK)
    assert fit.provenance["passes"] == pytest.approx(data.passes, abs=0.01)
    return fit, data.passes


def error_in_one_chunk(values):
    return fitted(values, values.shape)[0].error


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("seed", range(3))
def test_rows_that_are_alike_take_little_more_than_one_read(dtype, seed):
    values = alike(dtype=dtype, seed=seed)
    fit, passes = fitted(values)
    assert passes == 1.25
    assert fit.error == pytest.approx(optimal_error(values.astype(complex), *picks(fit)), rel=1e-3)
    assert fit.error < 1.03 * error_in_one_chunk(values)


def test_exact_rank_takes_the_shortcut_too():
    values = low_rank(SHAPE, RANK)
    fit, passes = fitted(values)
    assert passes == 1.25
    assert relative_error(values, fit.reconstruct()) < 1e-13


def test_samples_that_disagree_cost_no_extra_read():
    values = np.concatenate([alike(2 * PANEL, seed=seed) for seed in range(4)])
    fit, passes = fitted(values)
    assert passes == 2
    assert fit.error < 1.02 * error_in_one_chunk(values)


@pytest.mark.parametrize(("chunks", "most"), [(WHOLE, 3), (SPLIT, 5)])
@pytest.mark.parametrize("size", [300, 1e4, 1e100])
def test_a_slab_that_matters_only_outside_the_samples_is_found(chunks, most, size):
    values = alike()
    values[4100:4110, 77] = size
    fit, passes = fitted(values, chunks)
    assert 77 in fit.indices["dim_1"]
    assert fit.error == pytest.approx(relative_error(values, fit.reconstruct()), abs=1e-9)
    assert size > 1e60 or passes <= most


def test_an_excess_cannot_hide_behind_quiet_panels():
    values = alike()
    missed = error_in_one_chunk(values) ** 2 * np.square(values).sum()
    values[:PANEL] = 0
    values[4100, 77] = np.sqrt(missed / 8)  # as much error as the first panel has lost
    assert fitted(values)[1] == 3


@pytest.mark.parametrize("offset", [0, 1])
def test_structure_that_leaves_as_much_energy_as_noise_is_found(offset):
    # Every row has the same norm. Three frequent categories lie outside the samples.
    categories = np.random.default_rng(0).permutation(np.arange(SHAPE[0]) % 150)
    categories[:PANEL] = 290 + np.arange(PANEL) % 3
    values = np.eye(SHAPE[1])[categories] + offset
    fit, passes = fitted(values)
    assert {290, 291, 292} <= set(fit.indices["dim_1"])
    assert passes <= 3


def test_missing_rows_outside_the_samples_cost_nothing():
    values = alike()
    values[:1500] = np.nan
    assert fitted(values)[1] == 1.25


def test_chunks_too_short_for_a_sample_are_not_sampled():
    assert (
        dcur.cur(Counted(alike(), ((1990, 1990, 10, 10) * 2, 300)).lazy, RANK).provenance["passes"]
        == 2
    )


def test_wide_data_with_split_rows_stays_within_five_reads():
    values = alike()
    values[4100:4110, 77] = 1e4
    fit, passes = fitted(values.T, SPLIT[::-1])
    assert 77 in fit.indices["dim_0"]
    assert passes <= 5


@pytest.mark.parametrize("row", [100, 2100])
def test_masks_and_bad_values_are_seen_inside_and_outside_the_samples(row):
    values = alike()
    values[row] = np.nan
    fit, _ = fitted(values)
    rebuilt = fit.reconstruct().values
    np.testing.assert_array_equal(np.isnan(rebuilt), np.isnan(values))
    assert fit.error == pytest.approx(relative_error(values, rebuilt))
    values[row + 1, 5] = np.nan
    with pytest.raises(dcur.InputError, match="1 NaN value outside"):
        fitted(values)
    values[row + 1, 5] = np.inf
    with pytest.raises(dcur.InputError, match="1 infinite value"):
        fitted(values)


def test_a_missing_slab_is_left_out():
    values = alike()
    values[:, 0] = np.nan
    fit, passes = fitted(values)
    assert passes == 2
    np.testing.assert_array_equal(np.isnan(fit.reconstruct()), np.isnan(values))


def test_cx_takes_the_shortcut_and_the_scheduler_changes_nothing():
    data = Counted(alike(), WHOLE)
    fit = dcur.cx(data.lazy, RANK, method="auto")
    assert data.passes == 1.25
    with dask.config.set(scheduler="synchronous"):
        np.testing.assert_equal(dcur.cx(data.lazy, RANK, method="auto").indices, fit.indices)

"""What `complete` decides by itself, and what it is told about the data's units."""

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dcur
from benchmarks.filling import SPACE, fitted, heights, ostia, table_errors
from benchmarks.gaps import clouds, scattered, swaths
from tests.support import Counted, low_rank, relative_error, separate_blocks


def hide(values, share=0.3):
    return np.where(scattered(values.shape, share, 5), np.nan, values)


@pytest.mark.parametrize("rank", [1, 5, 7])
def test_an_exact_rank_is_found(rank):
    full = low_rank((200, 40), rank, seed=rank)
    model = dcur.complete(hide(full))
    assert model.rank == rank
    assert relative_error(full, model.reconstruct()) < 1e-7


@pytest.mark.parametrize(("decay", "noise"), [(1, 0.5), (0.7, 0.1)])
def test_the_chosen_rank_is_as_good_as_the_best(decay, noise):
    full = low_rank((40, 400), 10, decay=decay, noise=noise)
    best = min(fitted(full, hide(full), rank)[1] for rank in (4, 7, 10, 14))
    assert fitted(full, hide(full))[1] < 1.03 * best


def test_columns_in_mixed_units_are_filled_as_well_as_by_neighbours():
    from sklearn.datasets import load_wine

    ours, nearest, _ = np.mean([table_errors(load_wine().data, seed) for seed in range(3)], axis=0)
    assert ours < 1.02 * nearest


def test_faint_bands_do_not_cost_bright_ones_their_accuracy_unless_they_are_named():
    bright = low_rank((20, 30, 8), 3, noise=0.05, seed=1)
    faint = low_rank((20, 30, 32), 3, noise=0.05, seed=2) / 100
    full = xr.DataArray(np.concatenate([bright, faint], axis=-1), dims=("y", "x", "band"))
    gappy = full.copy(data=hide(full.values))

    def misses(data, **options):
        return dcur.complete(data, 3, **options).fill(data).values - full.values

    plain = misses(gappy, scale=False)
    assert np.linalg.norm(misses(gappy)) < 1.02 * np.linalg.norm(plain)
    named = misses(gappy.assign_coords(band=[f"quantity {j}" for j in range(40)]))
    assert np.linalg.norm(named[..., 8:]) < 0.5 * np.linalg.norm(plain[..., 8:])


def test_a_table_comes_back_as_a_table_and_new_rows_are_filled():
    full = pd.DataFrame(low_rank((60, 6), 2) * 10.0 ** np.arange(6), columns=list("abcdef"))
    gappy = full.mask(np.eye(6, dtype=bool)[np.arange(60) % 6])
    model = dcur.complete(gappy[:40], 2)
    for rows in (slice(40), slice(40, None), slice(20, None), slice(45, 46)):
        filled = model.fill(gappy[rows], as_frame=True)
        pd.testing.assert_frame_equal(filled, full[rows], rtol=1e-6)
    with pytest.raises(dcur.InputError, match="another order"):
        model.fill(gappy[40:].iloc[:, ::-1])


@pytest.mark.parametrize("chunks", [(-1, 20, 50), (10, 40, 50)])
def test_a_sample_and_a_few_passes_do_as_well_as_all_fibers(chunks):
    full = low_rank((30, 80, 100), 4, axis=0, noise=0.2)
    gappy = hide(full)
    source = Counted(gappy, chunks)
    with separate_blocks(), dask.config.set({"dcur.limits.factor": "4MB"}):
        model = dcur.complete(source.lazy, 4, dim=0)
    assert model.provenance["sampled_fibers"] < 800
    assert source.passes == model.provenance["passes"] <= 6
    assert model.measure_error(full) < 1.005 * dcur.complete(gappy, 4, dim=0).measure_error(full)


def test_a_huge_rank_is_refused_before_anything_is_read():
    source = Counted(np.broadcast_to(1.0, (20_000, 5000)), 2500)
    for method in ("auto", "refinement", "cur+"):
        with pytest.raises(dcur.InputError, match="lower rank"):
            dcur.complete(source.lazy, 2000, method=method)
    assert source.passes == 0


@pytest.mark.parametrize(
    "options",
    [
        {"center": "time"},
        {"center": "time.month", "scale": "time"},
        {"center": "x", "scale": "x"},
        {"scale": ..., "weights": "area"},
    ],
)
def test_prepared_fits_speak_the_datas_units(options, tmp_path):
    coords = {"time": pd.date_range("2000", periods=48, freq="MS"), "x": np.arange(60)}
    full = xr.DataArray(280 + 30 * low_rank((48, 60), 2, noise=0.05), coords, name="heat")
    full = full.assign_coords(area=1 + full.x / 60)
    gappy = full.copy(data=da.from_array(hide(full.values, 0.1), (48, 25)))
    model = gappy.dcur.complete(dim="time", **options)
    filled, gaps = model.fill(gappy), gappy.isnull().values
    error = np.sqrt(np.mean((filled - full).values[gaps] ** 2))
    assert error < 0.2 * full.std()
    assert 0.7 < model.held_out_rmse / error < 1.4
    np.testing.assert_array_equal(filled.values[~gaps], full.values[~gaps])
    np.testing.assert_allclose(model.reconstruct().values[gaps], filled.values[gaps])
    if options.get("center") == "time":
        xr.testing.assert_allclose(model.mean, gappy.mean("time"))
    model.save(tmp_path / "fit.zarr")
    xr.testing.assert_allclose(dcur.load(tmp_path / "fit.zarr").fill(gappy), filled)


def test_fibers_without_weight_do_not_shape_the_model():
    full = np.vstack([low_rank((50, 20), 2), 100 * low_rank((50, 20), 2, seed=1)])
    weights = xr.DataArray((np.arange(100) < 50) * 1.0, dims="dim_0")
    filled = dcur.complete(hide(full), 2, weights=weights).fill(hide(full))
    assert relative_error(full[:50], filled[:50]) < 1e-6


@pytest.mark.usefixtures("data_dir")
@pytest.mark.parametrize("pattern", [scattered, clouds])
def test_the_stated_error_is_true_at_a_rank_near_the_number_of_observations(pattern):
    """A fit of such a rank goes on improving for long, and expects ever less error."""
    full = heights()
    model, error = fitted(
        full, np.where(pattern(full.shape, seed=4), np.nan, full), 32, smooth=SPACE
    )
    assert 0.8 < model.held_out_rmse / error < 1.25


@pytest.mark.usefixtures("data_dir")
def test_one_unlucky_fold_does_not_choose_the_rank():
    full = ostia()
    gappy = np.where(swaths(full.shape, seed=1), np.nan, full)
    fixed = 0.4654  # the least error at ranks 2, 6 and 12, whose fits take as long again
    assert fitted(full, gappy, smooth=SPACE)[1] < 1.1 * fixed

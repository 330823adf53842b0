"""The tables, picks and overviews of the models that choose along every dimension."""

import dask
import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dcur
from tests.models.kinds import INPUTS, MAKERS, fitted

matplotlib.use("Agg")
OF_FIBERS = ["fstd", "curt", "hierarchical_cur"]
every_method = pytest.mark.parametrize("maker", [*OF_FIBERS, "tt_cross"])


@pytest.mark.parametrize("maker", OF_FIBERS)
def test_each_row_of_the_table_names_its_fiber(maker):
    data, fit = fitted(maker, "array")
    table = fit.table()
    assert list(table) == ["along", *data.dims]
    for dim, factor in fit.factors.items():
        rows = table[table["along"] == dim]
        assert rows[dim].isna().all()
        places = rows.drop(columns=["along", dim]).to_dict("records")
        np.testing.assert_array_equal([data.sel(place) for place in places], factor.T)


def test_a_table_keeps_whole_labels_and_a_dimension_named_along():
    ids = 2**60 + np.arange(2)
    data = xr.DataArray(np.outer([1, 3], [4, 5, 2]), {"along": ids}, ["along", "x"])
    table = dcur.fstd(data, 1).table()
    assert table["along_"].tolist() == ["along", "x"]
    assert table["along"][1] == 2**60 + 1
    assert table["x"][0] == 1


def test_the_table_of_a_train_lists_its_positions():
    data, fit = fitted("tt_cross", "array")
    for dim, at in fit.indices.items():
        rows = fit.table().query("dim == @dim")
        np.testing.assert_array_equal(rows["position"], at)
        assert pd.Index(rows["label"].tolist()).equals(data.indexes[dim][at])


@every_method
def test_pick_is_the_subtensor_at_the_indices(maker):
    data, fit = fitted(maker, "array")
    expected = data.isel(fit.indices)
    shuffled = data.isel(y=slice(None, None, -1)).transpose("x", "time", "y")
    xr.testing.assert_identical(fit.pick(shuffled).transpose(*data.dims), expected)
    xr.testing.assert_identical(fit.pick(data.chunk(time=5, x=2)).compute(), expected)
    np.testing.assert_array_equal(fit.pick(data.values), expected)


def test_pick_evaluates_a_function_only_at_the_picks():
    counts = []

    def wave(*x):
        counts.append(np.broadcast(*x).size)
        return np.sin(sum(x))

    data = dcur.from_function(wave, dict.fromkeys("abcdefgh", np.linspace(0, 1, 32)))
    fit = dcur.tt_cross(data, rank=2)
    counts.clear()
    picked = fit.pick(data)
    assert sum(counts) == 0
    np.testing.assert_allclose(picked.values, np.sin(sum(np.ix_(*fit.selected.values()))))
    assert sum(counts) == picked.size
    little_room = dask.config.set({"dcur.limits.factor": 64})
    with little_room, pytest.raises(dcur.InputError, match="combinations"):
        fit.pick(data)


def test_a_train_of_zeros_has_no_picks():
    data = xr.DataArray(np.zeros((4, 5, 6)))
    with pytest.warns(UserWarning, match="zero"):
        fit = dcur.tt_cross(data, rank=2)
    assert fit.table().empty
    with pytest.raises(dcur.InputError, match="chose nothing"):
        fit.pick(data)


@every_method
def test_the_overview_shows_the_choice_and_a_rebuilt_slab(maker):
    import matplotlib.pyplot as plt

    _, fit = fitted(maker, "array")
    *choice, slab = fit.plot(isel={"x": 2})
    plt.close("all")
    np.testing.assert_allclose(slab.collections[0].get_array(), fit.reconstruct()[:, :, 2])
    if maker == "tt_cross":
        assert tuple(bar.get_height() for bar in choice[0].patches) == fit.ranks
        return
    for ax, factor in zip(choice, fit.factors.values(), strict=True):
        np.testing.assert_array_equal(ax.lines[0].get_ydata(), factor[:, 0])


@every_method
def test_refusals_give_the_reason_and_the_remedy(maker):
    with pytest.raises(dcur.InputError, match=r"same dimensions.*to_dataarray"):
        MAKERS[maker](INPUTS["Dataset"]())
    with pytest.raises(dcur.InputError, match=r"(whole fibers|every point).*dcur\.cur"):
        MAKERS[maker](INPUTS["masked"]())

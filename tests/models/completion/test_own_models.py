"""Each variable's own model, and the names of what stays missing."""

import numpy as np
import pytest
import xarray as xr

import dcur
from dcur.store import result_store


def related(shape=(150, 40), apart=0.3):
    """Two variables whose patterns in time differ by ``apart``, and the same with gaps."""
    rng = np.random.default_rng(0)
    shared = rng.standard_normal((4, shape[1]))
    full = xr.Dataset()
    for name in "ab":
        patterns = shared + apart * rng.standard_normal(shared.shape)
        values = rng.standard_normal((shape[0], 4)) @ patterns + 0.3 * rng.standard_normal(shape)
        full[name] = ("site", "time"), values
    return full, full.map(lambda own: own.where(rng.random(shape) > 0.3))


def rmse(filled, full, gappy):
    return float(np.sqrt(((filled - full).where(gappy.isnull()) ** 2).to_dataarray().mean()))


def test_variables_that_differ_are_filled_as_well_as_alone_and_it_is_saved(tmp_path):
    full, gappy = related()
    model = dcur.complete(gappy, 4, dim="time")
    alone = gappy.map(lambda own: dcur.complete(own, 4, dim="time").fill(own))
    error = rmse(model.fill(gappy), full, gappy)
    assert error < 1.01 * rmse(alone, full, gappy) < 0.8 * rmse(model.reconstruct(), full, gappy)
    assert model.held_out_rmse == pytest.approx(error, rel=0.15)

    model.save(tmp_path / "fit.zarr")
    assert result_store.read(tmp_path / "fit.zarr", None).format == 3
    loaded = dcur.load(tmp_path / "fit.zarr")
    xr.testing.assert_allclose(loaded.fill(gappy.b.chunk(time=9)), model.fill(gappy).b)


def test_the_standard_errors_cover_what_own_models_fill():
    full, gappy = related(apart=1)
    model = dcur.complete(gappy, 4, dim="time")
    assert model._filler.own_models
    stated = model.uncertainty(gappy).to_dataarray()
    is_within = abs(model.fill(gappy) - full).to_dataarray() <= 1.645 * stated
    assert 0.85 < is_within.where(stated > 0).mean() < 0.95


def test_a_slab_that_one_variable_lacks_is_still_filled_from_the_other():
    full, gappy = related(apart=0.15)
    gappy["a"][:, :3] = np.nan
    model = dcur.complete(gappy, 4, dim="time")
    assert 0 in model._filler.own_models
    days = [own[["a"]].isel(time=slice(3)) for own in (full, gappy)]
    joint = rmse(model.reconstruct()[["a"]].isel(time=slice(3)), *days)
    assert rmse(model.fill(gappy)[["a"]].isel(time=slice(3)), *days) < 1.15 * joint < 0.8


def test_variables_that_are_alike_keep_the_joint_model():
    _, gappy = related(apart=0)
    assert not dcur.complete(gappy, 4, dim="time")._filler.own_models


def test_what_stays_missing_is_counted_and_named():
    _, gappy = related(shape=(30, 12))
    gappy = gappy.assign_coords(site=[f"s{at}" for at in range(30)], time=np.arange(2000, 2012))
    gappy = gappy.where(gappy.time != 2004)
    gappy["a"][[25, 2]] = np.nan
    gappy["b"][[7, 8]] = np.nan
    model = dcur.complete(gappy.chunk(site=8, time=5), 2, dim="time")
    assert model.provenance["missing_slabs"] == {"count": 1, "first": ["time=2004"]}
    assert "4 fibers (a at site=s2; a at site=s25; b at site=s7; …)" in repr(model)
    model = dcur.complete(gappy.b, 2, dim="site")
    assert "2 slabs (site=s7; site=s8) and 1 fiber (time=2004)" in repr(model)

"""The routes of a large CX, which projects on the chosen slabs alone."""

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp

import dcur
from dcur.engine.chunks import to_coo
from dcur.engine.lazy import as_lazy
from dcur.models.cur.default import candidates, target_passes
from tests.support import low_rank


@pytest.mark.parametrize("center", [None, 0])
def test_a_third_pass_gives_the_same_fit(center, monkeypatch):
    data = sp.random_array(
        (300, 1300), density=0.05, format="csr", random_state=np.random.default_rng(0)
    )
    target = data[:, [900, 5, 40]] @ np.array([3.0, 2.0, 1.0])
    early = dcur.cx(data, 3, target=target, center=center)
    monkeypatch.setattr(candidates, "_COSTLY_PROJECTION", 0)
    late = dcur.cx(data, 3, target=target, center=center)
    assert late.provenance["passes"] == early.provenance["passes"] + 1
    assert late.table()["dim_1"].tolist() == [900, 5, 40]
    assert late.error == pytest.approx(early.error)
    np.testing.assert_allclose(late.X, early.X, atol=1e-9)


def test_sparse_panels_give_the_choice_of_dense_ones_as_the_sketch_fills(monkeypatch):
    monkeypatch.setattr(candidates, "_COSTLY_PROJECTION", 0)
    monkeypatch.setattr(target_passes, "_SPARSE_SKETCH_HEIGHT", 16)
    monkeypatch.setattr(target_passes, "sketch_height", lambda A, count: 101)
    rng = np.random.default_rng(0)
    values = rng.random((1500, 1300)) * (rng.random((1500, 1300)) < 0.05)
    target = values[:, [900, 5, 40]] @ np.array([3.0, 2.0, 1.0]) + 0.1 * rng.normal(size=1500)
    panels = as_lazy(to_coo(sp.csr_array(values)), (150, -1))
    with dask.config.set({"dcur.blocks.smallest": "1 kB", "dcur.blocks.largest": "2 kB"}):
        table = dcur.cx(panels, 3, target=target, center=0).table()
    assert table["dim_1"].tolist() == [900, 5, 40]
    design = np.column_stack([np.ones(1500), values[:, [900, 5, 40]]])
    (missed,) = np.linalg.lstsq(design, target)[1]
    assert table["target_error"].iloc[-1] == pytest.approx(np.sqrt(missed / 1500) / target.std())


@pytest.mark.parametrize(
    "options", [{}, {"center": "dim_0", "scale": "dim_0"}, {"center": "dim_1"}]
)
@pytest.mark.parametrize("is_lazy", [False, True])
def test_a_cx_of_very_many_short_slabs_is_exact_and_as_good(options, is_lazy, monkeypatch):
    values = low_rank((40_000, 12), 6, noise=0.1)
    values[::1000] = np.nan
    data = da.from_array(values, (9000, -1)) if is_lazy else values
    options = {"dim": 0, "keep": {"dim_0": [7]}, **options}
    fit = dcur.cx(data, 4, **options)
    assert 7 in fit.indices["dim_0"]
    assert fit.error == pytest.approx(fit.measure_error(data), rel=1e-6)
    assert np.isnan(fit.X[:, ::1000]).all()
    monkeypatch.setattr("dcur.models.cur.default.auto._VERY_WIDE", np.inf)
    assert fit.error < 1.02 * dcur.cx(data, 4, **options).error

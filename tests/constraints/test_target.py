"""Slabs chosen for a target, against planted answers and plain least squares."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr

import dcur
from dcur.passes import routes
from tests.prepared import weather
from tests.support import Counted, low_rank, relative_error, separate_blocks

PLANTED = [7, 150, 311]


def planted(n=400, seed=0):
    """Three faint slabs that decide the target, among strong ones that do not."""
    rng = np.random.default_rng(seed)
    matrix = low_rank((900, n), 10, noise=0.3, seed=seed) + 50
    matrix[:, PLANTED] = 0.01 * rng.standard_normal((900, 3)) + 50
    return matrix, (matrix[:, PLANTED] - 50) @ [100, -100, 100] + 0.1 * rng.standard_normal(900)


def unexplained(columns, y, weights=1.0):
    roots = np.sqrt(weights * np.ones(len(y)))

    def missed(columns):
        design = np.column_stack([np.ones(len(y)), columns]) * roots[:, None]
        return np.linalg.norm(y * roots - design @ np.linalg.lstsq(design, y * roots)[0])

    return missed(columns) / missed(columns[:, :0])


@pytest.mark.parametrize("decompose", [dcur.cx, dcur.cur])
@pytest.mark.parametrize(
    ("few", "chunks"), [(1280, (250, 400)), (10, (250, 400)), (10, (250, 150))]
)
@pytest.mark.parametrize("prepared", [{}, {"center": 0, "scale": 0}])
def test_the_slabs_behind_a_target_are_found_in_the_same_passes(
    decompose, few, chunks, prepared, monkeypatch
):
    monkeypatch.setattr(routes, "MOST_GRAM_COLUMNS", few)
    matrix, y = planted()
    matrix[5], matrix[:, 20], y[100:400] = np.nan, np.nan, np.nan
    weights = np.random.default_rng(0).uniform(0.2, 2, 900)
    plain, aimed = Counted(matrix, chunks), Counted(matrix, chunks)
    with separate_blocks():
        decompose(plain.lazy, 3, weights=weights, **prepared)
        fit = decompose(aimed.lazy, 3, target=y, weights=weights, **prepared)
    assert list(fit.indices["dim_1"]) == PLANTED
    assert aimed.passes <= plain.passes + 0.7 * (
        chunks[1] < 400
    )  # the shortlist lies in more chunks
    known, table = ~np.isnan(y + matrix[:, 0]), fit.table()
    exact = [
        unexplained(matrix[known][:, table.dim_1[:k]], y[known], weights[known]) for k in (1, 2, 3)
    ]
    np.testing.assert_allclose(table.target_error, exact, rtol=1e-5)
    assert table.error.iloc[-1] == pytest.approx(fit.error)


@pytest.mark.parametrize("width", [300, 1500])
@pytest.mark.parametrize("center", [None, 0])
def test_the_terms_that_mark_classes_are_found_in_sparse_counts(width, center):
    rng = np.random.default_rng(0)
    counts, topic = rng.poisson(0.03, (600, width)) * 5.0, rng.integers(3, size=600)
    counts[np.arange(600), 40 * topic] += 1
    labels = np.array(["law", "sport", "film"])[topic]
    fit = dcur.cx(sp.csr_array(counts), 3, target=labels, center=center)
    assert list(fit.indices["dim_1"]) == [0, 40, 80]


def test_every_form_of_a_target_gives_the_same_slabs(tmp_path):
    matrix, y = planted()
    data = xr.DataArray(matrix, {"cell": np.arange(900) + 10}, ("cell", "gene"))
    words = np.where(y > 0, "up", "down")
    data = data.assign_coords(kind=("cell", words))
    series = pd.Series(words, data.cell.values)
    forms = [
        "kind",
        list(words),
        y > 0,
        pd.Categorical(np.sign(y)),
        series,
        series.astype("category"),
    ]
    forms += [
        data.kind,
        np.c_[y, y],
        pd.DataFrame({"a": y}, series.index),
        data.kind.copy(data=y).chunk(),
    ]
    for target in forms:
        assert list(dcur.cx(data, 3, target=target).indices["gene"]) == PLANTED
    fit = dcur.cx(data, 3, target=series.where(y < 2))
    fit.save(tmp_path / "fit.zarr")
    loaded = dcur.load(tmp_path / "fit.zarr")
    assert loaded.rules["target"].values.tolist() == np.where(y < 2, words, None).tolist()
    pd.testing.assert_frame_equal(loaded.table(), fit.table())


def test_mix_moves_from_the_target_to_the_data():
    matrix, y = planted()
    fits = [dcur.cx(matrix - 50, 4, target=y, mix=mix) for mix in (0, 0.5, 1)]
    for_target = [fit.table().target_error.iloc[-1] for fit in fits]
    assert for_target[0] < for_target[1] < for_target[2]
    assert fits[0].error > fits[1].error > fits[2].error
    assert fits[2].error == pytest.approx(dcur.cx(matrix - 50, 4).error)
    assert fits[1].error == pytest.approx(relative_error(matrix - 50, fits[1].reconstruct()))


@pytest.mark.parametrize("few", [1280, 10])
def test_a_target_under_rules(few, monkeypatch):
    monkeypatch.setattr(routes, "MOST_GRAM_COLUMNS", few)
    matrix, y = planted()
    fit = dcur.cur(matrix, 3, target=y, allow=np.arange(400) != 150, keep={"dim_1": 2})
    assert list(fit.indices["dim_1"]) == [2, 7, 311]
    fit = dcur.cur(matrix, target=y, cost=1 + 9.0 * (np.arange(400) == 7), budget=2)
    assert list(fit.indices["dim_1"]) == [150, 311]
    assert len(fit.indices["dim_0"]) == 2


def test_a_target_over_one_variable_of_a_dataset():
    data = weather()
    target = data.sst.isel(time=9, drop=True).rename("y")
    fit = dcur.cx(data.drop_vars("wind"), 1, dim="time", target=target)
    assert list(fit.indices["time"]) == [9]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": np.ones(20)}, "one value"),
        ({"target": np.full(20, np.nan)}, "no label"),
        ({"target": np.arange(6)}, "where the slabs are chosen"),
        ({"target": np.arange(7)}, "shape"),
        ({"target": np.full(20, np.inf)}, "infinite"),
        ({"target": np.arange(20) * 1j}, "complex"),
        ({"target": "kind"}, "not a coordinate"),
        ({"target": np.arange(20), "mix": 2}, "from 0 to 1"),
        ({"mix": 0.5}, "Give target too"),
        ({"target": np.arange(20), "rank": None, "tol": 0.1}, "With target, give a rank"),
        ({"target": np.arange(20), "method": "norm"}, "target does not apply"),
    ],
)
def test_a_target_that_cannot_be_used_is_refused(options, message):
    with pytest.raises(dcur.InputError, match=message):
        dcur.cur(low_rank((20, 6), 4), **{"rank": 2, **options})

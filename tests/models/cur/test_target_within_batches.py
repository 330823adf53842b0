"""With ``center="cell.batch"``, a target is predicted within the batches."""

import numpy as np
import pandas as pd
import pytest
import sparse
import xarray as xr

import dcur
from dcur.errors import InputError

MARKERS = [2, 5]
N_EFFECTS = 300  # with many genes, more than a shortlist holds
MIXES = np.array([[0.8, 0.1, 0.1], [0.1, 0.8, 0.1], [0.1, 0.1, 0.8]])  # of types, in each batch
WITHIN = {"dim": "gene", "center": "cell.batch"}


def planted(n_genes=30, n_cells=900, seed=0):
    """Return cells whose batches tell their types better than the two true markers do."""
    rng = np.random.default_rng(seed)
    batch = np.sort(rng.integers(0, 3, n_cells))
    kind = (rng.random((n_cells, 1)) > MIXES[batch].cumsum(axis=1)).sum(axis=1)
    values = rng.random((n_cells, n_genes)) * (rng.random((n_cells, n_genes)) < 0.05)
    values[:, MARKERS] = rng.poisson(1 + 1.5 * (kind[:, None] == [0, 1]))
    effects = np.arange(10, min(n_genes, 10 + N_EFFECTS))
    values[:, effects] += 4 * (batch[:, None] == effects % 3)
    values[:, 9] = 3.3 * (batch == 0)  # constant within each batch
    coords = {
        "batch": ("cell", np.array(["p", "q", "r"])[batch]),
        "kind": ("cell", np.array(["B", "NK", "T"])[kind]),
        "level": ("cell", values[:, MARKERS] @ [1, -1] + 9 * batch + rng.normal(size=n_cells)),
    }
    return xr.DataArray(values, coords, ("cell", "gene"))


def in_form(data, form):
    if form == "sparse":
        data = data.copy(data=sparse.COO.from_numpy(data.values))
    return data.chunk(cell=250)


def design(data, genes):
    """Return the genes' values beside a flag for each batch."""
    return np.column_stack([data.values[:, genes], data.batch.values[:, None] == ["p", "q", "r"]])


def regression(data, genes, Y, weights):
    """Return NumPy's coefficients, and their error relative to that of the batches alone."""
    rows = ~np.isnan(Y[:, 0])
    roots = np.sqrt(weights)[rows, None]

    def solved(X):
        coefficients = np.linalg.lstsq(roots * X[rows], roots * Y[rows])[0]
        return coefficients, np.linalg.norm(roots * (Y - X @ coefficients)[rows])

    coefficients, error = solved(design(data, genes))
    return coefficients, error / solved(design(data, []))[1]


def flags(data):
    return 1.0 * (data.kind.values[:, None] == ["B", "NK", "T"])


@pytest.mark.parametrize("form", ["dense", "sparse"])
@pytest.mark.parametrize(("n_genes", "n_cells", "passes"), [(30, 900, 1), (2200, 700, 2)])
def test_the_panel_ignores_batch_effects(form, n_genes, n_cells, passes):
    data = planted(n_genes, n_cells)
    given = in_form(data, form)
    options = {"target": "kind", "weights": "balanced", "scale": "cell"}
    misled = dcur.cx(given, 2, dim="gene", center="cell", **options)
    assert misled.indices["gene"].min() >= 9

    fit = dcur.cx(given, 2, **WITHIN, **options)
    assert fit.indices["gene"].tolist() == MARKERS
    assert fit.provenance["passes"] == passes  # one on the Gram route, and two with a sketch
    Y = flags(data)
    coefficients, error = regression(data, MARKERS, Y, Y @ (1 / Y.sum(axis=0)))
    assert fit.table()["target_error"].iloc[-1] == pytest.approx(error)
    new = planted(n_genes, 50, seed=1)
    expected = np.array(["B", "NK", "T"])[(design(new, MARKERS) @ coefficients).argmax(axis=1)]
    np.testing.assert_array_equal(fit.predict_target(new), expected)


@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_numbers_with_gaps_and_a_scale_of_each_cell(form):
    data = planted()
    level = data.level.where(data.level % 3 < 2)  # the labelled cells are not typical
    sizes = xr.DataArray(np.random.default_rng(2).uniform(1, 2, 900), dims="cell")
    fit = dcur.cx(in_form(data, form), 2, **WITHIN, target=level, scale=sizes)
    assert fit.indices["gene"].tolist() == MARKERS
    prepared = (data.groupby("batch") - data.groupby("batch").mean()) / sizes
    _, error = regression(prepared, MARKERS, level.values[:, None], np.ones(900))
    assert fit.table()["target_error"].iloc[-1] == pytest.approx(error)


def test_each_batch_has_its_intercept_after_saving(tmp_path):
    data, new = planted(), planted(n_cells=60, seed=1)
    targets = pd.DataFrame({"all": data.level, "some": data.level.where(data.batch != "q")})
    dcur.cx(data, 2, **WITHIN, target=targets).save(tmp_path / "fit.zarr")
    predicted = dcur.load(tmp_path / "fit.zarr").predict_target(in_form(new, "sparse"))
    for name, known in (("all", True), ("some", new.batch.values != "q")):
        coefficients, _ = regression(data, MARKERS, targets[[name]].values, np.ones(900))
        expected = np.where(known, design(new, MARKERS) @ coefficients[:, 0], np.nan)
        np.testing.assert_allclose(predicted.sel(target=name), expected, atol=1e-6)


@pytest.mark.parametrize("first", ["r", "qr"])
def test_a_summary_takes_batches_that_sort_before_its_own(first, tmp_path):
    data = planted()
    is_old = np.isin(data.batch, list(first)) & (np.arange(900) % 4 > 0)
    dcur.summarize(data[is_old], **WITHIN, target="kind").save(tmp_path / "summary.zarr")
    summary = dcur.load(tmp_path / "summary.zarr").with_data(data[is_old])
    fit = dcur.cx(summary.update(data[~is_old]), 2)
    assert fit.indices["gene"].tolist() == MARKERS
    _, error = regression(data, MARKERS, flags(data), np.ones(900))
    assert fit.table()["target_error"].iloc[-1] == pytest.approx(error)


def test_a_target_that_is_the_batch_is_refused():
    with pytest.raises(InputError, match="one value within each of the groups"):
        dcur.cx(planted(), 2, **WITHIN, target="batch")

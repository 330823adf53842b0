"""The overview of a fit for a target."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr

import dcur
from dcur.models.cur.plots import target_sample
from tests.plot import cases


def table():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(120, 9))
    kinds = np.array(["a", "b", cases.HOSTILE[0]])[values[:, [1, 4, 7]].argmax(axis=1)]
    coords = {"gene": list("ABCDEFGHI"), "kind": ("cell", kinds)}
    coords["batch"] = ("cell", np.arange(120) % 2)
    coords["size"] = ("cell", values[:, :4] @ [4, 3, 2, 1] + 5 * (np.arange(120) % 2))
    return xr.DataArray(values, coords, ("cell", "gene"))


def cells(ax):
    return np.asarray(ax.images[0].get_array())


def headline(axes):
    return axes[0].figure.figure.get_suptitle()


def test_classes_show_their_means_and_their_predictions_after_loading(tmp_path):
    data = table()
    dcur.cx(data, 3, dim="gene", target="kind").save(tmp_path / "fit")
    fit = dcur.load(tmp_path / "fit")
    errors, means, confusion = axes = fit.plot()
    errors.figure.figure.canvas.draw()
    rows = fit.table()
    assert f"{100 * rows.target_error.iloc[-1]:.3g}% in the target" in headline(axes)
    np.testing.assert_allclose(errors.lines[0].get_ydata(), 100 * rows.target_error)

    names = [label.get_text().replace("\\$", "$") for label in means.get_yticklabels()]
    picked = data.sel(gene=list(rows.gene)).values
    members = [picked[data.kind == name] for name in names]
    centre = np.mean([own.mean(axis=0) for own in members], axis=0)
    spread = np.mean([((own - centre) ** 2).mean(axis=0) for own in members], axis=0) ** 0.5
    np.testing.assert_allclose(cells(means), [(m.mean(axis=0) - centre) / spread for m in members])
    shares = pd.crosstab(data.kind.values, fit.predict_target(data).values, normalize="index")
    np.testing.assert_allclose(cells(confusion), 100 * shares.loc[names, names])


@pytest.mark.parametrize("options", [{}, {"center": "cell.batch"}, {"weights": "weight"}])
def test_a_number_shows_what_each_pick_adds_and_its_predictions(options):
    data = table().assign_coords(weight=("cell", 1.0 + np.arange(120) % 3))
    if "weights" in options:
        options = {"weights": data.weight}
    fit = dcur.cur(data, 3, dim="gene", target="size", **options)
    _, gains, scatter = fit.plot()
    errors = fit.table().target_error.values
    np.testing.assert_allclose(cells(gains)[0], -100 * np.diff([1, *errors**2]), atol=1e-5)
    pairs = np.column_stack([data["size"], fit.predict_target(data)])
    np.testing.assert_allclose(scatter.collections[0].get_offsets(), pairs)
    assert scatter.get_title() == f"size: error {100 * errors[-1]:.3g}%"


def test_a_lazy_scene_with_gaps_and_several_targets_is_sampled(monkeypatch):
    monkeypatch.setattr(target_sample, "_MOST_FIBERS", 200)
    data = cases.masked()
    wanted = xr.Dataset({"u": data[..., 0].drop_vars("time"), "v": data[..., 1].drop_vars("time")})
    fit = dcur.cx(data, 3, dim="time", target=wanted.compute())
    _, gains, first, _, curves = fit.plot(alternatives=True)
    assert np.isfinite(cells(gains)).all()
    assert len(first.collections[0].get_offsets()) <= 200
    assert "a sample of" in first.figure.get_suptitle()
    assert len(curves.lines) == 3


def test_sparse_data_and_a_summary_have_it_too():
    data = table()
    sparse = dcur.cx(sp.csr_array(data.values), 3, target=data.kind.values)
    summary = dcur.summarize(data, dim="gene", target="kind")
    for fit in (sparse, dcur.cx(summary, 3)):
        assert "in the target" in headline(fit.plot())


def test_the_slabs_come_back_under_the_error_of_the_target():
    data = table()
    unpredictable = dcur.cx(data, 3, dim="gene", target="kind", center="gene").plot()
    styled = dcur.cx(data, 3, dim="gene", target="kind").plot(robust=True)
    for axes in (unpredictable, styled):
        assert "in the target" in headline(axes)
        assert axes[0].get_title().startswith("1: gene = ")


def test_the_report_begins_with_it():
    fit = dcur.cx(table(), 3, dim="gene", target="kind")
    first = next(fit._pictures(None))
    assert first.heading == "Predicting the target"
    assert first.draw()[-1].get_xlabel() == "predicted class"

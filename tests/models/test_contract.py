"""What holds for every model, on every kind of input. docs/reference/models.md promises it."""

import base64
import inspect
import json
import pickle
import re
from functools import partial

import matplotlib
import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

import dcur
import dcur.models.loading
from dcur.cli.app import app
from dcur.models.approximation import Approximation
from dcur.models.base import Chooser, Model
from dcur.plot.report import report_html
from tests.models.kinds import INPUTS, MAKERS, NOISE, RANK, data_for, fitted, flat, norm, promised

matplotlib.use("Agg")
PROMISED = promised()
WORKING = [cell for cell, works in PROMISED.items() if works]
REFUSED = [cell for cell, works in PROMISED.items() if not works]
every_cell = pytest.mark.parametrize(("maker", "kind"), WORKING)


def cells(*kinds):
    return pytest.mark.parametrize(("maker", "kind"), [c for c in WORKING if c[1] in kinds])


def descendants(base):
    return {base}.union(*map(descendants, base.__subclasses__()))


def applied(model, data):
    """Everything that the model makes of ``data``, by the name of the method."""
    if isinstance(model, dcur.Summary):
        return {"cur": lambda: dcur.cur(model.with_data(data), RANK).reconstruct()}
    names = ("pick", "predict", "predict_fibers", "predict_slabs", "fill", "assign", "project")
    names += ("uncertainty",) * isinstance(model, dcur.Completion)
    return {name: partial(getattr(model, name), data) for name in names if hasattr(model, name)}


def own_outputs(model):
    """Everything that the model gives without being given data."""
    if isinstance(model, dcur.Summary):
        model = dcur.cur(model, RANK)
        return {"R": model.R, "table": model.table().astype(str).to_xarray()}
    outputs = {"rebuilt": model.reconstruct()} if hasattr(model, "reconstruct") else {}
    if isinstance(model, Chooser):
        outputs["table"] = model.table().astype(str).to_xarray()
    names = ("C", "R", "X", "slabs", "assignment", "uncertainty", "mean", "patterns", "loadings")
    outputs |= {name: getattr(model, name, None) for name in names}
    return {
        name: value for name, value in outputs.items() if not (value is None or callable(value))
    }


def snapshot(outputs):
    return {name: value.compute().copy(deep=True) for name, value in outputs.items()}


def assert_same(ours, theirs):
    assert ours.keys() == theirs.keys()
    for name in ours:
        a, b = ours[name].compute(), theirs[name].compute()
        xr.testing.assert_equal(a.coords.to_dataset(), b.coords.to_dataset())
        if flat(a).dtype.kind in "fc":
            np.testing.assert_allclose(flat(a), flat(b), atol=1e-9, err_msg=name)
        else:
            np.testing.assert_array_equal(flat(a).astype(str), flat(b).astype(str), err_msg=name)


def assert_same_or_refused(outputs, before):
    try:
        after = snapshot(outputs())
    except dcur.InputError as error:
        refusal = str(error)
    else:
        assert_same(after, before)
        return
    assert "changed" in refusal


def test_every_class_of_model_is_tested_and_in_the_manual():
    classes = {kind for kind in descendants(Model) if not inspect.isabstract(kind)}
    assert {type(fitted(maker, "array")[1]) for maker in MAKERS} == classes
    assert set(PROMISED) == {(maker, kind) for maker in MAKERS for kind in INPUTS}


@pytest.mark.parametrize(("maker", "kind"), REFUSED)
def test_what_does_not_work_is_refused_by_name(maker, kind):
    named = {"sparse": "[Ss]parse", "Dataset": "Dataset", "masked": "NaN"}[kind]
    with pytest.raises(dcur.InputError, match=named):
        MAKERS[maker](data_for(maker, kind))


@every_cell
def test_the_stated_error_is_the_true_one(maker, kind):
    data, model = fitted(maker, kind)
    if isinstance(model, dcur.Summary):
        model = dcur.cur(model, RANK)
    anomalies = flat(data - data.mean("time"))
    if isinstance(model, dcur.apps.Sensors):
        # Cross-validation states the error on new slabs, which is a little above that on these.
        error = norm(flat(model.predict(data)) - flat(data)) / norm(anomalies)
        assert error <= model.held_out_error <= 2 * error
        return
    missed = norm(flat(model.reconstruct()) - flat(data))
    if not isinstance(model, Approximation):
        assert model.error == pytest.approx(missed / norm(anomalies), rel=1e-6)
        return
    error = missed / norm(flat(data))
    if (scale := getattr(model, "scale", None)) is not None:
        # A completion scales a Dataset's variables unasked, and states its error in those units.
        error = norm(flat((model.reconstruct() - data) / scale)) / norm(flat(data / scale))
    assert model.measure_error(data) == pytest.approx(error, rel=1e-5)
    assert model.estimate_error(data).value == pytest.approx(error, rel=0.3)
    if isinstance(model, dcur.Completion):
        gaps = np.isnan(flat(data))
        errors = (flat(model.fill(data)) - flat(INPUTS[kind]()))[gaps]
        assert model.held_out_rmse == pytest.approx(np.sqrt(np.nanmean(errors**2)), rel=0.5)
        assert model.held_out_rmse < 3 * NOISE
    elif model.error is None:
        assert model.error_estimate.value == pytest.approx(error, rel=0.3)
    else:
        assert model.error == pytest.approx(error, rel=1e-5)


@every_cell
def test_it_survives_saving_and_pickling(maker, kind, tmp_path):
    data, model = fitted(maker, kind)
    model.save(tmp_path / "model.zarr")
    for twin in (dcur.load(tmp_path / "model.zarr"), pickle.loads(pickle.dumps(model))):
        assert type(twin) is type(model)
        assert twin.provenance == model.provenance
        assert_same(own_outputs(twin), own_outputs(model))
        ours, theirs = ({n: f() for n, f in applied(m, data).items()} for m in (twin, model))
        assert_same(ours, theirs)


@every_cell
def test_it_describes_itself(maker, kind):
    _, model = fitted(maker, kind)
    headline, *lines = repr(model).splitlines()
    assert re.fullmatch(rf"<dcur\.(apps\.)?{type(model).__name__} of .*time: 36.*>", headline)
    assert len(lines) == model._repr_html_().count("<tr>") >= 2
    assert {"method", "seed", "passes"} <= model.provenance.keys()
    assert model.provenance["version"] == dcur.__version__


@every_cell
def test_it_draws_an_overview(maker, kind):
    import matplotlib.pyplot as plt

    drawn = fitted(maker, kind)[1].plot()
    plt.close("all")
    for axes in drawn.values() if isinstance(drawn, dict) else [drawn]:
        assert all(
            ax.has_data() and ax.get_title(loc="left") + ax.get_title() for ax in np.ravel(axes)
        )


@pytest.mark.parametrize(
    ("maker", "kind"), [c for c in WORKING if c[0] != "cx" and c[1] == "Dataset"]
)
def test_a_report_with_the_data_draws_every_picture(maker, kind):
    data, model = fitted(maker, kind)
    page = report_html(model, data)
    assert "<img" in page
    assert "Not drawn" not in page


@cells("array")
def test_the_commands_take_its_store(maker, kind, tmp_path):
    _, model = fitted(maker, kind)
    store, page = str(tmp_path / "model.zarr"), tmp_path / "page.html"
    model.save(store)
    run = CliRunner().invoke
    assert run(app, ["info", store]).stdout.splitlines()[0] == repr(model).splitlines()[0]
    assert json.loads(run(app, ["info", store, "--json"]).stdout)["provenance"]["seed"] == 0
    assert run(app, ["report", store, "-o", str(page)]).exit_code == 0
    pictures = re.findall(r"data:image/png;base64,([^\"]+)", page.read_text())
    assert pictures
    assert all(base64.b64decode(picture).startswith(b"\x89PNG") for picture in pictures)
    assert "Not drawn" not in page.read_text()


@every_cell
def test_its_picks_are_the_datas_own(maker, kind):
    data, model = fitted(maker, kind)
    assert isinstance(model, Chooser) == (maker not in ("summarize", "complete", "svd"))
    if not isinstance(model, Chooser):
        return
    assert model.rules == {}
    assert len(model.table()) > 0
    for dim in set(model.indices) & set(data.dims):
        at = model.indices[dim]
        np.testing.assert_array_equal(model.selected[dim][at >= 0], data[dim].values[at[at >= 0]])
    picked = model.pick(2 * data)
    assert np.isin(flat(picked), 2 * flat(data))[~np.isnan(flat(picked))].all()
    # Picks are found by label, so the order of the data does not matter.
    backwards = (2 * data).isel({dim: slice(None, None, -1) for dim in data.dims})
    assert norm(flat(model.pick(backwards))) == pytest.approx(norm(flat(picked)))


@cells("lazy")
def test_lazy_input_gives_lazy_output(maker, kind):
    data, model = fitted(maker, kind)
    outputs = {name: make() for name, make in applied(model, data).items()}
    outputs |= {"rebuilt": model.reconstruct()} if hasattr(model, "reconstruct") else {}
    assert outputs
    assert [name for name, output in outputs.items() if not output.chunks] == []


@cells("array", "Dataset")
def test_a_later_edit_of_the_array_changes_nothing_in_silence(maker, kind):
    data = data_for(maker, kind).copy(deep=True)

    def outputs(model):
        return own_outputs(dcur.cur(model, RANK) if maker == "summarize" else model)

    before = snapshot(outputs(MAKERS[maker](data)))
    model = MAKERS[maker](data)
    for array in data.data_vars.values() if kind == "Dataset" else [data]:
        array.values[...] = 7
    data["run"].values[...] = -1
    assert_same_or_refused(lambda: outputs(model), before)


@cells("lazy")
def test_a_rewritten_file_changes_nothing_in_silence(maker, kind, tmp_path):
    data = data_for(maker, kind)
    data.to_zarr(tmp_path, consolidated=False)
    model = MAKERS[maker](xr.open_zarr(tmp_path, consolidated=False)["heat"])
    before = snapshot(own_outputs(model))
    data.to_zarr(tmp_path, mode="r+", consolidated=False)
    assert_same(snapshot(own_outputs(model)), before)

    data.clip(max=1).to_zarr(tmp_path, mode="r+", consolidated=False)
    assert_same_or_refused(lambda: own_outputs(model), before)


@cells("array", "Dataset")
def test_later_data_passes_the_same_check(maker, kind):
    data, model = fitted(maker, kind)
    later = data.time + np.timedelta64(1000, "D")
    elsewhere = data.assign_coords(time=later, y=data.y + 1, x=data.x + 1)
    for wrong in (elsewhere, data.rename(time="step", y="row")):
        calls = list(applied(model, wrong).values())
        if isinstance(model, Approximation):
            calls.append(lambda wrong=wrong: model.measure_error(wrong))
        assert calls
        for call in calls:
            with pytest.raises(dcur.InputError):
                call()


@cells("array", "Dataset")
def test_later_data_has_the_fitted_units_in_any_spelling(maker, kind):
    data, model = fitted(maker, kind)

    def calls(units):
        other = data.copy()
        (other["heat"] if kind == "Dataset" else other).attrs["units"] = units
        found = applied(model, other)
        found.pop("pick", None)  # it returns the data's own values, with their own unit
        if isinstance(model, Approximation):
            found["measure_error"] = partial(model.measure_error, other)
        return found.values()

    assert calls("K")
    for call in calls("kelvin"):
        call()
    for call in calls("degC"):
        with pytest.raises(dcur.InputError, match="'degC', and the fitted data in 'K'"):
            call()

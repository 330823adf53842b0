"""The growth benchmark and the manual's chart still run."""

import numpy as np
import pytest

import dcur
from benchmarks import growth, inputs


@pytest.mark.parametrize("name", growth.JOBS)
def test_each_job_of_the_growth_table(name, tmp_path_factory, monkeypatch):
    monkeypatch.setenv(inputs.SHRINK, "90")
    monkeypatch.setattr(growth, "RANK", 6)
    folder = tmp_path_factory.getbasetemp() / "growth"
    folder.mkdir(exist_ok=True)
    _, work, load = growth.JOBS[name]
    work(load(growth.SIZES["Usual"], folder, folder), growth.RANK)


def test_the_chart_shows_each_methods_error_above_the_svds(tmp_path, monkeypatch):
    for peer in ("librla", "skmatter"):
        pytest.importorskip(peer)
    from benchmarks import chart

    monkeypatch.setattr(chart, "TURNS", 1)
    cube = np.random.default_rng(0).standard_normal((12, 6, 10)).cumsum(axis=0)
    A = chart.anomalies(cube, 0)
    outcomes = chart.measure(A, 3)
    least = chart.svd_error(A, 3)
    fit = dcur.cur(cube, 3, dim=0, center=(1, 2))
    assert (outcomes["dcur"].error, least) == pytest.approx((fit.error, fit.svd_error))

    figure = chart.draw({"A cube": (outcomes, least)})
    figure.savefig(tmp_path / "chart.png")
    shown = {line.get_label(): line.get_ydata()[0] for line in figure.axes[0].lines}
    assert all(shown[name] == outcomes[name].error > least for name in chart.METHODS)

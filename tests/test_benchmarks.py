"""The growth benchmark still runs."""

import pytest

from benchmarks import growth, inputs


@pytest.mark.parametrize("name", growth.JOBS)
def test_each_job_of_the_growth_table(name, tmp_path_factory, monkeypatch):
    monkeypatch.setenv(inputs.SHRINK, "90")
    monkeypatch.setattr(growth, "RANK", 6)
    folder = tmp_path_factory.getbasetemp() / "growth"
    folder.mkdir(exist_ok=True)
    _, work, load = growth.JOBS[name]
    work(load(growth.SIZES["Usual"], folder, folder), growth.RANK)

"""Run each notebook, and then check in its kernel what its text claims."""

from pathlib import Path

import nbformat
import pytest
from distributed import LocalCluster
from nbclient import NotebookClient

pytestmark = pytest.mark.end_to_end

FOLDER = Path(__file__).parents[1] / "notebooks"

CLAIMS = {
    "1-quick-start": "fit.error < 0.05 and abs(spectrum / cube[70, 70] - 1).mean() < 0.1",
    "2-hyperspectral": "(scores.loc['8 bands'] > scores.loc['2 bands']).all()",
    "3-ocean-sensors": "sensed < 0.6 * guessed and missed < 0.6 * by_mean",
    "4-recommending": "scores.default.is_monotonic_increasing and scores.plain.idxmin() == 128",
    "5-genes-and-terms": "sorted(fit.R.pattern.values) == ['exponential', 'sine']",
    "6-cluster": "abs(measured / fit.error - 1) < 1e-6 and fit.provenance['passes'] == 1",
}
ON_PUBLIC_DATA = {
    "2-hyperspectral": "scores.loc['8 bands', 'Salinas-A'] > 0.97",
    "4-recommending": "len(ratings) == 14_116",
    "5-genes-and-terms": "'BCHE' in genes.gene and selector.support_[terms.index('blair')]",
}


def read(name):
    return nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)


def run(name, folder, *claims):
    """What the notebook prints."""
    notebook = read(name)
    notebook.cells += [nbformat.v4.new_code_cell(f"assert {it}") for it in (CLAIMS[name], *claims)]
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": folder}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    return "".join(output.get("text", "") for output in outputs)


@pytest.fixture(autouse=True)
def _as_in_jupyter(monkeypatch):
    for name in ("MPLBACKEND", "DASK_SCHEDULER_ADDRESS"):
        monkeypatch.delenv(name, raising=False)


def test_every_notebook_is_run_here_and_stored_without_outputs():
    assert {path.stem for path in FOLDER.glob("*.ipynb")} == set(CLAIMS)
    assert not any(cell.get("outputs") for name in CLAIMS for cell in read(name).cells)


@pytest.mark.parametrize("name", CLAIMS)
def test_without_the_public_data(name, tmp_path, monkeypatch):
    monkeypatch.delenv("DCUR_DATA", raising=False)
    assert ("not found" in run(name, tmp_path)) == (name in ON_PUBLIC_DATA)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ON_PUBLIC_DATA)
def test_with_the_public_data(name, tmp_path, data_dir, monkeypatch):
    monkeypatch.setenv("DCUR_DATA", str(data_dir.resolve()))
    assert "not found" not in run(name, tmp_path, ON_PUBLIC_DATA[name])


def test_the_cluster_notebook_uses_the_scheduler_that_is_named(tmp_path, monkeypatch):
    here = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=2, **here) as cluster:
        monkeypatch.setenv("DASK_SCHEDULER_ADDRESS", cluster.scheduler_address)
        run("6-cluster", tmp_path)
        assert cluster.scheduler.n_tasks > 0

"""From raw counts to a gene panel, and what later commands do with such a model."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import dcur
from dcur.io.sparse_blocks import SparseBlocks
from tests.cli.commands import invoke

anndata = pytest.importorskip("anndata")

RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(RNG.lognormal(size=(60, 1)) * RNG.lognormal(size=12)) + np.eye(
    60, 12, dtype=int
)
SUMS = np.maximum(COUNTS.sum(axis=1, keepdims=True), 1)
TOTAL = np.median(SUMS[COUNTS.any(axis=1)])
LOGGED = np.log1p(COUNTS * TOTAL / SUMS)


def write(path, counts, first_cell=0, **obs):
    cells = pd.Index([f"c{first_cell + k}" for k in range(len(counts))], object)
    genes = pd.Index([f"g{k}" for k in range(counts.shape[1])], object)
    obs = pd.DataFrame({name: pd.Categorical(column) for name, column in obs.items()}, cells)
    anndata.AnnData(sp.csr_matrix(counts), obs, pd.DataFrame(index=genes)).write_h5ad(path)


def read(path):
    return pd.read_csv(path, index_col=0).to_numpy(float)


@pytest.fixture(autouse=True)
def beside_counts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("counts.h5ad", COUNTS)


def test_fit_and_scores_see_the_logarithms():
    printed = invoke("fit counts.h5ad --cx --rank 3 --log-normalize -o fit.zarr")
    assert f"log-normalised counts, to a total of {TOTAL:g}" in printed
    assert dcur.load("fit.zarr").error == pytest.approx(dcur.cx(LOGGED, 3).error)
    # To choose cells, the sums are still over the genes.
    cells = json.loads(invoke("fit counts.h5ad --cx --dim cell --rank 3 --log-normalize --json"))
    assert cells["error"] == pytest.approx(dcur.cx(LOGGED, 3, dim=0).error)
    scores = json.loads(invoke("scores counts.h5ad --rank 2 --log-normalize --json"))
    highest = dcur.leverage_scores(LOGGED, 2).slabs.max()
    assert scores["slabs"][0]["score"] == pytest.approx(float(highest), rel=1e-5)


def test_later_commands_ask_and_then_use_the_total_and_the_genes_of_the_fit():
    invoke("fit counts.h5ad --cx --rank 3 --log-normalize -o fit.zarr")
    fit = dcur.cx(LOGGED, 3)
    panel = LOGGED[:20, fit.indices["dim_1"]]
    write("deeper.h5ad", np.column_stack([3 * COUNTS[:20], np.arange(20)]))
    for name in ("pick", "predict"):
        with pytest.raises(dcur.InputError, match="--log-normalize if the data holds raw"):
            invoke(f"{name} fit.zarr deeper.h5ad -o out.csv")
    invoke("pick fit.zarr deeper.h5ad --log-normalize -o panel.h5ad")
    np.testing.assert_allclose(anndata.read_h5ad("panel.h5ad").to_df(), panel, rtol=1e-5)
    with pytest.raises(dcur.InputError, match="12 fitted labels along 'gene', and the data has 3"):
        invoke("predict fit.zarr panel.h5ad --log-normalize -o out.csv")
    for source in ("deeper.h5ad --log-normalize", "panel.h5ad --no-log-normalize"):
        with pytest.warns(UserWarning, match="not counts"):
            invoke(f"predict fit.zarr {source} -o out.csv --overwrite")
        np.testing.assert_allclose(read("out.csv"), panel @ fit.X.values, atol=1e-4)
    with pytest.warns(UserWarning, match="not counts"):
        invoke("reconstruct fit.zarr -o rebuilt.csv")
    invoke("fit counts.h5ad --cx --rank 3 -o raw.zarr")
    with pytest.raises(dcur.InputError, match="made without --log-normalize"):
        invoke("pick raw.zarr counts.h5ad --log-normalize -o raw.csv")


def test_a_summary_keeps_its_total_as_it_grows():
    write("more.h5ad", 2 * COUNTS[:30], first_cell=60)
    invoke("summarize counts.h5ad --log-normalize --grows cell -o first.zarr")
    invoke("fit first.zarr --cx --rank 3 --data counts.h5ad --log-normalize -o fit.zarr")
    with pytest.raises(dcur.InputError, match="fitted to log-normalised"):
        invoke("summarize more.h5ad --update first.zarr -o both.zarr")
    invoke("summarize more.h5ad --update first.zarr --log-normalize -o both.zarr")
    found = json.loads(invoke("fit both.zarr --cx --rank 3 --json"))
    assert found["error"] == pytest.approx(dcur.cx(np.vstack([LOGGED, LOGGED[:30]]), 3).error)
    for model in ("fit.zarr", "both.zarr"):
        assert "log-normalised" in invoke(f"info {model}")


@pytest.mark.parametrize("n_genes", [200, 1400])  # by the Gram matrix, and by a sketch
def test_one_command_finds_the_markers_in_spite_of_depth_and_batch(n_genes, monkeypatch):
    rng = np.random.default_rng(1)
    batch = np.repeat([0, 1], 450)
    shares = np.array([[0.85, 0.1, 0.05], [0.1, 0.85, 0.05]])
    celltype = np.concatenate([rng.choice(3, 450, p=own) for own in shares])
    rates = np.full((900, n_genes), 0.1)
    for kind in range(3):
        rates[celltype == kind, 2 * kind : 2 * kind + 2] = 0.8  # genes 0 to 5 are markers
    rates[batch == 0, 6:11] = 8  # genes 6 to 15 mark a batch, and so its commonest type
    rates[batch == 1, 11:16] = 8
    counts = rng.poisson(rates * rng.lognormal(0, 0.4, (900, 1)))
    write("atlas.h5ad", counts, celltype=celltype, batch=batch)

    heights = []
    read_box = SparseBlocks.__getitem__

    def read_and_note(blocks, key):
        chunk = read_box(blocks, key)
        heights.append(chunk.shape[0])
        return chunk

    monkeypatch.setattr(SparseBlocks, "__getitem__", read_and_note)
    line = (
        "fit atlas.h5ad --cx --dim gene --log-normalize --target celltype --weights balanced "
        "--rank 6 --table panel.csv --overwrite --chunks cell=300"
    )
    invoke(f"{line} --center cell.batch")
    assert set(pd.read_csv("panel.csv")["gene"]) == {f"g{k}" for k in range(6)}
    assert max(heights) == 300
    assert sum(heights) <= 4 * 900
    invoke(line)
    assert set(pd.read_csv("panel.csv")["gene"]) & {f"g{k}" for k in range(6, 16)}

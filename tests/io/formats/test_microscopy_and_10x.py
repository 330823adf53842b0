import gzip
import io

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
import zarr
from numpy.testing import assert_array_equal

import dcur

STACK = np.arange(2 * 4 * 6, dtype="u2").reshape(2, 4, 6)
STAINS = ["DAPI", "CD3"]
COUNTS = np.array([[0, 2], [5, 0], [1, 1]])


def test_each_series_of_an_ome_tiff_has_its_own_channels(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        for about in ({"Channel": {"Name": STAINS}}, {"Channel": {"Name": ["µ", "b"]}}, {}):
            file.write(STACK, metadata={"axes": "CYX", **about})
    first, second, third = (dcur.open(tmp_path / "a.ome.tif", f"series_{n}") for n in range(3))
    assert_array_equal(first.sel(channel="CD3"), STACK[1])
    assert second.channel.values.tolist() == ["µ", "b"]
    assert "channel" not in third.coords


def test_ome_tiffs_are_joined_by_the_names_of_their_channels(tmp_path):
    for name, step in (("a", 1), ("b", -1)):
        about = {"axes": "CYX", "Channel": {"Name": STAINS[::step]}}
        tifffile.imwrite(tmp_path / f"{name}.ome.tif", STACK[::step], metadata=about)
    assert_array_equal(dcur.open(tmp_path / "*.tif"), [STACK, STACK])


@pytest.mark.parametrize("version", ["0.3", "0.4", "0.5"])
@pytest.mark.parametrize("place", ["", "A/1/0/"])
def test_ome_zarr(tmp_path, version, place):
    root = zarr.open_group(tmp_path, mode="w", zarr_format=3 if version == "0.5" else 2)
    axes = [{"name": "c", "type": "channel"}, {"name": "y"}, {"name": "x"}]
    levels = {"fine": STACK, "coarse": STACK[:, ::2, ::2]}
    about = {
        "multiscales": [
            {
                "axes": list("cyx") if version == "0.3" else axes,
                "datasets": [{"path": name} for name in levels],
            }
        ],
        "omero": {"channels": [{"label": name} for name in STAINS]},
    }
    for path in (place, f"{place}labels/cells/"):
        group = root.require_group(path.rstrip("/")) if path else root
        group.attrs.update({"ome": about} if version == "0.5" else about)
        for name, values in levels.items():
            group.create_array(name, shape=values.shape, dtype="u2")[:] = values
    image = dcur.open(tmp_path)
    assert image.dims == ("c", "y", "x")
    assert_array_equal(image, STACK, strict=True)
    assert_array_equal(dcur.open(tmp_path, f"{place}coarse").sel(c="CD3"), STACK[1, ::2, ::2])


def write_10x(folder, version, barcodes="AC-1\nGT-1\n"):
    matrix = io.BytesIO()
    scipy.io.mmwrite(matrix, scipy.sparse.coo_array(COUNTS))
    kind = "\tGene Expression" if version == 3 else ""
    genes = "".join(f"E{n}\t{name}{kind}\n" for n, name in enumerate(["NA", "CD3", "CD3"]))
    files = {
        "matrix.mtx": matrix.getvalue(),
        "features.tsv" if version == 3 else "genes.tsv": genes.encode(),
        "barcodes.tsv": barcodes.encode(),
    }
    folder.mkdir()
    for name, content in files.items():
        if version == 3:
            (folder / f"{name}.gz").write_bytes(gzip.compress(content))
        else:
            (folder / name).write_bytes(content)
    return folder


@pytest.mark.parametrize("version", [2, 3])
def test_a_10x_folder(tmp_path, dense, version):
    counts = dcur.open(write_10x(tmp_path / "a", version))
    assert counts.dims == ("gene", "cell")
    assert_array_equal(dense(counts), COUNTS)
    assert counts.gene.values.tolist() == ["NA", "CD3", "CD3"]
    assert counts.gene_ids.values.tolist() == ["E0", "E1", "E2"]
    assert dcur.open(tmp_path / "a", labels={"gene": "id"}).gene[2] == "E2"
    write_10x(tmp_path / "b", version, "TT-1\nAC-1\n")
    both = dcur.open(tmp_path / "*")
    assert both.cell.values.tolist() == ["AC-1", "GT-1", "TT-1", "AC-1"]
    assert_array_equal(dense(both), np.hstack([COUNTS, COUNTS]))


def test_a_10x_folder_that_does_not_add_up(tmp_path, refusal):
    folder = write_10x(tmp_path / "a", 2, "AC-1\n")
    assert "barcodes.tsv: it has 1 lines where the matrix beside it needs 2" in refusal(folder)
    (folder / "barcodes.tsv").unlink()
    assert "name the matrix itself and give labels=" in refusal(folder)
    assert dcur.open(folder / "matrix.mtx", labels={"gene": folder / "genes.tsv"}).gene[1] == "E1"


def test_loom(tmp_path, refusal):
    with h5py.File(tmp_path / "a.loom", "w") as file:
        file["matrix"] = file["layers/spliced"] = COUNTS
        file["row_attrs/Gene"] = [b"a", b"b", b"c"]
        file["col_attrs/CellID"] = [b"x", b"y"]
    assert "loompy.connect(" in refusal(tmp_path / "a.loom")
    labels = {"gene": "row_attrs/Gene", "cell": "col_attrs/CellID"}
    assert dcur.open(tmp_path / "a.loom", "matrix", labels=labels).sel(gene="b", cell="x") == 5

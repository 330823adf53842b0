import io
import pickle

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import sparse
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from numpy.testing import assert_array_equal

import dcur
from dcur.io import raw

MATRIX = scipy.sparse.random_array((9, 6), density=0.4, random_state=0, format="csr")


@given(
    shape=arrays.array_shapes(min_dims=1, max_dims=4, max_side=6),
    dtype=st.sampled_from(["<f8", ">f4", ">i2", "u1", "?", "<c8"]),
    order=st.sampled_from("CF"),
    request_cost=st.sampled_from([0, 20, 2**14]),
    buffer=st.sampled_from([16, 64, 2**25]),
    data=st.data(),
)
def test_any_slice_of_any_npy(tmp_path_factory, shape, dtype, order, request_cost, buffer, data):
    values = np.asarray(np.random.default_rng(0).integers(0, 99, shape), dtype, order=order)
    path = tmp_path_factory.mktemp("npy") / "a.npy"
    np.save(path, values)
    chunks = tuple(data.draw(st.integers(1, size)) for size in shape)
    step = st.sampled_from([1, 2, -1])
    key = tuple(
        data.draw(st.integers(0, n - 1) | st.builds(slice, st.integers(0, n - 1), st.none(), step))
        for n in shape
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(raw, "_LOCAL_REQUEST", request_cost)
        patch.setattr(raw, "_LARGEST_BUFFER", buffer)
        opened = dcur.open(path, chunks=chunks)
        assert opened.dtype.isnative
        assert_array_equal(opened.values, values)
        assert_array_equal(opened[key].values, values[key])
        positions = data.draw(st.lists(st.integers(0, shape[0] - 1), min_size=1, max_size=4))
        assert_array_equal(opened[positions].values, values[positions])


def test_npy_of_the_wrong_size_is_refused(tmp_path, cube, write, refusal):
    np.save(tmp_path / "a.npy", cube)
    content = (tmp_path / "a.npy").read_bytes()
    assert f"ends at byte {len(content) - 8:,}" in refusal(write("short.npy", content[:-8]))
    assert "one after another" in refusal(write("long.npy", content * 2))
    assert "head.npy" in refusal(write("head.npy", content[:20]))


def test_a_file_that_shrinks_after_opening(tmp_path, cube):
    np.save(tmp_path / "a.npy", cube)
    opened = dcur.open(tmp_path / "a.npy")
    np.save(tmp_path / "a.npy", cube[:2])
    with pytest.raises(dcur.InputError, match=r"a\.npy.*ends before byte"):
        opened.compute()


class Tripwire:
    def __reduce__(self):
        return pytest.fail, ("a pickle was loaded",)


def test_nothing_is_unpickled(tmp_path, cube, write, refusal):
    objects = np.array([Tripwire()] * 6)
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", cube=cube, names=objects)
    np.savez(tmp_path / "s.npz", format="csr", shape=(1, 1), data=objects)
    assert "never loads" in refusal(tmp_path / "a.npy")
    assert "never loads" in refusal(tmp_path / "a.npz", "names")
    assert "never loads" in refusal(tmp_path / "s.npz")
    assert "never loads" in refusal(write("a.pkl", pickle.dumps(Tripwire())))
    assert "fake.npy" in refusal(write("fake.npy", pickle.dumps(Tripwire())))
    assert_array_equal(dcur.open(tmp_path / "a.npz"), cube)


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_npz_with_lists_beside_the_array(tmp_path, cube, write, refusal, save):
    save(tmp_path / "a.npz", X=np.asfortranarray(cube[0]), gene=list("abcdefg"), seed=3)
    opened = dcur.open(tmp_path / "a.npz", chunks=3)
    assert_array_equal(opened, cube[0])
    assert opened.gene.dims == ("dim_0",)
    by_gene = dcur.open(tmp_path / "a.npz", labels={"gene": "gene"})
    assert_array_equal(by_gene.sel(gene="c"), cube[0, 2])
    assert "cut.npz" in refusal(write("cut.npz", (tmp_path / "a.npz").read_bytes()[:-30]))


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "dia", "bsr"])
def test_sparse_npz(tmp_path, dense, layout):
    scipy.sparse.save_npz(tmp_path / "a.npz", MATRIX.asformat(layout))
    opened = dcur.open(tmp_path / "a.npz", chunks=(4, -1))
    assert isinstance(opened.data.blocks[1].compute(), sparse.COO)
    assert_array_equal(dense(opened), MATRIX.toarray())


def test_sparse_npz_with_an_index_out_of_range(tmp_path, refusal):
    parts = {"data": [1.0], "indices": [10**6], "indptr": [0, 1, 1]}
    np.savez(tmp_path / "a.npz", format="csc", shape=(2, 2), **parts)
    assert "corrupt" in refusal(tmp_path / "a.npz")


@pytest.mark.parametrize("options", [{"format": "4"}, {}, {"do_compression": True}])
def test_matlab_before_7_3(tmp_path, cube, dense, write, refusal, options):
    variables = {"a": cube[0] * (1 + 2j), "text": "words", "s": MATRIX}
    scipy.io.savemat(tmp_path / "a.mat", variables, **options)
    assert_array_equal(dcur.open(tmp_path / "a.mat", "a"), variables["a"])
    assert_array_equal(dense(dcur.open(tmp_path / "a.mat", "s")), MATRIX.toarray())
    assert "several variables: a (7 x 5), s (9 x 6)" in refusal(tmp_path / "a.mat")
    assert "MATLAB char" in refusal(tmp_path / "a.mat", "text")
    assert "cut.mat" in refusal(write("cut.mat", (tmp_path / "a.mat").read_bytes()[:-9]), "s")


def test_a_truncated_workspace_does_not_pass_for_a_smaller_one(cube, write, refusal):
    file = io.BytesIO()
    scipy.io.savemat(file, {"a": cube, "b": cube})
    assert "truncated" in refusal(write("cut.mat", file.getvalue()[:-100]), "a")


def test_matlab_structs_cells_and_logicals(tmp_path, cube):
    names = np.array(["a", "bb", "", "d", "e"], object)
    scipy.io.savemat(tmp_path / "a.mat", {"s": {"cube": cube, "names": names}, "on": cube > 0})
    opened = dcur.open(tmp_path / "a.mat", "s.cube", labels={"band": "s/names"})
    assert_array_equal(opened, cube)
    assert opened.band.values.tolist() == names.tolist()
    assert_array_equal(dcur.open(tmp_path / "a.mat", "on").values, cube > 0, strict=True)


def test_matlab_7_3_is_in_matlab_order(tmp_path, cube, dense, refusal, reads):
    path = tmp_path / "a.mat"
    columns = MATRIX.tocsc()
    with h5py.File(path, "w", userblock_size=512) as root:

        def put(name, values, matlab_class):
            root[name] = values
            root[name].attrs["MATLAB_class"] = np.bytes_(matlab_class)
            return root[name].ref

        put("cube", cube.T, "double")
        put("on", (cube > 0).T.astype("u1"), "logical")
        put("z", np.rec.fromarrays([cube.T, -cube.T], names="real,imag"), "double")
        words = [np.array([[ord(c)] for c in word], "u2") for word in ["a", "bé", "c", "d", "e"]]
        cells = [put(f"#refs#/{n}", word, "char") for n, word in enumerate(words)]
        put("names", np.array([cells], h5py.ref_dtype), "cell")
        root["s/data"], root["s/ir"] = columns.data, columns.indices.astype("u8")
        root["s/jc"] = columns.indptr.astype("u8")
        root["s"].attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(9))
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    opened = dcur.open(path, "cube", (2, 3, 4))
    assert not reads
    assert_array_equal(opened, cube)
    assert_array_equal(dcur.open(path, "on").values, cube > 0, strict=True)
    assert_array_equal(dcur.open(path, "z"), cube - 1j * cube)
    assert_array_equal(dense(dcur.open(path, "s")), MATRIX.toarray())
    assert dcur.open(path, "cube", labels={"band": "names"}).band.values[1] == "bé"
    assert "MATLAB cell" in refusal(path, "names")

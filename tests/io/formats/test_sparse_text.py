"""MatrixMarket, svmlight, and labels from side files."""

import bz2
import gzip

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from sklearn.datasets import dump_svmlight_file

import dcur

BANNER = "%%MatrixMarket matrix coordinate real general\n"
SMALL = BANNER + "% Zoë\n2 3 2\n1 1 1.5\n2 3 -2\n"


@given(
    symmetry=st.sampled_from(["general", "symmetric", "skew-symmetric", "hermitian"]),
    dtype=st.sampled_from([int, float, complex]),
    is_sparse=st.booleans(),
    size=st.integers(2, 6),
    seed=st.integers(0, 99),
)
def test_matrixmarket_as_scipy_writes_it(
    tmp_path_factory, dense, symmetry, dtype, is_sparse, size, seed
):
    real, imaginary = np.random.default_rng(seed).integers(-2, 3, (2, size, size))
    a = real + 1j * imaginary if dtype is complex else real.astype(dtype)
    mirrored = {"symmetric": a + a.T, "skew-symmetric": a - a.T, "hermitian": a + a.conj().T}
    matrix = mirrored.get(symmetry, a[1:])
    path = tmp_path_factory.mktemp("mtx") / "a.mtx"
    scipy.io.mmwrite(
        path, scipy.sparse.coo_array(matrix) if is_sparse else matrix, symmetry=symmetry
    )
    opened = dcur.open(path, chunks=(2, -1))
    assert isinstance(opened.data._meta, sparse.COO) == is_sparse
    assert_array_equal(dense(opened), matrix)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.mtx.gz", gzip.compress(SMALL.encode())),
        ("a.MTX.BZ2", bz2.compress(SMALL.encode())),
        ("a.txt", SMALL.encode("utf-16")),
        ("a.mtx", SMALL.replace("\n", "\r\n\r\n").encode("cp1252")),
        ("a.mtx", SMALL.replace("1.5", "+0.15D+01").upper().encode()),
    ],
    ids=["gzip", "bzip2", "utf-16", "blank lines", "fortran"],
)
def test_matrixmarket_as_people_keep_it(write, dense, name, content):
    assert_array_equal(dense(dcur.open(write(name, content))), [[1.5, 0, 0], [0, 0, -2]])


def test_matrixmarket_pattern(write, dense):
    text = "%%MatrixMarket matrix coordinate pattern symmetric\n2 2 2\n1 1\n2 1\n"
    assert_array_equal(dense(dcur.open(write("a.mtx", text))), [[1, 1], [1, 0]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (SMALL.replace("-2", "two"), "line 5 is '2 3 two'"),
        (SMALL.replace("1.5", "1,5"), "line 4 is '1 1 1,5'"),
        (SMALL.replace("1.5", "1.5kg"), "line 4"),
        (SMALL.replace("1.5", "1.5 7"), "line 4"),
        (SMALL.replace("real", "integer"), "line 4"),
        (SMALL.replace("2 3 -2", "3 3 -2"), "a row from 1 to 2"),
        (SMALL.replace("1 1 1.5", "0 0 1.5"), "line 4"),
        (SMALL.replace("2 3 -2\n", ""), "announces 2 entries, but there are 1"),
        (SMALL + "1 2 5\n", "announces 2 entries, but there are 3"),
        (SMALL.replace("general", "symmetric"), "must be square"),
        (BANNER.replace("general", "symmetric") + "2 2 2\n1 2 1\n2 1 1\n", "mirror image"),
        ("%%MatrixMarket matrix array real symmetric\n2 2\n1\n2\n", "announces 3 entries"),
        (BANNER, "must count the rows"),
        ("2 2 1\n1 1 1\n", "banner"),
    ],
)
def test_bad_matrixmarket(write, refusal, text, cause):
    message = refusal(write("a.mtx", text))
    assert "a.mtx" in message
    assert cause in message


def test_scipy_still_misreads_what_keeps_our_own_parser(write):
    for written, misread in [("1,5", 1), ("1.5D+02", 1.5)]:
        path = write("a.mtx", f"%%MatrixMarket matrix array real general\n1 1\n{written}\n")
        assert scipy.io.mmread(path) == misread


def test_truncated_gzip(write, refusal):
    assert "truncated" in refusal(write("a.mtx.gz", gzip.compress(SMALL.encode())[:-12]))


@pytest.mark.parametrize("zero_based", [False, True])
@pytest.mark.parametrize("name", ["a.svmlight", "a.txt", "a"])
def test_svmlight_as_scikit_learn_writes_it(tmp_path, dense, zero_based, name):
    matrix = np.array([[1.5, 0, 2], [0, 0, 0], [0, -3e-7, 4]])
    options = {"zero_based": zero_based, "comment": "made here", "query_id": [7, 7, 8]}
    dump_svmlight_file(matrix, [1, -1, 2], str(tmp_path / name), **options)
    opened = dcur.open(tmp_path / name)
    assert_array_equal(dense(opened), matrix)
    assert (opened.target.values.tolist(), opened.qid.values.tolist()) == ([1, -1, 2], [7, 7, 8])


def test_svmlight_without_targets_keeps_empty_rows(write, dense):
    opened = dcur.open(write("a.data", "3:1 1:2 \n\n2:5 # note\n\n"))
    assert_array_equal(dense(opened), [[2, 0, 1], [0, 0, 0], [0, 5, 0]])
    assert not opened.coords


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1 2:two", "line 2 has '2:two'"),
        ("1 2:", "line 2 has '2:'"),
        ("1 2:1 3", "line 2 has '3'"),
        ("1 -2:1", "line 2 has '-2:1'"),
        ("1 2:1,5", "line 2 has '2:1,5'"),
        ("1 2:1 2:3", "line 2 has an index twice"),
        ("2:1", "line 2 has no target"),
    ],
)
def test_bad_svmlight(write, refusal, line, cause):
    assert cause in refusal(write("a.svm", f"1 1:1\n{line}\n1 1:1\n"))


def test_a_vocabulary_widens_svmlight(write, dense):
    path, words = write("a.svm", "1 1:5 2:6\n"), write("words", "a\nb\nc\n")
    with pytest.warns(UserWarning, match="zero_based"):
        assert_array_equal(dense(dcur.open(path, labels={"term": words})), [[5, 6, 0]])
    assert_array_equal(dense(dcur.open(path, labels={1: words}, zero_based=True)), [[0, 5, 6]])


def test_labels_from_side_files(write):
    terms = write("terms.txt", "NA\t12\r\n\r\ncafé au lait\r\n\r\n", "utf-16")
    documents = write("docs.gz", gzip.compress(b"007\n007"))
    path = write("a.mtx", SMALL)
    by_length = dcur.open(path, labels={"term": terms, "doc": str(documents)})
    by_name = dcur.open(path, dims=["doc", "term"], labels={"term": terms, 0: ["007", "007"]})
    for opened in (by_length, by_name):
        assert opened.dims == ("doc", "term")
        assert opened.term.values.tolist() == ["NA", "", "café au lait"]
        assert opened.doc.values.tolist() == ["007", "007"]


def test_labels_that_do_not_fit(write, refusal):
    path, words = write("a.mtx", SMALL), write("words.txt", "a\nb\nc\nd\n")
    assert "words.txt has 4 labels, but 'dim_1'" in refusal(path, labels={"dim_1": words})
    assert "fit none" in refusal(path, labels={"term": words})
    assert "nowhere.txt: no such file" in refusal(path, labels={0: words.with_name("nowhere.txt")})
    assert "2 different names" in refusal(path, dims=["a", "a"])
    square = write("b.mtx", BANNER + "4 4 0\n")
    assert "fit several" in refusal(square, labels={"term": words})


def test_missing_values_in_sparse_data(write, dense, refusal):
    path = write("a.mtx", SMALL)
    assert_array_equal(dense(dcur.open(path, missing=-2)), [[1.5, 0, 0], [0, 0, np.nan]])
    assert "would become dense" in refusal(path, missing=0)

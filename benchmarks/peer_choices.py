"""The columns and rows that other libraries and the textbook rules choose, and their errors."""

import numpy as np
import scipy.linalg
from scipy.linalg.interpolative import interp_decomp
from scipy.sparse.linalg import svds


def deim(vectors):
    """Each pick is where interpolation at the earlier picks misses the next vector most."""
    picks = []
    for j, vector in enumerate(vectors.T):
        missed = vector - vectors[:, :j] @ np.linalg.solve(vectors[picks, :j], vector[picks])
        picks.append(np.abs(missed).argmax())
    return picks


def qdeim(vectors):
    return scipy.linalg.qr(vectors.T, mode="r", pivoting=True)[1][: vectors.shape[1]]


def scipy_id(A, rank):
    """Columns of A, then rows of those columns."""
    columns = interp_decomp(A.copy(), rank, rng=0)[0][:rank]
    return columns, interp_decomp(A[:, columns].T.copy(), rank, rng=0)[0][:rank]


def librla_id(A, rank):
    import librla

    rng = np.random.default_rng(0)
    return [librla.id_sketch(side, rank, power_iter=1, rng=rng)[1][:rank] for side in (A, A.T)]


def skmatter_cur(A, rank):
    from skmatter import feature_selection, sample_selection

    sides = (feature_selection, sample_selection)
    return [side.CUR(n_to_select=rank).fit(A).selected_idx_ for side in sides]


def optimal_error(A, columns, rows):
    """The relative error with the best core for this choice."""
    left, right = scipy.linalg.orth(A[:, columns]), scipy.linalg.orth(A[rows].T)
    return np.linalg.norm(A - left @ (left.T @ A @ right) @ right.T) / np.linalg.norm(A)


def peer_errors(A, ranks):
    """``{rank: {peer: error}}`` for a real matrix; "svd" is the least possible at that rank."""
    U, values, Vt = svds(A, max(ranks), rng=0)
    order = np.argsort(-values)
    U, values, V = U[:, order], values[order], Vt[order].T
    # scikit-matter picks one by one, so its choice at a lower rank is the start of this one.
    in_turn = skmatter_cur(A, max(ranks))
    errors = {}
    for k in ranks:
        choices = {
            "deim": (deim(V[:, :k]), deim(U[:, :k])),
            "qdeim": (qdeim(V[:, :k]), qdeim(U[:, :k])),
            "scipy": scipy_id(A, k),
            "librla": librla_id(A, k),
            "skmatter": [picks[:k] for picks in in_turn],
        }
        errors[k] = {peer: optimal_error(A, *choice) for peer, choice in choices.items()}
        errors[k]["svd"] = np.sqrt(1 - np.sum(values[:k] ** 2) / np.linalg.norm(A) ** 2)
    return errors

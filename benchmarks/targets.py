"""Features chosen for class labels, by dcur and by its peers: a classifier's accuracy on them.

    python -m benchmarks.targets [pines] [pbmc] [bbc] [salinas] [markers]

Every method chooses on the training part alone.
"""

import sys
import warnings

import numpy as np
import scipy.io
import scipy.sparse as sp
import scipy.stats
from sklearn.ensemble import RandomForestClassifier
from sklearn.feature_selection import f_classif
from sklearn.model_selection import StratifiedKFold, StratifiedShuffleSplit
from sklearn.neighbors import KNeighborsClassifier
from sklearn.preprocessing import LabelBinarizer, StandardScaler

from benchmarks import data
from dcur.apps import CURSelector


def dense(X):
    return X.toarray() if sp.issparse(X) else X


def with_target(X, y, count):
    return CURSelector(count, supervised=True).fit(X, y).get_support(True)


def without_target(X, y, count):
    return CURSelector(count).fit(X).get_support(True)


def anova(X, y, count):
    return np.argsort(-np.nan_to_num(f_classif(X, y)[0]))[:count]


def pcovcur(X, y, count):
    from skmatter.feature_selection import PCovCUR

    X, Y = (
        StandardScaler().fit_transform(Z) for Z in (dense(X), LabelBinarizer().fit_transform(y))
    )
    return PCovCUR(n_to_select=count, mixing=0.1).fit(X, Y).selected_idx_


def wilcoxon(X, y, count):
    """The best marker of each class, then the second best of each, and so on.

    A class's markers are in the order of its rank sums, as in Scanpy's ``rank_genes_groups``.
    """
    from natsort import natsorted  # the order in which Scanpy takes the classes

    ranks = scipy.stats.rankdata(X, axis=0)
    sums = np.array([ranks[y == kind].sum(axis=0, dtype=float) for kind in natsorted(set(y))])
    in_turn = np.argsort(-sums, axis=1, kind="stable").T.ravel()
    return list(dict.fromkeys(in_turn.tolist()))[:count]


def _labelled_pixels(cube, classes):
    return cube[classes > 0].astype(float), classes[classes > 0]


def pines():
    from tensorly.datasets import load_indian_pines

    return _labelled_pixels(data.indian_pines(), np.asarray(load_indian_pines().ticks[0]))


def salinas():
    classes = scipy.io.loadmat(data.folder() / "salinas_a/SalinasA_gt.mat")["salinasA_gt"]
    return _labelled_pixels(data.salinas_a(), classes)


def pbmc():
    import anndata

    cells = anndata.read_h5ad(data.folder() / "h5ad/pbmc68k_reduced.h5ad")
    return dense(cells.X), np.asarray(cells.obs["bulk_labels"], str)


def bbc():
    counts = data.bbc().T.tocsr()
    classes = np.loadtxt(data.folder() / "bbc/bbc.classes", comments="%", dtype=int)[:, 1]
    return counts[:, (counts > 0).sum(axis=0) > 30].astype(float).log1p(), classes


def accuracy(choose, X, y, count, splits, classifier):
    scores = []
    for train, test in splits.split(X, y):
        chosen = dense(X[:, choose(X[train], y[train], count)])
        scores.append(classifier.fit(chosen[train], y[train]).score(chosen[test], y[test]))
    return 100 * np.mean(scores)


FOREST_CASES = {
    "pines": ("Indian Pines", pines, 0.2, 8),
    "pbmc": ("PBMC", pbmc, 0.7, 20),
    "bbc": ("BBC", bbc, 0.5, 20),
    "salinas": ("Salinas-A", salinas, 0.2, 4),
}


def main(names):
    warnings.simplefilter("ignore")
    print("| Data | k | dcur with the target | dcur without | ANOVA F | PCovCUR |")
    for name in (name for name in names if name in FOREST_CASES):
        title, load, share, count = FOREST_CASES[name]
        splits = StratifiedShuffleSplit(3, train_size=share, random_state=0)
        forest, (X, y) = RandomForestClassifier(random_state=0), load()
        # PCovCUR diagonalises a matrix of features by features for every pick.
        choosers = [with_target, without_target, anova, pcovcur][: 4 if X.shape[1] < 1000 else 3]
        found = [accuracy(choose, X, y, count, splits, forest) for choose in choosers]
        print(
            f"| {title} | {count} |", " | ".join(f"{score:.1f}" for score in found), "|", flush=True
        )
    if "markers" in names:
        print("| Genes | dcur with the target | dcur without | Wilcoxon |")
        folds, (X, y) = StratifiedKFold(5, shuffle=True, random_state=0), pbmc()
        for count in (10, 20, 40):
            choosers = with_target, without_target, wilcoxon
            found = [accuracy(c, X, y, count, folds, KNeighborsClassifier(10)) for c in choosers]
            print(f"| {count} |", " | ".join(f"{score:.1f}" for score in found), "|", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or [*FOREST_CASES, "markers"])

"""Gene panels for cell types, by dcur and by its peers: a classifier's macro-F1 on them.

    python -m benchmarks.panels [pbmc] [zeisel]

Every method chooses on the training part alone, and begins with the same forced genes.
"""

import sys
import warnings
from functools import partial

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import f1_score
from sklearn.model_selection import StratifiedShuffleSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import dcur
from benchmarks import data, targets

COUNTS = (25, 50, 150)
SPLITS = StratifiedShuffleSplit(5, test_size=0.3, random_state=0)
# The file, its column of cell types, and the genes that every panel has to hold.
CASES = {
    "pbmc": ("pbmc3k", "celltype", ["MS4A1", "CD8A", "NKG7"]),
    "zeisel": ("zeisel", "type", []),
}


def by_dcur(X, y, kept, weights=None):
    keep = {"dim_1": kept} if kept else None
    fits = (dcur.cx(X, count, target=y, weights=weights, keep=keep) for count in COUNTS)
    return [fit.indices["dim_1"] for fit in fits]


def by_fastcan(X, y, kept):
    """Its search is greedy, so a shorter panel is the beginning of a longer one."""
    from fastcan import FastCan

    flags = (y[:, None] == np.unique(y)[1:]).astype(float)
    order = FastCan(max(COUNTS), indices_include=kept or None, verbose=0).fit(X, flags).indices_
    return [order[:count] for count in COUNTS]


def by_wilcoxon(X, y, kept):
    order = list(dict.fromkeys(kept + targets.wilcoxon(X, y, max(COUNTS))))
    return [order[:count] for count in COUNTS]


METHODS = {
    'dcur, `weights="balanced"`': partial(by_dcur, weights="balanced"),
    "dcur, no weights": by_dcur,
    "fastcan": by_fastcan,
    "Wilcoxon markers": by_wilcoxon,
}


def load(name):
    """Return cells × genes, the cells' types, and the positions of the forced genes."""
    import anndata

    file, column, forced = CASES[name]
    X, y = data.cells(file, column)
    genes = anndata.read_h5ad(data.folder() / f"cells/{file}.h5ad").var_names
    kinds, sizes = np.unique(y, return_counts=True)
    can_be_split = np.isin(y, kinds[sizes > 1])
    return X[can_be_split], y[can_be_split], [genes.get_loc(gene) for gene in forced]


def macro_f1(X, y, train, test):
    classifier = LogisticRegression(C=0.1, class_weight="balanced", max_iter=1000)
    model = make_pipeline(StandardScaler(), classifier).fit(X[train], y[train])
    return f1_score(y[test], model.predict(X[test]), average="macro")


def main(names):
    warnings.simplefilter("ignore")
    print("| Data | Method |", " | ".join(f"{count} genes" for count in COUNTS), "|")
    for name in names:
        X, y, kept = load(name)
        for title, choose in METHODS.items():
            scores = [
                [
                    macro_f1(X[:, panel], y, train, test)
                    for panel in choose(X[train], y[train], kept)
                ]
                for train, test in SPLITS.split(X, y)
            ]
            means = " | ".join(f"{mean:.3f}" for mean in np.mean(scores, axis=0))
            print(f"| {name} | {title} | {means} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or CASES)

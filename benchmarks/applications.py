"""The papers' applications, with their figures beside ours.

python -m benchmarks.applications [recommending] [imaging] [leverage]
"""

import sys

import numpy as np
import scipy.io
import xarray as xr
from sklearn.cluster import KMeans
from sklearn.ensemble import RandomForestClassifier
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import train_test_split

import dcur
from benchmarks import data
from dcur.apps import Recommender

SEEDS = (0, 1, 2)
ALL_PAIRS = 4950
PAPER_TOP_TEN = {64: 4.5, 128: 6, 256: 8}
PAPER_GENES = ("PRKCQ", "PRAME", "BCHE", "SFRP1", "CRABP1")


def table(heading, columns, rows, digits=2):
    print(f"\n{heading}\n\n| | {' | '.join(map(str, columns))} |\n|{' --- |' * (len(columns) + 1)}")
    for name, figures in rows.items():
        print(
            f"| {name} | {' | '.join(f'{figure:.{digits}f}' for figure in figures)} |", flush=True
        )


def jester_split(seed):
    """11,116 training users, and 3,000 others."""
    ratings = np.random.default_rng(seed).permutation(data.jester())
    return ratings[3000:], ratings[:3000]


def top_ten(n_users, n_questions, *, plain=False, seeds=SEEDS):
    scores = []
    for seed in seeds:
        train, new = jester_split(seed)
        scores.append(Recommender(n_users, n_questions, seed, plain=plain).fit(train).score(new))
    return np.mean(scores)


def popularity(seeds=SEEDS):
    scores = []
    for train, new in map(jester_split, seeds):
        favourites = np.argsort(-new, axis=1, kind="stable")[:, :10]
        scores.append(np.isin(favourites, np.argsort(-train.mean(axis=0))[:10]).sum() / len(new))
    return np.mean(scores)


def recommending():
    plain = [top_ten(users, ALL_PAIRS, plain=True) for users in PAPER_TOP_TEN]
    rows = {"The paper": PAPER_TOP_TEN.values(), "`plain=True`": plain}
    table("Jester: top 10 found with all pairs known, by basis users", PAPER_TOP_TEN, rows)
    counts = (16, 32, 64, 128, 256, 512)
    rows = {
        "Popularity": [popularity()] * len(counts),
        "`plain=True`": [top_ten(128, count, plain=True) for count in counts],
        "Default": [top_ten(128, count) for count in counts],
    }
    table("Jester: top 10 found with 128 basis users, by questions", counts, rows)


def salinas_a():
    classes = scipy.io.loadmat(data.folder() / "salinas_a/SalinasA_gt.mat")["salinasA_gt"]
    return xr.DataArray(data.salinas_a(), {"land_cover": (("y", "x"), classes)}, ("y", "x", "band"))


def accuracy(cube, seed):
    """Of a random forest trained on a fifth of the labelled pixels, on the others, in percent."""
    labelled = cube.land_cover.values > 0
    spectra, classes = cube.values[labelled], cube.land_cover.values[labelled].astype(int)
    split = train_test_split(spectra, classes, train_size=0.2, stratify=classes, random_state=seed)
    forest = RandomForestClassifier(100, random_state=seed).fit(split[0], split[2])
    return 100 * forest.score(split[1], split[3])


def by_default(cube, n_slabs, seed):
    return dcur.cur(cube, n_slabs, dim="band", seed=seed).reconstruct()


def as_in_the_paper(cube, n_slabs, seed):
    """Slabs drawn by the mean spectrum, and 1,200 fibers uniformly."""
    options = {"n_slabs": n_slabs, "n_fibers": 1200, "slab_weights": cube.mean(("y", "x"))}
    return dcur.cur(cube, dim="band", method="uniform", seed=seed, **options).reconstruct()


def imaging():
    scenes = {"Salinas-A": salinas_a(), "Indian Pines": dcur.datasets.indian_pines().compute()}
    counts, rows = (16, 8, 2), {}
    for scene, cube in scenes.items():
        whole = np.mean([accuracy(cube, seed) for seed in SEEDS])
        for name, compress in {"default": by_default, "paper's sampling": as_in_the_paper}.items():
            scores = [[accuracy(compress(cube, c, seed), seed) for seed in SEEDS] for c in counts]
            rows[f"{scene}, {name}"] = [whole, *np.mean(scores, axis=1)]
    table("Pixels classified correctly (%), by slabs kept", ("All", *counts), rows, 1)
    print("\nThe paper, on biopsies: little loss at 16 and 8 slabs, and a clear loss at 2.")


def top_genes():
    """The 12 of highest leverage, and how well 3-means on them finds the cancers (1: exactly)."""
    tumours = data.tumours()
    top = tumours[np.argsort(-dcur.leverage_scores(tumours, 2).fibers.values)[:12]]
    clusters = KMeans(3, n_init=20, random_state=0).fit_predict(top.values.T)
    return top.gene.values.tolist(), adjusted_rand_score(tumours.cancer.values, clusters)


def top_terms():
    """In the BBC's politics and technology articles: five terms, in multiples of uniform."""
    folder = data.folder() / "bbc"
    terms, articles = ((folder / f"bbc.{part}").read_text().split() for part in ("terms", "docs"))
    counts = data.bbc().T.tocsr()[[name.startswith(("politics", "tech")) for name in articles]]
    scores = dcur.leverage_scores(TfidfTransformer().fit_transform(counts), 2).slabs.values
    return {terms[at]: scores[at] * len(terms) for at in np.argsort(-scores)[:5]}


def leverage():
    genes, agreement = top_genes()
    print(f"\nTumours: the paper names {', '.join(PAPER_GENES)}, and separates the three cancers.")
    print(f"Our top 12: {', '.join(filter(None, genes))}, and {genes.count('')} without a name.")
    print(f"Adjusted Rand index of 3-means on them: {agreement:.2f}")
    print("BBC:", ", ".join(f"{term} ({times:.0f}×)" for term, times in top_terms().items()))


PARTS = {part.__name__: part for part in (recommending, imaging, leverage)}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(PARTS):
        raise SystemExit(__doc__)
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()

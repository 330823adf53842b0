"""Wavelengths that predict three properties of soil, by dcur and by fastcan.

python -m benchmarks.wavelengths
"""

import numpy as np
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import dcur
from benchmarks import data
from benchmarks.applications import table


def with_target(X, y, count):
    return dcur.cx(X, count, center="dim_0", target=y).indices["dim_1"]


def without_target(X, y, count):
    return dcur.cx(X, count, center="dim_0").indices["dim_1"]


def evenly_spaced(X, y, count):
    return np.linspace(0, X.shape[1] - 1, count).round().astype(int)


def by_fastcan(X, y, count):
    from fastcan import FastCan

    return FastCan(count, verbose=0).fit(X, y).indices_


def errors(methods, count, splits=8):
    """The logarithm of the test RMSE of a ridge regression: (targets · splits, methods)."""
    with np.load(data.folder() / "spectra/nirsoil.npz") as file:
        spectra, targets = file["X"].astype(float), file["Y"]
    found = []
    for target in targets.T:
        for seed in range(splits):
            known = np.random.default_rng(seed).permutation(np.flatnonzero(~np.isnan(target)))
            train, test = np.split(known, [int(0.7 * len(known))])
            found.append([])
            for choose in methods:
                X = spectra[:, choose(spectra[train], target[train], count)]
                model = make_pipeline(StandardScaler(), RidgeCV(np.logspace(-8, 3, 34)))
                missed = model.fit(X[train], target[train]).predict(X[test]) - target[test]
                found[-1].append(np.log(np.mean(missed**2)) / 2)
    return np.array(found)


if __name__ == "__main__":
    rows = {}
    for count in (5, 10, 20, 40):
        logs = errors((with_target, without_target, evenly_spaced, by_fastcan), count).mean(axis=0)
        rows[count] = np.exp(logs[:-1] - logs[-1])
    table("Test RMSE over fastcan's", ("With the target", "Without", "Evenly spaced"), rows, 3)

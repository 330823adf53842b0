"""Other ways to fill the gaps of a (time, y, x) field. Each returns the filled field."""

import contextlib
import io

import numpy as np
import pandas as pd
import xarray as xr


def dineof(field, most_modes=30):
    """pydineof, which chooses its rank by its own validation."""
    from pydineof import run_2D

    # It takes logarithms, so it is given the exponential of the standardised values.
    mean, spread = np.nanmean(field), np.nanstd(field)
    coords = {"time": pd.date_range("2000", periods=len(field))}
    coords |= {"y": np.arange(field.shape[1]), "x": np.arange(field.shape[2])}
    given = xr.DataArray(np.exp((field - mean) / spread), coords, ("time", "y", "x"))
    options = {"nev": most_modes, "ncv": most_modes + 6, "alpha": 0, "rec": False, "seed": 0}
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        filled = run_2D(given, given.notnull().any("time"), **options)
    return np.log(filled.transpose("time", "y", "x").values) * spread + mean


def soft_impute(field):
    """Mazumder, Hastie and Tibshirani's method on each cell's anomalies; a validated penalty."""
    series = field.reshape(len(field), -1).astype(float)
    present = ~np.isnan(series).all(axis=0)
    means = np.nanmean(series[:, present], axis=0)
    values = series[:, present] - means
    seen = ~np.isnan(values)
    held = seen & (np.random.default_rng(0).random(seen.shape) < 0.05)
    largest = np.linalg.norm(np.nan_to_num(values), 2)
    guess, best = np.zeros_like(values), (np.inf, 0.0, 0.0)
    for penalty in largest * 0.5 ** np.arange(1, 12):
        guess = _shrink_until_settled(values, seen & ~held, guess, penalty)
        error = np.linalg.norm((guess - values)[held])
        if error > best[0]:
            break
        best = error, penalty, guess
    series[:, present] = means + _shrink_until_settled(values, seen, best[2], best[1])
    return np.where(np.isnan(field), series.reshape(field.shape), field)


def _shrink_until_settled(values, seen, guess, penalty):
    for _ in range(200):
        filled = np.where(seen, values, guess)
        squares, vectors = np.linalg.eigh(filled @ filled.T)
        kept = np.maximum(1 - penalty / np.sqrt(np.maximum(squares, 1e-300)), 0)
        before, guess = guess, (vectors * kept) @ vectors.T @ filled
        if np.linalg.norm(guess - before) <= 1e-3 * np.linalg.norm(guess):
            break
    return guess

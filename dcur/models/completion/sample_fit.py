"""The fit to a sample in memory: a start from a truncated SVD, then `als` steps to convergence."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from dcur.linalg.matrices import Array, Indices, adjoint, energy
from dcur.models.completion import outliers
from dcur.models.completion.als import AlsStep, accumulate, update_model
from dcur.models.completion.sample import CompletionSample
from dcur.models.completion.vbpca import NOISE_FLOOR, FactorModel, Posterior
from dcur.progress_bars import tracked

EXACT_RESIDUAL = 1e-22  # a mean square this small, over the data's, is not worth more steps

_LEAST_STEPS = 3  # the first steps also move the noise and the priors, and may barely gain
_MOST_STEPS = 100  # a fit that takes more is reported as not converged

# Guesses in the gaps fit the first directions too well, which would understate the noise. So this
# share of what the guesses miss at the observed entries is added to it.
_GUESS_ERROR_SHARE = 0.03

_LEAST_INLIER_SHARE = 0.6  # a column with fewer inliers may just be fitted badly
_ROWS_TO_REFIT = 2048  # enough for the k unknowns of one column

# The randomised SVD is only a start, so it needs little of either.
_OVERSAMPLING = 10
_POWER_ITERATIONS = 3


def fit_sample(
    sample: CompletionSample, start: FactorModel, tolerance: float
) -> tuple[FactorModel, bool]:
    """Iterate on the sample from ``start``, and return the model and whether it converged."""
    return converge(partial(step_on_sample, sample), start, sample.mean_square, tolerance)


def converge(
    take_step: Callable[[FactorModel], AlsStep],
    model: FactorModel,
    mean_square: float,
    tolerance: float,
) -> tuple[FactorModel, bool]:
    """Take steps until the residual changes by less than the relative ``tolerance``.

    Return the last model and whether it converged. ``mean_square`` is that of the data.
    """
    previous = np.inf
    for count in tracked(range(1, _MOST_STEPS + 1), "converging"):
        step = take_step(model)
        model = step.model
        is_exact = step.residual <= EXACT_RESIDUAL * mean_square
        change = abs(previous - step.residual)
        if is_exact or (count >= _LEAST_STEPS and change < tolerance * previous):
            return model, True
        previous = step.residual
    return model, False


def initial_model(
    sample: CompletionSample, k: int, seed: int, earlier: FactorModel | None = None
) -> FactorModel:
    """Return a model of rank k from the truncated SVD of the sample with its gaps filled.

    They are filled by an ``earlier`` model of any rank, or else by the column means.
    """
    if earlier is None:
        seen = sample.initial_inliers
        guess = sample.column_means()
    else:
        seen = earlier.inliers(sample.values, sample.seen)
        guess = earlier.predict(sample.values, seen)
    filled = np.where(seen, sample.values, guess)
    W = _randomized_directions(filled * np.sqrt(sample.row_weights)[:, None], k, seed)
    F = filled @ W.conj()

    residuals = F @ W.T
    np.subtract(filled, residuals, out=residuals)
    residuals *= seen
    unexplained = energy(residuals) + _GUESS_ERROR_SHARE * energy(filled - guess)
    noise = max(unexplained / max(int(np.count_nonzero(seen)), 1), NOISE_FLOOR * sample.mean_square)
    prior = Posterior.isotropic(F, noise).pooled(sample.row_weights).fit_prior()
    threshold = _outlier_threshold(sample, residuals[seen]) if sample.has_outliers else None
    return FactorModel(Posterior.isotropic(W), prior, noise, sample.column_weights, threshold)


def step_on_sample(sample: CompletionSample, model: FactorModel) -> AlsStep:
    """Take one step on the sample's inliers, and estimate the threshold for outliers anew."""
    inliers = model.inliers(sample.values, sample.seen)
    sums = accumulate(model, sample.values, inliers, sample.row_weights)
    step = update_model(model, sums, sample.mean_square)
    if not sample.has_outliers:
        return step

    F = step.model.factor(sample.values, inliers)
    residuals = (sample.values - F @ step.model.columns.means.T)[sample.seen]
    model = replace(step.model, threshold=_outlier_threshold(sample, residuals))
    rejected = np.flatnonzero(inliers.sum(axis=0) < _LEAST_INLIER_SHARE * sample.seen.sum(axis=0))
    if len(rejected):
        model = _refit_columns(sample, model, F, rejected)
    return replace(step, model=model)


def _outlier_threshold(sample: CompletionSample, residuals: Array) -> float:
    return sample.threshold_factor * outliers.threshold_for(residuals, sample.mean_square)


def _refit_columns(
    sample: CompletionSample, model: FactorModel, F: Array, columns: Indices
) -> FactorModel:
    """Screen and fit some columns from scratch, as rows of the transposed model Aᵀ ≈ W·Fᵀ.

    A column that is mostly rejected is fitted only to the entries that agree with its present fit,
    so the usual steps could never correct it.
    """
    rows = slice(None, None, max(1, len(F) // _ROWS_TO_REFIT))
    transposed = replace(
        model,
        columns=Posterior.isotropic(F[rows]),
        prior=model.columns.pooled(np.ones(len(model.columns.means))).fit_prior(),
        column_weights=sample.row_weights[rows],
    )
    values = sample.values[rows, columns].T
    inliers = transposed.inliers(values, sample.seen[rows, columns].T)
    refitted, _ = transposed.posterior(values, inliers)

    means = model.columns.means.copy()
    means[columns] = refitted.means
    covariances = model.columns.covariances.copy()
    covariances[columns] = refitted.covariances
    return replace(model, columns=Posterior(means, covariances))


def _randomized_directions(matrix: Array, k: int, seed: int) -> Array:
    """Return orthonormal W, of shape (n, k), with matrix ≈ F·Wᵀ, by subspace iteration."""
    n = matrix.shape[1]
    rng = np.random.default_rng([seed, 3])
    basis = rng.standard_normal((n, min(k + _OVERSAMPLING, n)))
    for _ in range(_POWER_ITERATIONS):
        left_basis = np.linalg.qr(matrix @ basis)[0]
        basis = np.linalg.qr(adjoint(matrix) @ left_basis)[0]
    _, _, rotation = np.linalg.svd(matrix @ basis, full_matrices=False)
    # Where there are fewer rows than k, random directions make up the number.
    padding = rng.standard_normal((n, max(k - len(rotation), 0)))
    directions = np.hstack([basis.conj() @ rotation.T, padding])
    return np.linalg.qr(directions[:, :k])[0]

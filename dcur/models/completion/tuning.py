"""Choose the units, rank, smoothing and outlier threshold that predict held-out entries best.

A *score* is the weighted mean squared error on the hidden entries of some folds. ``along`` says for
each row axis, and last for the columns, whether smoothing along it is allowed.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from dcur.linalg.matrices import Array, squared
from dcur.models.completion.holdout import (
    FOLDS_TO_COVER,
    FoldFit,
    FoldSmoother,
    fit_folds,
    held_out_mse,
    hide_entries,
    pooled_errors,
    pooled_weights,
    refit_folds,
)
from dcur.models.completion.sample import CompletionSample
from dcur.models.completion.smoothing import Smoothing
from dcur.progress_bars import tracked

LEAST_ALIKE_COLUMNS = 32  # below this many, each column may be a quantity of its own
_TIE = 1.005  # scores within this factor are as good, and the simpler choice wins
_ENOUGH_HIDDEN = 2000  # entries in all folds together, to tell two fits apart
_MOST_FOLDS = 12  # each costs a fit at every rank

# The units.
_CONSTANT_SPREAD = 1e-7  # a spread this small beside the mean is single-precision rounding
_MIXED_SPREADS = 3  # spreads that differ by this factor may be in different units
_SCALING_MARGIN = 0.02  # in the logarithm of the error; dividing by the spreads must gain this
_RELATIVE_ERROR_FLOOR = 1e-12  # for each entry, so that an exact column cannot rule a mean of logs
_TINY = 1e-300  # keeps the logarithm finite for a column that was not tested

# The rank. The grid is roughly geometric, since the error changes ever more slowly.
RANK_GRID = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)
_LEAST_STALLING_RANK = 12  # lower ranks are cheap, so all are tried
_COSTLY_RANK = 24  # from here one poor step ends the search; below it takes two
_STALLED_RATIO = 0.97  # a score that stays above this share of the earlier one is no progress
_FAST_RATIO = 0.9  # a score that falls below this share in one step is worth extrapolating
_EXTRAPOLATED_STEPS = 4  # but no further than this
_ERRATIC_RATIO = 1.2  # a score this far above those of a lower and a higher rank is chance
_EXACT_SCORE = 1e-16  # over the data's mean square; it leaves nothing to choose
# Noise alone gives squared singular values of about σ²·max(m, n). A component that is below this
# share of that, or below the second share of the largest, has been shrunk away.
_NOISE_LEVEL_SHARE = 0.25
_ROUNDING_SHARE = 1e-14

# The smoothing, and the threshold.
_REACH_GRID = (0.0, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0)  # the cost of smoothing grows with the reach
_FIRST_REACH = 2.0  # the middle of the grid
_MOST_THRESHOLD_FACTOR = 8  # beyond it, little would be screened at all
_STANDARD_ERRORS = 2  # by which a gain must exceed zero, so that it is not chance


@dataclass(frozen=True)
class ScoredFolds:
    """Fits of one rank to the folds, with the smoothing that suits them and the score it gives."""

    folds: list[FoldFit]
    score: float
    smoothing: Smoothing | None = None

    @property
    def rank(self) -> int:
        return self.folds[0].model.rank


def count_folds(sample: CompletionSample, seed: int) -> int:
    """Return how many folds it takes to compare two fits. If columns are few, all are tested."""
    per_fold = int(hide_entries(sample.seen, 0, seed).sum())
    count = min(math.ceil(_ENOUGH_HIDDEN / max(per_fold, 1)), _MOST_FOLDS)
    return max(count, FOLDS_TO_COVER) if sample.seen.shape[1] < LEAST_ALIKE_COLUMNS else count


def choose_units(
    sample: CompletionSample, k: int, n_folds: int, seed: int, *, one_unit: bool
) -> tuple[Array, list[FoldFit]]:
    """Return each column's spread if dividing by it predicts better, or else ones: shape (n,).

    Columns in ``one_unit`` are judged by their total error, and others by their relative errors.
    Any folds that were fitted in the chosen units are returned too.
    """
    ones = np.ones(sample.seen.shape[1])
    spreads = _mixed_spreads(sample)
    if spreads is None:
        return ones, []

    def log_error(units: Array, folds: list[FoldFit]) -> float:
        columns = np.concatenate([fold.positions[1] for fold in folds])
        squares = pooled_weights(folds) * squared(pooled_errors(folds))
        counts = np.bincount(columns, minlength=len(units))
        relative = np.bincount(columns, squares, len(units)) * (units / spreads) ** 2
        relative += _RELATIVE_ERROR_FLOOR * counts + _TINY
        if one_unit:
            return np.log(relative @ (spreads / spreads.max()) ** 2)
        # A mean of logarithms favours no column, whatever its units.
        return np.sqrt(counts) @ np.log(relative) / (np.sqrt(counts).sum() or 1)

    scaled = spreads, fit_folds(sample.in_units(spreads), range(n_folds), k, seed)
    plain = ones, fit_folds(sample, range(n_folds), k, seed)
    return scaled if log_error(*scaled) < log_error(*plain) - _SCALING_MARGIN else plain


def _mixed_spreads(sample: CompletionSample) -> Array | None:
    """Return the columns' standard deviations, or None if they are all alike.

    A constant column gets the size of its mean instead, or the median spread if that is zero.
    """
    inliers = sample.initial_inliers
    means = sample.column_means()
    squares = (squared(sample.values - means) * inliers).sum(axis=0)
    spreads = np.sqrt(squares / np.maximum(inliers.sum(axis=0), 1))
    varies = spreads > _CONSTANT_SPREAD * np.abs(means)
    if not varies.any() or spreads[varies].max() < _MIXED_SPREADS * spreads[varies].min():
        return None
    substitutes = np.where(means, np.abs(means), np.median(spreads[varies]))
    return np.where(varies, spreads, substitutes)


def choose_rank(
    sample: CompletionSample, most: int, along: Sequence[bool], n_folds: int, seed: int
) -> tuple[ScoredFolds, list[int]]:
    """Return the fits at the best rank up to ``most``, and the ranks that were tried.

    The search goes up the grid while the score falls, and starts each fit from the one before.
    """
    ranks = [k for k in RANK_GRID if k < most] + [min(most, RANK_GRID[-1])]
    exact_score = _EXACT_SCORE * sample.mean_square

    def refit(earlier: ScoredFolds, k: int) -> ScoredFolds:
        return choose_smoothing(refit_folds(earlier.folds, k, seed), along, earlier.smoothing)

    latest = choose_smoothing(fit_folds(sample, range(n_folds), 1, seed), along)
    best = latest
    lowest_scores = [latest.score]  # the running minimum, by rank
    unsmoothed_scores = [held_out_mse(latest.folds)]
    for k in tracked(ranks[1:], "choosing the rank"):
        latest = refit(latest, k)
        if latest.score * _TIE < best.score:
            best = latest
        lowest_scores.append(min(lowest_scores[-1], latest.score))
        unsmoothed_scores.append(held_out_mse(latest.folds))

        # With large gaps, a few columns can rule a fold's error, however many entries it holds.
        if n_folds < FOLDS_TO_COVER and _is_erratic(unsmoothed_scores):
            return choose_rank(sample, most, along, FOLDS_TO_COVER, seed)
        ranks_left = len(ranks) - len(lowest_scores)
        may_overtake = _may_overtake(unsmoothed_scores, best.score, ranks_left)
        if (_has_stalled(lowest_scores, k) and not may_overtake) or best.score <= exact_score:
            break

    effective_rank = _effective_rank(best.folds[0])
    if effective_rank < best.rank:
        smaller = refit(best, effective_rank)
        if smaller.score <= max(best.score * _TIE, exact_score):
            best = smaller
    return best, ranks[: len(lowest_scores)]


def _has_stalled(lowest_scores: list[float], k: int) -> bool:
    """Say whether the last steps of the search, up to rank k, have gained too little."""
    if k < _LEAST_STALLING_RANK:
        return False
    patience = 1 if k >= _COSTLY_RANK else 2
    return lowest_scores[-1] > _STALLED_RATIO * lowest_scores[-1 - patience]


def _may_overtake(unsmoothed_scores: list[float], best_score: float, ranks_left: int) -> bool:
    """Say whether the model alone, at its present pace, would soon beat the best score.

    Smoothing favours low ranks, and can hide that higher ones are still improving fast.
    """
    latest = unsmoothed_scores[-1]
    ratio = latest / (unsmoothed_scores[-2] or 1)
    steps = min(ranks_left, _EXTRAPOLATED_STEPS)
    return ratio < _FAST_RATIO and latest * ratio**steps < best_score


def _is_erratic(scores: list[float]) -> bool:
    """Say whether the scores, by rank, went clearly up before they came down to the last."""
    limits = _ERRATIC_RATIO * np.maximum(np.minimum.accumulate(scores), scores[-1])
    return bool((scores > limits).any())


def _effective_rank(fold: FoldFit) -> int:
    """Count the singular values of F·Wᵀ that the ridge has not shrunk to next to nothing."""
    model = fold.model
    triangle = np.linalg.qr(model.factor(fold.sample.values, fold.inliers), mode="r")
    singular_values = np.linalg.svd(triangle @ model.columns.means.T, compute_uv=False)
    noise_level = _NOISE_LEVEL_SHARE * model.noise * max(fold.sample.seen.shape)
    least = max(noise_level, _ROUNDING_SHARE * singular_values[0] ** 2)
    return max(1, int((singular_values**2 > least).sum()))


def choose_threshold(fold: FoldFit) -> FoldFit:
    """Double the threshold for outliers while that clearly helps: what it lets in is then signal.

    Return the fit at the last threshold that helped, which is ``fold`` itself if none did.
    """

    def squares(fit: FoldFit) -> Array:
        # About their mean, or else errors of one sign would gain by shifting the model.
        return squared(fit.errors - fit.errors.mean())

    while fold.sample.threshold_factor < _MOST_THRESHOLD_FACTOR and len(fold.errors) > 1:
        doubled = fold.with_doubled_threshold()
        gains = squares(fold) - squares(doubled)
        by_chance = _STANDARD_ERRORS * gains.std() / math.sqrt(len(gains))
        if gains.mean() <= max(by_chance, (_TIE - 1) * squares(fold).mean()):
            break
        fold = doubled
    return fold


def choose_smoothing(
    folds: list[FoldFit], along: Sequence[bool], start: Smoothing | None = None
) -> ScoredFolds:
    """Score the folds with the best smoothing, or with none if that is as good.

    The reaches come from a local search on their grid, from those of ``start``. For given reaches
    with corrections c, the gain minimises the weighted ‖errors − gain·c‖ within [0, 1].
    """
    unsmoothed = ScoredFolds(folds, held_out_mse(folds))
    weights = pooled_weights(folds)
    if not (any(along) and weights.any()):
        return unsmoothed
    smoother = FoldSmoother(folds, along)
    errors = pooled_errors(folds)

    @cache
    def scored(reaches: tuple[float, ...]) -> ScoredFolds:
        corrections = smoother.corrections(Smoothing(reaches))
        gain = np.vdot(corrections, weights * errors).real / (weights @ squared(corrections) or 1)
        gain = float(np.clip(gain, 0, 1))
        score = held_out_mse(folds, errors - gain * corrections)
        return ScoredFolds(folds, score, Smoothing(reaches, gain))

    reaches = start.reaches if start else tuple(_FIRST_REACH * is_smooth for is_smooth in along)
    while True:
        best = scored(reaches)
        for nearby in tracked(_nearby_reaches(reaches, along), "choosing the smoothing"):
            if scored(nearby).score < best.score / _TIE:
                reaches = nearby
                break
        else:
            return best if best.score * _TIE < unsmoothed.score else unsmoothed


def _nearby_reaches(
    reaches: tuple[float, ...], along: Sequence[bool]
) -> Iterator[tuple[float, ...]]:
    """Yield the neighbours of these reaches on the grid, in the order in which to try them."""
    levels = np.array([_REACH_GRID.index(reach) for reach in reaches])
    all_in_use = (levels > 0).astype(int)
    each_axis = np.eye(len(levels), dtype=int)[np.flatnonzero(along)]
    each_to_zero = -each_axis * levels
    for move in (all_in_use, -all_in_use, *-each_axis, *each_axis, *each_to_zero):
        moved = np.clip(levels + move, 0, len(_REACH_GRID) - 1)
        if moved.any():
            yield tuple(_REACH_GRID[level] for level in moved)

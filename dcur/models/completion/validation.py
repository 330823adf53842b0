"""Choose the units, rank, smoothing and threshold that predict held-out entries best."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dcur.linalg.matrices import Array, squared
from dcur.models.completion.fiber_sample import Sample
from dcur.models.completion.holdout import GROUPS, held_entries
from dcur.models.completion.smoothing import Smoothing
from dcur.models.completion.trials import Surroundings, Trial, mean_square

RANKS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)
_REACHES = (0.0, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0)
_TIE = 1.005  # mean squares within this factor are as good, and the simpler choice wins
_ERRATIC = 1.2  # a mean square this far above those of a lower and a higher rank is bad luck
_RECOVERED = 1e-16  # a mean square, relative to the data's, that leaves nothing to choose
_ENOUGH_HELD, _MOST_FOLDS = 2000, 12
_MOST_LENIENT = 8
FEW_SLABS = 32  # below this many, each slab may be of its own kind
_MIXED = 3  # spreads that differ by this factor may be in different units


@dataclass(frozen=True)
class Choice:
    trials: list[Trial]
    score: float  # the mean square on the held entries
    smoothing: Smoothing | None = None

    @property
    def rank(self) -> int:
        return self.trials[0].model.rank


def fold_count(sample: Sample, seed: int) -> int:
    """How many folds it takes to compare two fits."""
    held = int(held_entries(sample.seen, 0, seed).sum())
    count = min(math.ceil(_ENOUGH_HELD / max(held, 1)), _MOST_FOLDS)
    return max(count, GROUPS) if sample.seen.shape[1] < FEW_SLABS else count  # test them all


def choose_units(sample: Sample, k: int, folds: int, seed: int, *, one_unit: bool) -> Array:
    """Each slab's spread, if dividing by it predicts better; or else ones.

    Slabs in ``one_unit`` are judged by their plain error, and others each by its relative one.
    """
    counts, ones = sample.usual.sum(axis=0), np.ones(sample.seen.shape[1])
    means = sample.slab_means()
    squares = (squared(sample.values - means) * sample.usual).sum(axis=0)
    spreads = np.sqrt(squares / np.maximum(counts, 1))
    varies = spreads > 1e-7 * np.abs(means)
    if not varies.any() or spreads[varies].max() < _MIXED * spreads[varies].min():
        return ones
    spreads = np.where(varies, spreads, np.where(means, np.abs(means), np.median(spreads[varies])))
    errors = []
    for units in (ones, spreads):
        trials = [Trial.of(sample.in_units(units), fold, k, seed) for fold in range(folds)]
        slabs = np.concatenate([trial.places[1] for trial in trials])
        missed = np.concatenate([trial.weights * squared(trial.missed) for trial in trials])
        tested = np.bincount(slabs, minlength=len(ones))
        relative = np.bincount(slabs, missed, len(ones)) * (units / spreads) ** 2
        relative += 1e-12 * tested + 1e-300
        # A mean of logarithms favours no slab, whatever its units.
        each = np.sqrt(tested) @ np.log(relative) / (np.sqrt(tested).sum() or 1)
        errors.append(np.log(relative @ (spreads / spreads.max()) ** 2) if one_unit else each)
    return spreads if errors[1] < errors[0] - 0.02 else ones


def choose_rank(
    sample: Sample, most: int, along: Sequence[bool], folds: int, seed: int
) -> tuple[Choice, list[int]]:
    """Climb the ranks, each fit starting from the last, while the error falls; and those tried."""
    ranks = [k for k in RANKS if k < most] + [min(most, RANKS[-1])]
    best = last = judge([Trial.of(sample, fold, 1, seed) for fold in range(folds)], along)
    lowest, plain = [best.score], [mean_square(best.trials)]
    for k in ranks[1:]:
        last = judge([trial.at_rank(k, seed) for trial in last.trials], along, last.smoothing)
        best = last if last.score * _TIE < best.score else best
        lowest.append(min(lowest[-1], last.score))
        # High ranks are costly, so one poor step ends the climb there; lower down it takes two.
        stalled = k >= 12 and lowest[-1] > 0.97 * lowest[-2 if k >= 24 else -3]
        # Smoothing favours low ranks, but the model alone may be on its way to overtake it.
        plain.append(mean_square(last.trials))
        # With large gaps, a few slabs can rule a fold's error, however many entries it holds.
        if folds < GROUPS and _is_erratic(plain):
            return choose_rank(sample, most, along, GROUPS, seed)
        pace, steps_left = plain[-1] / (plain[-2] or 1), min(len(ranks) - len(lowest), 4)
        is_catching_up = pace < 0.9 and plain[-1] * pace**steps_left < best.score
        if (stalled and not is_catching_up) or best.score <= _RECOVERED * sample.variance:
            break
    used = _used_rank(best.trials[0])
    if used < best.rank:
        leaner = judge([trial.at_rank(used, seed) for trial in best.trials], along, best.smoothing)
        if leaner.score <= max(best.score * _TIE, _RECOVERED * sample.variance):
            best = leaner
    return best, ranks[: len(lowest)]


def _is_erratic(errors: list[float]) -> bool:
    """Whether the errors, by rank, went clearly up before they came down to the last."""
    bars = _ERRATIC * np.maximum(np.minimum.accumulate(errors), errors[-1])
    return bool((errors > bars).any())


def choose_leniency(trial: Trial) -> Trial:
    """Raise the threshold for outliers while that clearly helps: what it lets in is then signal."""

    def squares(trial: Trial) -> Array:
        # About their mean, or else errors of one sign would gain by shifting the model.
        return squared(trial.missed - trial.missed.mean())

    while trial.sample.leniency < _MOST_LENIENT and len(trial.missed) > 1:
        wider = trial.more_lenient()
        gains = squares(trial) - squares(wider)
        chance = 2 * gains.std() / math.sqrt(len(gains))
        if gains.mean() <= max(chance, (_TIE - 1) * squares(trial).mean()):
            break
        trial = wider
    return trial


def _used_rank(trial: Trial) -> int:
    """The ridge shrinks the components that the data does not support to next to nothing."""
    model, sample = trial.model, trial.sample
    factor = np.linalg.qr(model.factor(sample.values, trial.trusted), mode="r")
    sizes = np.linalg.svd(factor @ model.slabs.means.T, compute_uv=False)
    least = max(0.25 * model.noise * max(sample.seen.shape), 1e-14 * sizes[0] ** 2)
    return max(1, int((sizes**2 > least).sum()))


def judge(trials: list[Trial], along: Sequence[bool], near: Smoothing | None = None) -> Choice:
    """The trials' error, with the best smoothing ``along`` the axes. The search starts ``near``."""
    plain = Choice(trials, mean_square(trials))
    weights = np.concatenate([trial.weights for trial in trials])
    if not (any(along) and weights.any()):
        return plain
    around = [Surroundings(t.sample, t.trusted, t.held, along) for t in trials]
    missed, tried = np.concatenate([trial.missed for trial in trials]), {}

    def outcome(reaches: tuple[float, ...]) -> Choice:
        if reaches not in tried:
            pairs = zip(around, trials, strict=True)
            moves = np.concatenate([a.spread(Smoothing(reaches), t.residuals) for a, t in pairs])
            gain = np.vdot(moves, weights * missed).real / (weights @ squared(moves) or 1)
            gain = float(np.clip(gain, 0, 1))
            score = mean_square(trials, missed - gain * moves)
            tried[reaches] = Choice(trials, score, Smoothing(reaches, gain))
        return tried[reaches]

    reaches = near.reaches if near else tuple(2.0 * flag for flag in along)
    while True:
        bar = outcome(reaches).score / _TIE
        better = next((r for r in _nearby(reaches, along) if outcome(r).score < bar), None)
        if better is None:
            return tried[reaches] if tried[reaches].score * _TIE < plain.score else plain
        reaches = better


def _nearby(reaches: tuple[float, ...], along: Sequence[bool]) -> Iterator[tuple[float, ...]]:
    """All reaches one step longer or shorter; then each alone, or set to zero."""
    levels = np.array([_REACHES.index(reach) for reach in reaches])
    alone = np.eye(len(levels), dtype=int)[np.flatnonzero(along)]
    for move in (levels > 0, -1 * (levels > 0), *-alone, *alone, *(-alone * levels)):
        moved = np.clip(levels + move, 0, len(_REACHES) - 1)
        if moved.any():
            yield tuple(_REACHES[level] for level in moved)

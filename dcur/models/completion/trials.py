"""A fit to the sample without some entries, and how it does on those."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcur.linalg.matrices import Array, Indices, squared
from dcur.models.completion.fiber_model import FiberModel
from dcur.models.completion.fiber_sample import Sample
from dcur.models.completion.holdout import held_entries
from dcur.models.completion.smoothing import Neighbours, Smoothing

_SETTLED = 0.01
_STRATA = 8
_PROBE = 3  # a longer reach would carry nearly all into every small hole, and tell none apart


@dataclass(frozen=True)
class Trial:
    sample: Sample  # without the held entries
    held: Array
    model: FiberModel

    @staticmethod
    def of(sample: Sample, fold: int, k: int, seed: int) -> "Trial":
        held = held_entries(sample.seen, fold, seed)
        rest = sample.without(held)
        return Trial(rest, held, rest.fit(k, seed, None, _SETTLED))

    def at_rank(self, k: int, seed: int) -> "Trial":
        """From this fit, a few steps reach one of another rank."""
        return replace(self, model=self.sample.fit(k, seed, self.model, 3 * _SETTLED))

    def more_lenient(self) -> "Trial":
        """With twice the threshold for outliers."""
        sample, model = replace(self.sample, leniency=2 * self.sample.leniency), self.model
        for _ in range(4):
            model = sample.step(model).model
        return Trial(sample, self.held, model)

    @cached_property
    def places(self) -> tuple[Indices, ...]:
        return np.nonzero(self.held)

    @cached_property
    def trusted(self) -> Array:
        return self.sample.trusted(self.model)

    @cached_property
    def residuals(self) -> Array:
        return self.sample.values - self.model.predict(self.sample.values, self.trusted)

    @cached_property
    def missed(self) -> Array:
        return self.residuals[self.held]

    @cached_property
    def weights(self) -> Array:
        """Of the held entries. Where there are outliers, the worst quarter does not count."""
        weights = self.sample.weights[self.places[0]] * self.sample.slab_weights[self.places[1]]
        if self.sample.has_outliers and len(weights):
            weights = weights * (np.abs(self.missed) <= np.quantile(np.abs(self.missed), 0.75))
        return weights


class Surroundings:
    """The sample as a stack of patches, in which residuals spread to some ``targets``."""

    def __init__(self, sample: Sample, seen: Array, targets: Array, along: Sequence[float]) -> None:
        self.layout = sample.layout
        # Slabs without a target matter only to smoothing along the fibers.
        self.slabs = (targets.any(axis=0) | bool(along[-1])) & sample.seen.any(axis=0)
        gaps = self._stacked(~seen)
        self.neighbours = Neighbours(self._stacked(seen), gaps, (0, *along))
        numbers = np.cumsum(gaps.ravel()).reshape(-1, gaps.shape[-1] or 1) - 1
        self.targets = numbers[self.layout.places][targets[:, self.slabs]]

    def spread(self, smoothing: Smoothing, residuals: Array) -> Array:
        """The correction at the targets. The reaches are along the fibers' axes, then along dim."""
        stacked = replace(smoothing, reaches=(0, *smoothing.reaches))
        return stacked.interpolate(self.neighbours, self._stacked(residuals))[self.targets]

    def _stacked(self, matrix: Array) -> Array:
        stack = np.zeros((np.prod(self.layout.shape), self.slabs.sum()), matrix.dtype)
        stack[self.layout.places] = matrix[:, self.slabs]
        return stack.reshape(*self.layout.shape, stack.shape[1])


def mean_square(trials: Sequence[Trial], missed: Array | None = None) -> float:
    weights = np.concatenate([trial.weights for trial in trials])
    missed = np.concatenate([trial.missed for trial in trials]) if missed is None else missed
    return float(weights @ squared(missed) / (weights.sum() or 1))


def honest_misses(
    trials: Sequence[Trial], sample: Sample, model: FiberModel, smoothing: Smoothing | None
) -> Array:
    """What the trials missed, rescaled to stand for the real gaps of ``model``.

    Held entries lie in larger holes than real gaps do, yet nearer to the observations than the far
    side of a narrow swath. So they are scaled by the ratio of the errors that the models themselves
    expect. With smoothing, they are also reweighted by how much of a residual reaches them.
    """
    missed = np.concatenate([trial.missed for trial in trials])
    gaps = ~sample.seen & sample.seen.any(axis=0)
    if smoothing is not None:
        around = [Surroundings(t.sample, t.trusted, t.held, smoothing.reaches) for t in trials]
        pairs = zip(around, trials, strict=True)
        missed = missed - np.concatenate([a.spread(smoothing, t.residuals) for a, t in pairs])
    if not (gaps.any() and len(missed)):
        return missed
    held = [t.model.variances(t.sample.values, t.trusted)[t.held] for t in trials]
    # Both by the trials' models: a closer fit expects less, whether or not it errs less.
    trusted = sample.trusted(model)
    real = np.mean([t.model.variances(sample.values, trusted)[gaps].mean() for t in trials])
    missed = missed * np.sqrt(real / np.concatenate(held).mean())
    if smoothing is None:
        return missed
    ones, shorter = np.ones(gaps.shape), min(1, _PROBE / max(smoothing.reaches))
    probe = Smoothing(tuple(reach * shorter for reach in smoothing.reaches))
    reached = np.concatenate([a.spread(probe, ones) for a in around])
    real = Surroundings(sample, sample.seen, gaps, probe.reaches).spread(probe, ones)
    return missed * np.sqrt(_likeness(reached.round(9), real.round(9)))


def _likeness(held: Array, real: Array) -> Array:
    """Weights with a mean of 1, under which ``held`` is distributed much as ``real`` is."""
    edges = np.unique(np.quantile(held, np.arange(1, _STRATA) / _STRATA, method="lower"))
    edges = edges[edges < held.max()]
    own, theirs = np.searchsorted(edges, held), np.searchsorted(edges, real)
    shares = np.bincount(theirs, minlength=len(edges) + 1) / len(real)
    return (shares * len(held) / np.bincount(own))[own]

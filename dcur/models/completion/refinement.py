"""A low-rank fit to scattered entries, in few passes.

All that takes many steps happens on a sample of the fibers in memory: choosing the settings,
measuring the error, and converging. A step or two on all the fibers then finish the fit.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from dcur.engine.cluster.placement import build_core
from dcur.engine.unfolding import Unfolding
from dcur.linalg.matrices import Array, Indices
from dcur.models.completion import validation
from dcur.models.completion.als import (
    FiberWeights,
    SplitFiberStep,
    Step,
    WholeFiberStep,
    sums_of,
    take_step,
)
from dcur.models.completion.fiber_model import FiberModel
from dcur.models.completion.fiber_sample import EXACT, Layout, Sample, converge
from dcur.models.completion.filler import Completed, Filler, HeldOut
from dcur.models.completion.gap_pattern import GapPattern
from dcur.models.completion.gathering import choose_fibers, gather
from dcur.models.completion.holdout import GROUPS
from dcur.models.completion.smoothing import Smoothing
from dcur.models.completion.trials import Trial, honest_misses

_SETTLED = 1e-3  # the relative change in the residual energy at which to stop
_FINISHED = 0.01  # a pass that removes less of the residual than this is the last
_MOST_PASSES = 100
_THIN = 10  # observations of a slab, for each unit of rank, below which the sample is only a start
_USUAL_RANK = 16  # by which to size the sample while the rank is unknown


@dataclass(frozen=True)
class Request:
    rank: int | None
    seed: int
    smooth: tuple[int, ...] = ()  # axes of the tensor
    outliers: bool = False
    may_scale: bool = True  # whether slabs may be put in units of their spreads
    one_unit: bool = False  # whether the slabs' errors can be added up as they are
    fiber_weights: FiberWeights | None = None
    slab_weights: Array | None = None


class Refinement:
    """Making one reads the sample and makes the choices. `finish` does the rest."""

    def __init__(self, A: Unfolding, census: GapPattern, request: Request, most_rank: int) -> None:
        self.A, self.request, self.seed = A, request, request.seed
        sample, self.fiber_weights = _read_sample(A, census, request)
        folds, k = validation.fold_count(sample, self.seed), request.rank
        self.units = np.ones(A.shape[1])
        if request.may_scale:
            trial_rank = k or min(8, max(most_rank // 2, 1))
            self.units = validation.choose_units(
                sample, trial_rank, folds, self.seed, one_unit=request.one_unit
            )
        self.sample = sample.in_units(self.units)
        self.along = [axis in request.smooth for axis in (*A.row_axes, *A.column_axes)]
        self.trials: list[Trial] = []
        self.smoothing = None
        self.notes: dict[str, Any] = {"sampled_fibers": len(sample.ids)}
        self.notes["scaled_slabs"] = bool((self.units != 1).any())
        if k is None:
            choice, tried = validation.choose_rank(
                self.sample, most_rank, self.along, folds, self.seed
            )
            self.notes["ranks_tried"] = tried
            k, self.trials, self.smoothing = choice.rank, choice.trials, choice.smoothing
        self.rank, self.folds = k, max(folds, GROUPS)

    def finish(self) -> Completed:
        sample, k, seed = self.sample, self.rank, self.seed
        trials = self.trials or [Trial.of(sample, 0, k, seed)]
        if (
            sample.has_outliers
            and (wider := validation.choose_leniency(trials[0])) is not trials[0]
        ):
            sample, trials = replace(sample, leniency=wider.sample.leniency), [wider]
        trials = trials + [Trial.of(sample, f, k, seed) for f in range(len(trials), self.folds)]
        start = sample.start(k, seed, trials[0].model)
        # A second start revives components that the first let die. The trials need one as well.
        trials = [trial.at_rank(k, seed) for trial in trials]
        smoothing = validation.judge(trials, self.along, self.smoothing).smoothing
        settled = _SETTLED * max(1, k / _USUAL_RANK) ** 2  # the last components creep, at a cost
        model, converged = converge(sample.step, start, sample.variance, min(settled, _FINISHED))
        missed = honest_misses(trials, sample, model, smoothing)
        if len(sample.ids) == self.A.present_shape[0]:
            sums = sums_of(model, sample.values, sample.trusted(model), sample.weights)
            step, built_on = build_core(take_step, model, sums, sample.variance)
        else:
            if np.quantile(sample.seen.sum(axis=0)[self.A.present_columns], 0.1) < _THIN * k:
                # Too little to judge by, so the first trial goes on with all the fibers.
                held = sample.ids, sp.csr_array(trials[0].held)
                model = converge(
                    lambda model: self._pass(model, held)[0], model, sample.variance, _SETTLED
                )[0]
                trials = [replace(trials[0], model=model)]
                missed = honest_misses(trials, sample, model, smoothing)
            step, built_on, converged = self._last_passes(model)
        filler = self._filler(step.model, smoothing)
        notes, trusted = {**self.notes, "converged": converged}, sample.trusted(step.model)
        if sample.has_outliers:
            notes["outlier_share"] = float(1 - trusted.sum() / sample.seen.sum())
        held_out = self._held_out(trials, missed, trusted)
        return Completed("refinement", filler, held_out, built_on, notes=notes)

    def _pass(
        self, model: FiberModel, held: tuple[Indices, sp.csr_array] | None = None
    ) -> tuple[Step, str]:
        job = WholeFiberStep if self.A.spans else SplitFiberStep
        sums = self.A.run(job(model, self.units, self.fiber_weights, held))
        return build_core(take_step, model, sums, self.sample.variance)

    def _last_passes(self, model: FiberModel) -> tuple[Step, str, bool]:
        for _ in range(_MOST_PASSES):
            step, built_on = self._pass(model)
            if step.gain < _FINISHED or step.residual <= EXACT * self.sample.variance:
                return step, built_on, True
            model = step.model
        return step, built_on, False

    def _filler(self, model: FiberModel, smoothing: Smoothing | None) -> Filler:
        A, units = self.A, self.units / self.A.scale
        units[A.missing_columns] = np.nan
        if smoothing is not None:
            order = np.argsort([*A.row_axes, *A.column_axes])
            smoothing = replace(smoothing, reaches=tuple(smoothing.reaches[at] for at in order))
        return Filler(model, units, smoothing)

    def _held_out(self, trials: list[Trial], missed: Array, trusted: Array) -> HeldOut:
        sample, places = self.sample, np.concatenate([trial.places for trial in trials], axis=1)
        sound = trusted[tuple(places)]
        i, j = places[:, sound]
        units = self.units[j] / self.A.scale
        return HeldOut(sample.ids[i], j, sample.values[i, j] * units, missed[sound] * units)


def _read_sample(A: Unfolding, census: GapPattern, request: Request) -> tuple[Sample, FiberWeights]:
    """And the fibers' weights. Those of each side are scaled to a mean of 1."""
    ids, layout = choose_fibers(A, census, request.rank or _USUAL_RANK, request.smooth)
    values, seen = gather(A, ids)
    present = seen.any(axis=1)
    ids, layout = ids[present], Layout(layout.shape, layout.places[present])
    given = request.fiber_weights or _ones
    weigh = partial(_divided, given, float(given(ids).mean()) or 1.0)
    across = np.ones(A.shape[1]) if request.slab_weights is None else request.slab_weights
    across = across / (across[A.present_columns].mean() or 1)
    entries = values[present], seen[present]
    return Sample(ids, layout, *entries, weigh(ids), across, request.outliers), weigh


def _ones(ids: Indices) -> Array:
    return np.ones(len(ids))


def _divided(weights: FiberWeights, unit: float, ids: Indices) -> Array:
    return weights(ids) / unit

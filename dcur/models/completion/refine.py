"""Refinement: a low-rank fit to any pattern of gaps, in few passes.

All that takes many steps happens on a sample of the rows in memory: choosing the settings,
measuring the error, and converging. A step or two on all the rows then finish the fit.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dcur.engine.execute import active_client
from dcur.engine.workers.placement import build_core
from dcur.linalg.matrices import Array, Indices
from dcur.models.completion import tuning
from dcur.models.completion.als import (
    AlsStep,
    ExcludedEntries,
    RowWeights,
    SplitRowAlsPass,
    WholeRowAlsPass,
    accumulate,
    update_model,
)
from dcur.models.completion.calibration import calibrate
from dcur.models.completion.filler import CompletionFit, Filler, HeldOutErrors
from dcur.models.completion.gap_pattern import GapPattern
from dcur.models.completion.group_means import GroupMeans
from dcur.models.completion.holdout import (
    FOLDS_TO_COVER,
    FoldFit,
    errors_for_real_gaps,
    fit_folds,
    refit_folds,
    smoothed_errors,
)
from dcur.models.completion.own_models import fit_own_models
from dcur.models.completion.sample import (
    CompletionSample,
    Geometry,
    choose_rows,
    layouts_of_rows,
    read_rows,
)
from dcur.models.completion.sample_fit import EXACT_RESIDUAL, converge, fit_sample, initial_model
from dcur.models.completion.smoothing import Smoothing
from dcur.models.completion.vbpca import FactorModel
from dcur.progress_bars import tracked
from dcur.standardize.matrix import Standardized

_TOLERANCE = 1e-3  # the relative change in the residual energy at which steps stop
_LEAST_IMPROVEMENT = 0.01  # a pass that removes a smaller share of the residual is the last
_MOST_PASSES = 100  # a fit that takes more is reported as not converged
_TYPICAL_RANK = 16  # sizes the sample while the rank is unknown; above it the tolerance widens
_RANK_FOR_UNITS = 8  # a cheap rank at which to compare units while the rank is unknown

# The sample is too thin to measure the error if this share of the columns have fewer than this
# many observations in it for each of their k unknowns.
_THIN_COLUMN_SHARE = 0.1
_THIN_PER_UNKNOWN = 10


@dataclass(frozen=True)
class CompletionOptions:
    """The arguments of `dcur.complete`, in terms of the unfolding."""

    rank: int | None
    seed: int
    geometry: Geometry
    outliers: bool
    may_scale: bool  # whether columns may be divided by their spreads
    one_unit: bool  # whether the columns' errors can be added up as they are
    row_weights: RowWeights
    column_weights: Array
    column_groups: Indices | None = None  # if each row is centred on its own mean in each group
    has_row_means: bool = False  # whether each row is centred on a mean of its observed values


class _FinalFit(NamedTuple):
    """The model after its last step on all the rows."""

    model: FactorModel
    built_on: str
    converged: bool


class Refinement:
    """A fit in two stages, between which the caller may take the rank and use CUR+ instead.

    The constructor reads the sample and chooses the units and the rank. `finish` does the rest.
    """

    def __init__(
        self, A: Standardized, pattern: GapPattern, options: CompletionOptions, most_rank: int
    ) -> None:
        self.A = A
        self.seed = options.seed
        self.geometry = options.geometry
        self.mean_groups = options.column_groups if options.has_row_means else None
        if options.has_row_means and self.mean_groups is None:
            self.mean_groups = np.zeros(A.shape[1], np.intp)
        self.axes = options.geometry.search_order
        self.along = [options.geometry.is_smooth[axis] for axis in self.axes]
        sample, self.row_weights = _read_sample(A, pattern, options)
        n_folds = tuning.count_folds(sample, self.seed)
        self.n_final_folds = max(n_folds, FOLDS_TO_COVER)

        self.units = np.ones(A.shape[1])
        self.first_folds: list[FoldFit] = []  # those that are fitted at the rank already
        if options.may_scale:
            k = options.rank or min(_RANK_FOR_UNITS, max(most_rank // 2, 1))
            self.units, self.first_folds = tuning.choose_units(
                sample, k, n_folds, self.seed, one_unit=options.one_unit
            )
        self.sample = sample.in_units(self.units)
        self.notes: dict[str, Any] = {
            "sampled_fibers": len(sample.ids),
            "scaled_slabs": bool((self.units != 1).any()),
        }

        self.rank_search: tuning.ScoredFolds | None = None
        if options.rank is None:
            self.rank_search, self.notes["ranks_tried"] = tuning.choose_rank(
                self.sample, most_rank, self.along, n_folds, self.seed
            )
            self.rank = self.rank_search.rank
            self.first_folds = self.rank_search.folds
        else:
            self.rank = options.rank

    def finish(self) -> CompletionFit:
        """Choose the threshold and the smoothing, fit the sample, and then fit all the rows."""
        sample, folds = self._fit_folds()
        start = initial_model(sample, self.rank, self.seed, folds[0].model)
        # A second start revives components that the first let die. The folds need one as well.
        folds = refit_folds(folds, self.rank, self.seed)

        # At a high rank the last components converge slowly, and each step costs more.
        tolerance = _TOLERANCE * max(1, self.rank / _TYPICAL_RANK) ** 2
        model, converged = fit_sample(sample, start, min(tolerance, _LEAST_IMPROVEMENT))

        share = len(sample.ids) / self.A.present_shape[0]
        has_all_rows = share == 1
        is_thin = not has_all_rows and self._is_sample_thin()
        own_models: dict[int, FactorModel] = {}
        if not is_thin:
            variables = self.geometry.variables_of(sample.ids)
            own_models, folds = fit_own_models(folds, sample, model, variables, share)
        earlier = self.rank_search.smoothing if self.rank_search else None
        smoothing = tuning.choose_smoothing(folds, self.along, earlier).smoothing
        if is_thin:
            folds = [self._continue_on_all_rows(folds[0], model)]
            model = folds[0].model
        measured = smoothed_errors(folds, smoothing)
        errors = errors_for_real_gaps(measured, folds, sample, model, smoothing)
        final = self._last_step(model, converged) if has_all_rows else self._last_passes(model)

        inliers = final.model.inliers(sample.values, sample.seen)
        notes = {**self.notes, "converged": final.converged}
        if sample.has_outliers:
            notes["outlier_share"] = float(1 - inliers.sum() / sample.seen.sum())
        filler = self._filler(final.model, smoothing)
        error_model = calibrate(folds, sample, final.model, inliers, smoothing, self.mean_groups)
        filler = replace(filler, own_models=own_models, error_model=error_model)
        held_out = self._held_out(folds, errors, measured, inliers)
        return CompletionFit("refinement", filler, held_out, final.built_on, notes=notes)

    def _fit_folds(self) -> tuple[CompletionSample, list[FoldFit]]:
        """Return the sample with its threshold for outliers chosen, and a fit for every fold."""
        sample = self.sample
        folds = self.first_folds
        self.first_folds = []  # so that their residuals are freed
        if sample.has_outliers:
            folds = folds or fit_folds(sample, [0], self.rank, self.seed)
            tuned = tuning.choose_threshold(folds[0])
            if tuned is not folds[0]:  # the other folds have the old threshold
                sample = replace(sample, threshold_factor=tuned.sample.threshold_factor)
                folds = [tuned]
        remaining = range(len(folds), self.n_final_folds)
        return sample, folds + fit_folds(sample, remaining, self.rank, self.seed)

    def _is_sample_thin(self) -> bool:
        """Say whether the sample determines W so poorly that its errors would mislead."""
        counts = self.sample.seen.sum(axis=0)[self.A.present_columns]
        return bool(np.quantile(counts, _THIN_COLUMN_SHARE) < _THIN_PER_UNKNOWN * self.rank)

    def _continue_on_all_rows(self, fold: FoldFit, start: FactorModel) -> FoldFit:
        """Refit a fold by passes over all of A but the entries that it hides."""
        excluded = ExcludedEntries(self.sample.ids, sp.csr_array(fold.hidden))

        def take_step(model: FactorModel) -> AlsStep:
            step, _ = self._step_by_pass(model, excluded)
            return step

        model, _ = converge(take_step, start, self.sample.mean_square, _TOLERANCE)
        return replace(fold, model=model)

    def _last_step(self, model: FactorModel, converged: bool) -> _FinalFit:
        """Finish without a pass, where the sample is all of A."""
        sample = self.sample
        inliers = model.inliers(sample.values, sample.seen)
        sums = accumulate(model, sample.values, inliers, sample.row_weights)
        step, built_on = build_core(update_model, model, sums, sample.mean_square)
        return _FinalFit(step.model, built_on, converged)

    def _last_passes(self, model: FactorModel) -> _FinalFit:
        """Take steps on all of A until one gains little."""
        for _ in tracked(range(_MOST_PASSES), "finishing"):
            step, built_on = self._step_by_pass(model)
            model = step.model
            is_exact = step.residual <= EXACT_RESIDUAL * self.sample.mean_square
            if is_exact or step.improvement < _LEAST_IMPROVEMENT:
                return _FinalFit(model, built_on, converged=True)
        return _FinalFit(model, built_on, converged=False)

    def _step_by_pass(
        self, model: FactorModel, excluded: ExcludedEntries | None = None
    ) -> tuple[AlsStep, str]:
        """Take one step on all of A, and also return where its equations were solved."""
        als_pass = WholeRowAlsPass if self.A.has_whole_rows else SplitRowAlsPass
        is_alone = len(self.A.panels) == 1 and active_client() is None
        sums = self.A.run(als_pass(model, self.units, self.row_weights, excluded, is_alone))
        return build_core(update_model, model, sums, self.sample.mean_square)

    def _filler(self, model: FactorModel, smoothing: Smoothing | None) -> Filler:
        """Undo the overflow factor of A, and put the reaches in the order of the data's axes."""
        A = self.A
        units = self.units / A.overflow_factor
        units[A.missing_columns] = np.nan
        if smoothing is not None:
            smoothing = smoothing.along(np.argsort(self.axes).tolist())
            circles = tuple(axis for axis in self.geometry.circles if smoothing.reaches[axis])
            smoothing = replace(smoothing, circles=circles)
        return Filler(model, units, smoothing)

    def _held_out(
        self, folds: list[FoldFit], errors: Array, measured: Array, inliers: Array
    ) -> HeldOutErrors:
        """Return the hidden entries that are no outliers, in the units of the standardised data."""
        positions = np.concatenate([fold.positions for fold in folds], axis=1)
        is_inlier = inliers[tuple(positions)]
        rows, columns = positions[:, is_inlier]
        units = self.units[columns] / self.A.overflow_factor
        values = np.concatenate([fold.sample.values[fold.hidden] for fold in folds])
        values = values[is_inlier] * units
        errors = errors[is_inlier] * units
        as_measured = (self.sample.values[rows, columns] * units, measured[is_inlier] * units)
        return HeldOutErrors(self.sample.ids[rows], columns, values, errors, as_measured)


def _read_sample(
    A: Standardized, pattern: GapPattern, options: CompletionOptions
) -> tuple[CompletionSample, RowWeights]:
    """Read the sample in one pass, and return it with the function that weights any rows.

    The weights of the sampled rows are scaled to a mean of 1, and so are those of the columns.
    """
    ids, layouts = choose_rows(A, pattern, options.rank or _TYPICAL_RANK, options.geometry)
    values, seen = read_rows(A, ids)
    is_present = np.count_nonzero(seen, axis=1) > 0
    ids = ids[is_present]

    given = options.row_weights
    row_weights = partial(_divided_weights, given, float(given(ids).mean()) or 1.0)
    column_weights = options.column_weights
    sample = CompletionSample(
        ids=ids,
        layouts=layouts_of_rows(layouts, is_present),
        values=values[is_present],
        seen=seen[is_present],
        row_weights=row_weights(ids),
        column_weights=column_weights / (column_weights[A.present_columns].mean() or 1),
        has_outliers=options.outliers,
        group_means=_group_means(A, options.column_groups),
    )
    return sample, row_weights


def _group_means(A: Standardized, codes: Indices | None) -> GroupMeans | None:
    """Return the groups of columns, if any, with the scale that a pass has found for each."""
    if codes is None:
        return None
    units = np.ones(len(codes))
    if (scale := A.standardizer.scale) is not None and scale.columns.count > 1:
        spreads = scale.known[0, scale.columns.of(np.arange(len(codes)))]
        units = np.where(spreads > 0, spreads, 1.0)
    return GroupMeans(codes, units)


def _divided_weights(weights: RowWeights, divisor: float, ids: Indices) -> Array:
    return weights(ids) / divisor

"""Cross-validation for completion: folds shaped like the real gaps, and the errors on them.

Entries hidden at random would be easier to predict than real gaps, which come in clouds and runs.
So a *fold* tests every fourth run of columns, and gives each of these the gaps of another column
on top of its own. The other columns stay as they are, so that a row loses few of its observations.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcur.engine.execute import map_on_threads
from dcur.linalg.matrices import Array, Indices, squared
from dcur.models.completion import error_model
from dcur.models.completion.als import map_tiles
from dcur.models.completion.sample import CompletionSample, PatchLayout
from dcur.models.completion.sample_fit import fit_sample, initial_model, step_on_sample
from dcur.models.completion.smoothing import GapStencil, Smoothing
from dcur.models.completion.vbpca import FactorModel
from dcur.progress_bars import tracked

FOLDS_TO_COVER = 4  # this many folds test every column once

_RUNS_PER_FOLD = 4  # so that a fold tests columns from all parts of the record
# For each attempt, the share of its observations that a column may lose. Heavy gaps need the last.
_MOST_HIDDEN_SHARES = (0.5,) * 6 + (0.75,) * 4 + (0.9,) * 4
# A fold is large enough with this many entries, or with this share of those in its columns.
_ENOUGH_HIDDEN = 500
_ENOUGH_HIDDEN_SHARE = 0.05
_SHORTFALL = 10  # copied gaps that fall short of that by this factor are too few to judge by
_RANDOM_SHARE = 0.1  # of the entries, which are then hidden at random

# A fold's fit only has to be compared with others, so it stops early.
_COLD_TOLERANCE = 0.01
_WARM_TOLERANCE = 3 * _COLD_TOLERANCE
_STEPS_AFTER_NEW_THRESHOLD = 4  # for the fit to take up the entries that are let in
_SCORED_QUANTILE = 0.75  # where there are outliers, larger errors may be theirs and do not count

_STRATA = 8  # few enough that each holds many held-out entries
_PROBE_DECIMALS = 9  # so that rounding does not part equal values into two strata


def hide_entries(seen: Array, fold: int, seed: int) -> Array:
    """Flag the entries that this fold hides: shape (m, n). No row or column loses all it has."""
    rng = np.random.default_rng([seed, 2, fold])
    counts = seen.sum(axis=0)
    present = np.flatnonzero(counts)
    runs = np.arange(len(present)) // max(1, len(present) // (_RUNS_PER_FOLD * FOLDS_TO_COVER))
    is_tested = runs % FOLDS_TO_COVER == fold % min(FOLDS_TO_COVER, runs[-1] + 1)
    columns = present[is_tested]
    tested = seen[:, columns]
    donors = present[counts[present] < len(seen)]
    enough = min(_ENOUGH_HIDDEN, _ENOUGH_HIDDEN_SHARE * tested.sum())

    hidden = _copy_gaps(tested, runs[is_tested], seen, donors, enough, rng)
    if hidden.sum() < enough / _SHORTFALL or not hidden.any():
        # There are no gaps to copy, or they would hide nearly all.
        hidden |= tested & (rng.random(tested.shape) < _RANDOM_SHARE)
    hidden[hidden.sum(axis=1) == seen.sum(axis=1)] = False
    hidden[:, hidden.sum(axis=0) == counts[columns]] = False
    flags = np.zeros_like(seen)
    flags[:, columns] = hidden
    return flags


def _copy_gaps(
    tested: Array,
    runs: Indices,
    seen: Array,
    donors: Indices,
    enough: float,
    rng: np.random.Generator,
) -> Array:
    """Flag those entries of the ``tested`` columns, (m, t), at which a random donor has a gap.

    ``donors`` are the columns of ``seen`` that have gaps. The columns of one run take consecutive
    donors, so that gaps which last for several columns keep their shape.
    """
    hidden = np.zeros(tested.shape, bool)
    if not len(donors):
        return hidden
    counts = tested.sum(axis=0)
    needs_gaps = np.ones(len(counts), bool)
    for most_share in _MOST_HIDDEN_SHARES:
        shifts = rng.integers(len(donors), size=runs[-1] + 1)[runs]
        chosen = donors[(np.arange(len(counts)) + shifts) % len(donors)]
        copied = tested & ~seen[:, chosen]
        leaves_enough = (hidden | copied).sum(axis=0) <= most_share * counts
        accepted = needs_gaps & copied.any(axis=0) & leaves_enough
        hidden[:, accepted] |= copied[:, accepted]
        needs_gaps &= ~accepted
        if not needs_gaps.any():
            if hidden.sum() >= enough:
                break
            needs_gaps[:] = True  # gaps are rare, so a column takes those of several donors
    return hidden


@dataclass(frozen=True)
class FoldFit:
    """A model fitted to the sample without the h entries of one fold, and its errors on them."""

    sample: CompletionSample  # with gaps at the hidden entries, whose values it still holds
    hidden: Array  # (m, n) flags
    model: FactorModel
    own_residuals: Array | None = None  # (m, n), if variables have gone on to models of their own

    def with_doubled_threshold(self) -> "FoldFit":
        """Continue the fit with twice the threshold for outliers."""
        sample = replace(self.sample, threshold_factor=2 * self.sample.threshold_factor)
        model = self.model
        for _ in range(_STEPS_AFTER_NEW_THRESHOLD):
            model = step_on_sample(sample, model).model
        return FoldFit(sample, self.hidden, model)

    @cached_property
    def positions(self) -> tuple[Indices, ...]:
        """The rows and the columns of the hidden entries, in C order."""
        return np.nonzero(self.hidden)

    @cached_property
    def inliers(self) -> Array:
        """Flags for the entries from which the model predicts, with shape (m, n)."""
        return self.model.inliers(self.sample.values, self.sample.seen)

    @cached_property
    def residuals(self) -> Array:
        """The values less the predictions, with shape (m, n)."""
        if self.own_residuals is not None:
            return self.own_residuals
        return residuals_of(self.model, self.sample.values, self.inliers)

    @cached_property
    def posterior_figures(self) -> tuple[Array, Array]:
        """Var[f_iᵀ w_j] at the hidden entries, (h,), and the freedom that F uses in each row."""
        model = self.model
        values = self.sample.values
        inliers = self.inliers
        tested = np.flatnonzero(self.hidden.any(axis=0))

        def of_tile(tile: slice) -> tuple[Array, Array]:
            rows, freedom = model.posterior(values[tile], inliers[tile])
            return model.product_variances(rows, tested)[self.hidden[tile, tested]], freedom

        variances, freedom = zip(*map_tiles(of_tile, model, values), strict=True)
        return np.concatenate(variances), np.concatenate(freedom)

    @cached_property
    def errors(self) -> Array:
        """The residuals at the hidden entries, with shape (h,)."""
        return self.residuals[self.hidden]

    @cached_property
    def weights(self) -> Array:
        """How much each of the errors counts in a score, with shape (h,)."""
        rows, columns = self.positions
        weights = self.sample.row_weights[rows] * self.sample.column_weights[columns]
        if self.sample.has_outliers and len(weights):
            sizes = np.abs(self.errors)
            weights = weights * (sizes <= np.quantile(sizes, _SCORED_QUANTILE))
        return weights


def fit_folds(sample: CompletionSample, numbers: Iterable[int], k: int, seed: int) -> list[FoldFit]:
    """Hide the entries of each of these folds, and fit rank k to the rest from a cold start."""

    def start(number: int) -> FoldFit:
        hidden = hide_entries(sample.seen, number, seed)
        if sample.group_means is not None:
            rng = np.random.default_rng([seed, 3, number])
            hidden = sample.group_means.thinned(hidden, sample.seen, rng)
        rest = sample.without(hidden)
        return FoldFit(rest, hidden, initial_model(rest, k, seed))

    return _converged(map_on_threads(start, numbers, "starting folds"), _COLD_TOLERANCE)


def refit_folds(folds: Sequence[FoldFit], k: int, seed: int) -> list[FoldFit]:
    """Fit the same folds at rank k. With the gaps filled by these fits, a few steps suffice."""

    def start(fold: FoldFit) -> FoldFit:
        return replace(fold, model=initial_model(fold.sample, k, seed, fold.model))

    return _converged(map_on_threads(start, folds, "starting folds"), _WARM_TOLERANCE)


def _converged(starts: Sequence[FoldFit], tolerance: float) -> list[FoldFit]:
    """Fit one fold after the other, since each step uses all the threads."""
    return [
        replace(fold, model=fit_sample(fold.sample, fold.model, tolerance)[0])
        for fold in tracked(starts, "fitting folds")
    ]


def residuals_of(model: FactorModel, values: Array, seen: Array) -> Array:
    """Return the values, (m, n), less what the model predicts from those that are ``seen``."""

    def of_tile(tile: slice) -> Array:
        return values[tile] - model.predict(values[tile], seen[tile])

    return np.concatenate(map_tiles(of_tile, model, values))


def pooled_errors(folds: Sequence[FoldFit]) -> Array:
    """Return the errors of all folds, one fold after the other."""
    return np.concatenate([fold.errors for fold in folds])


def pooled_weights(folds: Sequence[FoldFit]) -> Array:
    """Return the weights that go with `pooled_errors`."""
    return np.concatenate([fold.weights for fold in folds])


def held_out_mse(folds: Sequence[FoldFit], errors: Array | None = None) -> float:
    """Return the weighted mean square of the folds' errors, or of ``errors`` in their place."""
    weights = pooled_weights(folds)
    if errors is None:
        errors = pooled_errors(folds)
    return float(weights @ squared(errors) / (weights.sum() or 1))


class _PatchSmoother:
    """Smoothing within the patches of one variable, from ``seen`` entries to some ``targets``.

    Both are flags of shape (m, n), for the rows in the ``layout``. Only the columns that are
    ``is_used`` take part, and only the axes for which ``along`` is not zero.
    """

    def __init__(
        self,
        layout: PatchLayout,
        seen: Array,
        targets: Array,
        is_used: Array,
        along: Sequence[float],
    ) -> None:
        self.layout = layout
        self.is_used = is_used
        self.axes = (None, *layout.axes)  # nothing passes from one patch to the next
        gaps = self._as_patches(~seen)
        own_along = Smoothing(tuple(along)).along(self.axes).reaches
        self.stencil = GapStencil(self._as_patches(seen), gaps, own_along, layout.circles)
        gap_numbers = np.cumsum(gaps.ravel()).reshape(-1, gaps.shape[-1] or 1) - 1
        self.targets = gap_numbers[layout.positions][targets[:, is_used]]

    def corrections(self, smoothing: Smoothing, residuals: Array) -> Array:
        """Return the residuals, of shape (m, n), as interpolated to the targets in C order."""
        own = smoothing.along(self.axes)
        if not any(own.reaches):
            return np.zeros(len(self.targets), residuals.dtype)
        return own.interpolate(self.stencil, self._as_patches(residuals))[self.targets]

    def _as_patches(self, matrix: Array) -> Array:
        """Rearrange (m, n) as (patches, *sides, used columns), with zeros where no row lies."""
        stack = np.zeros((np.prod(self.layout.shape), self.is_used.sum()), matrix.dtype)
        stack[self.layout.positions] = matrix[:, self.is_used]
        return stack.reshape(*self.layout.shape, stack.shape[1])


class _SampleSmoother:
    """Smoothing in each variable of a sample, from its ``seen`` entries to some ``targets``.

    Both are flags of shape (m, n). ``along`` and all reaches list the row axes, then the columns.
    """

    def __init__(
        self, sample: CompletionSample, seen: Array, targets: Array, along: Sequence[float]
    ) -> None:
        # A column without a target matters only if residuals pass between columns.
        matters = targets.any(axis=0) | bool(along[-1])
        is_used = np.asarray(matters & sample.seen.any(axis=0))
        self.parts: list[tuple[slice, _PatchSmoother]] = []
        start = 0
        for layout in sample.layouts:
            rows = slice(start, start + len(layout.positions))
            self.parts.append(
                (rows, _PatchSmoother(layout, seen[rows], targets[rows], is_used, along))
            )
            start = rows.stop

    def corrections(self, smoothing: Smoothing, residuals: Array) -> Array:
        """Return the residuals, of shape (m, n), as interpolated to the targets in C order."""
        return np.concatenate(
            [own.corrections(smoothing, residuals[rows]) for rows, own in self.parts]
        )


class FoldSmoother:
    """Smoothing into the hidden entries of some folds. Results line up with `pooled_errors`."""

    def __init__(self, folds: Sequence[FoldFit], along: Sequence[float]) -> None:
        self.folds = folds
        self.smoothers = [
            _SampleSmoother(fold.sample, fold.inliers, fold.hidden, along) for fold in folds
        ]

    def corrections(self, smoothing: Smoothing) -> Array:
        """Interpolate each fold's own residuals."""
        pairs = zip(self.smoothers, self.folds, strict=True)
        return np.concatenate([own.corrections(smoothing, fold.residuals) for own, fold in pairs])

    def interpolate(self, smoothing: Smoothing, values: Array) -> Array:
        """Interpolate the same ``values``, of shape (m, n), in every fold."""
        return np.concatenate([own.corrections(smoothing, values) for own in self.smoothers])


def smoothed_errors(folds: Sequence[FoldFit], smoothing: Smoothing | None) -> Array:
    """Return the `pooled_errors` that are left after any smoothing."""
    errors = pooled_errors(folds)
    if smoothing is None:
        return errors
    return errors - FoldSmoother(folds, smoothing.reaches).corrections(smoothing)


def errors_for_real_gaps(
    errors: Array,
    folds: Sequence[FoldFit],
    sample: CompletionSample,
    model: FactorModel,
    smoothing: Smoothing | None,
) -> Array:
    """Return the folds' ``errors``, rescaled to stand for those of ``model`` in the real gaps.

    Hidden entries lie in larger holes than real gaps do, yet nearer to the observations than the
    far side of a narrow swath. So their squared errors are scaled by the ratio of the predictive
    variances. With smoothing, they are also reweighted by how much of a residual reaches them.
    """
    gaps = ~sample.seen & sample.seen.any(axis=0)
    if not (gaps.any() and len(errors)):
        return errors
    errors = errors * np.sqrt(_variance_ratio(folds, sample, model, gaps))
    if smoothing is None:
        return errors

    # Interpolating ones measures how near to the observations an entry lies.
    ones = np.ones(gaps.shape)
    probe = error_model.probe(smoothing)
    at_hidden = FoldSmoother(folds, probe.reaches).interpolate(probe, ones)
    at_gaps = _SampleSmoother(sample, sample.seen, gaps, probe.reaches).corrections(probe, ones)
    weights = _stratum_weights(at_hidden.round(_PROBE_DECIMALS), at_gaps.round(_PROBE_DECIMALS))
    return errors * np.sqrt(weights)


def _variance_ratio(
    folds: Sequence[FoldFit], sample: CompletionSample, model: FactorModel, gaps: Array
) -> float:
    """Return the mean predictive variance in the real gaps over that at the hidden entries.

    Both come from the folds' models: a closer fit expects less error, whether or not it errs less.
    """
    inliers = model.inliers(sample.values, sample.seen)
    at_hidden = [fold.posterior_figures[0] + fold.model.noise for fold in folds]
    at_gaps = [_mean_variance(fold.model, sample.values, inliers, gaps) for fold in folds]
    return np.mean(at_gaps) / np.concatenate(at_hidden).mean()


def _mean_variance(model: FactorModel, values: Array, seen: Array, gaps: Array) -> float:
    """Return the mean over the ``gaps`` of Var[f_iᵀ w_j] + σ², the expected squared error."""

    def of_tile(tile: slice) -> float:
        rows, _ = model.posterior(values[tile], seen[tile])
        return (model.product_variances(rows) * gaps[tile]).sum()

    return sum(map_tiles(of_tile, model, values)) / np.count_nonzero(gaps) + model.noise


def _stratum_weights(drawn: Array, population: Array) -> Array:
    """Return post-stratification weights, of mean 1, that match ``drawn`` to the ``population``."""
    edges = np.unique(np.quantile(drawn, np.arange(1, _STRATA) / _STRATA, method="lower"))
    edges = edges[edges < drawn.max()]
    strata = np.searchsorted(edges, drawn)
    counts = np.bincount(np.searchsorted(edges, population), minlength=len(edges) + 1)
    shares = counts / len(population)
    return (shares * len(drawn) / np.bincount(strata))[strata]

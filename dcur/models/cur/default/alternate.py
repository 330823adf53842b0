"""Choose slabs and fibers together, on a summary that fits in memory."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dcur.linalg.cores import CUTOFF
from dcur.linalg.factor import (
    GRAM_RESOLUTION,
    exact_directions,
    singular_values,
    tail_shares,
)
from dcur.linalg.matrices import EPS, Array, Indices, Matrix, adjoint, energy, row_energies
from dcur.linalg.projection import Projection
from dcur.linalg.subset.compress import compressed_factor, shorten
from dcur.linalg.subset.feasible import Feasible
from dcur.linalg.subset.search import MANY, choose, search, unit_columns
from dcur.linalg.subset.subspace import Subspace, basis_of

_MOST_ROUNDS = 3


@dataclass(frozen=True)
class Selection:
    slabs: Indices
    fibers: Indices
    error: float
    is_hemmed_in: bool = False  # whether the limits, not the candidates, kept it from growing


class AlternatingSearch:
    """Looks for the slabs J and fibers I that minimise ‖A − P_J A P_I‖_F among the candidates."""

    def __init__(
        self,
        projection: Projection,
        fibers: Matrix,
        height: int,
        limits: tuple[Feasible, Feasible] | None = None,
        feasible: Indices | None = None,
    ) -> None:
        self.height, self.feasible = height, feasible
        self.cutoff = CUTOFF  # singular values under this share of the largest are rounding
        self.given_slabs: Callable[[int], Indices] | None = None  # by count; fibers then follow
        self.limits = limits or (
            Feasible.none(projection.slabs.shape[1]),
            Feasible.none(fibers.shape[0]),
        )
        self.total = projection.total or 1.0
        self.outside = projection.outside
        precise = self.outside < GRAM_RESOLUTION * self.total
        fiber_columns, data = shorten(fibers.T, projection.data.T, precise=precise)
        self.data = data.T
        self.slabs, self.fibers = unit_columns(projection.slabs), unit_columns(fiber_columns)
        self.fiber_norms = np.sqrt(row_energies(fiber_columns.T))

    def affordable(self, n_slabs: int, n_fibers: int, *, matched: bool) -> Selection:
        """`best`, where one side may have a budget. If ``matched``, the other gets as many."""
        given, found = self.limits, []
        ways = [given]
        if any(limits.cost is not None for limits in given):
            # The search weighs costs for one side's loss, which is not the whole error.
            ways.append((given[0].cheapest(), given[1].cheapest()))
        for self.limits in ways:
            pairing = self.best(n_slabs, n_fibers)
            count = len(pairing.fibers if given[0].cost is None else pairing.slabs)
            if matched and count < max(n_slabs, n_fibers):
                pairing = self.best(count, count, pairing)
            found.append(pairing)
        self.limits = given
        return min(found, key=lambda pairing: pairing.error)

    def no_worse_than_greedy(self, pairing: Selection) -> Selection:
        """In a small region, much is learned from the faint differences of neighbours, which the
        allowance for noise would forgo. It is dropped where a plain choice is clearly better."""
        span = Subspace(self.fibers, self.data.T @ basis_of(self.slabs[:, pairing.slabs]).conj())
        count, limits = len(pairing.fibers), self.limits[1]
        plain = search(span, count, limits, swaps=False)
        if len(plain) < count or pairing.error <= 1.01 * self.error(pairing.slabs, plain) + 1e-12:
            return pairing
        fibers = search(span, count, limits, plain)
        return Selection(pairing.slabs, fibers, self.error(pairing.slabs, fibers))

    def best(self, n_slabs: int, n_fibers: int, start: Selection | None = None) -> Selection:
        """Slabs for the data, fibers for what those express, then each again for the other."""
        limits = self.limits[0]
        n_slabs, n_fibers = (
            max(n, len(own.kept)) for n, own in zip((n_slabs, n_fibers), self.limits, strict=True)
        )
        if self.given_slabs:
            slabs = self.given_slabs(n_slabs)
        elif start is None:
            span = Subspace(self.slabs, compressed_factor(self.data, n_slabs))
            slabs = best_within(span, n_slabs, limits, self.feasible)
        else:
            slabs = search(
                Subspace(self.slabs, compressed_factor(self.data, n_slabs)),
                n_slabs,
                limits,
                start.slabs,
            )
        fibers = self._choose_fibers(slabs, n_fibers, start.fibers if start else None)
        best = Selection(slabs, fibers, self.error(slabs, fibers))
        # The more picks there are, the less it matters which the other side has.
        rounds = min(_MOST_ROUNDS, 3 * MANY // min(len(slabs), len(fibers)))
        for _ in range(0 if self.given_slabs else rounds):
            slabs = search(
                Subspace(self.slabs, self._expressed_by_fibers(fibers)), n_slabs, limits, slabs
            )
            if set(slabs) == set(best.slabs):
                break
            fibers = self._choose_fibers(slabs, n_fibers, fibers)
            error = self.error(slabs, fibers)
            if error >= best.error:
                break
            best = Selection(slabs, fibers, error)
        return best

    def smallest(self, tol: float) -> Selection:
        """The smallest rank found that meets ``tol``; failing that, the last one tried."""
        sizes = [int(limits.allowed.sum()) for limits in self.limits]
        is_free = all(limits.is_free for limits in self.limits)
        most = min(sizes) if is_free else min(max(sizes), *self.data.shape)
        values = singular_values(self.data, tol)
        left_out = energy(self.data) * tail_shares(values)[: most + 1]
        least_errors = np.sqrt((self.outside + left_out) / self.total)

        def first_within(error: float) -> int:
            return int(np.count_nonzero(least_errors > error))

        failed, met, found = min(max(first_within(tol), 1), most) - 1, most + 1, None
        if is_large := is_free and failed > MANY:
            least_errors = self._forecast(least_errors[: 4 * failed])
        trials: list[tuple[int, float]] = []
        penalty, step, guesses, trial = 1.0, 1, 3, None
        if is_large and self.feasible is not None and len(self.feasible) < len(least_errors):
            penalty = tol / max(least_errors[len(self.feasible)], EPS)  # the sketch knew better
        # Each trial is costly, so large ranks are only settled to within 2%.
        while met - failed > (1 if found is None else max(1, met // 50)):
            # The error runs at a fairly steady multiple of the least possible.
            guess = first_within(tol / penalty) * (100 + is_large) // 100
            if found is None:
                rank, step = min(max(guess, failed + step), most), 2 * step
            else:
                guess = _crossing(trials[-2:], tol) or guess
                # If a few guesses fail to close the gap, it is cut by force.
                margin = max(1, met // 50 if guesses > 0 else (met - failed) // 4)
                rank, guesses = min(max(guess, failed + margin), met - margin), guesses - 1
            # A large choice is grown or cut, and not made anew.
            trial = self.best(rank, rank, trial if rank > MANY else None)
            trials.append((rank, trial.error))
            if trial.error <= tol:
                met, found = rank, trial
            elif found is None and (stuck := self._is_hemmed_in(trial, rank, tol)):
                return replace(trial, is_hemmed_in=stuck)
            elif found is None and (rank == most or trial.error < 16 * EPS):
                return trial
            else:
                failed = rank
            least = least_errors[min(rank, len(least_errors) - 1)]
            penalty = float(np.clip(trial.error / max(least, EPS), 0.5 if is_large else 1, 10))
            if is_large and met == rank < len(least_errors):
                failed = max(failed, min(first_within(tol / penalty), rank) - 1)
        assert found is not None
        return found

    def _forecast(self, least_errors: Array) -> Array:
        """For each rank: the error of greedy slabs, if fibers lose as much to the SVD as they."""
        span, count = Subspace(self.slabs, self.data), len(least_errors) - 1
        order = search(span, count, self.limits[0], swaps=False)
        missed = self.outside + energy(self.data) * np.append(1, span.losses_along(order))
        shares = 2 * missed / self.total - least_errors**2
        return np.sqrt(np.minimum.accumulate(shares).clip(0))

    def _is_hemmed_in(self, trial: Selection, rank: int, tol: float) -> bool:
        """Whether the limits have stopped a side, whose picks alone miss ``tol``."""
        if all(limits.is_free for limits in self.limits):
            return False
        sides = (self.slabs, self.data, trial.slabs), (self.fibers, self.data.T, trial.fibers)
        for units, data, picks in sides:
            if len(picks) < min(rank, units.shape[1]):
                missed = energy(data) - energy(adjoint(basis_of(units[:, picks])) @ data)
                if missed > tol**2 * self.total:
                    return True
        return False

    def error(self, slabs: Indices, fibers: Indices) -> float:
        left, right = basis_of(self.slabs[:, slabs]), basis_of(self.fibers[:, fibers])
        kept = left @ (adjoint(left) @ self.data @ right.conj()) @ right.T
        return float(np.sqrt((self.outside + energy(self.data - kept)) / self.total))

    def _choose_fibers(self, slabs: Indices, count: int, start: Indices | None = None) -> Indices:
        basis = basis_of(self.slabs[:, slabs])
        expressed = adjoint(basis) @ self.data
        # Among many fibers, some fit the rest by luck, with huge weights that fail on new slabs.
        # Treating a typical fiber's residual as noise in each rules them out.
        missed = self.outside + energy(self.data - basis @ expressed)
        if count < len(slabs):
            missed += energy(np.linalg.svd(expressed, compute_uv=False)[None, count:])
        noise = np.sqrt(max(missed, EPS**2 * self.total) / self.height)
        relative = noise / np.maximum(self.fiber_norms, 1e-6 * noise)
        fibers, target = self.fibers, expressed.T
        if self.cutoff > CUTOFF and missed < self.cutoff**2 * self.total:
            # To fit a direction that is only rounding, any fibers would need huge weights.
            real = exact_directions(expressed).resolved(self.cutoff).vectors.T
            fibers, target = (real @ fibers, real @ target) if real.size else (fibers, target)
        return search(Subspace(fibers, target), count, self.limits[1], start, relative)

    def _expressed_by_fibers(self, fibers: Indices) -> Array:
        return self.data @ basis_of(self.fibers[:, fibers]).conj()


def _crossing(trials: list[tuple[int, float]], tol: float) -> int | None:
    """The rank at which a power law through two ranks and their errors falls to ``tol``."""
    ranks, errors = np.log(np.maximum(sorted(trials), EPS)).T
    if errors[-1] >= errors[0]:
        return None
    log_rank = ranks[0] + (np.log(tol) - errors[0]) * (ranks[1] - ranks[0]) / np.diff(errors)[0]
    return int(np.ceil(np.exp(min(log_rank, 40))))


def best_within(span: Subspace, count: int, limits: Feasible, feasible: Indices | None) -> Indices:
    """Among few candidates, a fresh search may find less room than a ``feasible`` choice has."""
    found = [search(span, count, limits)]
    if feasible is not None and (limits.spacing or limits.cost is not None):
        found.append(search(span, count, limits, feasible[limits.allowed[feasible]]))
        needs_all = limits.cost is None
        found.sort(key=lambda picks: (-len(picks) * needs_all, span.loss_of(picks)))
    return found[0]


def best_slabs(projection: Projection, count: int) -> Indices:
    """The choice when there are no fibers to suit."""
    return choose(unit_columns(projection.slabs), compressed_factor(projection.data, count), count)

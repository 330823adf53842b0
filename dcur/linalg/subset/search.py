"""Choose the few columns of X whose span holds the most of a target Y.

Columns are added greedily, by how much each lowers ‖Y − X_S X_S⁺ Y‖_F. Then each is dropped in
turn for its best replacement, until swaps gain little. Matrix products screen all candidates, and
the best few compete in a tableau. Every step keeps within the `Feasible`.
"""

from dataclasses import replace

import numpy as np

from dcur.linalg.matrices import Array, Indices, double, first_best, largest, safe_row_norms
from dcur.linalg.subset.feasible import Feasible, Picks
from dcur.linalg.subset.subspace import Subspace, independent
from dcur.linalg.subset.tableau import ROUNDING, Tableau

MANY = 64  # past this count, columns are added in blocks and small gains are not pursued
_WORTHWHILE = 1e-4  # the share of the residual energy that a swap has to remove
_LITTLE = 0.03  # among many: the share below which a round of swaps is the last
_EXACT = 1e-24  # a loss that no data tells from zero
_RIVALS = 192  # in all, unless there are very many or very few places
_BLOCK = 48
_MOST_SWEEPS = 8


def unit_columns(matrix: Array) -> Array:
    """The columns scaled to norm 1, in double precision: the form that this module takes."""
    matrix = matrix.astype(double(matrix.dtype), copy=False)
    norms = safe_row_norms(matrix.T)
    return matrix / np.where(norms > 0, norms, 1)


def choose(
    candidates: Array,
    target: Array,
    count: int,
    start: Indices | None = None,
    noise: Array | None = None,
) -> Indices:
    """`search` without limits, for one use of these candidates and this target."""
    return search(
        Subspace(candidates, target), count, Feasible.none(candidates.shape[1]), start, noise
    )


def search(
    span: Subspace,
    count: int,
    limits: Feasible,
    start: Indices | None = None,
    noise: Array | None = None,
    *,
    swaps: bool = True,
) -> Indices:
    """``count`` distinct columns, or as many as the ``limits`` leave room for.

    With ``start``, an earlier choice of any size is resized and improved instead. ``noise`` gives
    each candidate an independent error of that norm, which the swaps allow for. Without ``swaps``,
    the columns come in the order in which they were added.
    """
    begun = [] if start is None else start.tolist()
    if limits.cost is None or begun:
        return np.array(_search(span, count, limits, begun, noise, swaps), np.intp)
    # No one way of weighing gain against cost suits every budget, so several compete.
    ways = [(replace(limits, thrift=thrift), begun) for thrift in (1.0, 0.5, 0.0)]
    ways.append((limits, _search(span, count, limits.cheapest(), [], noise, swaps)))
    found = [_search(span, count, *way, noise, swaps) for way in ways]
    return np.array(min([*found, ways[-1][1]], key=span.loss_of), np.intp)


def shortlist(
    span: Subspace, count: int, length: int, limits: Feasible, *, swaps: bool = True
) -> tuple[Indices, Indices]:
    """The best ``count`` columns; and ``length``: those, the next best, and their closest rivals.

    Without ``swaps`` there are no rivals, and the list begins with a fair choice of every count.
    """
    best = search(span, count if swaps else length, limits, swaps=swaps)
    ranked = [best]
    if swaps and length > len(best) and (chosen := independent(span.candidates, best.tolist())):
        span.settle(chosen)
        gains = np.where(limits.exchanges(best, chosen), span.swap_gains(), -np.inf)
        rivals = np.argsort(-gains, axis=1, kind="stable")[:, :length].T.ravel()
        _grow(span, Feasible(limits.allowed), (len(best) + length) // 2)
        ranked += [np.array(span.chosen, np.intp), rivals[limits.allowed[rivals]]]
    listed = np.concatenate([*ranked, np.flatnonzero(limits.allowed)])
    return best[:count], listed[np.sort(np.unique(listed, return_index=True)[1])][:length]


def ranking(span: Subspace) -> Indices:
    """All columns, each the best to add to those before it."""
    count = len(span.energies)
    return search(span, count, Feasible.none(count), swaps=False)


def _search(
    span: Subspace, count: int, limits: Feasible, start: list[int], noise: Array | None, swaps: bool
) -> list[int]:
    picks = _grown(span, limits, start, count)
    if len(picks) < count and limits.spacing and limits.cost is None:
        packed = _packed(span, limits, count)
        picks = _grown(span, limits, max(picks, packed, key=len), count)
    if not swaps or not span.chosen or len(picks) == len(span.energies):
        return picks
    if span.has_drifted:
        span.settle(span.chosen)
    if span.loss < _EXACT and (noise is None or noise[span.chosen].max() ** 2 < _EXACT):
        return _steadiest(span, picks, limits, noise)
    for _ in range(_MOST_SWEEPS):
        picks = _swapped(span, picks, limits, noise)
        # Swaps may have freed some of the budget, or some room.
        if len(picks) == count or not limits.additions(picks).any():
            break
        before, picks = len(picks), _grown(span, limits, picks, count)
        if len(picks) == before:
            break
    return picks


def _swapped(span: Subspace, picks: list[int], limits: Feasible, noise: Array | None) -> list[int]:
    # Noise makes every column count. Without it, those past the numerical rank are idle.
    active = span.chosen if noise is None else picks
    idle = [pick for pick in picks if pick not in active]
    span.noise = noise
    picks = _improved(span, active, limits.after(idle)) + idle
    span.noise = None
    return picks


def _steadiest(
    span: Subspace, picks: list[int], limits: Feasible, noise: Array | None
) -> list[int]:
    """Where many choices fit exactly, a trace of noise finds the one with the smallest weights."""
    span.settle(span.chosen)
    exact, shape = max(4 * span.loss, ROUNDING), np.ones(len(span.energies))
    if noise is not None and noise.all():
        shape = noise / noise.max()
    trace = 1e-2 * shape / span.magnification(shape)
    steady = _swapped(span, picks, limits, trace)
    if span.loss_of(steady) <= exact:
        return steady
    span.settle(independent(span.candidates, limits.kept.tolist(), picks))
    return _swapped(span, picks, limits, noise)


def _grown(span: Subspace, limits: Feasible, start: list[int], count: int) -> list[int]:
    """The kept and ``start``, cut or grown to ``count``. The span holds the independent ones."""
    kept = limits.kept.tolist()
    span.settle(independent(span.candidates, kept, start))
    idle = [pick for pick in kept if pick not in span.chosen]
    if len(span.chosen) + len(idle) > count:
        _shrink(span, kept, count - len(idle))
    _grow(span, limits.after(idle), count - len(idle))
    picks = span.chosen + idle
    if limits.cost is not None:  # nothing is spent on columns that add nothing
        return limits.filled(picks, np.argsort(limits.cost, kind="stable"), 1)
    # Past the numerical rank, any other column does as well as the next, if it is not all zero.
    spare = np.argsort(span.energies == 0, kind="stable")
    return limits.filled(picks, np.append(np.array(start, np.intp), spare), count)


def _grow(span: Subspace, limits: Feasible, count: int) -> None:
    prices, count = limits.prices(), min(count, len(span.candidates))
    while len(span.chosen) < count and (free := limits.additions(span.chosen)).any():
        gains = np.where(free, span.gains(), -1)
        if not span.is_fresh and (span.has_drifted or gains.max() < 0):
            span.settle(span.chosen)
        elif span.loss > ROUNDING and gains.max() >= 0:
            size = min(len(span.chosen) // 2, _BLOCK, count - len(span.chosen))
            if count > MANY and size > 1:
                rivals = np.sort(largest(gains / prices, 5 * size))
                span.extend(_block(span, limits, rivals[gains[rivals] >= 0], size))
            else:
                span.extend([first_best(gains / prices)])
        else:
            best = first_best(np.where(free, span.lengths, 0))
            is_spent = limits.cost is not None and span.loss <= ROUNDING
            if is_spent or not free[best] or span.lengths[best] <= span.floor[best]:
                return
            span.extend([best])


def _block(span: Subspace, limits: Feasible, rivals: Indices, size: int) -> list[int]:
    """Up to ``size`` greedy additions from among the ``rivals``."""
    table, limits = span.additions(rivals), limits.after(span.chosen).among(rivals)
    prices = limits.prices()
    while len(table.chosen) < size and not table.has_drifted:
        gains = np.where(limits.additions(table.chosen), table.gains(), -1)
        if table.chosen and gains.max() < 0:
            break
        table.pivot(first_best(gains / prices))
    return list(rivals[table.chosen].tolist())


def _shrink(span: Subspace, kept: Picks, count: int) -> None:
    table, is_kept = span.contest(np.zeros(0, np.intp)), np.isin(span.chosen, kept)
    while len(table.chosen) > max(count, is_kept.sum()):
        holdings = np.where(is_kept[table.chosen], np.inf, table.holdings())
        table.pivot(table.chosen[int(holdings.argmin())])
    span.settle([span.chosen[place] for place in table.chosen])


def _packed(span: Subspace, limits: Feasible, count: int) -> list[int]:
    """Where greedy picks leave no room for the rest: take only those after which the rest fit."""
    assert limits.spacing is not None
    picks, scan = limits.kept.tolist(), limits.spacing.scan()
    plan = limits.filled(picks, scan, count)
    span.settle(independent(span.candidates, picks))
    while len(picks) < len(plan):
        gains = np.where(limits.additions(picks), span.gains(), -np.inf)
        best = max(plan[len(picks) :], key=lambda pick: gains[pick])
        better = np.argsort(-gains, kind="stable")[: np.count_nonzero(gains > gains[best])]
        for rival in better[: max(2, 2**14 // count**2)].tolist():
            if len(trial := limits.filled([*picks, rival], scan, count)) >= len(plan):
                best, plan = rival, trial
                break
        picks.append(best)
        plan = picks + [pick for pick in plan if pick not in picks]
        if gains[best] >= 0:
            span.extend([best])
    return picks


def _improved(span: Subspace, chosen: list[int], limits: Feasible) -> list[int]:
    """Swap until that gains little."""
    kept, kept_loss = chosen, np.inf
    for _ in range(_MOST_SWEEPS):
        span.settle(chosen)
        if span.loss >= kept_loss:
            return kept
        gains = np.where(limits.exchanges(chosen, chosen), span.swap_gains(), -1)
        contested = gains.max(axis=1) > _WORTHWHILE * span.loss
        if span.loss <= ROUNDING or not contested.any():
            break
        kept, kept_loss, is_many = chosen, span.loss, len(chosen) > MANY
        each = min(max(_RIVALS // len(chosen), 2), 24, gains.shape[1] - 1)
        rivals = np.argpartition(-(gains[contested] if is_many else gains), each)[:, :each]
        chosen, loss = _contest(span, np.setdiff1d(rivals, chosen), limits)
        if is_many and (1 - _LITTLE) * kept_loss < loss <= kept_loss:
            break
    return chosen


def _contest(span: Subspace, rivals: Indices, limits: Feasible) -> tuple[list[int], float]:
    """Sweeps of swaps between the chosen and the rivals: the winners, and their loss."""
    field, table = np.append(span.chosen, rivals), span.contest(rivals)
    is_many = len(span.chosen) > MANY
    for _ in range(_MOST_SWEEPS):
        before, within = table.loss, limits.among(field)
        offers = _offers(table, within, table.chosen).max(axis=1)
        for holder in field[table.chosen][offers > _WORTHWHILE * table.loss]:
            place = int(np.argmax(field == holder))
            (gains,) = _offers(table, within, [place])
            best = first_best(gains)
            if gains[best] > _WORTHWHILE * table.loss > ROUNDING:
                table.pivot(place)
                table.pivot(best)
                if table.has_drifted:
                    field = np.append(field[table.chosen], np.delete(field, table.chosen))
                    table, within = _rebuilt(span, field), limits.among(field)
        if table.loss >= (1 - is_many * _LITTLE / 3) * before:
            break
    return field[table.chosen].tolist(), table.loss


def _offers(table: Tableau, limits: Feasible, places: list[int]) -> Array:
    gains = table.swap_gains(places)
    return gains if limits.is_free else np.where(limits.exchanges(table.chosen, places), gains, -1)


def _rebuilt(span: Subspace, field: Indices) -> Tableau:
    count, small = len(span.chosen), span.among(field)
    small.settle(range(count))
    return small.contest(np.arange(count, len(field)))

"""The training error with each candidate in place of each sensor, under the same localisation.

Let P = K⁻¹ for the p sensors, k their covariance with the scored places, and y their readings, so
that the prediction is kᵀβ with β = P·y. Sensor i alone brings the map u_i, row i of P·k. Candidate
j is itself predicted from the sensors with the weights α_j. That leaves it the variance v_j, the
reading z_j and the map g_j. If j replaces i, the prediction changes by s·g_j + r·u_i, where

    q = α_ij / P_ii,   s = (z_j + q·β_i) / (v_j + q·α_ij),   r = q·s − β_i / P_ii.

With E the residual, the squared error then changes by

    s²·‖g_j‖² + 2·s·r·⟨g_j, u_i⟩ + r²·‖u_i‖² − 2·s·⟨g_j, E⟩ − 2·r·⟨u_i, E⟩.

Without gaps, its sum over the columns follows from the sample covariance. With gaps each column has
its own living sensors and observed places, so the sum is taken column by column.
"""

from dataclasses import dataclass, replace

import numpy as np

from dcur.linalg.matrices import Array, Indices, energy, row_energies
from dcur.linalg.subset.alternatives import Figures, Swaps
from dcur.linalg.subset.feasible import Feasible
from dcur.models.sensors.covariance import JITTER, Localization, SiteCovariance, SitePairs, Sites
from dcur.models.sensors.folds import PlacementFold
from dcur.models.sensors.sample import PlacementSample

# Where the search's own covariance does not give the error, only the most promising candidates
# are rated: this many in all, or for each sensor. A long record's covariance is taken in the fit.
_RATED_WITH_GAPS = 256
_RATED_IN_LONG_RECORD = 128
_RATED_PER_SENSOR = 2
_SCREENING_PLACES = slice(None, None, 4)  # these of the scored suffice to find the promising
_BATCH_ENTRIES = 2**18  # of the arrays for several columns at once, which then stay in the cache


def sensor_swaps(
    sample: PlacementSample,
    searched: SiteCovariance,
    whole: PlacementFold,
    sensors: Indices,
    localization: Localization,
    feasible: Feasible,
    error: float,
) -> Swaps:
    """Return the swaps for ``sensors``, whose training error on the ``whole`` record is ``error``.

    ``searched`` is the covariance on which they were chosen. ``feasible`` is of all candidates.
    """
    candidates = sample.candidates
    chosen = np.searchsorted(candidates, sensors)
    has_gaps = sample.gap_model is not None

    def rating(train: SiteCovariance, rated: Indices, some: slice = slice(None)) -> _Rating:
        places = candidates[rated]
        scored = sample.scored[some]
        nugget = localization.ridge * sample.mean_variance(train)
        return _Rating(
            to_sensors=train.pairs(places, sensors),
            to_scored=train.between(places, scored),
            sites=train.sites(places),
            scored=train.sites(scored),
            factors=sample.scored_factors[some] * np.sqrt(sample.multiplicity[some]),
            noise=sample.noise[places],
            nugget=nugget,
            localization=localization,
            sensors=np.searchsorted(rated, chosen),
            error=error,
        )

    rated = np.arange(len(candidates))
    least = _RATED_WITH_GAPS if has_gaps else _RATED_IN_LONG_RECORD
    most = len(sensors) + max(least, _RATED_PER_SENSOR * len(sensors))
    if len(rated) > most and (has_gaps or whole.train is not searched):
        changes = rating(searched, rated, _SCREENING_PLACES).changes_from_covariance()
        rated = _most_promising(changes, chosen, feasible, most)
    final = rating(whole.train, rated)
    if has_gaps:
        values = _Values(
            whole.test[candidates[rated]], whole.test[sample.scored], whole.test_factors
        )
        final = replace(final, values=values)
    return Swaps(sample.ids[candidates[rated]], feasible.among(rated), final)


def _most_promising(changes: Array, chosen: Indices, feasible: Feasible, count: int) -> Indices:
    """Return ``count`` candidates: the chosen, the best stand-in of each, the second best, …"""
    changes = np.where(feasible.exchanges(chosen, chosen), changes, np.inf)
    ranked = np.argsort(changes, axis=1, kind="stable")
    is_feasible = np.isfinite(np.take_along_axis(changes, ranked, axis=1))
    listed = np.append(chosen, ranked.T[is_feasible.T])
    _, firsts = np.unique(listed, return_index=True)
    return np.sort(listed[np.sort(firsts)[:count]])


@dataclass(frozen=True)
class _Values:
    """The record in n columns, with NaN in its gaps."""

    candidates: Array  # (c, n)
    scored: Array  # (m, n)
    column_factors: Array  # (n,)


@dataclass(frozen=True)
class _Rating:
    """What is needed to rate c candidates, which include the p sensors, at m scored places."""

    to_sensors: SitePairs  # (c, p)
    to_scored: Array  # (c, m): the sample covariance
    sites: Sites  # of the candidates
    scored: Sites
    factors: Array  # (m,): multiply the errors at the scored places
    noise: Array  # (c,)
    nugget: float
    localization: Localization
    sensors: Indices  # (p,): positions among the candidates
    error: float  # before any swap
    values: _Values | None = None  # if there are gaps

    def __call__(self, chosen: Indices) -> Figures:
        """Return the relative error after each swap, (p, c)."""
        assert np.array_equal(chosen, self.sensors)
        if self.values is None:
            changes = self.changes_from_covariance()
        else:
            changes = self._changes_by_column(self.values)
        return {"error": np.sqrt((self.error**2 + changes).clip(0))}

    def changes_from_covariance(self) -> Array:
        """Return the change in the squared relative error, (p, c), as if there were no gaps."""
        sensors = self.sensors
        among, variances, maps = self._covariances()
        P = np.linalg.inv(among[:, sensors])
        alpha = np.linalg.solve(among[:, sensors], among)
        u = np.linalg.solve(among[:, sensors], maps[sensors])
        g = maps - alpha.T @ maps[sensors]
        q, variances = _without_each(P, alpha, among, variances)
        dropped = 1 / P.diagonal()[:, None]

        # The second moments of z and β with each other, and with E.
        S = self.to_sensors.sample_covariance.T
        yz = S - S[:, sensors] @ alpha
        zz = self.sites.deviations**2 - (alpha * (S + yz)).sum(axis=0)
        bz = P @ yz
        bb = ((P @ S[:, sensors]) * P).sum(axis=1)[:, None]
        yE = self.to_scored * self.factors - S.T @ u
        bE = P @ yE[sensors]
        zE = yE - alpha.T @ yE[sensors]

        # Both s and r are combinations of z_j and β_i, with these coefficients.
        s = (1 / variances, q / variances)
        r = (q * s[0], q * s[1] - dropped)

        def moment(first: tuple[Array, Array], second: tuple[Array, Array]) -> Array:
            mixed = first[0] * second[1] + first[1] * second[0]
            return first[0] * second[0] * zz + mixed * bz + first[1] * second[1] * bb

        changes = moment(s, s) * row_energies(g) + moment(r, r) * row_energies(u)[:, None]
        changes += 2 * moment(s, r) * (u @ g.T)
        changes -= 2 * (s[0] * (g * zE).sum(axis=1) + s[1] * (bE @ g.T))
        changes -= 2 * (r[0] * (u @ zE.T) + r[1] * (u * bE).sum(axis=1)[:, None])
        return changes / (energy(self.factors * self.scored.deviations) or 1)

    def _changes_by_column(self, values: _Values) -> Array:
        """Return the same over the observed values, each predicted from the living sensors."""
        sensors = self.sensors
        among, variances, maps = self._covariances()
        # Maps relative to those of all sensors keep their digits where a candidate adds little.
        alpha_of_all = np.linalg.solve(among[:, sensors], among)
        g_of_all = maps - alpha_of_all.T @ maps[sensors]
        k = maps[sensors]
        identity = np.eye(len(sensors))
        changes = np.zeros(among.shape)
        total = 0.0
        width = max(_BATCH_ENTRIES // (len(sensors) * max(maps.shape)), 1)
        for start in range(0, len(values.column_factors), width):
            # The first axis of each array below runs over these columns.
            batch = slice(start, start + width)
            y = (values.candidates[:, batch] * values.column_factors[batch]).T
            truth = (values.scored[:, batch] * values.column_factors[batch]).T * self.factors
            is_alive = ~np.isnan(y)
            is_observed = ~np.isnan(truth)
            y = np.nan_to_num(y)[:, None]
            truth = np.nan_to_num(truth)[:, None]
            total += energy(truth)

            both_alive = is_alive[:, sensors, None] & is_alive[:, None, sensors]
            P = np.linalg.inv(np.where(both_alive, among[:, sensors], identity)) * both_alive
            alpha = P @ among
            beta = y[..., sensors] @ P
            q, left = _without_each(P, alpha, among, variances)
            s = (y - beta @ among + q * beta.mT) / left * is_alive[:, None]
            r = q * s - beta.mT / _diagonals(P)

            # With d the weights that dead sensors have lost, g = g_of_all + dᵀk.
            d = alpha_of_all - alpha
            observed = k * is_observed[:, None]
            E = truth - beta @ observed
            kk = _times(observed, k.T)
            kg_of_all = _times(observed, g_of_all.T)
            kg = kg_of_all + kk @ d
            gg = (is_observed @ np.square(g_of_all.T) + (d * (kg + kg_of_all)).sum(axis=1))[:, None]
            uu = ((P @ kk) * P).sum(axis=2, keepdims=True)
            kE = _times(E, k.T)
            gE = _times(E, g_of_all.T) + kE @ d
            terms = s * (s * gg + 2 * (r * (P @ kg) - gE)) + r * (r * uu - 2 * (P @ kE.mT))
            changes += terms.sum(axis=0)
        return changes / (total or 1)

    def _covariances(self) -> tuple[Array, Array, Array]:
        """Return the candidates' K with the sensors, (p, c), with themselves, (c,), and (c, m).

        The last is with the scored places, times their factors.
        """
        own = self.sites.deviations**2
        variances = own + self.nugget + self.noise + JITTER * own
        among = self.localization.covariance(self.to_sensors).T
        among[np.arange(len(self.sensors)), self.sensors] = variances[self.sensors]
        maps = self.localization.covariance(SitePairs.of(self.to_scored, self.sites, self.scored))
        maps += self.nugget * (self.sites.ids[:, None] == self.scored.ids)
        return among, variances, maps * self.factors


def _without_each(P: Array, alpha: Array, among: Array, variances: Array) -> tuple[Array, Array]:
    """Return q, and the variance of candidate j given all sensors but i. Both are (..., p, c)."""
    q = alpha / _diagonals(P)
    left = variances - (alpha * among).sum(axis=-2, keepdims=True)
    return q, np.maximum(left, JITTER * variances) + q * alpha


def _diagonals(P: Array) -> Array:
    """Return each P_ii, (..., p, 1). It is infinite for a dead sensor, which is not missed."""
    diagonals = P.diagonal(axis1=-2, axis2=-1)[..., None]
    return np.where(diagonals > 0, diagonals, np.inf)


def _times(stack: Array, matrix: Array) -> Array:
    """Return ``stack @ matrix`` by one matrix product, where NumPy would take one for each."""
    return (stack.reshape(-1, len(matrix)) @ matrix).reshape(*stack.shape[:-1], -1)

"""From a field and the options of `dcur.apps.Sensors` to the fitted regression."""

import math
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from dcur.constraints.axis import AxisConstraints
from dcur.constraints.parse import parse_constraints
from dcur.engine.threads import single_threaded_blas
from dcur.errors import InputError
from dcur.labels.geographic import latitudes
from dcur.labels.inputs import as_labelled, is_labelled
from dcur.labels.times import is_time_dim
from dcur.labels.variables import has_several_variables
from dcur.linalg.matrices import Array, Indices, dense, row_energies
from dcur.models.alternatives import Alternatives
from dcur.models.picks import Picks
from dcur.models.sensors.covariance import Sites
from dcur.models.sensors.draw import RowDraw, draw_rows
from dcur.models.sensors.field import regress_field
from dcur.models.sensors.gaps import GapModel, least_observed
from dcur.models.sensors.maps import MapKernels
from dcur.models.sensors.placement import Network, least_bytes, place, working_bytes
from dcur.models.sensors.positions import Positions
from dcur.models.sensors.regression import Regression
from dcur.models.sensors.sample import FilledSample, PlacementSample, availability
from dcur.models.sensors.sums import PlaceSums
from dcur.problem.problem import OVER_DIM, Problem
from dcur.settings import check_limit
from dcur.standardize.standardizer import Standardizer
from dcur.standardize.tables import Lookup, at_codes

_ORDER_PER_SENSOR = 3  # the search holds a square matrix of about this many rows for each


@dataclass(frozen=True)
class SensorOptions:
    """The arguments of `dcur.apps.Sensors`."""

    count: int | None
    dim: Hashable | None
    center: Any
    scale: Any
    weights: Any
    noise: Any
    rules: Mapping[str, Any]
    seed: int


def fit_regression(field: Any, options: SensorOptions) -> Regression:
    """Draw a sample of the places, choose the sensors on it, and make the maps for all places."""
    problem = _pose(field, options)
    noise = _noise(problem, options.noise)
    constraints = parse_constraints(problem, **options.rules, beyond_rank=True)
    if constraints.slabs:
        raise InputError(
            f"{constraints.slabs.names[0]} runs along {problem.dim!r}, but the rules of sensors "
            f"are about their places. Give it along {', '.join(map(repr, problem.fiber_dims))}."
        )
    rules = constraints.fibers
    count = options.count or rules.most or 1
    rules.require_count(count)
    _check_room(options, count, least_bytes(count))
    positions = Positions.of(problem.frame, problem.axis, latitudes(problem.frame.coords))

    with single_threaded_blas():
        draw = _draw(problem, count, rules, options.seed)
        _check_room(options, count, _sample_bytes(problem, count, draw))
        left_out = _leave_out(problem, draw.scarce)
        # The regression is in the data's units, so it needs only the mean.
        centring = problem.fitted_standardizer().without("scale", "weights")
        sample, means = _read_sample(problem, centring, draw, positions, noise, options.seed)
        weighted = sample.at_columns(np.flatnonzero(sample.column_factors))
        network = place(weighted, count, rules.feasible(draw.candidates), options.seed)
        rules.require_choice(problem.rows_of(sample.ids[network.sensors]), count)

    filled = sample.filled()
    readings = filled.anomalies[network.sensors] * sample.scales[network.sensors, None]
    least = least_observed(problem.A.present_shape[1])
    sums = PlaceSums(readings, sample.column_shares, sample.gap_model, least)
    kernels = _map_kernels(filled, readings, network, positions)
    fibers = sample.ids[network.sensors]
    scales = sample.scales[network.sensors]
    if means is not None:
        means = means[network.sensors] + (filled.offsets[network.sensors] * scales)[:, None]
    del sample, weighted, filled  # they may be larger than the blocks of the last read

    localization = asdict(network.localization)
    provenance = problem.provenance("sensors", options.seed, "client", **localization)
    found = regress_field(problem, centring, sums, kernels)
    provenance["passes"] += found.is_held
    record = constraints.record_for(fibers=problem.rows_of(fibers))
    is_in_one_unit = len(problem.frame.variables) == 1
    calibration = network.calibration
    picks = Picks(problem.frame, problem.axis, fibers=fibers, constraints=record)
    return Regression(
        picks=picks,
        alternatives=Alternatives(picks, {"fibers": network.swaps}),
        standardizer=found.centring,
        maps=found.maps,
        covariance=network.covariance * np.outer(scales, scales),
        means=means,
        errors=network.errors,
        held_out_error=network.held_out_error,
        held_out_rmse=calibration.rmse if is_in_one_unit else None,
        inflation=calibration.inflation,
        provenance=provenance,
        rmse_factors=calibration.rmse_factors,
        left_out=left_out,
        fingerprint=None if found.is_held else problem.fingerprint(),
    )


def _pose(field: Any, options: SensorOptions) -> Problem:
    """Return the problem, whose matrix is not weighted, or refuse data that sensors cannot take."""
    center = OVER_DIM if options.center is None else options.center
    dim = _time_dim(field) if options.dim is None else options.dim
    problem = Problem.parse(
        field, dim, center=center, scale=options.scale, weights=options.weights
    ).unweighted(allow_gaps=True)
    problem.reserve("fiber")
    if problem.A.is_sparse or problem.frame.dtype.kind == "c":
        raise InputError(
            "Sensors need a dense field of real numbers. For sparse or complex data use dcur.cur "
            "and its predict_slabs."
        )
    if any(own.fiber_grouping for own in problem.standardizer.variables):
        raise InputError(
            "Sensors cannot take a mean for each group of places, which a new slab would not have. "
            f"Use center={problem.dim!r}, or groups as in '{problem.dim}.month'."
        )
    mean = problem.standardizer.along_slabs.mean
    if mean is not None and mean.varies_by_slab and mean.groups is None:
        raise InputError(
            f"With this center each slab has a mean of its own, which a new slab would not have. "
            f"Use center={problem.dim!r}, or groups as in '{problem.dim}.month'."
        )
    return problem


def _time_dim(field: Any) -> Hashable | None:
    """Return the dimension of the field's times, if it has one, since those can be no sensors."""
    if not is_labelled(field):
        return None
    labelled = field if has_several_variables(field) else as_labelled(field)
    coords = labelled.coords.to_dataset()
    dims = [dim for dim, size in labelled.sizes.items() if size > 1 and is_time_dim(coords, dim)]
    if len(dims) > 1:
        raise InputError(
            f"The field has times along {' and '.join(map(repr, dims))}. Say along which it was "
            f"recorded, as in dim={dims[0]!r}."
        )
    return dims[0] if dims else None


def _noise(problem: Problem, noise: Any) -> Lookup:
    """Return the standard deviation of an instrument's error in each row."""
    table = problem.table_of(noise, "noise", 0.0)
    values = table.known[:, 0]
    if table.columns.count > 1 or (values < 0).any() or np.isinf(values).any():
        raise InputError(
            "noise is the standard deviation of an instrument's error. Give one finite number "
            "that is not negative, or one for each place."
        )
    return Lookup(table.rows, np.nan_to_num(values))


def _draw(problem: Problem, count: int, rules: AxisConstraints, seed: int) -> RowDraw:
    """Draw the rows of the sample, and refuse a ``count`` for which there are too few places."""
    _, row_weights = problem.weights()
    A = problem.A
    assumed = least_observed(A.shape[1])
    draw = draw_rows(A, count, rules, row_weights, assumed, seed)
    least = least_observed(A.present_shape[1])
    if draw.scarce.size and least < assumed:  # only a pass shows how many slabs are missing
        draw = draw_rows(A, count, rules, row_weights, least, seed)
    if (is_scarce := np.isin(rules.kept, draw.scarce)).any():
        raise InputError(
            f"keep names {rules.kept_names[is_scarce.argmax()]}, which has fewer than {least} "
            "values. Leave it out of keep, or give a longer record."
        )
    rules.require_some(draw.candidates, count)
    n_places = A.present_shape[0] - len(draw.scarce)
    if rules.cost is None and count > n_places:
        raise InputError(
            f"n_sensors={count:,} is too large: {n_places:,} places hold enough data. Ask for "
            "fewer, or choose another dim."
        )
    rules.require_room(len(draw.candidates), count)
    return draw


def _has_gaps(problem: Problem) -> bool:
    """Tell, after a pass, whether any NaN lies outside the places and slabs that are missing."""
    A = problem.A
    return bool(A.column_gaps.sum() > math.prod(A.shape) - math.prod(A.present_shape))


def _sample_bytes(problem: Problem, count: int, draw: RowDraw) -> float:
    """Estimate the peak memory of choosing ``count`` sensors on the drawn rows."""
    shape = (len(draw.rows), problem.A.shape[1])
    for_gaps = GapModel.working_bytes(shape) if _has_gaps(problem) else 0
    return working_bytes(count, draw, shape[1]) + for_gaps


def _check_room(options: SensorOptions, count: int, peak: float) -> None:
    """Refuse a choice of ``count`` sensors that would take too much memory."""
    fewer = "Ask for fewer" if options.count else "Lower the budget, give n_sensors too"
    nbytes = 8 * (_ORDER_PER_SENSOR * count) ** 2
    what = f"Choosing {count:,} sensors"
    check_limit("summary", nbytes, what, f"{fewer}, use a shorter record", peak=peak)


def _leave_out(problem: Problem, scarce: Indices) -> Picks:
    """Return the places of the rows that have too few values, and warn of them."""
    places = Picks(problem.frame, problem.axis, fibers=np.sort(problem.fibers_of(scarce)))
    if scarce.size:
        least = least_observed(problem.A.present_shape[1])
        warnings.warn(
            f"Places with fewer than {least} values are left out, and are predicted as NaN: "
            f"{'; '.join(places.describe().values())}.",
            stacklevel=4,
        )
    return places


def _read_sample(
    problem: Problem,
    centring: Standardizer,
    draw: RowDraw,
    positions: Positions,
    noise: Lookup,
    seed: int,
) -> tuple[PlacementSample, Array | None]:
    """Read the m drawn rows, and return them with their means, of shape (m, groups of slabs)."""
    A = problem.A
    rows = draw.rows
    raw = A.rows(rows)
    of_rows = A.standardizer_of(raw, rows)
    row_factors, column_factors = of_rows.side_factors(np.arange(len(rows)), np.arange(A.shape[1]))
    row_factors = np.where(row_factors > 0, row_factors, 1)
    column_factors[A.missing_columns] = 0

    anomalies = dense(raw).astype(float, order="C")
    means = centring.row_means(of_rows)
    groups = None
    if means is not None and centring.along_slabs.mean is not None:
        means = np.broadcast_to(means, (len(rows), means.shape[1]))
        codes = centring.along_slabs.mean.codes(A.shape[1])
        anomalies -= at_codes(means, codes, 1) if means.shape[1] > 1 else means
        groups = codes if problem.standardizer.estimates_fiber_means else None
    anomalies[:, A.missing_columns] = 0
    anomalies *= row_factors[:, None]
    present = np.delete(np.arange(A.shape[1]), A.missing_columns)
    seen = ~np.isnan(dense(raw))[:, present]

    column_weights, row_weights = problem.weights()
    column_factors = column_factors * np.sqrt(column_weights)
    has_gaps = _has_gaps(problem)
    ids = problem.fibers_of(rows)
    sample = PlacementSample(
        ids=ids,
        points=positions(ids),
        anomalies=anomalies if has_gaps else np.nan_to_num(anomalies, copy=False),
        scales=1 / row_factors,
        noise=(noise(rows) * row_factors) ** 2,
        availability=availability(seen),
        openings=present[seen.argmax(axis=1)],
        candidates=np.searchsorted(rows, draw.candidates),
        scored=np.searchsorted(rows, draw.scored),
        checks=np.searchsorted(rows, draw.checks),
        scored_factors=np.sqrt(row_weights(draw.scored)),
        multiplicity=draw.multiplicity,
        column_factors=column_factors,
        groups=groups,
        gap_model=GapModel.fit(anomalies, column_factors, seed) if has_gaps else None,
    )
    return sample, means


def _map_kernels(
    filled: FilledSample, readings: Array, network: Network, positions: Positions
) -> MapKernels:
    """Bring what the maps need of the sensors from the sample's units into the data's."""
    sample = filled.sample
    sensors = network.sensors
    scales = sample.scales[sensors]
    shares = sample.column_shares
    gap_variances = filled.gap_variances[sensors] * scales**2
    spreads = np.sqrt(row_energies(readings * np.sqrt(shares)) + gap_variances)
    unshared = np.diag(sample.noise[sensors] * scales**2 + gap_variances)
    return MapKernels(
        sensors=Sites(sample.ids[sensors], sample.points[sensors], spreads),
        gap_variances=gap_variances,
        recentres=sample.gap_model is not None and sample.groups is not None,
        nuggets=network.nugget * scales**2,
        localization=network.localization,
        cholesky=np.linalg.cholesky(network.covariance).T * scales,
        sample_covariance=(readings * shares) @ readings.T + unshared,
        model_share=network.calibration.model_share,
        points=positions,
    )

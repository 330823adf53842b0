"""Entries that test a tensor train: random ones, and a search for the peak of its error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from dcur.linalg.estimate import ErrorEstimate, estimate
from dcur.linalg.matrices import Array, Indices, squared
from dcur.models.tensor.train import Train
from dcur.passes.entries.points import EntryCache

_PROBES_PER_CORNER = 16  # one corner of the grid is read for so many random probes
_MOST_SCANNED = 50_000  # cached entries among which the worst is sought, which bounds the time
_STEEP = 2  # an ascent goes on while each step multiplies the error by this much


@dataclass(frozen=True)
class Probes:
    """k random entries. Times their ``weights``, they have the mean square of a uniform sample."""

    points: Indices  # (k, d)
    values: Array
    weights: Array

    @staticmethod
    def draw(
        cache: EntryCache, guides: Sequence[Train], count: int, rng: np.random.Generator
    ) -> "Probes":
        """Draw equal shares uniformly, and by the squared entries of each of the ``guides``.

        In many dimensions, uniform points may all miss where a tensor or its error is large.
        """
        points = rng.integers(cache.shape, size=(count, len(cache.shape)))
        share = count // (len(guides) + 1)
        used: list[tuple[Train, float]] = []
        for guide in guides:
            drawn, root_mean_square = guide.draw(share, rng)
            if root_mean_square:
                start = share * len(used)
                points[start : start + share] = drawn
                used.append((guide, root_mean_square))
        # The density of the mixture at each point, relative to the uniform one.
        density = np.full(count, 1 - share * len(used) / count)
        for guide, root_mean_square in used:
            density += share / count * squared(guide.at(list(points.T)) / root_mean_square)
        return Probes(points.astype(cache.position_type), cache.at(points), 1 / np.sqrt(density))

    def joined(self, other: "Probes") -> "Probes":
        return Probes(
            np.concatenate([self.points, other.points]),
            np.concatenate([self.values, other.values]),
            np.concatenate([self.weights, other.weights]),
        )

    @property
    def root_mean_square(self) -> float:
        """An estimate of the root mean square entry of the tensor."""
        return float(scipy.linalg.norm(self.values * self.weights) / np.sqrt(len(self.values)))

    def errors(self, train: Train) -> Array:
        """Return the absolute error of a train at each probe, (k,), without the weights."""
        return np.abs(self.values - train.at(list(self.points.T)))

    def estimate(self, train: Train) -> ErrorEstimate:
        """Estimate the relative error of a train."""
        return estimate(self.values * self.weights, train.at(list(self.points.T)) * self.weights)


def find_error_peak(
    cache: EntryCache, train: Train, n_probes: int, rng: np.random.Generator
) -> tuple[Indices, float]:
    """Return a point of large error, and a root mean square error that probes may have missed.

    The search starts from the worst cached entry. Before that it reads some corners of the grid,
    where functions are often least smooth, and all entries if at most ``n_probes`` are unread.
    """
    shape = cache.shape
    size = math.prod(shape)
    if size - len(cache) <= n_probes:
        cache.at(np.moveaxis(np.indices(shape), 0, -1))
    n_corners = n_probes // _PROBES_PER_CORNER
    # From the corner at the start of every axis to the one at the end of every axis.
    is_at_end = rng.random((n_corners, len(shape))) < np.linspace(0, 1, n_corners)[:, None]
    cache.at(is_at_end * (np.array(shape) - 1))
    known = cache.latest(_MOST_SCANNED)
    errors = _errors(cache, train, known)
    peak, around_peak = _ascend(cache, train, known[errors.argmax()])
    return peak, max(around_peak, scipy.linalg.norm(errors) * math.sqrt(1 / size))


def _errors(cache: EntryCache, train: Train, points: Indices) -> Array:
    return np.abs(cache.at(points) - train.at(list(points.T)))


def _ascend(cache: EntryCache, train: Train, point: Indices) -> tuple[Indices, float]:
    """Follow the error uphill along fibers. Return the top, and its peak's root mean square.

    A probe that touches only the foot of a narrow peak shows little error, but leads to the top.
    The peak is taken to be of rank one: the product of the fibers through its top. Its mean square
    is over the whole tensor.
    """
    axes = np.repeat(np.arange(len(point)), cache.shape)
    positions = np.concatenate([np.arange(length) for length in cache.shape])
    height = _errors(cache, train, point[None])[0]
    while True:
        neighbours = np.tile(point, (len(axes), 1))  # all points of the d fibers through it
        neighbours[np.arange(len(axes)), axes] = positions
        heights = _errors(cache, train, neighbours)
        fibers = np.split(heights, np.cumsum(cache.shape)[:-1])
        along_one_axis = neighbours[heights.argmax()]
        along_all_axes = [fiber.argmax() for fiber in fibers]
        moves = np.array([along_one_axis, along_all_axes], point.dtype)
        reached = _errors(cache, train, moves)
        if reached.max() <= _STEEP * height:
            break
        point = moves[reached.argmax()]
        height = reached.max()
    shares = [np.sqrt(np.mean((fiber / (fiber.max() or 1)) ** 2)) for fiber in fibers]
    return point, float(height * np.prod(shares))

"""Entries that test a tensor train: random ones, and a climb from the worst of them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from dcur.engine.entry_cache import EntryCache
from dcur.linalg.estimate import ErrorEstimate, estimate
from dcur.linalg.matrices import Array, Indices, squared
from dcur.models.tensor.train import Train

_MOST_RECALLED = 50_000  # known entries among which the worst is sought
_STEEP = 2  # a climb goes on while each step multiplies the error by this much


class Probes(NamedTuple):
    """Random entries. Times their ``weights``, they have the mean square of a uniform sample."""

    points: Indices
    values: Array
    weights: Array

    @staticmethod
    def draw(
        ledger: EntryCache, guides: Sequence[Train], count: int, rng: np.random.Generator
    ) -> "Probes":
        """Equal shares are drawn uniformly, and by the squared entries of each of the ``guides``.

        In many dimensions, uniform points may all miss where a tensor or its error is large.
        """
        points = rng.integers(ledger.shape, size=(count, len(ledger.shape)))
        share = count // (len(guides) + 1)
        used: list[Any] = []
        for guide in guides:
            drawn, typical = guide.draw(share, rng)
            if typical:
                points[share * len(used) :][:share] = drawn
                used.append((guide, typical))
        density = np.full(count, 1 - share * len(used) / count)
        for guide, typical in used:
            density += share / count * squared(guide.at(list(points.T)) / typical)
        weights = 1 / np.sqrt(density)
        return Probes(points.astype(ledger.position_type), ledger.at(points), weights)

    def joined(self, other: "Probes") -> "Probes":
        return Probes(*map(np.concatenate, zip(self, other, strict=True)))

    @property
    def typical(self) -> float:
        """The root mean square of the tensor."""
        return float(scipy.linalg.norm(self.values * self.weights) / np.sqrt(len(self.values)))

    def errors(self, train: Train) -> Array:
        return np.abs(self.values - train.at(list(self.points.T)))

    def estimate(self, train: Train) -> ErrorEstimate:
        return estimate(self.values * self.weights, train.at(list(self.points.T)) * self.weights)


def worst_place(
    ledger: EntryCache, train: Train, count: int, rng: np.random.Generator
) -> tuple[Indices, float]:
    """A point of large error, and a root mean square error that random probes may have missed.

    The search starts from the worst entry known, after a look at some corners, where functions are
    often least tame; or at everything, if no more than ``count`` entries are left.
    """
    shape, size = ledger.shape, math.prod(ledger.shape)
    if size - len(ledger) <= count:
        ledger.at(np.moveaxis(np.indices(shape), 0, -1))
    is_high = rng.random((count // 16, len(shape))) < np.linspace(0, 1, count // 16)[:, None]
    ledger.at(is_high * (np.array(shape) - 1))
    known = ledger.latest(_MOST_RECALLED)
    errors = _errors(ledger, train, known)
    summit, hill = _climb(ledger, train, known[errors.argmax()])
    return summit, max(hill, scipy.linalg.norm(errors) * math.sqrt(1 / size))


def _errors(ledger: EntryCache, train: Train, points: Indices) -> Array:
    return np.abs(ledger.at(points) - train.at(list(points.T)))


def _climb(ledger: EntryCache, train: Train, point: Indices) -> tuple[Indices, float]:
    """Follow the error uphill along fibers. Returns the summit, and its hill's root mean square.

    A probe that touches only the foot of a narrow peak shows little error, but leads to the top.
    The hill is taken for the product of the fibers through its summit.
    """
    axes = np.repeat(np.arange(len(point)), ledger.shape)
    positions = np.concatenate([np.arange(length) for length in ledger.shape])
    height = _errors(ledger, train, point[None])[0]
    while True:
        star = np.tile(point, (len(axes), 1))
        star[np.arange(len(axes)), axes] = positions
        heights = _errors(ledger, train, star)
        fibers = np.split(heights, np.cumsum(ledger.shape)[:-1])
        # The best move along one axis, and those along all axes at once.
        moves = np.array([star[heights.argmax()], [f.argmax() for f in fibers]], point.dtype)
        reached = _errors(ledger, train, moves)
        if reached.max() <= _STEEP * height:
            break
        point, height = moves[reached.argmax()], reached.max()
    shares = [np.sqrt(np.mean((fiber / (fiber.max() or 1)) ** 2)) for fiber in fibers]
    return point, float(height * np.prod(shares))

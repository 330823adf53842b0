"""Functions of many variables, each of one array per variable, as `dcur.from_function` takes."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np


class Case(NamedTuple):
    f: Callable
    order: int
    low: float
    high: float
    tol: float  # what the peer is asked for
    side: int = 32

    @property
    def grid(self) -> np.ndarray:
        return np.linspace(self.low, self.high, self.side)


def ackley(*x):
    radius = np.sqrt(sum(v**2 for v in x) / len(x))
    waves = sum(np.cos(2 * np.pi * v) for v in x) / len(x)
    return 20 + np.e - 20 * np.exp(-0.2 * radius) - np.exp(waves)


def rosenbrock(*x):
    return sum(100 * (b - a**2) ** 2 + (1 - a) ** 2 for a, b in pairwise(x))


def borehole(*x):
    """The flow of water through a borehole, with each variable's range mapped to [0, 1]."""
    low = 0.05, 100, 63070, 990, 63.1, 700, 1120, 9855
    high = 0.15, 50000, 115600, 1110, 116, 820, 1680, 12045
    rw, r, Tu, Hu, Tl, Hl, L, Kw = (a + v * (b - a) for v, a, b in zip(x, low, high, strict=True))
    log = np.log(r / rw)
    return 2 * np.pi * Tu * (Hu - Hl) / (log * (1 + 2 * L * Tu / (log * rw**2 * Kw) + Tu / Tl))


def chained_gaussian(*x):
    return np.exp(-sum(v**2 for v in x) + 0.8 * sum(a * b for a, b in pairwise(x)))


def far_pairs(*x):
    return sum(np.sin(x[i] * x[-1 - i]) for i in range(len(x) // 2))


def random_train(order: int, side: int, rank: int) -> Callable:
    """Of positions. Nothing about it is smooth, so every fiber has to be read whole."""
    cores = np.random.default_rng(0).standard_normal((order, side, rank, rank))

    def f(*x):
        product = np.ones((1, rank))
        for core, at in zip(cores, x, strict=True):
            product = product @ core[np.rint(at).astype(int)]
        return product[..., 0, 0]

    return f


CASES = {
    "1 / (1 + Σx)": Case(lambda *x: 1 / (1 + sum(x)), 6, 0, 1, 1e-6),
    "sin Σx": Case(lambda *x: np.sin(sum(x)), 10, 0, 1, 1e-12),
    "Ackley": Case(ackley, 10, -32.768, 32.768, 1e-4),
    "Rosenbrock": Case(rosenbrock, 20, -2.048, 2.048, 1e-12),
    "√(1 + Σx²)": Case(lambda *x: np.sqrt(1 + sum(v**2 for v in x)), 50, 0, 1, 1e-6),
    "Borehole": Case(borehole, 8, 0, 1, 1e-6),
    "Chained Gaussian": Case(chained_gaussian, 6, -2, 2, 1e-3),
    "Far pairs": Case(far_pairs, 6, 0, 2, 1e-5),
    "|Σx|": Case(lambda *x: np.abs(sum(x)), 4, -1, 1, 3e-2, side=16),
    "A random train": Case(random_train(8, 32, 5), 8, 0, 31, 1e-12),
}

"""A tensor train: each entry is a product of small matrices, one for each axis."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from dcur.linalg.matrices import Array, Indices, squared

_WORKING_ENTRIES = 2**22


@dataclass(frozen=True)
class Train:
    cores: Sequence[Array]  # left rank × positions × right rank; the outer ranks are 1

    def at(self, index: Sequence[Indices]) -> Array:
        """The entries at paired positions."""
        step = max(1, _WORKING_ENTRIES // max(core[:, 0].size for core in self.cores))
        values = np.empty(len(index[0]), np.result_type(*self.cores))
        for start in range(0, len(values), step):
            part, product = slice(start, start + step), np.ones((1, 1, 1))
            for core, along in zip(self.cores, index, strict=True):
                product = product @ core.swapaxes(0, 1)[along[part]]
            values[part] = product[:, 0, 0]
        return values

    def box(self, positions: Sequence[Indices]) -> Array:
        """All entries that some positions along each axis span."""
        cores = [core[:, along] for core, along in zip(self.cores, positions, strict=True)]
        # Meeting in the middle keeps both halves far smaller than the box.
        left = right = np.ones((1, 1))
        while cores:
            if left.shape[0] * cores[0].shape[1] <= right.shape[1] * cores[-1].shape[1]:
                core = cores.pop(0)
                left = np.tensordot(left, core, 1).reshape(-1, core.shape[2])
            else:
                core = cores.pop()
                right = np.tensordot(core, right, 1).reshape(core.shape[0], -1)
        return (left @ right).reshape([len(along) for along in positions])

    def minus(self, other: "Train") -> "Train":
        """The difference, whose ranks are the sums of both."""
        cores = []
        for ours, theirs in zip(self.cores, other.cores, strict=True):
            left, length, right = ours.shape
            core = np.zeros((left + len(theirs), length, right + theirs.shape[2]), ours.dtype)
            core[:left, :, :right], core[left:, :, right:] = ours, theirs
            cores.append(core)
        cores[0] = cores[0][:1] - cores[0][1:]
        cores[-1] = cores[-1].sum(axis=2, keepdims=True)
        return Train(cores)

    def summed(self, weights: dict[int, Array]) -> "Train":
        """The train of the other axes, after weighted sums along some. Of none, it is one entry."""
        cores, carried = [], np.ones((1, 1))
        for axis, core in enumerate(self.cores):
            if axis in weights:
                carried = carried @ (weights[axis] @ core)
            else:
                cores.append(np.tensordot(carried, core, 1))
                carried = np.eye(core.shape[2])
        last = cores.pop() if cores else np.ones((1, 1, 1))
        return Train([*cores, last @ carried])

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Indices, float]:
        """Points drawn in proportion to their squared entries, and the root mean square entry."""
        cores, carried = [], np.ones((1, 1))
        for core in reversed(self.cores):
            core = core @ carried / np.sqrt(core.shape[1])
            basis, upper = np.linalg.qr(core.reshape(len(core), -1).T)
            cores.append(basis.T.reshape(-1, *core.shape[1:]))
            carried = upper.T
        # All that lies to the right of a core is now orthonormal, so it sums out.
        points = np.zeros((count, len(cores)), np.intp)
        step = max(1, _WORKING_ENTRIES // max(core[0].size for core in cores))
        for part in np.split(points, range(step, count, step)):
            left = np.ones((len(part), 1))
            for axis, core in enumerate(reversed(cores)):
                options = np.tensordot(left, core, 1)
                below = squared(options).sum(axis=2).cumsum(axis=1)
                part[:, axis] = (below < rng.random((len(part), 1)) * below[:, -1:]).sum(axis=1)
                left = options[np.arange(len(part)), part[:, axis]]
                left = left / np.abs(left).max(axis=1, keepdims=True).clip(1e-300)
        return points, float(scipy.linalg.norm(carried.ravel()))

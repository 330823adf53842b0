"""Hide observed entries in the shapes of the real gaps, so that they are as hard to predict.

A *fold* tests every fourth run of slabs. Each of these gets the gaps of another slab on top of
its own. The other slabs stay as they are, so that a fiber loses few of its observations.
"""

import numpy as np

from dcur.linalg.matrices import Array

GROUPS = 4
# For each try, the share of a slab's observations that it may lose. Heavy gaps need the later ones.
_MOST = (0.5,) * 6 + (0.75,) * 4 + (0.9,) * 4
_ENOUGH, _ENOUGH_SHARE = 500, 0.05  # entries in a fold, or else this share of the tested ones


def held_entries(seen: Array, fold: int, seed: int) -> Array:
    """Flags for the entries that this fold hides. No fiber and no slab loses all it has."""
    rng, counts = np.random.default_rng([seed, 2, fold]), seen.sum(axis=0)
    present = np.flatnonzero(counts)
    # Gaps that last for several slabs keep their shape within a run.
    runs = np.arange(len(present)) // max(1, len(present) // (4 * GROUPS))
    tested = runs % GROUPS == fold % min(GROUPS, runs[-1] + 1)
    slabs, runs = present[tested], runs[tested]
    own, held = seen[:, slabs], np.zeros((len(seen), len(slabs)), bool)
    donors = present[counts[present] < len(seen)]
    todo = np.ones(len(slabs), bool)
    for most in _MOST if len(donors) else ():
        shifts = rng.integers(len(donors), size=runs[-1] + 1)[runs]
        lent = own & ~seen[:, donors[(np.arange(len(slabs)) + shifts) % len(donors)]]
        fits = todo & lent.any(axis=0) & ((held | lent).sum(axis=0) <= most * counts[slabs])
        held[:, fits] |= lent[:, fits]
        todo &= ~fits
        if not todo.any():
            if held.sum() >= min(_ENOUGH, _ENOUGH_SHARE * own.sum()):
                break
            todo[:] = True  # gaps are rare, so a slab takes those of several
    if held.sum() < min(_ENOUGH, _ENOUGH_SHARE * own.sum()) / 10 or not held.any():
        # There are no gaps to copy, or they would hide nearly all.
        held |= own & (rng.random(own.shape) < 0.1)
    held[held.sum(axis=1) == seen.sum(axis=1)] = False
    held[:, held.sum(axis=0) == counts[slabs]] = False
    flags = np.zeros_like(seen)
    flags[:, slabs] = held
    return flags

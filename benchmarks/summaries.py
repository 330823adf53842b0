"""The error of choices from a summary, over that of fresh fits.

    python -m benchmarks.summaries

"updated" is a summary of a third of the fibers that was then given the other two thirds.
"""

import numpy as np

import dcur
from benchmarks import data

RANKS = (2, 4, 8, 16, 32)
SETS = {
    "Indian Pines": data.indian_pines,
    "Jester": data.jester,
    "Escalator": lambda: np.moveaxis(data.escalator(), 0, -1),
}


def main():
    print(f"{'rank':<24}" + "".join(f"{rank:>7}" for rank in RANKS))
    for name, load in SETS.items():
        values = np.asarray(load())
        first, *others = np.array_split(values, 3)
        updated = dcur.summarize(first)
        for more in others:
            updated = updated.update(more, along="dim_0")
        fresh = {rank: dcur.cur(values, rank).error for rank in RANKS}
        for kind, summary in (("", dcur.summarize(values)), (", updated", updated)):
            ratios = [dcur.cur(summary, rank).error / fresh[rank] for rank in RANKS]
            print(f"{name + kind:<24}" + "".join(f"{ratio:>7.3f}" for ratio in ratios), flush=True)


if __name__ == "__main__":
    main()

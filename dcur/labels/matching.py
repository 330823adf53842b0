"""Find cells or genes in one of AnnData's tables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dcur.linalg.matrices import Indices


def rows_named(table: pd.DataFrame, labels: Sequence[str]) -> Indices | None:
    """The rows with these labels, by the index or else by a column; None unless all are certain."""
    wanted = pd.Index(labels, object)
    texts = [column for _, column in table.items() if column.dtype.kind in "OU"]
    for candidate in (table.index, *texts):
        names = pd.Index(list(map(str, candidate)), object)
        if names.equals(wanted):
            return np.arange(len(names))
        (single,) = np.nonzero(~names.duplicated(keep=False))
        found = names[single].get_indexer(wanted)
        if (found >= 0).all():
            return single[found]
    return None

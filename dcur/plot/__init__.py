"""Pictures of results. Importing this needs no matplotlib; drawing needs the ``plot`` extra."""

from dcur.models.cur.plots.plots import Plots
from dcur.models.cur.plots.scores import leverage

__all__ = ["Plots", "leverage"]

"""The pictures in the report of a CUR or a CX, with their captions."""

from collections.abc import Iterator
from typing import Any

from dcur.drawing.figure import Picture
from dcur.drawing.views import variables_with_slabs
from dcur.engine import lazy
from dcur.labels.frame import Frame
from dcur.models.cur.plots.inputs import PlotInputs
from dcur.models.cur.plots.plots import Plots
from dcur.models.cur.plots.target import regression_to_draw

_QUICKLY_READ = 2**27  # entries; a report reads larger data no more than it must


def report_pictures(inputs: PlotInputs, data: Any, passes: float) -> Iterator[Picture]:
    """Yield the pictures of the picks, and with ``data`` those of the error.

    Large data is read again only if the fit itself made whole ``passes`` over it.
    """
    frame = inputs.product.frame
    reconstructions = inputs.product.reconstructions()
    if regression_to_draw(inputs):
        words = inputs.words
        caption = (
            f"A linear regression on the chosen {words.slabs.many}, judged on the "
            f"{words.fibers.many} that it was fitted to. Expect a larger error on new ones."
        )
        yield Picture("Predicting the target", caption, Plots(inputs))
    for name in variables_with_slabs(frame):
        own = None if data is None else frame.variable_of(data, name)
        pictures = [*_of_the_picks(inputs.of_variable(name)), reconstructions[name].picture(own)]
        yield from (picture.of_variable(frame, name) for picture in pictures)
    if data is not None:
        yield from _of_the_error(inputs, data, passes)


def _of_the_error(inputs: PlotInputs, data: Any, passes: float) -> Iterator[Picture]:
    """Yield those pictures of the error that are worth their passes over the data."""
    plot = Plots(inputs)
    words = inputs.words
    slab = words.slabs.one
    is_small = _is_small(inputs.product.frame, data)
    if is_small or passes >= 1:
        caption = f"Relative to the norm at each {slab}. Peaks are what the choice explains least."
        yield Picture(f"Error per {slab}", caption, lambda: plot.error_per_slab(data))
    if is_small:
        caption = f"What fewer {words.slabs.many} would cost. Nothing can beat the SVD."
        yield Picture("Error against rank", caption, lambda: plot.error_by_rank(data))
        caption = f"The share of each {slab} and {words.fibers.one} in the SVD of this rank."
        yield Picture("Leverage scores", caption, lambda: plot.leverage(data))


def report_omissions(inputs: PlotInputs, data: Any) -> str | None:
    """Say which pictures `report_pictures` leaves out, and how to get them."""
    if data is None:
        return (
            "A saved result holds no data to compare with. dcur fit --report adds the pictures of "
            "the error."
        )
    if _is_small(inputs.product.frame, data):
        return None
    return (
        "Pictures that would read the whole data again are left out. fit.plot draws them in Python."
    )


def _of_the_picks(inputs: PlotInputs) -> Iterator[Picture]:
    """Yield the pictures of one variable's slabs and fibers, or of weights if it has no fibers."""
    plot = Plots(inputs)
    slabs = inputs.words.slabs
    fibers = inputs.words.fibers
    values = "The anomalies" if inputs.shows_anomalies else "The data"
    caption = f"{values} at each chosen {slabs.one}. Every other is rebuilt as a blend of these."
    yield Picture(f"Chosen {slabs.many}", caption, lambda: plot.slabs(robust=True))
    if inputs.fibers is None:
        caption = f"How much of each chosen {slabs.one} goes into the blend for every other."
        yield Picture("Weights", caption, plot.weights)
        return
    caption = (
        f"The values here decide the blend for each {slabs.one}. Behind them is the root mean "
        f"square of the leading chosen {slabs.many}."
    )
    yield Picture(f"Where the chosen {fibers.many} lie", caption, plot.fiber_map)
    caption = f"{values} at each chosen {fibers.one}, numbered as in the table."
    yield Picture(f"Chosen {fibers.many}", caption, plot.fibers)


def _is_small(frame: Frame, data: Any) -> bool:
    """Tell whether further passes over the data are cheap: it is small, or sparse."""
    return frame.size <= _QUICKLY_READ or all(map(lazy.holds_sparse, frame.values_of(data)))

"""The overview of a fit for a target: how well the picks predict it, and what each tells of it."""

from typing import Any

import numpy as np

from dcur.drawing import marks
from dcur.drawing.colours import colour_scale, with_missing
from dcur.drawing.figure import Size, grid, stacked
from dcur.drawing.ticks import LabelAxis, fitted, label_at, short, verbatim, with_units
from dcur.errors import InputError
from dcur.linalg.matrices import Array, Indices
from dcur.models.cur.plots.factors import LEEWAY_HEIGHT, FactorPlots, numbered, percent
from dcur.models.cur.plots.inputs import PlotInputs
from dcur.models.cur.plots.target_sample import MOST_PICKS, TargetSample
from dcur.models.cur.target_regression import TargetRegression

_MOST_ROWS = 30  # classes or columns of the target, with a name each
_MOST_SCATTERS = 4
_MOST_WRITTEN = 12  # rows or columns of a table whose cells have room for their numbers
_DARK = 0.6  # of the colour scale, from where a cell's number is white
_MANY_DOTS = 2000  # from this many on, dots are smaller
_LEVEL_LETTERS = 100  # of all names together, that fit side by side under a wide panel

# Sizes in inches.
_WIDTH = 10.0
_ERROR_HEIGHT = 1.7
_ROW_HEIGHT = 0.24
_LEAST_TABLE_HEIGHT = 1.3  # for the name of its colour bar
_MARGINS = 1.3  # for the titles and the axis of the upper two panels
_LETTER = 0.075
_SCATTER_HEIGHT = 3.0
_CURVES_HEIGHT = 2.8


def regression_to_draw(inputs: PlotInputs) -> TargetRegression | None:
    """Return the target's regression, unless the fit has none that a picture could show."""
    if inputs.target is None or inputs.product.frame.dtype.kind == "c":
        return None
    try:
        return inputs.target.regression()
    except InputError:  # It is of several variables, or each fiber has a mean of its own.
        return None


class TargetPlots:
    """The drawing of that overview, from the chosen slabs and the target alone."""

    def __init__(self, plots: FactorPlots, regression: TargetRegression) -> None:
        self._plots = plots
        self._inputs = inputs = plots.inputs
        self._words = inputs.words
        self._sample = TargetSample.of(inputs, regression)
        self._label_axis = LabelAxis(plots.frame, plots.axis)
        self._has_classes = regression.classes is not None
        self._count = self._sample.labels.shape[1]
        names = _target_names(inputs, regression)
        self._rows = self._shown_rows()
        self._names = [names[row] for row in self._rows]
        chosen = inputs.slabs[inputs.leading_slabs(MOST_PICKS)]
        labels = [label_at(plots.frame, plots.axis, position) for position in chosen]
        self._picks = numbered(np.arange(len(labels)), labels)

    def overview(self, figsize: Size | None) -> Array:
        """Draw the error and the table by pick, then the predictions, then where the picks lie."""
        has_leeway = self._inputs.allowed_rise is not None
        table_height = max(_ROW_HEIGHT * len(self._rows), _LEAST_TABLE_HEIGHT)
        heights = [_ERROR_HEIGHT + table_height + _MARGINS + _overhang(self._picks)]
        if self._has_classes:
            heights.append(table_height + _MARGINS + _overhang(self._names))
        else:
            heights.append(_SCATTER_HEIGHT)
        # Among names, such as those of genes, a pick's place says nothing.
        if has_leeway or not self._label_axis.is_categorical:
            heights.append(_CURVES_HEIGHT + LEEWAY_HEIGHT * has_leeway)
        upper, middle, *lower = stacked(_WIDTH, heights, figsize)
        upper.figure.suptitle(fitted(self._plots.headline(), _WIDTH), fontweight="bold")

        by_pick = upper.subplots(2, sharex=True, height_ratios=[_ERROR_HEIGHT, table_height])
        self._draw_errors(by_pick[0])
        self._draw_table(by_pick[1])
        if self._has_classes:
            predictions = [self._draw_confusion(middle.add_subplot())]
        else:
            predictions = self._draw_scatters(middle)
        curves = [self._plots.curves(own.add_subplot()) for own in lower]
        return np.array([*by_pick, *predictions, *curves])

    def _shown_rows(self) -> Indices:
        """Return the target's first columns, or its largest classes in the order of their picks."""
        if not self._has_classes:
            return np.arange(min(self._count, _MOST_ROWS))
        sizes = self._sample.labels.sum(axis=0)
        largest = np.argsort(-sizes, kind="stable")[: min(np.count_nonzero(sizes), _MOST_ROWS)]
        markers = self._sample.class_means(largest).argmax(axis=1)
        return largest[np.argsort(markers, kind="stable")]

    def _draw_errors(self, ax: Any) -> None:
        assert self._inputs.target is not None
        errors = 100 * self._inputs.target.errors[: len(self._picks)]
        ax.plot(errors, marker="o", markersize=4, clip_on=False)
        ax.set(ylim=(0, 100), ylabel="target error [%]")
        ax.grid(axis="y", color="0.9")
        marks.title(ax, f"the error of a linear regression on the {self._words.slabs.many} so far")

    def _draw_table(self, ax: Any) -> None:
        """Draw what each pick tells of each class, or of each column of the target."""
        slabs = self._words.slabs
        if self._has_classes:
            means = self._sample.class_means(self._rows)
            image = ax.imshow(means, aspect="auto", **colour_scale(means, {"center": 0}))
            marks.colour_bar(ax, image, "standard deviations")
            ax.set_ylabel("class")
            heading = f"the mean of each class at each {slabs.one}, about that of all"
        else:
            gains = np.array([self._sample.gains(row) for row in self._rows])
            _draw_shares(ax, gains, "variance [%]")
            heading = f"the variance that each {slabs.one} explains beyond those before it"
        if len(self._rows) < self._count:
            heading += f" ({len(self._rows)} of {self._count:,} rows)"
        marks.title(ax, heading)
        _name_cells(ax, self._picks, self._names)
        shown = slabs.share(len(self._picks), len(self._inputs.slabs), "chosen")
        ax.set_xlabel(verbatim(f"{shown}, the most useful first"))

    def _draw_confusion(self, ax: Any) -> Any:
        shares = self._sample.confusion(self._rows)
        _draw_shares(ax, shares, "share of the class [%]", 100)
        _name_cells(ax, self._names, self._names)
        ax.set(xlabel="predicted class", ylabel="true class")
        right = percent(shares.diagonal().mean())
        marks.title(ax, f"{self._judged_on}: {right} right in the average class")
        return ax

    def _draw_scatters(self, whole: Any) -> list[Any]:
        """Draw the prediction against the given value, for the target's first columns."""
        count = min(self._count, _MOST_SCATTERS)
        axes = grid(whole, count, count)
        for column, ax in enumerate(axes):
            given = self._sample.labels[:, column]
            area = 8 if len(given) < _MANY_DOTS else 2
            predicted = self._sample.scores[:, column]
            ax.scatter(given, predicted, area, alpha=0.5, linewidths=0, rasterized=True)
            limits = (*ax.get_xlim(), *ax.get_ylim())
            span = min(limits), max(limits)
            ax.plot(span, span, color=marks.MUTED, linewidth=0.8, zorder=0)
            ax.set(xlim=span, ylim=span, xlabel="given", ylabel="predicted", aspect="equal")
            marks.title(ax, f"{self._names[column]}: error {percent(self._sample.error(column))}")
        heading = self._judged_on
        if count < self._count:
            heading += f", for {count} of the {self._count:,} targets"
        whole.suptitle(verbatim(heading), fontsize="medium")
        return list(axes)

    @property
    def _judged_on(self) -> str:
        some = "" if self._sample.is_whole else "a sample of "
        return f"predictions for {some}the fitted {self._words.fibers.many}"


def _target_names(inputs: PlotInputs, regression: TargetRegression) -> list[str]:
    """Return the name of each class, or of each column of the target."""
    names = regression.names if regression.classes is None else regression.classes
    if names is not None:
        return [short(name) for name in names]
    if (count := regression.coefficients.shape[1]) > 1:
        return [f"target {number}" for number in range(count)]
    target = inputs.constraints.options["target"]
    if isinstance(target, str):
        return [with_units(target, inputs.product.frame.coords[target].attrs)]
    return ["target"]


def _draw_shares(ax: Any, shares: Array, name: str, most: float | None = None) -> None:
    """Draw a table of shares in per cent, with their numbers if it is small."""
    cells = 100 * shares
    image = ax.imshow(cells, with_missing("Blues"), aspect="auto", vmin=0, vmax=most)
    marks.colour_bar(ax, image, name)
    if max(cells.shape) > _MOST_WRITTEN:
        return
    for (row, column), value in np.ndenumerate(cells):
        if round(value):
            colour = "white" if image.norm(value) > _DARK else "black"
            ax.text(column, row, f"{value:.0f}", color=colour, ha="center", va="center", size=8)


def _name_cells(ax: Any, across: list[str], down: list[str]) -> None:
    """Put a name at each column and each row of a table."""
    upright = 90 if _overhang(across) else 0
    ax.set_xticks(range(len(across)), list(map(verbatim, across)), rotation=upright)
    ax.set_yticks(range(len(down)), list(map(verbatim, down)))


def _overhang(names: list[str]) -> float:
    """Return the inches that names need under a panel, which is 0 if they fit side by side."""
    longest = max(map(len, names))
    return 0 if (longest + 2) * len(names) <= _LEVEL_LETTERS else _LETTER * longest

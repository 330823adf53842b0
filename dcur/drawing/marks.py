"""Images, curves and named points on one panel."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dcur.drawing.figure import Size, matplotlib
from dcur.drawing.ticks import Ruler, fitted, verbatim
from dcur.linalg.matrices import Array, Indices

ACCENT = "#d62728"
MUTED = "#7f7f7f"
FEW_POINTS = 60


def inches(ax: Any) -> Size:
    """Roughly how large the panel will be, before the figure is laid out."""
    box, dpi = ax.get_window_extent(), ax.figure.dpi
    return box.width / dpi, box.height / dpi


def title(ax: Any, words: str) -> None:
    ax.set_title(fitted(words, max(2.6, 1.2 * inches(ax)[0])), fontsize="medium")


def image_size(down: Ruler, across: Ruler) -> Size:
    """A panel that suits the image, with room for its labels and its colour bar."""
    ratio = across.length / down.length
    stretch = max(ratio, 0.4) ** 0.5
    width, height = (9.0, 2.0) if ratio > 3 else (2.1 * stretch + 1.4, 2.1 / stretch + 0.6)
    return width + down.overhang, height + 0.6 * across.overhang


def colour_scale(values: Array, style: Mapping[str, Any]) -> dict[str, Any]:
    """``style`` with limits and a colour map: diverging around zero if the values straddle it."""
    style = dict(style)
    robust = style.pop("robust", False)
    if "norm" in style:
        return style
    finite = values[np.isfinite(values)]
    finite = finite if finite.size else np.zeros(1)
    low, high = np.percentile(finite, [2, 98]) if robust else (0, 0)
    if low == high:
        low, high = finite.min(), finite.max()
    if low < 0 < high and not {"vmin", "vmax"} & set(style):
        reach = max(-low, high)
        return {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} | style
    low, high = min(low, style.get("vmax", low)), max(high, style.get("vmin", high))
    return {"vmin": low, "vmax": high} | style


def image(
    ax: Any,
    rulers: Sequence[Ruler],
    positions: Sequence[Indices],
    values: Array,
    name: str,
    style: Mapping[str, Any],
) -> Any:
    """Draw values over (down, across), and return the colour bar if there is one."""
    style = colour_scale(values, style)
    down, across = rulers
    # Coordinates rise upwards, as in xarray. Plain rows run downwards, as in a photograph.
    upwards = style.pop("yincrease", down.has_scale)
    with_bar = style.pop("add_colorbar", True)
    pairs = list(zip(rulers, positions, strict=True))
    values = values[np.ix_(*(ruler.order(at) for ruler, at in pairs))]
    y, x = (edges(ruler.places(at)[ruler.order(at)]) for ruler, at in pairs)
    mesh = ax.pcolormesh(x, y, np.ma.masked_invalid(values), **{"rasterized": True} | style)
    ax.set(xlim=sorted(x[[0, -1]]), ylim=sorted(y[[0, -1]], reverse=not upwards))
    if not (down.is_labelled or across.is_labelled) and 1 / 3 <= down.length / across.length <= 3:
        ax.set_aspect("equal")
    width, height = inches(ax)
    across.mark(ax.xaxis, 0.7 * width)
    down.mark(ax.yaxis, height)
    if not with_bar:
        return None
    beside = ax.inset_axes((1 + 0.1 / width, 0, 0.14 / width, 1))
    return ax.figure.colorbar(mesh, cax=beside, label=fitted(name, height))


def edges(centres: Array) -> Array:
    if len(centres) == 1:
        return centres[0] + np.array([-0.5, 0.5])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def curve(ax: Any, ruler: Ruler, positions: Indices, values: Array, **style: Any) -> Any:
    """Draw one line, or points where the labels have no order."""
    few = len(positions) <= FEW_POINTS
    usual: dict[str, Any] = {"linewidth": 1.2 if len(positions) < 1000 else 0.5}
    if ruler.is_categorical:
        usual = {"linestyle": "none", "marker": "o", "markersize": 4 if few else 1.5}
    elif few:
        usual |= {"marker": "o", "markersize": 2.5}
    style = matplotlib("cbook").normalize_kwargs(style, matplotlib("lines").Line2D)
    order = ruler.order(positions)
    return ax.plot(ruler.places(positions)[order], values[order], **usual | style)[0]


def frame_curves(ax: Any, ruler: Ruler, name: str) -> None:
    ruler.mark(ax.xaxis, inches(ax)[0])
    ax.set_ylabel(fitted(name, inches(ax)[1]))


def legend(ax: Any, entries: Sequence[tuple[Any, str]], heading: str | None = None) -> None:
    """A legend beside the panel, where it hides nothing."""
    box = ax.legend(
        [artist for artist, _ in entries],
        ["entry"] * len(entries),
        title=heading and verbatim(heading),
        loc="upper left",
        bbox_to_anchor=(1, 1),
        fontsize="small",
        title_fontsize="small",
        frameon=False,
    )
    # Set afterwards, since matplotlib may drop an entry whose label starts with an underscore.
    for label, (_, words) in zip(box.get_texts(), entries, strict=True):
        label.set_text(verbatim(words))


def name_points(ax: Any, x: Array, y: Array, names: Sequence[str]) -> None:
    """Write each name by its point, moved down or aside as far as keeps the names apart."""
    ax.autoscale_view()
    width, height = (72 * side for side in inches(ax))
    spots = ax.transLimits.transform(np.column_stack([x, y])) * (width, height)
    # Boxes as (middle, length, level). The points themselves must stay visible too.
    taken = [(across, 6.0, up) for across, up in spots]
    for n in np.argsort(-spots[:, 1], kind="stable"):
        (across, up), length = spots[n], 5.5 * len(names[n])
        options = [
            (side, lift)
            for lift in (sign * 11 * step for step in range(len(names) + 1) for sign in (-1, 1))
            for side in ((1, -1) if across < width / 2 else (-1, 1))
        ]
        boxes = [(across + side * (9 + length / 2), length, up + lift) for side, lift in options]
        clashes = [
            sum(abs(middle - m) < (span + s) / 2 and abs(level - v) < 10.5 for m, s, v in taken)
            + (not (span / 2 < middle < width - span / 2 and 4 < level < height - 4))
            for middle, span, level in boxes
        ]
        best = int(np.argmin(clashes))
        taken.append(boxes[best])
        side, lift = options[best]
        ax.annotate(
            verbatim(names[n]),
            (x[n], y[n]),
            (9 * side, lift),
            textcoords="offset points",
            horizontalalignment="left" if side > 0 else "right",
            verticalalignment="center",
            fontsize="small",
            color="black",
            bbox={"facecolor": "white", "alpha": 0.8, "edgecolor": "none", "pad": 0.8},
            arrowprops={"arrowstyle": "-", "color": MUTED, "linewidth": 0.5, "shrinkA": 0},
        ).set_in_layout(False)

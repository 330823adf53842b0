"""Values over the fibers as a map, an image or a curve. The package's docstring shows the use."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from dcur.drawing import marks
from dcur.drawing.colours import colour_scale, value_range
from dcur.drawing.figure import Size, matplotlib
from dcur.drawing.layouts import SHARED_RANGE, Index, Layout, Style, layout_of
from dcur.drawing.thinning import Thinned, even_positions, most_along, thin
from dcur.drawing.ticks import LabelAxis, place, quantity, with_units
from dcur.drawing.window import Indexers, Window
from dcur.errors import InputError
from dcur.labels.frame import Frame
from dcur.labels.variables import LONE
from dcur.linalg.matrices import Array, Indices

_PAGE_WIDTH = 16.0  # inches; a wider figure would be shrunk until its labels cannot be read
_LONE_PANEL = 1.5  # times the size of a panel among several
_WIDEST_PANEL = 11.0  # inches
_PICK = {"s": 36, "color": marks.ACCENT, "edgecolors": "white", "linewidths": 0.8}


@dataclass(frozen=True)
class View:
    """The way to draw one variable's slabs along ``axis``, of which ``window`` shows a part."""

    frame: Frame
    axis: int
    window: Window
    label: str | None = None  # of the values, if they are not the data's own
    is_centred: bool = False  # whether colours diverge about zero, whatever the values

    @staticmethod
    def of(
        frame: Frame,
        axis: int,
        x: Hashable | None = None,
        y: Hashable | None = None,
        sel: Indexers = None,
        isel: Indexers = None,
    ) -> "View":
        """Return the view that a picture's arguments ask for."""
        matplotlib()  # a missing extra is the first thing to report
        return View(frame, axis, Window.of(frame, axis, x, y, sel, isel))

    def showing(self, name: str, *, has_units: bool = True, is_centred: bool = False) -> "View":
        """Return the view for values called ``name``, which may have the data's units."""
        units = {"units": self.frame.attrs.get("units")} if has_units else {}
        return replace(self, label=with_units(name, units), is_centred=is_centred)

    def as_anomalies(self, kind: str = "anomaly") -> "View":
        """Return the view for the data less its mean, which is called ``kind``."""
        is_real = self.frame.dtype.kind != "c"
        return replace(self, label=quantity(self.frame, kind), is_centred=is_real)

    @cached_property
    def label_axes(self) -> list[LabelAxis]:
        """The labels of each shown dimension: down and across an image, or along a curve."""
        return [LabelAxis(self.frame, axis) for axis in self.window.shown]

    @cached_property
    def layout(self) -> Layout:
        return layout_of(self.frame, self.window)

    @property
    def size(self) -> Size:
        """The size of a panel for one slab among several."""
        return self.layout.size

    @property
    def lone_size(self) -> Size:
        """The size of a panel that stands alone, or has to give named points room."""
        width, height = self.size
        return min(_LONE_PANEL * width, _WIDEST_PANEL), _LONE_PANEL * height

    @property
    def wrap(self) -> int:
        """The number of panels that fit side by side."""
        width, _ = self.size
        return max(1, int(_PAGE_WIDTH / width))

    @property
    def positions(self) -> dict[int, Indices]:
        """The positions along each shown axis at which a dense array is drawn."""
        shown = self.window.shown
        if self.window.places is not None:
            return self.window.places.positions
        return {axis: even_positions(self.frame.shape[axis], most_along(shown)) for axis in shown}

    def read(self, array: Any, slabs: Any) -> Thinned:
        """Read the shown part of an array, subsampled, at one or more positions along `axis`."""
        wanted = {**self.window.fixed, self.axis: slabs}
        if self.window.places is not None:
            return thin(array, (), wanted | self.positions)
        return thin(array, self.window.shown, wanted)

    def where(self, slab: int | None = None) -> str:
        """Return as text the coordinates that the window fixes, after that of a ``slab``."""
        fixed = {a: at for a, at in self.window.fixed.items() if self.frame.shape[a] > 1}
        return place(self.frame, fixed if slab is None else {self.axis: slab, **fixed})

    def layers(self, slabs: Thinned) -> Array:
        """Return what was `read` with shape (slabs, down, across), or (slabs, points)."""
        return slabs.along(self.axis, *self.window.shown)

    def colour_scale(self, values: Array, style: Style) -> dict[str, Any]:
        """Return the style under which several panels share one scale, for all these values."""
        if not self.window.is_image:
            return dict(style)
        return colour_scale(values, self._centred(style)) | {SHARED_RANGE: value_range(values)}

    def draw(self, ax: Any, like: Thinned, values: Array, heading: str, style: Style) -> None:
        """Draw one of the `layers`, whose ``values`` stand at the positions of ``like``."""
        marks.check_style(style)
        name = quantity(self.frame) if self.label is None else self.label
        self.layout.draw(ax, self._shown(like), values, name, self._centred(style))
        marks.title(ax, heading)

    def draw_field(self, ax: Any, field: Any, heading: str, style: Style) -> None:
        """Draw an array with the shape of a slab, which may be lazy, and may keep `axis`."""
        shown = self._read_field(field)
        self.draw(ax, shown, self.layers(shown)[0], heading, style)

    def shade(self, ax: Any, flags: Any, colour: Any) -> None:
        """Tint the fibers that an array like that of `draw_field` flags."""
        shown = self._read_field(flags)
        self.layout.shade(ax, self._shown(shown), self.layers(shown)[0] > 0, colour)

    def locate(self, index: Index) -> tuple[Array, Array]:
        """Return x and y in the figure of fibers at paired positions. Under a curve, y is 0."""
        return self.layout.locate(index)

    def mark(self, ax: Any, index: Index, names: Sequence[str] = (), **style: Any) -> Any:
        """Put dots at fibers, with ``names`` by the first few, and return the artist."""
        x, y = self.locate(index)
        dots = ax.scatter(x, y, zorder=3, clip_on=False, **_PICK | style)
        marks.name_points(ax, x, y, names)
        return dots

    def _read_field(self, field: Any) -> Thinned:
        if field.ndim < len(self.frame.dims):
            field = field[(slice(None),) * self.axis + (None,)]
        return self.read(field, 0)

    def _shown(self, like: Thinned) -> list[Indices]:
        return [like.positions[axis] for axis in self.window.shown]

    def _centred(self, style: Style) -> Style:
        return {"center": 0, **style} if self.is_centred else style


def views_by_variable(frame: Frame, dim: Hashable, *window: Any) -> dict[Hashable, View]:
    """Return a view of each variable's slabs along ``dim``. ``window`` is x, y, sel and isel."""
    frames = {name: frame.variables[name] for name in variables_with_slabs(frame)}
    return {name: View.of(own, own.dims.index(dim), *window) for name, own in frames.items()}


def refuse_named_slab(view: View) -> View:
    """Return the view for a picture of the chosen slabs, or refuse one that names a slab."""
    if view.window.slab is not None:
        raise InputError(
            f"This picture is of the chosen slabs. Leave {view.frame.dims[view.axis]!r} out of "
            "sel and isel, or use compare."
        )
    return view


def variables_with_slabs(frame: Frame, ax: Any = None) -> list[Hashable]:
    """Return the names of the variables to draw, and refuse the caller's Axes for several.

    Among several, a variable that is a single series is left out: its slabs are single numbers.
    """
    if len(frame.variables) == 1:
        return list(frame.variables)
    if ax is not None:
        raise InputError("Given Axes hold one variable. Name it, as in fit.plot[name].slabs.")
    return [name for name, own in frame.variables.items() if LONE not in own.dims]

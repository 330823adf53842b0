"""Axes, maps and tables, for every model. It knows no model.

To draw values over the fibers, take a `View` (``views.py``). It finds out whether they are a grid,
stations, a mesh or a table's column, so its caller need not ask::

    view = View.of(frame, axis, x, y, sel, isel)  # one variable's frame, and the axis of its slabs
    ax = panel(ax, figsize, view.lone_size)  # or `panels` of view.size, view.wrap to a row

    errors = view.showing("standard error")  # names the colour bar; keeps the data's units
    errors.draw_field(ax, values, "title", style)  # an array with the shape of one slab
    errors.shade(ax, flags, colour)  # tints some fibers; flags have that shape too
    errors.mark(ax, index, ["1", "2"])  # named dots at some fibers; `locate` gives their x and y

    slabs = view.read(array, positions)  # several slabs in one read, on one scale:
    anomalies = view.as_anomalies()  # labelled so, and diverging about zero
    scale = anomalies.colour_scale(view.layers(slabs), style)
    for ax, layer, at in zip(axes, view.layers(slabs), positions):
        anomalies.draw(ax, slabs, layer, view.where(at), scale)

``view.window.is_image`` tells whether values become colours or a curve. Missing values get a colour
that is not on the scale. `View.showing` and `View.as_anomalies` share a mesh's triangulation, and a
new `View.of` repeats it.

To speak of slabs and fibers, take the data's `Words` (``words.py``)::

    words = Words.of(frame, axis)
    words.slabs.counted(8)  # "8 bands"; also .one and .many
    words.fibers.share(10, 20, "chosen")  # "10 of the 20 chosen stations"

``leeway.py`` shades where picks could move, ``ticks.py`` has labels as text and along an axis,
``marks.py`` curves, legends and titles, and ``figure.py`` the panels.
"""

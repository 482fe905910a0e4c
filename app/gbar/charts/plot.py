"""Lines, points and bands against two numeric axes."""

from collections.abc import Sequence

import numpy as np
from markupsafe import Markup

from gbar.arrays import Floats
from gbar.charts import frame
from gbar.charts.axis import Axis, Range, fit_axis
from gbar.charts.drawing import draw, swatch
from gbar.charts.frame import MARGIN, WIDTH, Box
from gbar.charts.marks import Band, Line, Mark, Points, Rule, coordinates
from gbar.charts.svg import element, text, text_width
from gbar.charts.theme import Pen

_PLOT_HEIGHT = 210
_BLEED = 5  # lets a marker on the edge of the plot show whole
_BACK_TO_FRONT = (Band, Rule, Line, Points)


def chart(
    title: str,
    x_label: str,
    y_label: str,
    marks: Sequence[Mark],
    y_range: Range | None = None,
    x_range: Range | None = None,
) -> Markup:
    """An `<svg>` of `marks`. The axes fit them, unless a range is given: that crops them."""
    data = {i: coordinates(mark) for i, mark in enumerate(marks) if not isinstance(mark, Rule)}
    xs = np.concatenate([[], *(rows[0] for rows in data.values())])
    if not np.isfinite(xs).any():
        return frame.empty_chart(title)
    x_axis = _snug(fit_axis(xs, x_range), xs) if x_range is None else fit_axis(xs, x_range)
    for i, mark in enumerate(marks):
        if isinstance(mark, Rule):
            data[i] = coordinates(Line(mark.label, (x_axis.low, x_axis.high), (mark.y, mark.y)))
    y_axis = fit_axis(np.concatenate([rows[1:].ravel() for rows in data.values()]), y_range)

    pens = _pens(marks)
    drawn = [i for i, rows in sorted(data.items()) if np.isfinite(rows).any()]
    legend = {marks[i].label: Markup() for i in drawn if marks[i].label}
    drawn.sort(key=lambda i: _BACK_TO_FRONT.index(type(marks[i])))
    for i in drawn:
        if marks[i].label:
            legend[marks[i].label] += swatch(marks[i], pens[i])
    head, top = frame.heading(title, list(legend.items()))
    # Level above its axis, the label is easier to read and leaves a phone more width.
    caption, top = frame.paragraph(y_label, MARGIN, top, WIDTH - 2 * MARGIN, "start")

    overhang = frame.overhang(x_axis)
    left = MARGIN + max(overhang, *(text_width(name) + 8 for name in y_axis.ticks.values()))
    box = Box(left, top + 12, WIDTH - MARGIN - overhang, top + 12 + _PLOT_HEIGHT)
    shapes = []
    for i in drawn:
        x = x_axis.place(data[i][:1], box.left, box.right)
        y = y_axis.place(data[i][1:], box.bottom, box.top)
        shapes.append(draw(marks[i], pens[i], np.vstack([x, y])))
    below, bottom = frame.bottom_axis(x_axis, x_label, box, grid=False)
    description = f"{y_label} against {x_label}. {'; '.join(legend)}".strip()
    parts = head, caption, _left_axis(y_axis, box), below, _cropped(shapes, box)
    return frame.document(title, description, bottom, *parts)


def _snug(axis: Axis, values: Floats) -> Axis:
    """Trim the axis where a round end would leave much of the plot's width empty."""
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    span = axis.high - axis.low
    if high - low < span / 2:  # a constant, which has been given room on both sides
        return axis
    low = low if low - axis.low > 0.1 * span and axis.low != 0 else axis.low
    high = high if axis.high - high > 0.1 * span else axis.high
    return fit_axis(values, (low, high))


def _pens(marks: Sequence[Mark]) -> list[Pen]:
    """A pen for each label. Rules are counted apart, since they use up no colour."""
    series: dict[str | int, int] = {}
    rules: dict[str | int, int] = {}
    pens = []
    for i, mark in enumerate(marks):
        numbers = rules if isinstance(mark, Rule) else series
        pens.append(Pen(numbers.setdefault(mark.label or i, len(numbers))))
    return pens


def _left_axis(axis: Axis, box: Box) -> Markup:
    parts = []
    for value, name in axis.ticks.items():
        y = float(axis.place(value, box.bottom, box.top))
        parts += [frame.segment((box.left, y), (box.right, y)), text(name, box.left - 8, y, "end")]
    return Markup().join(parts)


def _cropped(shapes: Sequence[Markup], box: Box) -> Markup:
    """A nested viewport crops as a clip path would, but needs no id that could clash."""
    x, y = round(box.left - _BLEED), round(box.top - _BLEED)
    width, height = round(box.right + _BLEED) - x, round(box.bottom + _BLEED) - y
    view = f"{x} {y} {width} {height}"
    return element("svg", *shapes, x=x, y=y, width=width, height=height, viewBox=view)

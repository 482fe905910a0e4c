"""Horizontal bars, grouped by category."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from markupsafe import Markup
from numpy.typing import ArrayLike

from gbar.arrays import Floats
from gbar.charts import frame
from gbar.charts.axis import fit_axis, number_label
from gbar.charts.frame import MARGIN, SWATCH_WIDTH, WIDTH, Box
from gbar.charts.svg import LINE_HEIGHT, element, text, text_width, wrap
from gbar.charts.theme import MUTED, PAPER, Pen
from gbar.errors import InvalidInput, shown

_BAR_PITCH = 18
_GROUP_GAP = 12
_NAME_WIDTH = 140


@dataclass(frozen=True)
class Bars:
    """A value for each category. NaN and None draw no bar."""

    label: str
    values: ArrayLike


def bar_chart(
    title: str, value_label: str, categories: Sequence[str], series: Sequence[Bars]
) -> Markup:
    """An `<svg>` with a group of bars for each category. Every bar starts at zero."""
    values = np.array([_values(bars, len(categories)) for bars in series])
    finite = values[np.isfinite(values)]
    if not finite.size:
        return frame.empty_chart(title)
    axis = fit_axis(np.append(finite, 0), None if finite.any() else (0, 1), most_steps=5)
    marked = len(series) > 1
    legend = [
        (bars.label, _bar(Pen(number), 0, SWATCH_WIDTH, 0, marked))
        for number, bars in enumerate(series)
        if bars.label and marked
    ]
    head, top = frame.heading(title, legend)

    names = [wrap(category, _NAME_WIDTH, 2) for category in categories]
    name_width = max((text_width(line) for lines in names for line in lines), default=0)
    figure_width = max(text_width(number_label(value)) for value in finite) + 10
    group_height = max(_BAR_PITCH * len(series), LINE_HEIGHT * max(map(len, names))) + _GROUP_GAP
    left = MARGIN + max(name_width + 8, frame.overhang(axis))
    right = WIDTH - MARGIN - max(figure_width, frame.overhang(axis))
    box = Box(left, top, right, top + group_height * len(categories))
    below, bottom = frame.bottom_axis(axis, value_label, box, grid=True)

    zero = float(axis.place(0, left, right))
    parts = [head, below]
    for row, lines in enumerate(names):
        middle = top + group_height * (row + 0.5)
        name_top = middle - LINE_HEIGHT * len(lines) / 2
        parts.append(frame.paragraph(categories[row], left - 8, name_top, _NAME_WIDTH, "end")[0])
        for number, value in enumerate(values[:, row].tolist()):
            if np.isfinite(value):
                y = middle + _BAR_PITCH * (number - (len(series) - 1) / 2)
                parts.append(
                    _bar(Pen(number), zero, float(axis.place(value, left, right)), y, marked)
                )
                # In a column of their own, the figures never collide with a bar or a grid line.
                parts.append(text(number_label(value), WIDTH - MARGIN, y, "end"))
    parts.append(frame.segment((zero, top), (zero, box.bottom), MUTED))
    return frame.document(
        title, _description(value_label, categories, series, values), bottom, *parts
    )


def _values(bars: Bars, count: int) -> Floats:
    values = np.asarray(bars.values, dtype=float).ravel()
    if values.size != count:
        raise InvalidInput(
            f"The series {shown(bars.label)} has {values.size} values for {count} categories."
        )
    return values


def _bar(pen: Pen, start: float, end: float, y: float, marked: bool) -> Markup:
    """A bar. If `marked`, it carries its series' shape, which tells it apart without colour."""
    left, width = min(start, end), abs(end - start)
    bar = element("rect", x=left, y=y - 7, width=width, height=14, fill=pen.colour)
    if not marked or width < 12:
        return bar
    return bar + pen.markers([(start + (8 if end > start else -8), y)], PAPER)


def _description(
    label: str, categories: Sequence[str], series: Sequence[Bars], values: Floats
) -> str:
    """The figures in words, since a screen reader does not enter an image."""
    sentences = [label]
    for bars, row in zip(series, values, strict=True):
        pairs = zip(categories, row, strict=True)
        figures = ", ".join(f"{name} {number_label(v)}" for name, v in pairs if np.isfinite(v))
        sentences.append(f"{bars.label}: {figures}" if bars.label else figures)
    return ". ".join(sentences)

"""Shares of levels in order, as one stacked bar for each category."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from markupsafe import Markup
from numpy.typing import ArrayLike

from gbar.charts import frame
from gbar.charts.axis import Axis
from gbar.charts.frame import MARGIN, SWATCH_WIDTH, WIDTH, Box
from gbar.charts.svg import LINE_HEIGHT, element, text, text_width, wrap
from gbar.charts.theme import INK, PAPER

_NAME_WIDTH = 110
_BAR_HEIGHT, _ROW_HEIGHT = 28, 42
_DARKEST, _LIGHTEST = np.array([8, 48, 107]), np.array([214, 232, 246])
_AXIS = Axis(0, 1, {share / 4: f"{share / 4:.0%}" for share in range(5)})


def stacked_chart(
    title: str,
    value_label: str,
    categories: Sequence[str],
    levels: Sequence[str],
    shares: ArrayLike,
) -> Markup:
    """`shares` is categories × levels. The first level is the darkest, so print keeps the order."""
    if not categories:
        return frame.empty_chart(title)
    table, lightness = np.asarray(shares, dtype=float), np.linspace(0, 1, len(levels))
    colours = [_colour(own) for own in lightness]
    swatches = (_block(0, SWATCH_WIDTH, 0, 14, colour) for colour in colours)
    head, top = frame.heading(title, list(zip(levels, swatches, strict=True)))
    names = max(text_width(line) for name in categories for line in wrap(name, _NAME_WIDTH, 2))
    left, right = MARGIN + names + 8, WIDTH - MARGIN - frame.overhang(_AXIS)
    box = Box(left, top, right, top + _ROW_HEIGHT * len(categories))
    below, bottom = frame.bottom_axis(_AXIS, value_label, box, grid=False)
    parts = [head, below]
    for row, (name, own) in enumerate(zip(categories, table, strict=True)):
        y = top + _ROW_HEIGHT * (row + 0.5)
        name_top = y - LINE_HEIGHT * len(wrap(name, _NAME_WIDTH, 2)) / 2
        parts.append(frame.paragraph(name, left - 8, name_top, _NAME_WIDTH, "end")[0])
        edges = _AXIS.place(np.append(0, own.cumsum()), left, right).tolist()
        for level, (start, end) in enumerate(pairwise(edges)):
            parts.append(_block(start, end, y, _BAR_HEIGHT, colours[level]))
            if text_width(label := f"{own[level]:.0%}") + 4 < end - start:
                ink = PAPER if lightness[level] < 0.5 else INK
                parts.append(element("g", text(label, (start + end) / 2, y, "middle"), fill=ink))
    rows = (
        f"{name}: "
        + ", ".join(f"{level} {share:.0%}" for level, share in zip(levels, own, strict=True))
        for name, own in zip(categories, table, strict=True)
    )
    return frame.document(title, ". ".join(rows), bottom, *parts)


def _colour(lightness: float) -> str:
    return "#" + bytes((_DARKEST + lightness * (_LIGHTEST - _DARKEST)).astype(int).tolist()).hex()


def _block(start: float, end: float, y: float, height: float, colour: str) -> Markup:
    width = max(end - start, 0)
    return element(
        "rect", x=start, y=y - height / 2, width=width, height=height, fill=colour, stroke=PAPER
    )

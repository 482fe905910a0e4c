"""A forest plot: estimates with their intervals, one above another."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from markupsafe import Markup

from gbar.charts import frame
from gbar.charts.axis import fit_axis, number_label
from gbar.charts.frame import MARGIN, SWATCH_WIDTH, WIDTH, Box
from gbar.charts.svg import LINE_HEIGHT, element, text_width, wrap
from gbar.charts.theme import INK, MUTED, Pen

_NAME_WIDTH = 140
_ROW_HEIGHT = 2 * LINE_HEIGHT + 6
_THICK, _THIN = 6, 2


class Tree(NamedTuple):
    name: str
    estimate: float
    inner: tuple[float, float]
    outer: tuple[float, float]


def forest(
    title: str, value_label: str, trees: Sequence[Tree], intervals: tuple[str, str], nothing: float
) -> Markup:
    """`intervals` names the inner and the outer one. A line marks `nothing`, which is no effect."""
    if not trees:
        return frame.empty_chart(title)
    axis = fit_axis(np.array([nothing, *(end for t in trees for end in (*t.inner, *t.outer))]))
    swatches = (_bar(0, SWATCH_WIDTH, 0, height) for height in (_THICK, _THIN))
    head, top = frame.heading(title, list(zip(intervals, swatches, strict=True)))
    names = max(text_width(line) for tree in trees for line in wrap(tree.name, _NAME_WIDTH, 2))
    left, right = MARGIN + max(names + 8, frame.overhang(axis)), WIDTH - MARGIN
    box = Box(left, top, right - frame.overhang(axis), top + _ROW_HEIGHT * len(trees))
    below, bottom = frame.bottom_axis(axis, value_label, box, grid=True)

    def place(*values: float) -> list[float]:
        return np.clip(axis.place(np.array(values), left, box.right), left, box.right).tolist()

    (line,) = place(nothing)
    parts = [head, below, frame.segment((line, top), (line, box.bottom), MUTED)]
    for row, tree in enumerate(trees):
        y = top + _ROW_HEIGHT * (row + 0.5)
        name_top = y - LINE_HEIGHT * len(wrap(tree.name, _NAME_WIDTH, 2)) / 2
        parts.append(frame.paragraph(tree.name, left - 8, name_top, _NAME_WIDTH, "end")[0])
        for ends, height in ((tree.outer, _THIN), (tree.inner, _THICK)):
            low, high = place(*ends)
            parts.append(_bar(low, high, y, height))
        (x,) = place(tree.estimate)
        parts.append(element("circle", cx=x, cy=y, r=5.5, fill=INK))
    return frame.document(title, _description(value_label, trees, intervals[1]), bottom, *parts)


def _bar(start: float, end: float, y: float, height: float) -> Markup:
    return element(
        "rect", x=start, y=y - height / 2, width=end - start, height=height, fill=Pen(0).colour
    )


def _description(label: str, trees: Sequence[Tree], interval: str) -> str:
    """The figures in words, since a screen reader does not enter an image."""
    rows = (
        f"{t.name}: {number_label(t.estimate)} ({' to '.join(map(number_label, t.outer))})"
        for t in trees
    )
    return ". ".join([f"{label}. In brackets: {interval}", *rows])

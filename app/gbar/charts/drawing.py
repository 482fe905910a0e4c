"""Marks as SVG shapes, once their coordinates are pixels."""

from collections.abc import Iterator

import numpy as np
from markupsafe import Markup

from gbar.arrays import Floats
from gbar.charts.frame import SWATCH_WIDTH
from gbar.charts.marks import Band, Line, Mark, Points, Rule
from gbar.charts.svg import element, path
from gbar.charts.theme import MUTED, Pen


def draw(mark: Mark, pen: Pen, pixels: Floats) -> Markup:
    match mark:
        case Band():
            return Markup().join(_area(run, pen) for run in _runs(pixels))
        case Points():
            return _bold(pen, [point for run in _runs(pixels) for point in _points(run)])
        case Rule():
            return _stroke(path(_points(pixels)), MUTED, 1, pen.dashes)
        case Line():
            runs = [_points(run) for run in _runs(pixels)]
            # Without a marker, a point between two gaps would not show at all.
            marked = [point for run in runs if mark.markers or len(run) == 1 for point in run]
            width, dashes = (1.5, pen.dashes or "5 4") if mark.dashed else (2, pen.dashes)
            line = _stroke("".join(map(path, runs)), pen.colour, width, dashes)
            return line + pen.markers(marked)


def swatch(mark: Mark, pen: Pen) -> Markup:
    """A sample of `mark` for the legend."""
    if isinstance(mark, Band):
        return draw(mark, pen, np.array([[0, SWATCH_WIDTH], [6, 6], [-6, -6]]))
    middle = [(SWATCH_WIDTH / 2, 0.0)]
    if isinstance(mark, Points):
        return _bold(pen, middle)
    ends = np.array([[0, SWATCH_WIDTH], [0, 0]])
    if isinstance(mark, Line) and mark.markers:
        return draw(Line("", (), (), dashed=mark.dashed), pen, ends) + pen.markers(middle)
    return draw(mark, pen, ends)


def _bold(pen: Pen, points: list[tuple[float, float]]) -> Markup:
    """Markers with no line to lead the eye to them need more ink."""
    return element("g", pen.markers(points), stroke=pen.colour, stroke_width=2)


def _runs(pixels: Floats) -> Iterator[Floats]:
    """The stretches between gaps."""
    edges = np.flatnonzero(np.diff(np.isfinite(pixels[0]), prepend=False, append=False))
    return (pixels[:, start:end] for start, end in edges.reshape(-1, 2))


def _points(pixels: Floats) -> list[tuple[float, float]]:
    return list(zip(pixels[0].tolist(), pixels[1].tolist(), strict=True))


def _area(run: Floats, pen: Pen) -> Markup:
    if run.shape[1] == 1:  # a lone interval would have no width
        run = run + np.array([[-4, 4], [0, 0], [0, 0]])
    outline = _points(run[[0, 1]]) + _points(run[[0, 2], ::-1])
    return element("path", d=path(outline) + "z", fill=pen.colour, fill_opacity=0.18)


def _stroke(data: str, colour: str, width: float, dashes: str | None) -> Markup:
    return element(
        "path",
        d=data,
        fill="none",
        stroke=colour,
        stroke_width=width,
        stroke_dasharray=dashes,
        stroke_linejoin="round",
    )

"""What can be drawn on a chart.

NaN and None leave a gap. Marks with the same label share a colour and a legend entry, which pairs
an estimate with its interval, or an upper boundary with a lower one. An empty label has no entry.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gbar.arrays import Floats
from gbar.errors import InvalidInput, shown


@dataclass(frozen=True)
class Line:
    """Each series has its own dash pattern. A `dashed` line is thinner, and never solid."""

    label: str
    x: ArrayLike
    y: ArrayLike
    dashed: bool = False
    markers: bool = False


@dataclass(frozen=True)
class Points:
    label: str
    x: ArrayLike
    y: ArrayLike


@dataclass(frozen=True)
class Band:
    label: str
    x: ArrayLike
    low: ArrayLike
    high: ArrayLike


@dataclass(frozen=True)
class Rule:
    """A grey horizontal reference, such as no effect or nominal coverage."""

    label: str
    y: float


Mark = Line | Points | Band | Rule


def coordinates(mark: Line | Points | Band) -> Floats:
    """A row for x, then one for y or each of low and high. A gap is NaN in every row."""
    given = (mark.x, mark.low, mark.high) if isinstance(mark, Band) else (mark.x, mark.y)
    rows = [np.asarray(values, dtype=float).ravel() for values in given]
    if len({row.size for row in rows}) > 1:
        sizes = " and ".join(str(row.size) for row in rows)
        raise InvalidInput(f"The series {shown(mark.label)} has unequal lengths: {sizes}.")
    return np.where(np.isfinite(rows).all(axis=0), rows, np.nan)

"""The chances that a trial's z crosses its boundaries, by Armitage, McPherson and Rowe's recursion.

`drift` is the mean of z at a time of 1, and so √time times that at any other.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, roots_legendre

from gbar.arrays import Floats

LARGEST_BOUNDARY = 10.0  # for a look so early that it spends next to nothing

_NODES_PER_SD, _MOST_NODES = 2.5, 2048


@cache
def _quadrature(count: int) -> tuple[Floats, Floats]:
    nodes, weights = roots_legendre(count)
    return (nodes + 1) / 2, weights / 2


class Paths:
    """The density of the score over the paths that have not stopped, from one look to the next."""

    def __init__(self, times: Sequence[float], drift: float = 0.0) -> None:
        self._roots = np.sqrt(times)
        self._steps = np.sqrt(np.diff(times, prepend=0.0))
        self._means = drift * self._roots
        self._look, self._scores, self._mass = 0, np.zeros(1), np.ones(1)  # less their mean

    def _gaps(self, z: float) -> Floats:
        look = self._look
        return (self._scores - (z - self._means[look]) * self._roots[look]) / self._steps[look]

    def above(self, z: float) -> float:
        """The chance of reaching the coming look, and of being above z there."""
        return float(self._mass @ ndtr(self._gaps(z)))

    def below(self, z: float) -> float:
        return float(self._mass @ ndtr(-self._gaps(z)))

    def upper(self, chance: float) -> float:
        """The z that is passed with this chance, or LARGEST_BOUNDARY if that is next to none."""
        if self.above(LARGEST_BOUNDARY) >= chance:
            return LARGEST_BOUNDARY
        return float(brentq(lambda z: self.above(z) - chance, -40, LARGEST_BOUNDARY, xtol=1e-10))

    def lower(self, chance: float, most: float) -> float:
        if self.below(most) <= chance:
            return most
        if self.below(-LARGEST_BOUNDARY) >= chance:
            return -LARGEST_BOUNDARY
        return float(brentq(lambda z: self.below(z) - chance, -LARGEST_BOUNDARY, most, xtol=1e-10))

    def advance(self, low: float, high: float) -> None:
        """Keeps the paths that are between these at the coming look."""
        look, self._look = self._look, self._look + 1
        if self._look == len(self._steps):
            return
        mean, root, step = self._means[look], self._roots[look], self._steps[look]
        start = max(low - mean, -LARGEST_BOUNDARY) * root
        width = max(min(high - mean, LARGEST_BOUNDARY) * root - start, 0.0)
        count = _NODES_PER_SD * width / min(step, self._steps[look + 1])
        nodes, weights = _quadrature(min(16 * (int(count / 16) + 2), _MOST_NODES))
        grid = start + width * nodes
        kernel = np.exp(-(((grid[:, None] - self._scores) / step) ** 2) / 2)
        self._mass = kernel @ self._mass * weights * width / (step * math.sqrt(2 * math.pi))
        self._scores = grid


def crossings(
    times: Sequence[float], lows: Sequence[float], highs: Sequence[float], drift: float = 0.0
) -> tuple[Floats, Floats]:
    """The chance of stopping at each look: below its low, and above its high."""
    paths, chances = Paths(times, drift), []
    for low, high in zip(lows, highs, strict=True):
        chances.append((paths.below(low), paths.above(high)))
        paths.advance(low, high)
    below, above = np.array(chances).T
    return below, above

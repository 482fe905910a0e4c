"""One covariate's part of a basis: a natural cubic spline, or indicators."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import eigh, null_space

from gbar.arrays import Floats

_LARGEST_SAMPLE = 10_000  # values to place the knots by
_ORTHOGONAL_ON = 500  # quantiles; more would change the curves very little


@dataclass(frozen=True)
class NumberTerm:
    """A line, the natural cubic spline's departures from it, and a flag for an absent value."""

    center: float
    scale: float
    limits: Sequence[float]  # the term is flat beyond these, so no value can extrapolate wildly
    knots: Sequence[float]
    curves: Sequence[Sequence[float]]  # turns 1, x and |x − knot|³ into the departures
    priors: Sequence[float]
    optional: bool

    @classmethod
    def fit(cls, values: Floats, optional: bool, knots: int) -> Self:
        seen = values[~np.isnan(values)] if optional else values
        seen = np.sort(seen[:: 1 + len(seen) // _LARGEST_SAMPLE])
        if not len(seen):
            seen = np.zeros(1)
        trimmed = len(seen) // 50 + (len(seen) > 10)
        low, high = seen[trimmed], seen[-1 - trimmed]
        if low == high:
            low, high = seen[0], seen[-1]
        margin = high - low or abs(low) or 1.0
        inner = (np.clip(seen, low, high) - low) / margin
        center, scale = low + inner.mean() * margin, (inner.std() or 1.0) * margin
        limits = [float((edge - center) / scale) for edge in (low - margin, high + margin)]
        x = (np.clip(seen, low - margin, high + margin) - center) / scale
        return cls(float(center), float(scale), limits, *_natural_spline(x, knots), optional)

    @property
    def blocks(self) -> list[Sequence[float]]:
        return [[1.0], *([self.priors] if self.priors else []), *([[1.0]] * self.optional)]


def spline_powers(x: Floats, knots: Floats) -> list[Floats]:
    """1, x, and |x − knot|³ for each knot."""
    distance = np.abs(x - knots)
    return [np.ones_like(x), x, *(distance * distance * distance)]


def _natural_spline(x: Floats, count: int) -> tuple[list[float], list[list[float]], list[float]]:
    """Knots, curves and priors of the Demmler-Reinsch basis on sorted `x`.

    The curves are uncorrelated with each other and with the line, and the roughness penalty is
    diagonal in them, so that penalising a spline is a weighted ridge.
    """
    if count < 3:
        return [], [], []
    spots = x[np.linspace(0.02 * len(x), 0.98 * len(x), count).astype(int)]
    knots = spots[np.diff(spots, prepend=-np.inf) > 0.05]
    if len(knots) < 3:
        return [], [], []
    x = x[:: 1 + len(x) // _ORTHOGONAL_ON]
    natural = null_space(np.array([np.ones_like(knots), knots]))
    roughness = natural.T @ np.abs(knots - knots[:, None]) ** 3 @ natural
    powers = np.array(spline_powers(x, knots[:, None])).T
    line = np.linalg.lstsq(powers[:, :2], powers[:, 2:] @ natural)[0]
    curves = np.vstack([-line, natural])
    departures = powers @ curves
    variances, rotation = eigh(departures.T @ departures / len(x), roughness)
    variances, rotation = variances[::-1], rotation[:, ::-1]
    kept = variances > 1e-9 * variances[0]
    curves = curves @ rotation[:, kept] / np.sqrt(variances[kept])
    return knots.tolist(), curves.tolist(), (variances[kept] / variances[0]).tolist()


@dataclass(frozen=True)
class CategoryTerm:
    """An indicator for every declared level, seen yet or not, and one for an absent value."""

    levels: int
    optional: bool

    @property
    def codes(self) -> range:
        count = self.levels + self.optional
        return range(1 if count == 2 else 0, count)

    @property
    def blocks(self) -> list[Sequence[float]]:
        return [[1.0] * len(self.codes)]

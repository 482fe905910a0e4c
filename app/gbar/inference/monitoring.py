"""Repeated looks: Lan-DeMets boundaries for planned ones, a confidence sequence for the rest."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Literal

import numpy as np
from scipy.optimize import brentq
from scipy.special import lambertw, ndtr, ndtri

from gbar.protocol.plan import Spending

LARGEST_BOUNDARY = 10.0  # for a look so early that it spends next to nothing
LEAST_STEP = 0.001  # of information, between looks

Recommendation = Literal["continue", "stop_for_effect", "stop_at_planned_end"]


def alpha_spent(spending: Spending, alpha: float, fraction: float) -> float:
    """The two-sided error that may be used up by this share of the information."""
    if fraction >= 1:
        return alpha
    if spending == "pocock":
        return float(alpha * np.log1p((math.e - 1) * fraction))
    return float(4 * ndtr(ndtri(alpha / 4) / np.sqrt(fraction)))


@lru_cache(maxsize=1024)
def boundaries(
    spending: Spending, alpha: float, fractions: Sequence[float], final: bool = False
) -> tuple[float, ...]:
    """The critical |z| of each look under one plan. A `final` last look spends all that is left."""
    paths, result = _Paths(fractions), []
    for look, fraction in enumerate(fractions, 1):
        ends = final and look == len(fractions)
        allowed = alpha_spent(spending, alpha, 1 if ends else fraction)
        result.append(paths.boundary(fraction, allowed))
        paths.pass_look(fraction, result[-1])
        paths.spent = allowed
    return tuple(result)


def next_boundary(
    earlier: Sequence[tuple[float, float]],
    information: float,
    allowed: float,
    spent: float | None = None,
) -> float:
    """The critical |z| that brings the chance of any crossing so far up to `allowed`.

    `earlier` holds each look's information, in any unit, and the boundary that it really used. So
    what they spent stays spent under any new plan. If nothing is left, this is LARGEST_BOUNDARY.
    `spent` is their own record of that, which differs only after a look at LARGEST_BOUNDARY.
    """
    paths = _Paths([*(look[0] for look in earlier), information])
    for look in earlier:
        paths.pass_look(*look)
    if spent is not None:
        paths.spent = spent
    return paths.boundary(information, allowed)


class _Paths:
    """The density of the score, under no effect, over the paths that have not yet crossed.

    Armitage, McPherson and Rowe's recursion carries it from look to look, on a Gauss-Legendre grid.
    """

    def __init__(self, informations: Sequence[float]) -> None:
        fineness = np.sqrt(informations[-1] / np.diff(informations, prepend=0.0).min())
        count = int(np.clip(40 * fineness, 100, 1500))
        self._nodes, self._weights = np.polynomial.legendre.leggauss(count)
        self._scores, self._mass = np.zeros(1), np.ones(1)
        self._information = self.spent = 0.0

    def _crossing(self, information: float, z: float) -> float:
        """The chance of first crossing ±z at a look with this information."""
        spread = np.sqrt(information - self._information)
        return float(2 * self._mass @ ndtr((self._scores - z * np.sqrt(information)) / spread))

    def boundary(self, information: float, allowed: float) -> float:
        def excess(z: float) -> float:
            return self._crossing(information, z) - (allowed - self.spent)

        if excess(LARGEST_BOUNDARY) >= 0:
            return LARGEST_BOUNDARY
        return float(brentq(excess, 0, LARGEST_BOUNDARY, xtol=1e-10))

    def pass_look(self, information: float, z: float) -> None:
        self.spent += self._crossing(information, z)
        edge, spread = z * np.sqrt(information), np.sqrt(information - self._information)
        grid = self._nodes * edge
        kernel = np.exp(-(((grid[:, None] - self._scores) / spread) ** 2) / 2)
        self._mass = kernel @ self._mass * self._weights * edge / (spread * np.sqrt(2 * np.pi))
        self._scores, self._information = grid, information


def recommend(z: float, boundary: float, final: bool) -> Recommendation:
    if abs(z) >= boundary:
        return "stop_for_effect"
    return "stop_at_planned_end" if final else "continue"


def anytime_multiplier(count: int, tuned_for: int, alpha: float) -> float:
    """Standard errors to either side for an interval that holds at all sample sizes at once.

    The asymptotic confidence sequence of Waudby-Smith et al., tightest at `tuned_for` units.
    """
    spread = count * (-lambertw(-(alpha**2) / math.e, -1).real - 1) / tuned_for
    return float(np.sqrt(2 * (spread + 1) / spread * np.log(np.sqrt(spread + 1) / alpha)))

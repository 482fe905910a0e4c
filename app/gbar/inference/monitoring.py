"""Repeated looks: Lan-DeMets boundaries for planned ones, a confidence sequence for the rest."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.special import lambertw, ndtr, ndtri

from gbar.inference.paths import Paths
from gbar.protocol.plan import Spending

LEAST_STEP = 0.001  # of information, between looks


def alpha_spent(spending: Spending, alpha: float, fraction: float) -> float:
    """The two-sided error that may be used up by this share of the information."""
    if fraction >= 1:
        return alpha
    if spending == "pocock":
        return float(alpha * np.log1p((math.e - 1) * fraction))
    return float(4 * ndtr(ndtri(alpha / 4) / np.sqrt(fraction)))


@lru_cache(maxsize=1024)
def boundaries(
    spending: Spending,
    alpha: float,
    fractions: Sequence[float],
    final: bool = False,
    two_sided: bool = True,
) -> tuple[float, ...]:
    """The critical z of each look under one plan. A `final` last look spends all that is left."""
    spent = [alpha_spent(spending, alpha, f) for f in fractions[:-1]]
    spent.append(alpha_spent(spending, alpha, 1 if final else fractions[-1]))
    return tuple(next_boundaries((), fractions, np.diff(spent, prepend=0).tolist(), two_sided))


def next_boundaries(
    earlier: Sequence[tuple[float, float]],
    informations: Sequence[float],
    spends: Sequence[float],
    two_sided: bool = True,
) -> list[float]:
    """The critical z at which each coming look spends its alpha, of which a side gets half.

    `earlier` holds each look's information, in any unit, and the boundary that it really used. So
    what they spent stays spent under any new plan. With nothing to spend, z is LARGEST_BOUNDARY.
    """
    paths, found = Paths([*(look[0] for look in earlier), *informations]), []
    for _, z in earlier:
        paths.advance(-z if two_sided else -math.inf, z)
    for alpha in spends:
        found.append(z := paths.upper(alpha / 2))
        paths.advance(-z if two_sided else -math.inf, z)
    return found


def anytime_multiplier(count: int, tuned_for: int, alpha: float) -> float:
    """Standard errors to either side for an interval that holds at all sample sizes at once.

    The asymptotic confidence sequence of Waudby-Smith et al., tightest at `tuned_for` units.
    """
    spread = count * (-lambertw(-(alpha**2) / math.e, -1).real - 1) / tuned_for
    return float(np.sqrt(2 * (spread + 1) / spread * np.log(np.sqrt(spread + 1) / alpha)))

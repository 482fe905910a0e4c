"""Group-sequential plans with an aim: their boundaries, power and information.

z is signed so that higher is better. `drift` is its mean at the last look.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

from gbar.arrays import Floats
from gbar.inference.monitoring import alpha_spent, boundaries
from gbar.inference.multiplicity import level_over_looks
from gbar.inference.paths import Paths, crossings
from gbar.protocol import Looks, Protocol
from gbar.protocol.plan import Spending


def one_sided(spending: Spending, error: float, fraction: float) -> float:
    """How much of a one-sided error may be used up by this share of the information."""
    return alpha_spent(spending, 2 * error, fraction) / 2


@dataclass(frozen=True)
class Boundaries:
    fractions: tuple[float, ...]
    efficacy: tuple[float, ...]
    futility: tuple[float, ...]  # one for each look but the last, or none
    drift: float  # at which the plan has its power
    inflation: float  # of the information, over that of a single analysis

    @property
    def lows(self) -> tuple[float, ...]:
        """Below these a trial ends with nothing shown."""
        interim = self.futility or (-math.inf,) * (len(self.fractions) - 1)
        return *interim, self.efficacy[-1]

    def stops(self, drift: float) -> tuple[Floats, Floats]:
        """The chance of ending at each look, without the effect shown and with it."""
        return crossings(self.fractions, self.lows, self.efficacy, drift)

    def power(self, drift: float) -> float:
        return float(self.stops(drift)[1].sum())

    def expected_fraction(self, drift: float) -> float:
        return float(np.add(*self.stops(drift)) @ self.fractions)


@lru_cache(maxsize=256)
def plan_boundaries(
    fractions: tuple[float, ...],
    spending: Spending,
    futility: Spending | None,
    alpha: float,
    power: float,
) -> Boundaries:
    """`alpha` is two-sided. Futility does not bind, so the efficacy boundaries ignore it."""
    efficacy, beta = boundaries(spending, alpha, fractions, two_sided=False), 1 - power
    spent = [one_sided(futility, beta, f) if futility else 0.0 for f in fractions[:-1]]

    def follow(drift: float) -> tuple[float, list[float]]:
        """The chance of missing an effect of this size, and the futility boundaries for it."""
        paths, lows, missed = Paths(fractions, drift), [], 0.0
        for chance, high in zip(np.diff(spent, prepend=0.0), efficacy, strict=False):
            lows.append(paths.lower(chance, high) if futility else -math.inf)
            missed += paths.below(lows[-1])
            paths.advance(lows[-1], high)
        return missed + paths.below(efficacy[-1]), lows

    single = float(ndtri(power) - ndtri(alpha / 2))
    drift = float(brentq(lambda d: follow(d)[0] - beta, 0.99 * single, single + 3, xtol=1e-8))
    lows = tuple(follow(drift)[1]) if futility else ()
    return Boundaries(fractions, efficacy, lows, drift, (drift / single) ** 2)


def planned_level(protocol: Protocol, looks: Looks) -> float:
    """Each comparison's alpha before there are data: at the shares, with equal variances."""
    shares, plan = np.array(protocol.shares), protocol.analysis
    shares[shares == 0] = shares[shares > 0].min()  # a closed arm may open
    mixing = np.array([comparison.weights for comparison in protocol.comparisons]) / np.sqrt(shares)
    mixing /= np.linalg.norm(mixing, axis=1, keepdims=True)
    return level_over_looks(mixing @ mixing.T, looks.spending, plan.alpha, looks.fractions)

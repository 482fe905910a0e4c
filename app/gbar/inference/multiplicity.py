"""The chance that any of several correlated normals is far from 0, and what follows from it.

SciPy integrates over the box in which none is. That loses the small chances that matter here, takes
0.3 s a call for eleven, and varies from run to run, so that a look could not be verified.
Here each variable is put past its limit in turn, and the others that follow it are counted (Owen,
Maximov and Chertkov's estimator), at fixed points. The tests compare the results with SciPy's.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.special import ndtr, ndtri

from gbar.arrays import Floats
from gbar.inference.intervals import critical_z
from gbar.inference.monitoring import boundaries
from gbar.protocol.plan import Spending

_MOST_POINTS, _FEWEST_POINTS, _VALUES = 2**15, 2**12, 2**18
_ROUNDS = 3


@cache
def _even_points(dimensions: int) -> Floats:
    """Richtmyer's: the multiples of the primes' square roots, without their whole parts."""
    numbers = np.arange(2, 12 * dimensions + 12)
    primes = numbers[(numbers[:, None] % numbers == 0).sum(axis=1) == 1][:dimensions]
    count = np.clip(_VALUES // dimensions, _FEWEST_POINTS, _MOST_POINTS)
    return np.sqrt(primes)[:, None] * np.arange(1, count + 1) % 1


@cache
def _normal_points(dimensions: int) -> Floats:
    return ndtri(_even_points(dimensions + 2)[2:])


class Normals:
    """Standard normals with this correlation, which may be singular."""

    def __init__(self, correlation: Floats) -> None:
        self._correlation = correlation
        variances, axes = np.linalg.eigh(correlation)
        root = axes * np.sqrt(np.where(variances > 1e-9, variances, 0)) @ axes.T
        self._points = root @ _normal_points(len(correlation))

    def any_beyond(self, limits: Floats | float) -> float:
        """The chance that some |z| is at least its limit."""
        limits = np.minimum(np.broadcast_to(limits, len(self._points)), 37)  # where tails underflow
        tails = ndtr(-limits)
        which, depth = _even_points(len(limits) + 2)[:2]
        chosen = np.searchsorted(tails.cumsum() / tails.sum(), which).clip(max=len(tails) - 1)
        moves = -ndtri(tails[chosen] * depth) - self._points[chosen, np.arange(len(chosen))]
        z = self._points + self._correlation[:, chosen] * moves
        beyond = np.maximum((np.abs(z) >= limits[:, None]).sum(axis=0), 1)
        return float(np.clip(2 * tails.sum() * np.mean(1 / beyond), 2 * tails.max(), 1))

    def critical_z(self, alpha: float) -> float:
        """The limit that all stay within, but for a chance of `alpha`."""
        level = alpha / len(self._points)
        for _ in range(_ROUNDS + 2):
            level *= alpha / self.any_beyond(critical_z(level))
        return critical_z(level)


def step_down(correlation: Floats, scores: Sequence[float]) -> list[float]:
    """Each z's p-value among those no larger than it, and never below that of a larger one."""
    order, result, least = np.argsort(-np.abs(scores), kind="stable"), [0.0] * len(scores), 0.0
    for rank, index in enumerate(order):
        rest = Normals(correlation[np.ix_(order[rank:], order[rank:])])
        result[index] = least = max(least, rest.any_beyond(abs(scores[index])))
    return result


def level_over_looks(
    correlation: Floats, spending: Spending, alpha: float, fractions: tuple[float, ...]
) -> float:
    """The alpha for each comparison to spend, if the family is to spend `alpha` over the looks."""
    if len(correlation) == 1:
        return alpha
    times = np.array(fractions)
    over_time = np.sqrt(np.minimum.outer(times, times) / np.maximum.outer(times, times))
    scores, level = Normals(np.kron(correlation, over_time)), alpha / len(correlation)
    for _ in range(_ROUNDS):
        limits = np.tile(boundaries(spending, level, fractions), len(correlation))
        # Rounded, so that the same few boundaries serve again and again.
        level = float(f"{level * alpha / scores.any_beyond(limits):.3g}")
    return level

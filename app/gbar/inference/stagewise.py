"""The analysis of a trial that has stopped at a look, allowing for the looks before it.

Results are in stage-wise order: crossing at an earlier look is stronger evidence than anything at a
later one. Futility boundaries do not bind, so they have no part in it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, stdtrit

from gbar.inference.intervals import normal_score
from gbar.inference.paths import crossings


@dataclass(frozen=True)
class Stopped:
    estimate: float  # less the null value
    std_error: float
    freedom: float
    times: Sequence[float]  # each look's information, in any unit, with this one last
    boundaries: Sequence[float]  # of the earlier looks
    two_sided: bool = False

    def tails(self, effect: float) -> tuple[float, float]:
        """The chances of a lower result and of a higher one, if this were the true effect."""
        limits = np.array(self.boundaries, dtype=float)
        if self.freedom < math.inf:
            limits = -stdtrit(self.freedom, ndtr(-limits))
        means = effect / self.std_error * np.sqrt(np.divide(self.times, self.times[-1]))
        seen = self.estimate / self.std_error
        lows = normal_score(np.append(-limits, seen) - means, self.freedom)
        highs = normal_score(np.append(limits, seen) - means, self.freedom)
        if not self.two_sided:
            lows[:-1] = -math.inf
        below, above = crossings(self.times, lows.tolist(), highs.tolist())
        return float(below.sum()), float(above.sum())

    def quantile(self, chance: float) -> float:
        """The effect at which a higher result has this chance. 0.5 gives the median-unbiased."""

        def excess(errors: float) -> float:
            return self.tails(self.estimate + errors * self.std_error)[1] - chance

        reach = 4.0
        while excess(-reach) > 0 or excess(reach) < 0:
            reach *= 4
        return self.estimate + float(brentq(excess, -reach, reach, xtol=1e-10)) * self.std_error

"""From an influence curve to an interval and a p-value.

The interval is Wald's, as in the paper, while the standard error is itself precise. When it rests
on few units or on a few extreme ones, Wald's covers too seldom, and Student's t takes over.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri, stdtr, stdtrit

from gbar.arrays import Floats
from gbar.errors import NotEstimable
from gbar.inference.targeting import Fitted
from gbar.protocol.kinds.kind import Scale

UNBOUNDED = (-np.inf, np.inf)
_WALD_FROM = 200  # degrees of freedom, where t and the normal differ by 0.6%
_LARGEST_SCORE = 30.0  # beyond it a tail probability underflows


@dataclass(frozen=True)
class Inference:
    """An estimate on its working scale, which is the log for a ratio."""

    value: float
    std_error: float
    degrees_of_freedom: float = np.inf
    is_ratio: bool = False
    limits: tuple[float, float] = UNBOUNDED  # of a mean
    is_logit: bool = False  # of a chance that is tested against a half

    @classmethod
    def reported_as(cls, estimate: float, std_error: float, freedom: float, scale: Scale) -> Self:
        """From `estimate` and `reported_error`."""
        if scale == "log":
            return cls(float(np.log(estimate)), std_error / estimate, freedom, is_ratio=True)
        if scale == "logit":
            slope = estimate * (1 - estimate)
            return cls(float(logit(estimate)), std_error / slope, freedom, is_logit=True)
        return cls(estimate, std_error, freedom)

    @classmethod
    def of(
        cls, fitted: Fitted, is_ratio: bool = False, limits: tuple[float, float] = UNBOUNDED
    ) -> Self:
        std_error = fitted.std_error
        if not std_error > 0:
            raise NotEstimable("The outcomes show no variation, so no interval can be given.")
        freedom = degrees_of_freedom(fitted.influence / std_error)
        return cls(fitted.value, std_error, freedom, is_ratio, limits)

    @property
    def estimate(self) -> float:
        return self._reported(self.value)

    @property
    def reported_error(self) -> float:
        """The standard error of `estimate`, by the delta method."""
        if self.is_logit:
            return self.std_error * self.estimate * (1 - self.estimate)
        return self.std_error * (self.estimate if self.is_ratio else 1)

    @property
    def z(self) -> float:
        return float(normal_score(self.value / self.std_error, self.degrees_of_freedom))

    @property
    def p_value(self) -> float:
        return float(2 * ndtr(-abs(self.z)))

    def interval(self, critical_z: float) -> tuple[float, float]:
        """The values against which |z| stays below `critical_z`."""
        if self.degrees_of_freedom < np.inf:
            critical_z = -float(stdtrit(self.degrees_of_freedom, ndtr(-critical_z)))
        reach = critical_z * self.std_error
        return self._moved(-reach), self._moved(reach)

    def score(self, null: float) -> float:
        """z against a value on the working scale. `interval` holds those where |z| is small."""
        (low, high), gap = self.limits, self.value - null
        if self._slope and not low < null < high:
            gap = np.copysign(np.inf, gap)  # no interval reaches a limit
        elif slope := self._slope:
            below = np.log((self.value - low) / (null - low)) if low > -np.inf else 0
            above = np.log((high - null) / (high - self.value)) if high < np.inf else 0
            gap = (below + above) / slope
        return float(normal_score(gap / self.std_error, self.degrees_of_freedom))

    @property
    def _slope(self) -> float:
        """That of the logit between a mean's two limits, or of the log of its distance from one.

        An interval made on that scale stays inside them, and covers better near one.
        """
        low, high = self.limits
        return 1 / (self.value - low) + 1 / (high - self.value) if low < self.value < high else 0.0

    def _moved(self, step: float) -> float:
        (low, high), value = self.limits, self.value
        if not self._slope:
            return self._reported(min(max(value + step, low), high))
        shift = np.clip(step * self._slope, -300, 300)
        moved = value + np.expm1(shift) / (1 / (value - low) + np.exp(shift) / (high - value))
        return float(min(max(moved, low), high))

    def _reported(self, value: float) -> float:
        if self.is_logit:
            return float(expit(value))
        return float(np.exp(min(value, 700))) if self.is_ratio else value


def degrees_of_freedom(influence: Floats) -> float:
    """Satterthwaite's for mean(D²), which are 2(n − 1)/(kurtosis − 1), and at most n − 1.

    Between 100 and 200 they rise smoothly to infinity.
    """
    squares = influence**2
    inverse = max(float(squares.var() / squares.mean() ** 2) / 2, 1) / (len(squares) - 1)
    inverse = min(inverse, 2 * (inverse - 1 / _WALD_FROM))
    return 1 / inverse if inverse > 0 else np.inf


def normal_score(t: Any, freedom: Any) -> Any:
    """The normal value with the same tail probability as `t`."""
    tail = np.maximum(stdtr(freedom, -np.abs(t)), ndtr(-_LARGEST_SCORE))
    return np.where(freedom < np.inf, -np.sign(t) * ndtri(tail), t)


def critical_z(alpha: float) -> float:
    return float(-ndtri(alpha / 2))

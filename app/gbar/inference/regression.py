"""What a conventional model has to say. `conventional` chooses its columns and reports it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gbar.arrays import Floats
from gbar.inference.sample import Sample

EVENTS_A_COLUMN = 5
NEGLIGIBLE_PENALTY = 1e-8  # for a model in which the intercept has no effect


class Fit(NamedTuple):
    coefficients: Floats  # the columns' come first, and then any others
    bread: Floats  # the inverse of the information
    scores: Floats  # each unit's weighted residual, or units × coefficients
    information: Floats | None = None  # each unit's weight in it, if `scores` are residuals
    dispersion: float = 1.0
    degrees_of_freedom: float = np.inf

    def robust_variance(self, x: Floats, contrast: Floats) -> float:
        if self.information is None:
            return float(np.sum((self.scores @ self.bread @ contrast) ** 2))
        # HC2. statsmodels has none for a generalized model, and fails on a site of one unit.
        pulls = x @ self.bread
        free = 1 - self.information * np.einsum("ij,ij->i", pulls, x)
        return float(np.sum((pulls @ contrast * self.scores) ** 2 / free, where=free > 1e-8))


@dataclass(frozen=True)
class Model:
    name: str
    # From the columns, the units, and their weights: one column, or one for each interval.
    fit: Callable[[Floats, Sample, Floats], Fit]
    room: Callable[[Floats], float]  # how many columns these outcomes can carry
    is_ratio: bool = False
    always_robust: bool = False  # since its own variance is wrong for the outcome
    unreachable: tuple[float, ...] = ()  # means that its link puts at infinity
    robust: str = "HC2"
    estimand: str | None = None  # what it estimates, if that is not what was asked
    log_rank: Callable[[Sample, Floats | None], float] | None = None  # of two arms' units

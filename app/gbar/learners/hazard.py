"""A penalised Cox model on the outcome model's features, with a baseline hazard for each arm.

The terms and their penalties are chosen as for a mean, on the martingale residuals of the model
with no terms.
"""

from typing import NamedTuple

import numpy as np

from gbar.arrays import Flags, Floats, Ints
from gbar.learners.additive import split_by_arm
from gbar.learners.adjustment import Adjustment, Smoother
from gbar.learners.cox import Cox, Stratum
from gbar.learners.outcome import AdditiveLearner, Predictors

_WEAK_PENALTY = 0.01  # keeps a coefficient finite when a level has no events
_LARGEST_LOG_RISK = 12.0


class Hazard(NamedTuple):
    risk: Floats  # units × arms: the hazard over the arm's baseline, without the time term
    drift: Floats  # the time term's factor
    surplus: Floats  # each unit's event, less what its arm and its follow-up alone predict
    residuals: Floats  # the same, less what the model predicts
    smoother: Smoother


class _Terms(Adjustment):
    """An adjustment whose chosen columns can be given other coefficients."""

    def _design(self, columns: Ints) -> Floats:
        self._columns = columns
        return super()._design(columns)

    def by_arm(self, coefficients: Floats) -> Floats:
        joint = np.zeros(len(self._diagonal))
        joint[self._columns] = coefficients
        return self._model(joint, "identity").coefficients


class HazardLearner(AdditiveLearner):
    def __init__(self, predictors: Predictors, smooth: bool) -> None:
        super().__init__(predictors, smooth)
        self._time = slice(self.features.shape[1] - predictors.time[0].shape[1], None)

    def hazard(self, arm: Ints, days: Floats, event: Flags) -> Hazard:
        groups = (np.flatnonzero(arm == level) for level in np.unique(arm[event]))
        cox = Cox(
            [Stratum(own, days[own], event[own], np.ones(len(own))) for own in groups], len(arm)
        )
        parts = split_by_arm(self.features, arm, np.arange(len(arm)))
        surplus = event - cox.expected(np.zeros(len(arm)))[0]
        terms, plan = _Terms(parts, self._layout, self._arm_count), self._plan(event * 1.0, "logit")
        smoother = terms.adjust(self.features, surplus, "identity", *plan)[1]
        design = smoother.design[np.argsort(smoother.rows)]
        # The baselines absorb the intercept and the arms, and the weak penalty leaves those at 0.
        coefficients = cox.fit(design, smoother.penalties * event.mean() + _WEAK_PENALTY)[0]
        by_arm = terms.by_arm(coefficients)
        drift = self.features[:, self._time] @ by_arm[0, self._time]
        log_risk = self.features @ by_arm.T - drift[:, None]
        residuals = event - cox.expected(np.clip(design @ coefficients, -60, 60))[0]
        return Hazard(_factor(log_risk), _factor(drift), surplus, residuals, smoother)


def _factor(logs: Floats) -> Floats:
    return np.exp(np.clip(logs - logs.mean(axis=0), -_LARGEST_LOG_RISK, _LARGEST_LOG_RISK))

"""Outcome models from scikit-learn: a user's own estimator, and the Super Learner."""

from typing import Any

import numpy as np
from scipy.optimize import nnls
from sklearn.base import clone, is_classifier
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor

from gbar.arrays import Flags, Floats, Ints, given
from gbar.errors import InvalidInput
from gbar.learners.outcome import AdditiveLearner, Predictors
from gbar.learners.ridge import Link

_INNER_FOLDS = 3
_TREE_SAMPLE = 10_000


class ScikitLearner:
    """Fits `estimator` on the arm and the covariates, after taking out the shared time term.

    Given the enrolment order itself, a tree could let the *effect* vary with time.
    """

    def __init__(self, predictors: Predictors, estimator: Any) -> None:
        self._estimator, self._arm_count = estimator, predictors.arm_count
        self._features = np.hstack([predictors.expand(smooth=False)[0], predictors.site_indicators])
        self._time = predictors.time[0]
        self._additive = AdditiveLearner(predictors, smooth=True)

    def fit_predict(self, arm: Ints, y: Floats, link: Link, train: Flags, test: Flags) -> Floats:
        classifies = is_classifier(self._estimator)
        if classifies and link != "logit":
            raise InvalidInput("outcome_model: a classifier needs a binary outcome and one stage")
        if np.ptp(y[train]) == 0:
            return np.full((test.sum(), self._arm_count), y[train][0])
        indicators = np.eye(self._arm_count)[:, 1:]
        features = np.hstack([indicators[arm], self._features[:, 1:]])  # in place of the intercept
        drift = np.zeros(len(y))
        if self._time.size:
            slopes = self._additive.fit(arm, y, "identity", train).coefficients[0]
            drift = self._time @ slopes[-self._time.shape[1] :]
        target = y if classifies else y - drift
        fitted = clone(self._estimator).fit(features[train], target[train])

        predicted = []
        for indicator in indicators:
            features[:, : len(indicator)] = indicator
            rows = features[test]
            predicted.append(
                fitted.predict_proba(rows)[:, 1] if classifies else fitted.predict(rows)
            )
        return np.array(predicted).T + drift[test, None]


class SuperLearner:
    """The convex mix of a spline, a GLM and two tree ensembles with the least validated error."""

    def __init__(self, predictors: Predictors) -> None:
        forest = ExtraTreesRegressor(
            50,
            min_samples_leaf=5,
            bootstrap=True,
            max_samples=min(1.0, _TREE_SAMPLE / len(predictors.covariates)),
            random_state=0,
        )
        boosting = HistGradientBoostingRegressor(
            max_iter=60, max_depth=3, learning_rate=0.15, early_stopping=False, random_state=0
        )
        self._arm_count = predictors.arm_count
        self._library: list[AdditiveLearner | ScikitLearner] = [
            AdditiveLearner(predictors, smooth=True),
            AdditiveLearner(predictors, smooth=False),
            ScikitLearner(predictors, forest),
            ScikitLearner(predictors, boosting),
        ]

    def fit_predict(self, arm: Ints, y: Floats, link: Link, train: Flags, test: Flags) -> Floats:
        inner = np.cumsum(train) % _INNER_FOLDS
        validated = np.empty((len(y), len(self._library)))
        for fold in range(_INNER_FOLDS):
            held = train & (inner == fold)
            for column, member in enumerate(self._library):
                by_arm = member.fit_predict(arm, y, link, train & ~held, held)
                validated[held, column] = given(by_arm, arm[held])
        mean = y[train].mean()
        weights = nnls(validated[train] - mean, y[train] - mean)[0]
        if not weights.any():
            weights[0] = 1
        return sum(
            weight * member.fit_predict(arm, y, link, train, test)
            for weight, member in zip(weights / weights.sum(), self._library, strict=True)
            if weight > 0
        ) + np.zeros((test.sum(), self._arm_count))


def learner(predictors: Predictors, model: Any) -> SuperLearner | ScikitLearner:
    return SuperLearner(predictors) if isinstance(model, str) else ScikitLearner(predictors, model)
